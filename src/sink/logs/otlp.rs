//! `otlp`: OpenTelemetry logs over HTTP, as JSON, in batches.

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::fields::{deploy, stack_trace};
use crate::{
    event::{Event, Severity},
    settings::{Problem, Table},
    sink::{
        Delivery, SinkError, SinkInstance, Type, async_trait,
        web::{self, Answer, Call, Diagnosis, Endpoint, REDIRECT_ADVICE, Request, Service},
    },
    support::time::Time,
};

pub(in crate::sink) const TYPE: Type = Type {
    name: "otlp",
    build,
    schemas: &[web::Options::json_schema, web::Headers::json_schema, web::Compression::json_schema, Otlp::json_schema],
};

const PATH: &str = "/v1/logs";

#[derive(Deserialize, JsonSchema)]
struct Otlp {
    /// Which of an event's times a record has. The default is `occurred`.
    timestamp: Option<Timestamp>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(inline)]
enum Timestamp {
    Occurred,
    Received,
}

fn build(table: &mut Table<'_>) -> Result<SinkInstance, Problem> {
    let service: Otlp = table.take()?;
    let endpoint = Endpoint::new(table, service, None)?.without_path(PATH);
    Ok(endpoint.with_headers(table)?.with_compression(table)?.build(4))
}

#[async_trait]
impl Service for Otlp {
    fn request(&self, _: &Delivery, batch: &[Delivery]) -> Result<Request, SinkError> {
        // Only consecutive events are grouped under one resource, so that the records keep their order.
        let resources = batch.chunk_by(|a, b| resource(a.event()) == resource(b.event())).filter_map(|group| {
            let attributes = resource(group.first()?.event()).map(|(key, value)| attribute(key, value.into()));
            let records: Vec<Value> = group.iter().map(|delivery| record(delivery.event(), self.timestamp)).collect();
            let scope = json!({ "name": "faultgate", "version": env!("CARGO_PKG_VERSION") });
            Some(json!({ "resource": { "attributes": attributes }, "scopeLogs": [{ "scope": scope, "logRecords": records }] }))
        });
        Ok(Request::json(PATH, json!({ "resourceLogs": resources.collect::<Vec<_>>() })))
    }

    /// A 200 may say that some records were rejected, but not which. OTLP forbids sending them again.
    async fn deliver(&self, call: &mut Call<'_>, first: &Delivery, batch: &[Delivery]) -> Result<(), SinkError> {
        let answer = call.send(self.request(first, batch)?).await?;
        let (rejected, reason) = rejected_records(answer.json());
        if rejected >= batch.len() as u64 {
            let error = SinkError::rejected(format!("the service rejected the record: {}", call.quote(reason)));
            call.report.failures = (0..batch.len()).map(|index| (index, error.clone())).collect();
        } else if rejected > 0 {
            call.report.dropped = Some((rejected, call.quote(reason)));
        }
        Ok(())
    }

    fn needs_whole_answer(&self) -> bool {
        true
    }

    fn rejects(&self, status: u16) -> bool {
        !matches!(status, 429 | 502 | 503 | 504)
    }

    /// OTLP forbids retrying most statuses, but these are about the sink's settings and not about its records.
    fn diagnose(&self, answer: &Answer) -> Option<Diagnosis> {
        match answer.status() {
            300..=399 => Some(Diagnosis::misconfigured(REDIRECT_ADVICE)),
            405 | 415 => Some(Diagnosis::misconfigured("`url` must take OTLP as JSON over HTTP, usually on port 4318")),
            _ => None,
        }
    }

    fn max_batch(&self) -> usize {
        256
    }
}

/// How many records an answer rejects, and why. Protobuf's JSON has two spellings of a name, and two of a number.
fn rejected_records(answer: &Value) -> (u64, &str) {
    let partial = answer.get("partialSuccess").unwrap_or(&answer["partial_success"]);
    let count = partial.get("rejectedLogRecords").unwrap_or(&partial["rejected_log_records"]);
    let reason = partial.get("errorMessage").unwrap_or(&partial["error_message"]);
    let count = count.as_u64().or_else(|| count.as_str()?.parse().ok());
    (count.unwrap_or(0), reason.as_str().filter(|reason| !reason.is_empty()).unwrap_or("no reason was given"))
}

