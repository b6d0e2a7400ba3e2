//! Reading an event's fields by dotted path, as `match` and `exclude` do.

use std::{cell::RefCell, sync::LazyLock};

use serde_json::Value;

use crate::{event::Event, support::text::suggest};

/// The top-level fields of an event's JSON.
static FIELDS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let schema = schemars::schema_for!(Event);
    schema.get("properties").and_then(Value::as_object).into_iter().flatten().map(|(name, _)| name.clone()).collect()
});

/// A path such as `environment`, `tags.os.name` or `exceptions.0.type`.
#[derive(Clone, Debug)]
pub(crate) struct FieldPath(String);

impl FieldPath {
    pub fn new(path: &str) -> Result<Self, String> {
        let (field, rest) = path.split_once('.').unwrap_or((path, ""));
        Self::top_level(field)?;
        let inner: &[&str] = match field {
            "tags" | "details" | "payload" | "exceptions" if rest.is_empty() => {
                return Err(format!("`{field}` is a group; name one value in it, as in \"{field}.NAME\""));
            }
            "tags" | "details" | "payload" | "exceptions" => &[rest],
            "actor" | "user" => &["id", "name", "email"],
            "deploy" => &["id", "source", "release", "at", "url", "by", "actor.id", "actor.name", "actor.email"],
            "part" => &["first", "number", "of"],
            "incident" => &["subject", "source", "title", "severity", "url"],
            _ if rest.is_empty() => &[rest],
            _ => return Err(format!("`{field}` is a single value, so it has no `{rest}`")),
        };
        if inner.contains(&rest) {
            Ok(Self(path.to_owned()))
        } else {
            Err(format!("`{field}` has no field `{rest}`; {}", suggest(rest, inner.iter().copied())))
        }
    }

    /// Checks that events have a field of this name.
    pub fn top_level(name: &str) -> Result<(), String> {
        if FIELDS.iter().any(|field| field == name) {
            return Ok(());
        }
        Err(format!("events have no field `{name}`; {}", suggest(name, FIELDS.iter().map(String::as_str))))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The values at the path, written as text.
    pub fn values(&self, event: &Event) -> Vec<String> {
        let values = RefCell::new(Vec::new());
        self.any(event, &|value| {
            values.borrow_mut().push(value.to_owned());
            false
        });
        values.into_inner()
    }

    /// Whether any value at the path, written as text, passes `test`. A list stands for each of its items.
    pub fn any(&self, event: &Event, test: &dyn Fn(&str) -> bool) -> bool {
        let (field, rest) = self.0.split_once('.').unwrap_or((&self.0, ""));
        let optional = |text: &Option<String>| text.as_deref().is_some_and(test);
        // The usual fields are read in place; only the rest pay for a conversion to JSON.
        match field {
            "kind" => test(event.kind.as_str()),
            "source" => test(&event.source),
            "vendor" => test(&event.vendor),
            "severity" => test(event.severity.as_str()),
            "title" => test(&event.title),
            "project" => optional(&event.project),
            "environment" => optional(&event.environment),
            "subject" => optional(&event.subject),
            "release" => optional(&event.release),
            "message" => optional(&event.message),
            "status" => event.status.is_some_and(|status| test(status.as_str())),
            "test" => test(if event.test { "true" } else { "false" }),
            "private" => test(if event.private { "true" } else { "false" }),
            "late" => test(if event.late { "true" } else { "false" }),
            "tags" => event.tags.get(rest).is_some_and(|value| test(value)),
            "payload" => event.payload.as_ref().is_some_and(|payload| any_at(payload, rest, test)),
            "deploy" => event.deploy.as_ref().is_some_and(|deploy| any_in(deploy, rest, test)),
            "incident" => event.incident.as_ref().is_some_and(|incident| any_in(incident, rest, test)),
            "details" => any_in(&event.details, rest, test),
            _ => any_in(event, &self.0, test),
        }
    }
}

fn any_in(value: &impl serde::Serialize, path: &str, test: &dyn Fn(&str) -> bool) -> bool {
    serde_json::to_value(value).is_ok_and(|json| any_at(&json, path, test))
}

fn any_at(value: &Value, path: &str, test: &dyn Fn(&str) -> bool) -> bool {
    let (step, rest) = path.split_once('.').unwrap_or((path, ""));
    match value {
        Value::Array(items) => match step.parse::<usize>() {
            Ok(index) => items.get(index).is_some_and(|item| any_at(item, rest, test)),
            Err(_) => items.iter().any(|item| any_at(item, path, test)),
        },
        // A key may itself hold dots.
        Value::Object(fields) => {
            fields.get(step).is_some_and(|field| any_at(field, rest, test))
                || (!rest.is_empty() && fields.get(path).is_some_and(|field| any_at(field, "", test)))
        }
        Value::Null => false,
        Value::String(text) => path.is_empty() && test(text),
        other => path.is_empty() && test(&other.to_string()),
    }
}
