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

/// Raise this whenever the built-in rules change, so that stored events are redacted again on their way out.
const RULES_VERSION: u32 = 1;

/// The built-in rules and the user's own. Redacting twice gives the same result as once.
#[derive(Debug)]
pub(crate) struct Redactor {
    names: Names,
    patterns: Vec<Regex>,
    fingerprint: i64,
}

impl Default for Redactor {
    fn default() -> Self {
        Self::new(&[], Vec::new())
    }
}

impl Redactor {
    pub fn new(keys: &[String], patterns: Vec<Regex>) -> Self {
        let sources: Vec<&str> = patterns.iter().map(Regex::as_str).collect();
        let rules = serde_json::json!([RULES_VERSION, keys, sources]).to_string();
        let hash = blake3::hash(rules.as_bytes()).as_bytes().first_chunk().copied().unwrap_or_default();
        Self { names: Names::with(keys), fingerprint: i64::from_be_bytes(hash) | 1, patterns }
    }

    /// A hash of the rules, which is the same in every process and never zero. An event that was redacted under
    /// the same fingerprint need not be redacted again.
    pub fn fingerprint(&self) -> i64 {
        self.fingerprint
    }

    pub fn has_custom_rules(&self) -> bool {
        self.names.has_custom() || !self.patterns.is_empty()
    }

    pub fn event(&self, event: &mut Event) {
        for (name, person) in [("actor", &mut event.actor), ("user", &mut event.user)] {
            person.take_if(|_| self.names.is_custom(name));
        }
        // A person's name is often the payload's `username`.
        let is_custom = |name: &str| self.names.is_custom(name) || (name == "name" && self.names.is_custom("username"));
        event.each_text(&mut |name, text| self.field(is_custom(name), text));
        for (name, value) in &mut event.tags {
            self.field(self.names.is_sensitive(name), value);
        }
        if event.tags.keys().any(|name| self.changes(name)) {
            let tags = std::mem::take(&mut event.tags).into_iter();
            event.tags = tags.map(|(name, value)| (self.text(&name).into_owned(), value)).collect();
        }
        // These names are our own, and none of them is a credential's. Their lists are of names, never of pairs.
        for (name, value) in &mut event.details {
            match value {
                _ if self.names.is_custom(name) => *value = REDACTED.into(),
                Value::String(text) => self.field(false, text),
                Value::Array(items) => items.iter_mut().for_each(|item| self.value(item)),
                _ => {}
            }
        }
    }

    pub fn value(&self, value: &mut Value) {
        Walk { rules: self, opens_text: true }.value(value);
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
}

/// A pass over a JSON document.
struct Walk<'a> {
    rules: &'a Redactor,
    /// Whether to look into JSON that was sent as text. Only one level is, which bounds the stack.
    opens_text: bool,
}

impl Walk<'_> {
    fn value(&self, value: &mut Value) {
        match value {
            Value::String(text) => self.text(text),
            Value::Number(number) if !self.rules.patterns.is_empty() && self.rules.changes(&number.to_string()) => {
                *value = REDACTED.into()
            }
            Value::Array(items) => self.list(items),
            Value::Object(fields) => self.object(fields),
            _ => {}
        }
    }

    fn text(&self, text: &mut String) {
        if self.opens_text
            && text.starts_with(['{', '['])
            && let Ok(original) = serde_json::from_str::<Value>(text)
        {
            let mut clean = original.clone();
            Walk { opens_text: false, ..*self }.value(&mut clean);
            if clean != original {
                *text = clean.to_string();
            }
        }
        self.rules.field(false, text);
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
                (is_pair || name.starts_with("--"))
                    && name.chars().all(|c| c.is_alphanumeric() || " _-.[]".contains(c))
                    && self.rules.names.is_sensitive(name)
            });
            self.named(sensitive, item);
            sensitive = names_next;
        }
    }

    fn object(&self, fields: &mut Map<String, Value>) {
        let is_sensitive_pair = fields.iter().any(|(label, name)| {
            (label.eq_ignore_ascii_case("key") || label.eq_ignore_ascii_case("name"))
                && name.as_str().is_some_and(|name| self.rules.names.is_sensitive(name))
        });
        for (name, value) in fields.iter_mut() {
            self.named(
                (is_sensitive_pair && name.eq_ignore_ascii_case("value")) || self.rules.names.is_sensitive(name),
                value,
            );
        }
        if fields.keys().any(|name| self.rules.changes(name)) {
            let old = std::mem::take(fields).into_iter();
            *fields = old.map(|(name, value)| (self.rules.text(&name).into_owned(), value)).collect();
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
            "source": ["def login(user, password):", "kept"],
            "body": r#"[["X-Api-Key", "planted"]]"#,
        });
        Redactor::default().value(&mut value);
        let expected = json!({
            "a": { "authToken": REDACTED, "max_tokens": 5, "password": null },
            "pairs": [["X-Api-Key", REDACTED], ["Accept", "kept"]],
            "objects": [{ "key": "session_id", "value": REDACTED }, { "name": "Cookie", "value": REDACTED }],
            "argv": ["run", "--db-password", REDACTED, "--secret=[redacted]", "kept"],
            "source": ["def login(user, password):", "kept"],
            "body": r#"[["X-Api-Key","[redacted]"]]"#,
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
