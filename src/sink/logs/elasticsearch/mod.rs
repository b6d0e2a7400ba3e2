//! `elasticsearch`: the bulk API of Elasticsearch and OpenSearch. Each document has its event's id, so a repeat is
//! stored once. The answer is a 200 with an outcome for each document.

mod document;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use self::document::document;
use crate::{
    settings::{Problem, Table},
    sink::{
        Delivery, Fault, SinkError, SinkInstance, Type, async_trait,
        web::{self, Answer, Call, Diagnosis, Endpoint, Request, Service},
    },
    toolkit::secret::Secret,
};

pub(in crate::sink) const TYPE: Type = Type {
    name: "elasticsearch",
    build,
    schemas: &[
        web::Options::json_schema,
        web::Headers::json_schema,
        web::Compression::json_schema,
        Options::json_schema,
    ],
};

const PATH: &str = "/_bulk";

#[derive(Deserialize, JsonSchema)]
struct Options {
    /// The index or data stream. The default is `logs-faultgate-default`.
    index: Option<String>,
    /// An API key, in its encoded form.
    api_key: Option<Secret>,
}

struct Elasticsearch {
    index: String,
}

fn build(table: &mut Table<'_>) -> Result<SinkInstance, Problem> {
    let Options { index, api_key } = table.take()?;
    let index = index.unwrap_or_else(|| "logs-faultgate-default".to_owned());
    if !is_index_name(&index) {
        let rule = "must be in lower case, not start with `-`, `_` or `+`, and have no space or any of \\/*?\"<>|,#:";
        return Err(table.problem("index", rule));
    }
    let endpoint = Endpoint::new(table, Elasticsearch { index }, None)?.without_path(PATH);
    let mut endpoint = endpoint.with_headers(table)?.with_compression(table)?;
    if let Some(key) = api_key {
        endpoint = endpoint.with_authorization(table, "api_key", "ApiKey", &key)?;
    }
    Ok(endpoint.build(4))
}

/// A name in angle brackets, such as `<faultgate-{now/d}>`, is one that the server computes from the date.
fn is_index_name(name: &str) -> bool {
    let is_forbidden = |c: char| c.is_uppercase() || c.is_whitespace() || "\\/*?\"<>|,#:".contains(c);
    let is_plain =
        (1..=255).contains(&name.len()) && !name.starts_with(['-', '_', '+']) && !name.contains(is_forbidden);
    is_plain || (name.starts_with('<') && name.ends_with('>'))
}

#[async_trait]
impl Service for Elasticsearch {
    fn request(&self, _: &Delivery, batch: &[Delivery]) -> Result<Request, SinkError> {
        let mut lines = String::new();
        for event in batch.iter().map(Delivery::event) {
            let action = json!({ "create": { "_index": self.index, "_id": event.id } });
            lines += &format!("{action}\n{}\n", document(event));
        }
        Ok(Request { path: PATH.to_owned(), ..Request::new("application/x-ndjson", lines) })
    }

    async fn deliver(&self, call: &mut Call<'_>, first: &Delivery, batch: &[Delivery]) -> Result<(), SinkError> {
        let answer = call.send(self.request(first, batch)?).await?;
        let Some(items) = answer.json()["items"].as_array().filter(|items| items.len() == batch.len()) else {
            let start = call.quote(&answer.text());
            return Err(SinkError::retry(format!(
                "the answer lacks an outcome for each document; check `url`: {start}"
            )));
        };
        let failure = |(index, item): (usize, &Value)| Some((index, item_error(call, item)?));
        let mut failures: Vec<_> = items.iter().enumerate().filter_map(failure).collect();
        // If nothing was stored and no document is to blame, the request has failed, and the sink's health says so.
        if failures.len() == batch.len()
            && failures.iter().all(|(_, error)| error.fault != Fault::Rejected)
            && let Some((_, error)) = failures.pop()
        {
            return Err(error);
        }
        call.report.failures = failures;
        Ok(())
    }

    fn rejects(&self, status: u16) -> bool {
        matches!(status, 400 | 413)
    }

    /// A bad document fails inside a 200, so the server's 400 for a whole request is about the sink's settings.
    fn diagnose(&self, answer: &Answer) -> Option<Diagnosis> {
        (matches!(answer.status(), 400 | 405) && !answer.json()["error"].is_null())
            .then(|| Diagnosis::misconfigured("check `url` and `index`"))
    }

    fn needs_whole_answer(&self) -> bool {
        true
    }

    fn max_batch(&self) -> usize {
        256
    }
}

/// Why one document was not stored. A 409 is no error: it means that an earlier try stored it.
fn item_error(call: &Call<'_>, item: &Value) -> Option<SinkError> {
    // An item has one field, named after its action.
    let outcome = item.as_object().and_then(|item| item.values().next()).unwrap_or(item);
    let status = outcome["status"].as_u64().unwrap_or_default();
    // The status is then a success, but no search finds the document.
    if outcome["failure_store"] == "used" {
        return Some(SinkError::rejected(
            "the document failed its mapping or pipeline, and went to the failure store; \
             search the data stream's `::failures` for the cause",
        ));
    }
    if matches!(status, 200..=299 | 409) {
        return None;
    }
    let error = &outcome["error"];
    let [kind, reason, cause] = [&error["type"], &error["reason"], &error["caused_by"]["reason"]].map(Value::as_str);
    let explanation: Vec<&str> = [error.as_str(), kind, reason, cause].into_iter().flatten().collect();
    let text = format!("status {status} for the document: {}", call.quote(&explanation.join(": ")));
    let is_about_index = is_about_index(kind.unwrap_or_default(), reason.unwrap_or_default());
    Some(match status {
        401 | 403 | 404 => {
            SinkError::misconfigured(format!("{text}; check `index`, and that the sink may write to it"))
        }
        400 if is_about_index => SinkError::misconfigured(format!("{text}; check `index` and its settings")),
        400 | 413 => SinkError::rejected(text),
        _ => SinkError::retry(text),
    })
}

/// Whether a 400 would have been the outcome for any document.
fn is_about_index(kind: &str, reason: &str) -> bool {
    match kind {
        "index_closed_exception" | "invalid_index_name_exception" | "cluster_block_exception" => true,
        // The cluster has as many shards as it allows, so it cannot create the index.
        "validation_exception" => true,
        "illegal_argument_exception" => {
            ["no write index", "pipeline with id", "Validation Failed"].iter().any(|start| reason.starts_with(start))
        }
        _ => false,
    }
}