fn resource(event: &Event) -> [(&'static str, Option<&str>); 3] {
    [
        ("service.name", event.project.as_deref().or(Some(&event.source))),
        ("service.version", event.release.as_deref()),
        ("deployment.environment.name", event.environment.as_deref()),
    ]
}

fn record(event: &Event, timestamp: Option<Timestamp>) -> Value {
    let by_arrival = timestamp == Some(Timestamp::Received);
    let outermost = event.exceptions.first();
    let user = event.user.as_ref();
    let fields = [
        ("log.record.uid", json!(event.id)),
        ("exception.type", json!(outermost.map(|exception| &exception.r#type))),
        ("exception.message", json!(outermost.map(|exception| &exception.message))),
        ("exception.stacktrace", json!(stack_trace(event))),
        ("user.id", json!(user.map(|user| &user.id))),
        ("user.name", json!(user.map(|user| &user.name))),
        ("user.email", json!(user.map(|user| &user.email))),
        ("faultgate.kind", json!(event.kind)),
        ("faultgate.occurred_at", json!(by_arrival.then_some(event.occurred_at))),
        ("faultgate.source", json!(event.source)),
        ("faultgate.vendor", json!(event.vendor)),
        ("faultgate.vendor_type", json!(event.vendor_type)),
        ("faultgate.subject", json!(event.subject)),
        ("faultgate.status", json!(event.status)),
        ("faultgate.message", json!(event.message)),
        ("faultgate.url", json!(event.url)),
        ("faultgate.count", json!(event.count)),
        ("faultgate.actor", json!(event.actor.as_ref().and_then(|actor| actor.label()))),
        ("faultgate.test", json!(event.test.then_some(true))),
        ("faultgate.private", json!(event.private.then_some(true))),
        ("faultgate.held_back", json!(event.held_back)),
        ("faultgate.inherited", json!(Some(&event.inherited).filter(|names| !names.is_empty()))),
        ("faultgate.payload", json!(event.payload.as_ref().map(Value::to_string))),
    ];
    let mut attributes = Vec::from(fields.map(|(key, value)| attribute(key, value)));
    for (group, fields) in [("deploy", deploy(event)), ("incident", json!(event.incident))] {
        for (name, value) in fields.as_object().into_iter().flatten() {
            attributes.push(attribute(&format!("faultgate.{group}.{name}"), value.clone()));
        }
    }
    attributes
        .extend(event.tags.iter().map(|(name, value)| attribute(&format!("faultgate.tags.{name}"), json!(value))));
    attributes.extend(
        event.details.iter().map(|(name, value)| attribute(&format!("faultgate.details.{name}"), value.clone())),
    );
    json!({
        "timeUnixNano": nanos(if by_arrival { event.received_at } else { event.occurred_at }),
        "observedTimeUnixNano": nanos(event.received_at),
        "severityNumber": match event.severity {
            Severity::Debug => 5,
            Severity::Info => 9,
            Severity::Warning => 13,
            Severity::Error => 17,
            Severity::Critical => 21,
        },
        "severityText": event.severity.as_str().to_uppercase(),
        "eventName": format!("faultgate.{}", event.kind),
        "body": { "stringValue": event.title },
        "attributes": attributes,
    })
}

/// An OTLP attribute. If there is no value this returns null, which [`Request::json`] leaves out.
fn attribute(key: &str, value: Value) -> Value {
    if value.is_null() { value } else { json!({ "key": key, "value": any_value(value) }) }
}

fn any_value(value: Value) -> Value {
    match value {
        Value::Bool(_) => json!({ "boolValue": value }),
        // OTLP's JSON writes 64-bit integers as text.
        Value::Number(number) if number.is_i64() => json!({ "intValue": number.to_string() }),
        Value::Number(number) => json!({ "doubleValue": number.as_f64() }),
        Value::Array(items) => {
            json!({ "arrayValue": { "values": items.into_iter().map(any_value).collect::<Vec<_>>() } })
        }
        Value::String(_) => json!({ "stringValue": value }),
        other => json!({ "stringValue": other.to_string() }),
    }
}

fn nanos(time: Time) -> String {
    time.millis().unsigned_abs().saturating_mul(1_000_000).to_string()
}
