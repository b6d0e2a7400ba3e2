//! Fits a record's attributes into `max_attributes` and `max_attribute_bytes`.

use super::attribute::Attribute;
use crate::{event::Event, sink::logs::fields::short_stack_trace};

/// What is left of the limits.
#[derive(Clone, Copy)]
pub(super) struct Room {
    pub count: usize,
    pub bytes: usize,
}

impl Room {
    pub fn after<'a>(self, attributes: impl IntoIterator<Item = &'a Attribute>) -> Self {
        attributes.into_iter().fold(self, |Self { count, bytes }, attribute| Self {
            count: count.saturating_sub(1),
            bytes: bytes.saturating_sub(attribute.size()),
        })
    }

    /// Takes the room for an attribute, if there is enough.
    fn take(&mut self, attribute: &Attribute) -> bool {
        let left = self.count.checked_sub(1).zip(self.bytes.checked_sub(attribute.size()));
        let Some((count, bytes)) = left else { return false };
        *self = Self { count, bytes };
        true
    }

    /// Moves each attribute for which there is still room into `kept`.
    fn fill(&mut self, kept: &mut Vec<Attribute>, attributes: impl IntoIterator<Item = Attribute>) {
        for attribute in attributes {
            if self.take(&attribute) {
                kept.push(attribute);
            }
        }
    }
}

/// A record's attributes, in the order in which they get room.
pub(super) struct Attributes {
    pub fields: Vec<Attribute>,
    pub messages: Vec<Attribute>,
    pub details: Vec<Attribute>,
    pub stack: Option<Attribute>,
    pub payload: Option<Attribute>,
    pub tags: Vec<Attribute>,
}

impl Attributes {
    /// The attributes that fit, and how many were left out. Messages and the stack are shortened if that makes them fit.
    pub fn fit(self, room: Room, event: &Event) -> (Vec<Attribute>, usize) {
        let Self { fields, messages, details, stack, payload, tags } = self;
        let all = [&fields[..], &messages, &details, stack.as_slice(), payload.as_slice(), &tags];
        let (count, mut trial) = (all.iter().map(|part| part.len()).sum::<usize>(), room);
        if all.into_iter().flatten().all(|attribute| trial.take(attribute)) {
            return (
                fields.into_iter().chain(messages).chain(details).chain(stack).chain(payload).chain(tags).collect(),
                0,
            );
        }

        let mark = Attribute::new("faultgate.truncated", true.into());
        let (mut room, mut kept) = (room.after(&mark), Vec::new());
        room.fill(&mut kept, fields);
        for message in messages {
            room.fill(&mut kept, shorten(message, room.bytes, |_| None));
        }
        room.fill(&mut kept, details);
        // The stack leaves the tags what they need, up to half of the rest.
        let share = room.after(tags.iter().take(room.count)).bytes.max(room.bytes / 2);
        let stack = stack.and_then(|stack| shorten(stack, share, |bytes| short_stack_trace(event, bytes)));
        room.fill(&mut kept, stack.into_iter().chain(payload).chain(tags));
        let dropped = count - kept.len();
        kept.extend(mark);
        (kept, dropped)
    }
}

/// A text attribute in at most `size` bytes. If `abridge` has no text that is short enough, the end is cut off.
fn shorten(attribute: Attribute, size: usize, abridge: impl Fn(usize) -> Option<String>) -> Option<Attribute> {
    if attribute.size() <= size {
        return Some(attribute);
    }
    let (text, bytes) = (attribute.text()?, size.checked_sub(attribute.key.len())?);
    let cut = || Some(format!("{}…", &text[..text.floor_char_boundary(bytes.checked_sub('…'.len_utf8())?)]));
    let shorter = abridge(bytes).or_else(cut)?;
    Attribute::new(attribute.key, shorter.into())
}
