//! Values that several log formats derive from an event.

use crate::event::Event;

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
