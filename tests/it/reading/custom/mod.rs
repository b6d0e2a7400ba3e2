//! Custom sources: faultgate's own shape, rules, signatures and the recipes.

mod bodies;
mod recipes;
mod rules;
mod senders;
mod serving;
mod several;
mod signatures;

use faultgate::{Config, vendor::HeaderMap};
use serde_json::Value;

use crate::support::*;

/// A source named `hub` with a token, followed by more of its keys and its rules.
fn hub(more: &str) -> String {
    format!("[sources.hub]\nvendor = 'custom'\ntoken = '{TOKEN}'\n{more}\n")
}

/// `hub` with one rule.
fn rule(keys: &str) -> String {
    hub(&format!("[[sources.hub.events]]\n{keys}"))
}

/// The event that `hub` makes of a body, or why it is unparsed.
fn read(config: &str, body: impl AsRef<[u8]>) -> Result<Value, String> {
    let event = Config::from_toml(config, ".").unwrap().normalize("hub", &HeaderMap::new(), body.as_ref()).unwrap();
    event.map(|event| serde_json::from_str(&event.to_json()).unwrap()).map_err(|cause| cause.to_string())
}

/// Asserts that an event has these fields. Null stands for one that is left out.
#[track_caller]
fn assert_fields(event: &Value, fields: Value) {
    for (name, value) in fields.as_object().unwrap() {
        assert_eq!(&event[name], value, "`{name}` of {event}");
    }
}

async fn offer(gate: &Gate, source: &str, headers: &[(&str, &str)], body: impl ToString) -> (u16, Value) {
    let request = gate.post(&format!("/webhooks/{source}?auth={TOKEN}"), body);
    answer(headers.iter().fold(request, |request, (name, value)| request.header(*name, *value))).await
}

/// Sends a body that must be stored, and gives its event.
async fn event(gate: &Gate, source: &str, headers: &[(&str, &str)], body: impl ToString) -> Value {
    let (status, answer) = offer(gate, source, headers, body).await;
    assert_eq!(status, 202, "{answer}");
    gate.event(answer["id"].as_str().unwrap()).await
}
