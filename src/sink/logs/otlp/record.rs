//! An event as an OTLP log record.

use serde_json::{Value, json};

use super::timestamp::Timestamp;
use crate::{
    event::{Event, Severity},
    sink::logs::fields::{deploy, stack_trace},
};

pub(super) fn resource(event: &Event) -> [(&'static str, Option<&str>); 3] {
    [
        ("service.name", event.project.as_deref().or(Some(&event.source))),
        ("service.version", event.release.as_deref()),
        ("deployment.environment.name", event.environment.as_deref()),
    ]
}

pub(super) fn record(event: &Event, timestamp: Timestamp) -> Value {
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
        ("faultgate.occurred_at", json!((timestamp != Timestamp::Occurred).then_some(event.occurred_at))),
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
        "timeUnixNano": timestamp.nanos(event).to_string(),
        "observedTimeUnixNano": Timestamp::Received.nanos(event).to_string(),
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

/// An OTLP attribute. If there is no value this returns null, which `Request::json` leaves out.
pub(super) fn attribute(key: &str, value: Value) -> Value {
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
