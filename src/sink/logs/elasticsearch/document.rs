//! An event as a document with the names of the Elastic Common Schema (ECS).
//!
//! The set of fields and their types are fixed. Names that come from a payload, such as those of tags, appear only
//! inside values, so they can neither grow the index's mapping nor clash with it.

use serde_json::{Value, json};

use crate::{
    event::Event,
    sink::{
        logs::fields::{deploy, stack_trace},
        web::without_nulls,
    },
};

pub(super) fn document(event: &Event) -> Value {
    let outermost = event.exceptions.first();
    let error = outermost.map(
        |exception| json!({ "type": exception.r#type, "message": exception.message, "stack_trace": stack_trace(event) }),
    );
    // A larger number would not fit the field's type, `long`.
    let long = |count: Option<u64>| count.map(|count| i64::try_from(count).unwrap_or(i64::MAX));
    let tags: Vec<String> = event.tags.iter().map(|(name, value)| format!("{name}={value}")).collect();
    without_nulls(json!({
        "@timestamp": event.occurred_at,
        "message": event.title,
        "ecs": { "version": "8.11.0" },
        "log": { "level": event.severity },
        "event": {
            "id": event.id,
            "kind": "event",
            "action": event.kind,
            "provider": event.vendor,
            "created": event.received_at,
            "url": event.url,
            "original": event.payload.as_ref().map(Value::to_string),
        },
        "service": {
            "name": event.project.as_ref().unwrap_or(&event.source),
            "version": event.release,
            "environment": event.environment,
        },
        "error": error,
        "user": event.user.as_ref().map(|user| json!({ "id": user.id, "name": user.name, "email": user.email })),
        "tags": tags,
        "faultgate": {
            "source": event.source,
            "vendor_type": event.vendor_type,
            "subject": event.subject,
            "status": event.status,
            "subject_status": event.subject_status,
            "episode": event.episode,
            "late": event.late.then_some(true),
            "message": event.message,
            "project_id": event.project_id,
            "count": long(event.count),
            "actor": event.actor.as_ref().and_then(|actor| actor.label()),
            "test": event.test,
            "private": event.private,
            "held_back": long(event.held_back),
            "inherited": event.inherited,
            "deploy": deploy(event),
            "incident": event.incident,
            "details": details(event),
        },
    }))
}

/// Each detail as `name=value`, and a list as one such entry for each item.
fn details(event: &Event) -> Vec<String> {
    let mut entries = Vec::new();
    for (name, value) in &event.details {
        for item in value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice) {
            entries.push(item.as_str().map_or_else(|| format!("{name}={item}"), |text| format!("{name}={text}")));
        }
    }
    entries
}
