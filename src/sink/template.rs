//! A user's template for a request's body, or for a note. In a body, values are escaped as JSON to suit their place:
//! `{{ title }}` gives a quoted string, and `"Seen: {{ title }}"` gives escaped text inside the user's quotes.

use std::fmt::Write;

use minijinja::{
    AutoEscape, Environment, ErrorKind, Value,
    value::{Serde, ValueKind},
};
use schemars::JsonSchema;
use serde::{Deserialize, de::IgnoredAny};

use crate::{
    event::{Event, Kind},
    filter::FieldPath,
    toolkit::template,
};

const NAME: &str = "template";

/// Steps that one rendering may take, so that no loop can hold up the sink. A batch that needs more is split.
const FUEL: u64 = 500_000;

/// Put around each rendered value, to tell the value from the template's own text. No value holds this character.
const MARK: char = '\u{1}';

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(inline)]
pub(super) enum Escape {
    #[default]
    Json,
    None,
}

/// What a template is given.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scope {
    /// One event's fields, which are also under `event`.
    Event,
    /// The list `events`.
    Batch,
}

pub(super) enum Part {
    Own(String),
    Value(String),
}

pub(super) struct Template {
    environment: Environment<'static>,
    scope: Scope,
    escape: Escape,
}

impl Template {
    pub fn new(source: String, scope: Scope, escape: Escape) -> Result<Self, String> {
        let mut environment = template::environment(FUEL);
        environment.set_auto_escape_callback(
            move |_| if escape == Escape::Json { AutoEscape::Json } else { AutoEscape::None },
        );
        environment.set_formatter(|out, state, value| {
            if value.is_safe() || !matches!(state.auto_escape(), AutoEscape::Json) {
                return minijinja::escape_formatter(out, state, value);
            }
            let json = serde_json::to_string(value)
                .map_err(|error| minijinja::Error::new(ErrorKind::BadSerialization, error.to_string()))?;
            Ok(Write::write_fmt(out, format_args!("{MARK}{json}{MARK}"))?)
        });
        Self::compile(environment, source, scope, escape)
    }

    /// A template for [`Template::render_parts`].
    pub fn in_parts(source: &str) -> Result<Self, String> {
        let mut environment = template::environment(FUEL);
        environment.set_auto_escape_callback(|_| AutoEscape::None);
        environment.set_formatter(|out, _, value| {
            let text = match value.kind() {
                ValueKind::None | ValueKind::Undefined => String::new(),
                ValueKind::Bool => value.is_true().to_string(),
                _ => value.to_string().replace(MARK, ""),
            };
            Ok(Write::write_fmt(out, format_args!("{MARK}{text}{MARK}"))?)
        });
        Self::compile(environment, source.replace(MARK, ""), Scope::Event, Escape::None)
    }

    fn compile(
        mut environment: Environment<'static>,
        source: String,
        scope: Scope,
        escape: Escape,
    ) -> Result<Self, String> {
        environment.add_template_owned(NAME, source).map_err(|error| error.to_string())?;

        // A missing field renders as nothing, so a misspelt one must be caught here.
        let template = environment.get_template(NAME).map_err(|error| error.to_string())?;
        for name in template.undeclared_variables(false) {
            match (scope, name.as_str()) {
                _ if environment.globals().any(|(global, _)| global == name) => {}
                (Scope::Event, "event") | (Scope::Batch, "events") => {}
                (Scope::Event, _) => FieldPath::top_level(&name)?,
                (Scope::Batch, _) => {
                    return Err(format!(
                        "`{name}` is not known here; loop over the batch with {{% for event in events %}}"
                    ));
                }
            }
        }
        let template = Self { environment, scope, escape };
        template.check_separators()?;
        Ok(template)
    }

    /// A missing comma between events shows only in a batch of several, and the config's samples go one at a time.
    fn check_separators(&self) -> Result<(), String> {
        let event = Event::new(Kind::Other, "Sample");
        if self.scope == Scope::Batch && self.render(&[&event]).is_ok() {
            self.render(&[&event, &event]).map_err(|cause| format!("with two events, {cause}"))?;
        }
        Ok(())
    }

    /// With [`Scope::Event`], `events` must hold exactly one.
    pub fn render(&self, events: &[&Event]) -> Result<String, String> {
        let context = match (self.scope, events) {
            (Scope::Event, [event]) => {
                let fields = Value::from(Serde(event));
                minijinja::value::merge_maps([minijinja::context! { event => fields.clone() }, fields])
            }
            _ => minijinja::context! { events => Value::from(Serde(events)) },
        };
        let rendered = self.environment.get_template(NAME).and_then(|template| template.render(context));
        let rendered = rendered.map_err(|error| format!("the template failed: {error}"))?;
        if self.escape == Escape::None {
            return Ok(rendered);
        }
        let body = place_values(&rendered);
        match self.json_error(&body) {
            Some(error) if body.trim_start().starts_with(['{', '[']) => Err(format!(
                "the template gave invalid JSON ({error}); correct it, or set escape = \"none\" if it is not meant to be JSON"
            )),
            _ => Ok(body),
        }
    }

