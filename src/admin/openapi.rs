//! Routes that describe themselves: each is added to the router and to the OpenAPI document from the same types.

use axum::{
    Json, Router,
    extract::{FromRequest, Path, Query, Request, State},
    http::{Method, StatusCode},
    response::{IntoResponse, Response},
    routing::{MethodFilter, on},
};
use schemars::{JsonSchema, SchemaGenerator, generate::SchemaSettings};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::Admin;
use crate::ops::{self, Ops, OpsError};

pub(super) const BASE: &str = "/api/v1";

/// Any answer that is not a success.
#[derive(Serialize, JsonSchema)]
pub(super) struct Failure {
    #[serde(skip)]
    status: StatusCode,
    /// The cause, and the likely fix.
    error: String,
}

impl Failure {
    pub fn new(status: StatusCode, error: impl ToString) -> Self {
        Self { status, error: error.to_string() }
    }
}

impl From<OpsError> for Failure {
    fn from(error: OpsError) -> Self {
        let status = match error {
            OpsError::Invalid(_) => StatusCode::BAD_REQUEST,
            OpsError::NotFound(_) => StatusCode::NOT_FOUND,
            OpsError::Store(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.status, Json(self)).into_response()
    }
}

/// What an operation takes from its request.
pub(super) trait Input: Send + 'static {
    /// Adds itself to the operation's description.
    fn describe(operation: &mut Value, generator: &mut SchemaGenerator);
}

impl Input for () {
    fn describe(_: &mut Value, _: &mut SchemaGenerator) {}
}

impl<T: DeserializeOwned + JsonSchema + Send + 'static> Input for Path<T> {
    fn describe(operation: &mut Value, generator: &mut SchemaGenerator) {
        let schema = T::json_schema(generator);
        let fields = schema.get("properties").and_then(Value::as_object).into_iter().flatten();
        let parameter = |(name, field)| json!({ "name": name, "in": "path", "required": true, "schema": field });
        operation["parameters"] = fields.map(parameter).collect();
    }
}

impl<T: DeserializeOwned + JsonSchema + Send + 'static> Input for Query<T> {
    fn describe(operation: &mut Value, generator: &mut SchemaGenerator) {
        let schema = T::json_schema(generator);
        let fields = schema.get("properties").and_then(Value::as_object).into_iter().flatten();
        let parameter = |(name, field): (&String, &Value)| {
            // An optional field's type is `[TYPE, "null"]`, and a query has no null.
            json!({ "name": name, "in": "query", "description": field["description"], "schema": { "type": field["type"][0] } })
        };
        operation["parameters"] = fields.map(parameter).collect();
    }
}

impl<T: DeserializeOwned + JsonSchema + Send + 'static> Input for Json<T> {
    fn describe(operation: &mut Value, generator: &mut SchemaGenerator) {
        operation["requestBody"] = json!({ "required": true, "content": content::<T>(generator) });
    }
}

fn content<T: JsonSchema>(generator: &mut SchemaGenerator) -> Value {
    json!({ "application/json": { "schema": generator.subschema_for::<T>() } })
}

pub(super) struct Api {
    router: Router<Admin>,
    paths: Value,
    generator: SchemaGenerator,
}

impl Api {
    pub fn new() -> Self {
        let settings =
            SchemaSettings::draft2020_12().with(|settings| settings.definitions_path = "/components/schemas".into());
        Self { router: Router::new(), paths: json!({}), generator: settings.into_generator() }
    }

    /// The handler runs as a task of its own, so that an action is finished even if its caller hangs up.
    pub fn operation<I, M, O, F>(
        mut self,
        method: Method,
        path: &str,
        id: &str,
        summary: &str,
        handler: fn(Ops, I) -> F,
    ) -> Self
    where
        I: Input + FromRequest<(), M, Rejection: std::fmt::Display>,
        M: 'static,
        O: Serialize + JsonSchema + Send + 'static,
        F: Future<Output = ops::Result<O>> + Send + 'static,
    {
        let mut operation = json!({
            "operationId": id,
            "summary": summary,
            "responses": {
                "200": { "description": "Success.", "content": content::<O>(&mut self.generator) },
                "default": { "description": "400, 401, 403, 404 or 500.", "content": content::<Failure>(&mut self.generator) },
            },
        });
        I::describe(&mut operation, &mut self.generator);
        self.paths[format!("{BASE}{path}")][method.as_str().to_lowercase()] = operation;

        let serve = move |State(admin): State<Admin>, request: Request| async move {
            let ops = admin.ops(request.extensions().get().cloned());
            let input =
                I::from_request(request, &()).await.map_err(|cause| Failure::new(StatusCode::BAD_REQUEST, cause))?;
            let outcome = tokio::spawn(handler(ops, input)).await;
            Ok::<_, Failure>(Json(outcome.map_err(|error| Failure::new(StatusCode::INTERNAL_SERVER_ERROR, error))??))
        };
        self.router = self.router.route(path, on(MethodFilter::try_from(method).unwrap_or(MethodFilter::GET), serve));
        self
    }

    pub fn finish(mut self) -> (Router<Admin>, Value) {
        let document = json!({
            "openapi": "3.1.0",
            "info": { "title": "faultgate admin API", "version": "1" },
            "security": [{ "adminToken": [] }],
            "paths": self.paths,
            "components": {
                "securitySchemes": { "adminToken": { "type": "http", "scheme": "bearer" } },
                "schemas": self.generator.take_definitions(true),
            },
        });
        (self.router, document)
    }
}
