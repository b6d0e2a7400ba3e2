//! What an event needs besides [`Event::finish`] if its sender chose its subject and the names of its details.

use serde::Deserialize;
use serde_json::Value;

use super::{
    Event, Redactor,
    tidy::{hashed_subject, shorten_value},
};
use crate::support::text::take_room;

/// About how many bytes of details are kept.
const DETAIL_BYTES: usize = 64 << 10;

/// How many lists or objects may stand within each other, the details themselves included.
const DETAIL_DEPTH: usize = 8;

const LONGEST_NAME: usize = 256;

impl Event {
    /// Replaces a subject that holds a secret by its hash. If it were redacted, two subjects could become one.
    ///
    /// Gives whichever of the subject and its hash the event does not have.
    pub(crate) fn hide_subject(&mut self, is_known_secret: bool, redactor: &Redactor) -> Option<String> {
        let subject = self.subject.as_ref()?;
        let hash = hashed_subject(subject);
        if is_known_secret || redactor.finds_secret("", subject) { self.subject.replace(hash) } else { Some(hash) }
    }

    pub(crate) fn finish_untrusted(&mut self, redactor: &Redactor) {
        self.ensure_title(|event| &event.source);
        if self.details.is_empty() {
            return;
        }
        let redacted = redactor.json(&Value::Object(std::mem::take(&mut self.details)).to_string(), &[]);
        let mut parser = serde_json::Deserializer::from_str(redacted.as_deref().unwrap_or_default());
        // The depth was bounded when the body arrived.
        parser.disable_recursion_limit();
        let mut details = Value::deserialize(&mut parser).unwrap_or_default();
        shorten_value(&mut details);
        fit(&mut details, DETAIL_DEPTH, &mut { DETAIL_BYTES });
        if let Value::Object(details) = details {
            self.details = details;
        }
    }
}

/// Drops the parts of a value that are too deep or that there is no room for, and says whether it stays itself.
fn fit(value: &mut Value, depth: usize, room: &mut usize) -> bool {
    if !take_room(room, 8 + value.as_str().map_or(0, str::len)) {
        return false;
    }
    match value {
        Value::Array(_) | Value::Object(_) if depth == 0 => return false,
        Value::Array(items) => items.retain_mut(|item| fit(item, depth - 1, room)),
        Value::Object(fields) => {
            fields.retain(|name, field| {
                name.len() <= LONGEST_NAME && take_room(room, name.len()) && fit(field, depth - 1, room)
            });
        }
        _ => {}
    }
    true
}