    /// The text for an event, with the template's own words apart from the values that a sender may have written.
    pub fn render_parts(&self, event: &Event) -> Result<Vec<Part>, String> {
        let part = |(index, text): (usize, &str)| {
            if index.is_multiple_of(2) { Part::Own(text.to_owned()) } else { Part::Value(text.to_owned()) }
        };
        Ok(self.render(&[event])?.split(MARK).enumerate().map(part).collect())
    }

    /// A batch may be several JSON values in a row, as in JSON Lines.
    fn json_error(&self, body: &str) -> Option<serde_json::Error> {
        match self.scope {
            Scope::Event => serde_json::from_str::<IgnoredAny>(body).err(),
            Scope::Batch => serde_json::Deserializer::from_str(body).into_iter::<IgnoredAny>().find_map(Result::err),
        }
    }
}

/// Removes the marks, and the quotes of each value that stands inside a string of the template's own.
fn place_values(rendered: &str) -> String {
    let mut body = String::with_capacity(rendered.len());
    let (mut in_string, mut escaped) = (false, false);
    for (index, piece) in rendered.split(MARK).enumerate() {
        match (index % 2 == 1, in_string) {
            (false, _) => {
                for byte in piece.bytes() {
                    in_string ^= byte == b'"' && !escaped;
                    escaped = byte == b'\\' && !escaped;
                }
                body.push_str(piece);
            }
            (true, false) => body.push_str(piece),
            (true, true) if piece == "null" => {}
            (true, true) => {
                let quoted =
                    if piece.starts_with('"') { piece.to_owned() } else { serde_json::Value::from(piece).to_string() };
                body.push_str(quoted.get(1..quoted.len() - 1).unwrap_or_default());
            }
        }
    }
    body
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::event::Time;

    fn render(source: &str, escape: Escape) -> Result<String, String> {
        let mut event = Event { count: Some(3), ..Event::new(Kind::Other, "a \"b\"\u{1}\\") };
        event.tags.insert("os".to_owned(), "Linux".to_owned());
        Template::new(source.to_owned(), Scope::Event, escape)?.render(&[&event])
    }

    #[test]
    fn values_suit_their_place() {
        let source = r#"{"a": {{ title }}, "b": "\"{{ event.title }} x{{ count }}{{ user.name }} {{ tags }}", "c": {{ url }}, "d": {{ tags|tojson }}}"#;
        let body: serde_json::Value = serde_json::from_str(&render(source, Escape::Json).unwrap()).unwrap();
        let title = "a \"b\"\u{1}\\";
        assert_eq!(
            body,
            serde_json::json!({"a": title, "b": format!("\"{title} x3 {{\"os\":\"Linux\"}}"), "c": null, "d": {"os": "Linux"}})
        );
    }

    #[test]
    fn the_user_can_say_otherwise() {
        assert_eq!(render("{{ tags.os|safe }} {{ tags.os }}", Escape::Json).unwrap(), "Linux \"Linux\"");
        assert_eq!(render("{{ tags.os }}{{ url }}", Escape::None).unwrap(), "Linux");
    }

    #[test]
    fn mistakes_are_named() {
        assert!(render("{{ titel }}", Escape::Json).unwrap_err().contains("did you mean `title`"));
        assert!(render("{ {{ title }} }", Escape::Json).unwrap_err().contains("invalid JSON"));
        let endless = "{% for a in range(9999) %}{% for b in range(9999) %}{% endfor %}{% endfor %}";
        assert!(render(endless, Escape::Json).unwrap_err().contains("fuel"));
    }

    #[test]
    fn a_batch_may_be_json_lines_and_its_mistakes_are_named() {
        let compile = |source: &str| Template::new(source.to_owned(), Scope::Batch, Escape::Json);
        let event = Event { occurred_at: Time::from_millis(1500), ..Event::new(Kind::Other, "a\"b") };
        let lines =
            compile(r#"{% for e in events %}["{{ e.title }}!", {{ e.occurred_at|unix_ms / 1000 }}]{% endfor %}"#);
        assert_eq!(lines.unwrap().render(&[&event, &event]).unwrap(), r#"["a\"b!", 1.5]"#.repeat(2));
        assert!(compile("{{ title }}").err().unwrap().contains("for event in events"));
        assert!(compile("[{% for e in events %}{{ e }}{% endfor %}]").err().unwrap().contains("with two events"));
    }
}
