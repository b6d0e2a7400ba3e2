//! The template engine, as sources' rules and sinks' templates both have it.

use minijinja::{Environment, Error, ErrorKind, UndefinedBehavior, Value, value::Kwargs};

use crate::support::{text::cut, time::Time};

/// An engine in which one rendering may take `fuel` steps.
pub(crate) fn environment(fuel: u64) -> Environment<'static> {
    let mut environment = Environment::new();
    // Debug output would put an event's values into stored errors.
    environment.set_debug(false);
    environment.set_fuel(Some(fuel));
    environment.set_undefined_behavior(UndefinedBehavior::Chainable);
    environment.add_filter("truncate", truncate);
    environment.add_filter("date", date);
    environment.add_filter("unix_ms", |value: &Value| time(value).map(Time::millis));
    environment
}

fn is_missing(value: &Value) -> bool {
    value.is_undefined() || value.is_none()
}

/// Cuts text to at most `length` characters, of which the last is then `…`.
fn truncate(value: &Value, length: Option<usize>, named: Kwargs) -> Result<Value, Error> {
    let length = named.get::<Option<usize>>("length")?.or(length).unwrap_or(255);
    named.assert_all_used()?;
    Ok(if is_missing(value) { value.clone() } else { Value::from(cut(&value.to_string(), length.max(1)).into_owned()) })
}

/// Writes a time in UTC, by a format such as `%Y-%m-%d`.
fn date(value: &Value, format: Option<&str>) -> Result<Value, Error> {
    if is_missing(value) {
        return Ok(value.clone());
    }
    let written = time(value)?.format(format.unwrap_or(Time::READABLE));
    written.map(Value::from).ok_or_else(|| invalid("date needs a format such as \"%Y-%m-%d %H:%M\""))
}

/// A time is text, or a number since 1970.
fn time(value: &Value) -> Result<Time, Error> {
    let parsed = match value.as_str() {
        Some(text) => text.parse().ok(),
        None => f64::try_from(value.clone()).ok().and_then(Time::from_unix),
    };
    parsed.ok_or_else(|| invalid("this filter needs a time, such as occurred_at"))
}

fn invalid(cause: &'static str) -> Error {
    Error::new(ErrorKind::InvalidOperation, cause)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_template_can_encode_cut_and_date() {
        let render = |source: &str| environment(1000).render_str(source, ());
        for (source, wanted) in [
            ("{{ 'a b&c'|urlencode }}", "a%20b%26c"),
            ("{{ 'größer als'|truncate(5) }} {{ 'abc'|truncate(length=3) }}{{ absent|truncate(1) }}", "größ… abc"),
            ("{{ '2026-12-25T06:00:00.000Z'|date }}{{ absent|date }}", "25 Dec 2026, 06:00 UTC"),
            ("{{ 1798178400|date('%Y-%m-%d %H:%M') }}", "2026-12-25 06:00"),
        ] {
            assert_eq!(render(source).unwrap(), wanted);
        }
        assert!(render("{{ 'soon'|date }}").is_err() && render("{{ 1798178400|date('%') }}").is_err());
    }
}
