//! Values that several log formats derive from an event.

use serde_json::{Value, json};

use crate::event::Event;

/// The event's deploy as an object of texts, or null.
pub(super) fn deploy(event: &Event) -> Value {
    event.deploy.as_ref().map_or(Value::Null, |deploy| {
        let mut fields = json!(deploy);
        fields["actor"] = deploy.actor.as_ref().and_then(|actor| actor.label()).into();
        fields
    })
}

/// The event's exceptions and their frames as text, or `None` if it has no frames.
pub(super) fn stack_trace(event: &Event) -> Option<String> {
    if event.exceptions.iter().all(|exception| exception.frames.is_empty()) {
        return None;
    }
    let stacks = event.exceptions.iter().map(|exception| {
        exception.frames.iter().fold(exception.to_string(), |stack, frame| stack + &format!("\n    at {frame}"))
    });
    Some(stacks.collect::<Vec<_>>().join("\nCaused by: "))
}
