//! The guarantees that every event gives, whatever its payload held: bounded sizes, a one-line title, valid URLs.

use std::borrow::Cow;

use serde_json::Value;

use super::{Event, Kind, Redactor};
use crate::support::text::{cut, one_line, web_address};

const TITLE: usize = 300;
const MESSAGE: usize = 16_384;
const DETAIL: usize = 2048;
const OTHER_TEXT: usize = 1024;
const SUBJECT: usize = 128;
const EXCEPTIONS: usize = 16;
const FRAMES: usize = 256;
const TAGS: usize = 256;
const LIST: usize = 100;

impl Event {
    /// Redacts, and only then cuts text: half a secret would no longer be recognised.
    pub(crate) fn finish(&mut self, redactor: &Redactor) {
        self.exceptions.retain(|exception| *exception != Default::default());
        self.exceptions.truncate(EXCEPTIONS);
        for exception in &mut self.exceptions {
            exception.frames.truncate(FRAMES);
        }
        while self.tags.len() > TAGS {
            self.tags.pop_last();
        }
        self.ensure_title(|event| &event.vendor);
        redactor.event(self);

        let linked = self.deploy.iter_mut().map(|deploy| &mut deploy.url);
        let linked = linked.chain(self.incident.iter_mut().map(|incident| &mut incident.url));
        for url in linked.chain([&mut self.url]) {
            *url = url.as_deref().and_then(web_address);
        }
        self.title = one_line(&self.title).into_owned();
        if self.title.is_empty() {
            self.title = one_line(self.message.as_deref().unwrap_or_default()).into_owned();
        }
        self.subject = self.subject.take().map(plain_subject);
        self.each_text(&mut |name, text| match name {
            "title" => shorten(text, TITLE),
            "message" => shorten(text, MESSAGE),
            "url" => {}
            _ => shorten(text, OTHER_TEXT),
        });
        self.tags.retain(|name, value| {
            shorten(value, OTHER_TEXT);
            name.len() <= OTHER_TEXT
        });
        for value in self.details.values_mut() {
            shorten_value(value);
        }
    }

    /// Gives a payload without any text a title, as in `Untitled error 4711 in shop from sentry`.
    pub(super) fn ensure_title(&mut self, sender: fn(&Self) -> &str) {
        let is_blank = |text: &str| one_line(text).is_empty();
        if !is_blank(&self.title) || !self.message.as_deref().is_none_or(is_blank) {
            return;
        }
        let what = self.subject.as_ref().map_or_else(|| "event".to_owned(), |subject| subject.replacen(':', " ", 1));
        let place = self.project.as_ref().map(|project| format!(" in {project}")).unwrap_or_default();
        // For this kind, only the vendor's type says what happened.
        let vendor_type = self.vendor_type.as_ref().filter(|_| self.kind == Kind::Other);
        let note = vendor_type.map(|name| format!(" ({name})")).unwrap_or_default();
        self.title = format!("Untitled {what}{place} from {}{note}", sender(self));
        self.untitled = true;
    }
}

fn shorten(text: &mut String, limit: usize) {
    if let Cow::Owned(shorter) = cut(text, limit) {
        *text = shorter;
    }
}

pub(super) fn shorten_value(value: &mut Value) {
    match value {
        Value::String(text) => shorten(text, DETAIL),
        Value::Array(list) => {
            list.truncate(LIST);
            for item in list {
                shorten_value(item);
            }
        }
        Value::Object(fields) => {
            for field in fields.values_mut() {
                shorten_value(field);
            }
        }
        _ => {}
    }
}

/// Subjects are keys in the store and at pagers, so an unruly one is replaced by its hash, which stays unique.
fn plain_subject(subject: String) -> String {
    if subject.len() <= SUBJECT && !subject.contains(crate::support::text::is_disruptive) {
        return subject;
    }
    hashed_subject(&subject)
}

/// A subject's hash, after its family.
pub(super) fn hashed_subject(subject: &str) -> String {
    let family = |(what, _)| Kind::ALL.iter().map(|kind| kind.family()).find(|family| *family == what);
    let what = subject.split_once(':').and_then(family).unwrap_or("other");
    format!("{what}:{:.32}", blake3::hash(subject.as_bytes()).to_hex().as_str())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_title_is_one_bounded_line_and_never_empty() {
        let mut event = Event::new(Kind::Other, "\n\t");
        event.message = Some(format!("first\r\nsecond {}", "é".repeat(400)));
        event.finish(&Redactor::default());
        assert!(event.title.starts_with("first second é") && event.title.ends_with('…'));
        assert_eq!(event.title.chars().count(), TITLE);
    }

    #[test]
    fn unruly_subjects_stay_distinct() {
        let [a, b] = ["error:1\0a", "error:1\0b"].map(|subject| plain_subject(subject.to_owned()));
        assert!(a != b && a.starts_with("error:") && !a.contains('\0'));
    }
}
