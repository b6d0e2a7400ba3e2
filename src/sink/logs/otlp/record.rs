//! An event as an OTLP log record.

use serde::Serialize;
use serde_json::{Value, json};

use super::{
    attribute::Attribute,
    limits::{Attributes, Room},
    timestamp::Timestamp,
};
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

pub(super) fn record(event: &Event, timestamp: Timestamp, room: Room) -> Value {
    let (attributes, dropped) = attributes(event, timestamp).fit(room, event);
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
        "attributes": Value::from_iter(attributes),
        "droppedAttributesCount": (dropped > 0).then_some(dropped),
    })
}

fn attributes(event: &Event, timestamp: Timestamp) -> Attributes {
    let outermost = event.exceptions.first();
    let user = event.user.as_ref();
    let fields = [
        ("log.record.uid", json!(event.id)),
        ("exception.type", json!(outermost.map(|exception| &exception.r#type))),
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
        ("faultgate.subject_status", json!(event.subject_status)),
        ("faultgate.episode", json!(event.episode)),
        ("faultgate.late", json!(event.late.then_some(true))),
        ("faultgate.url", json!(event.url)),
        ("faultgate.count", json!(event.count)),
        ("faultgate.actor", json!(event.actor.as_ref().and_then(|actor| actor.label()))),
        ("faultgate.test", json!(event.test.then_some(true))),
        ("faultgate.private", json!(event.private.then_some(true))),
        ("faultgate.held_back", json!(event.held_back)),
        ("faultgate.inherited", json!(Some(&event.inherited).filter(|names| !names.is_empty()))),
    ];
    let mut fields = Vec::from_iter(fields.into_iter().filter_map(|(key, value)| Attribute::new(key, value)));
    for (prefix, object) in [("deploy", deploy(event)), ("incident", json!(event.incident))] {
        fields.extend(group(prefix, object.as_object().into_iter().flatten()));
    }
    let messages = [
        Attribute::new("exception.message", json!(outermost.map(|exception| &exception.message))),
        Attribute::new("faultgate.message", json!(event.message)),
    ];
    Attributes {
        fields,
        messages: messages.into_iter().flatten().collect(),
        details: group("details", &event.details),
        stack: Attribute::new("exception.stacktrace", stack_trace(event).into()),
        payload: Attribute::new("faultgate.payload", event.payload.as_ref().map(Value::to_string).into()),
        tags: group("tags", &event.tags),
    }
}

fn group<'a>(prefix: &str, fields: impl IntoIterator<Item = (&'a String, impl Serialize)>) -> Vec<Attribute> {
    let attribute = |(name, value)| Attribute::new(format!("faultgate.{prefix}.{name}"), json!(value));
    fields.into_iter().filter_map(attribute).collect()
}
