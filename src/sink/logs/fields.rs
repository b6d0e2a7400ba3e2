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
    event.exceptions.iter().any(|exception| !exception.frames.is_empty()).then(|| top_frames(event, usize::MAX))
}

/// The same with as many of each exception's top frames as fit in `bytes`, so that the causes are not lost.
/// Gives `None` if not even one of each fits.
pub(super) fn short_stack_trace(event: &Event, bytes: usize) -> Option<String> {
    let depths = Vec::from_iter(1..=event.exceptions.iter().map(|exception| exception.frames.len()).max()?);
    let depth = depths.partition_point(|depth| top_frames(event, *depth).len() <= bytes);
    (depth > 0).then(|| top_frames(event, depth))
}

fn top_frames(event: &Event, depth: usize) -> String {
    let stacks = event.exceptions.iter().map(|exception| {
        let shown = exception.frames.iter().take(depth);
        let stack = shown.fold(exception.to_string(), |stack, frame| stack + &format!("\n    at {frame}"));
        match exception.frames.len().saturating_sub(depth) {
            0 => stack,
            more => format!("{stack}\n    … {more} more"),
        }
    });
    stacks.collect::<Vec<_>>().join("\nCaused by: ")
}
