//! Taking credentials, and whatever else the user names, out of everything that leaves the process.

mod inline;
mod names;

use std::borrow::Cow;

use regex::Regex;
use serde_json::{Map, Value};

use self::names::Names;
use super::Event;

/// What stands in for a removed value.
pub(crate) const REDACTED: &str = "[redacted]";

/// The built-in rules and the user's own. Redacting twice gives the same result as once.
#[derive(Debug, Default)]
pub(crate) struct Redactor {
    names: Names,
    patterns: Vec<Regex>,
}

impl Redactor {
    pub fn new(keys: &[String], patterns: Vec<Regex>) -> Self {
        Self { names: Names::with(keys), patterns }
    }

    pub fn has_custom_rules(&self) -> bool {
        self.names.has_custom() || !self.patterns.is_empty()
    }

    pub fn event(&self, event: &mut Event) {
        for (name, person) in [("actor", &mut event.actor), ("user", &mut event.user)] {
            person.take_if(|_| self.names.is_custom(name));
        }
        event.each_text(&mut |name, text| self.field(self.names.is_custom(name), text));
        for (name, value) in &mut event.tags {
            self.field(self.names.is_sensitive(name), value);
        }
        if event.tags.keys().any(|name| self.changes(name)) {
            let tags = std::mem::take(&mut event.tags).into_iter();
            event.tags = tags.map(|(name, value)| (self.text(&name).into_owned(), value)).collect();
        }
        // These names are our own, and none of them is a credential's.
        for (name, value) in &mut event.details {
            self.named(self.names.is_custom(name), value);
        }
    }

    pub fn value(&self, value: &mut Value) {
        match value {
            Value::String(text) => self.field(false, text),
            Value::Array(items) => self.list(items),
            Value::Object(fields) => self.object(fields),
            _ => {}
        }
    }

    pub fn text<'a>(&self, text: &'a str) -> Cow<'a, str> {
        let mut text = inline::scrub(text, &self.names);
        for pattern in &self.patterns {
            if pattern.is_match(&text) {
                let parts: Vec<_> = text.split(REDACTED).map(|part| pattern.replace_all(part, REDACTED)).collect();
                text = Cow::Owned(parts.join(REDACTED));
            }
        }
        text
    }

    fn changes(&self, text: &str) -> bool {
        matches!(self.text(text), Cow::Owned(_))
    }

    fn field(&self, sensitive: bool, text: &mut String) {
        if sensitive {
            REDACTED.clone_into(text);
        } else if let Cow::Owned(clean) = self.text(text) {
            *text = clean;
        }
    }

    fn named(&self, sensitive: bool, value: &mut Value) {
        if sensitive && !value.is_null() {
            *value = REDACTED.into();
        } else {
            self.value(value);
        }
    }

    /// A value is sensitive after its name in a `[name, value]` pair, and after its flag in a command line.
    fn list(&self, items: &mut [Value]) {
        let is_pair = items.len() == 2;
        let mut sensitive = false;
        for item in items {
            let names_next = item.as_str().is_some_and(|name| {
                (is_pair || name.starts_with("--")) && !name.contains('=') && self.names.is_sensitive(name)
            });
            self.named(sensitive, item);
            sensitive = names_next;
        }
    }

    fn object(&self, fields: &mut Map<String, Value>) {
        let is_sensitive_pair = fields.iter().any(|(label, name)| {
            (label.eq_ignore_ascii_case("key") || label.eq_ignore_ascii_case("name"))
                && name.as_str().is_some_and(|name| self.names.is_sensitive(name))
        });
        for (name, value) in fields.iter_mut() {
            self.named(
                (is_sensitive_pair && name.eq_ignore_ascii_case("value")) || self.names.is_sensitive(name),
                value,
            );
        }
        if fields.keys().any(|name| self.changes(name)) {
            let old = std::mem::take(fields).into_iter();
            *fields = old.map(|(name, value)| (self.text(&name).into_owned(), value)).collect();
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::event::{Kind, Person};

    #[test]
    fn values_go_wherever_a_name_marks_them() {
        let mut value = json!({
            "a": { "authToken": { "nested": "planted" }, "max_tokens": 5, "password": null },
            "pairs": [["X-Api-Key", "planted"], ["Accept", "kept"]],
            "objects": [{ "key": "session_id", "value": "planted" }, { "name": "Cookie", "value": "planted" }],
            "argv": ["run", "--db-password", "planted", "--secret=planted", "kept"],
        });
        Redactor::default().value(&mut value);
        let expected = json!({
            "a": { "authToken": REDACTED, "max_tokens": 5, "password": null },
            "pairs": [["X-Api-Key", REDACTED], ["Accept", "kept"]],
            "objects": [{ "key": "session_id", "value": REDACTED }, { "name": "Cookie", "value": REDACTED }],
            "argv": ["run", "--db-password", REDACTED, "--secret=[redacted]", "kept"],
        });
        assert_eq!(value, expected);
    }

    #[test]
    fn the_users_rules_reach_the_event_but_not_its_identity() {
        let redactor = Redactor::new(&["email".to_owned()], vec![Regex::new(r"\b\d{16}\b|act").unwrap()]);
        let mut event = Event::new(Kind::ErrorCreated, "card 4111111111111111 declined");
        event.subject = Some("error:4111111111111111".to_owned());
        event.user = Person::known(Some("7".to_owned()), None, Some("a@example.com".to_owned()));
        event.tags.insert("user".to_owned(), "email:a@example.com".to_owned());
        redactor.event(&mut event);
        redactor.event(&mut event);
        assert_eq!(event.title, "card [redacted] declined");
        assert_eq!(event.subject.as_deref(), Some("error:4111111111111111"));
        assert!(!event.to_json().contains("a@example.com"), "{}", event.to_json());
    }
}
