//! Compiling and rendering the templates and conditions of rules.

use std::{collections::BTreeMap, sync::LazyLock};

use minijinja::{AutoEscape, Environment, Error, ErrorKind, Value, value::ValueKind};
use regex::Regex;

use crate::{
    settings::line_at,
    support::text::{cut, suggest},
    toolkit::template,
    vendor::{HeaderMap, parse_json},
};

/// The steps that one template may take. Handling 64 bytes counts as a step too, so this also bounds its memory.
const FUEL: u64 = 250_000;

/// How deeply macros and loops may call themselves.
const RECURSION: usize = 50;

/// Far more than any field keeps. Cutting here first spares redaction the rest.
const LONGEST: usize = 1 << 17;

/// The variables that a template may use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    Request,
    /// The request, and one item of the rule's `each`.
    Item,
}

impl Scope {
    fn variables(self) -> &'static [&'static str] {
        match self {
            Self::Request => &["body", "headers"],
            Self::Item => &["body", "headers", "item"],
        }
    }
}

/// A quoted string in a template's code.
const STRING: &str = r#""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"#;

/// Finds the code between a template's braces, as the first group, and passes over comments and raw blocks.
static CODE: LazyLock<Option<Regex>> = LazyLock::new(|| {
    Regex::new(&format!(r#"(?s)\{{#.*?#\}}|\{{%[-+\s]*raw\b.*?endraw|\{{[{{%]((?:{STRING}|[^"'])*?)[}}%]\}}"#)).ok()
});

/// Finds the name of a filter, a test or a method in code, each as a group of its own.
static CALL: LazyLock<Option<Regex>> = LazyLock::new(|| {
    Regex::new(&format!(r"(?s){STRING}|loop\.\w+|\|\s*(\w+)|\sis\s+(?:not\s+)?(\w+)|\.([a-z_]+)\(")).ok()
});

/// What is wrong with a template, and on which of its lines.
pub(super) struct Mistake {
    pub line: usize,
    pub cause: String,
}

impl From<Error> for Mistake {
    fn from(error: Error) -> Self {
        let detail = error.detail().map(|detail| format!(": {detail}")).unwrap_or_default();
        Self { line: error.line().unwrap_or(1), cause: format!("{}{detail}", error.kind()) }
    }
}

/// One of the templates in [`Templates`].
#[derive(Debug)]
pub(super) struct Template {
    name: String,
    /// If set, its output begins with `j` for JSON or `t` for text.
    may_be_json: bool,
}

#[derive(Debug)]
pub(super) struct Templates(Environment<'static>);

impl Templates {
    pub fn new() -> Self {
        let mut environment = template::environment(FUEL);
        environment.set_recursion_limit(RECURSION);
        environment.set_auto_escape_callback(|_| AutoEscape::None);
        // The engine would write these as Python does.
        environment.set_formatter(|out, state, value| match value.kind() {
            ValueKind::None => Ok(()),
            ValueKind::Bool => minijinja::escape_formatter(out, state, &Value::from(value.is_true().to_string())),
            _ => minijinja::escape_formatter(out, state, value),
        });
        Self(environment)
    }

    /// Adds an expression. It renders as nothing unless it holds.
    pub fn condition(&mut self, expression: &str, scope: Scope) -> Result<Template, Mistake> {
        if expression.trim_start().starts_with("{{") {
            return Err(Mistake { line: 1, cause: "is an expression; write it without `{{` and `}}`".to_owned() });
        }
        self.0.compile_expression(expression)?;
        self.text(&format!("{{% if ({expression}) %}}true{{% endif %}}"), scope)
    }

    /// Adds a template that gives text.
    pub fn text(&mut self, source: &str, scope: Scope) -> Result<Template, Mistake> {
        let name = self.0.templates().count().to_string();
        self.0.add_template_owned(name.clone(), source.to_owned())?;
        // What is missing renders as nothing, so a misspelt variable must be caught here.
        for variable in self.0.get_template(&name)?.undeclared_variables(false) {
            let known = scope.variables();
            if !known.contains(&variable.as_str()) && self.0.globals().all(|(global, _)| global != variable) {
                let fix = match variable.as_str() {
                    "item" => {
                        "only the templates of a rule with `each` see it. To leave items out, filter the list in \
                        `each`, as in `body.checks|selectattr('enabled')`"
                            .to_owned()
                    }
                    _ => suggest(&variable, known.iter().copied()),
                };
                let cause = format!("`{variable}` is not known here; {fix}");
                return Err(Mistake { line: line_at(source, source.find(&variable).unwrap_or(0)), cause });
            }
        }
        self.unknown_call(source).map_or(Ok(Template { name, may_be_json: false }), Err)
    }

    /// Adds a template that gives a list or an object as it is, if it is one `{{ … }}` and nothing else.
    pub fn value(&mut self, source: &str, scope: Scope) -> Result<Template, Mistake> {
        let plain = self.text(source, scope)?;
        let inner = source.trim().strip_prefix("{{").and_then(|rest| rest.strip_suffix("}}"));
        let inner = inner.map(|inner| inner.trim_matches(['-', '+'])).filter(|inner| !inner.contains("{{"));
        let Some(expression) = inner.filter(|inner| self.0.compile_expression(inner).is_ok()) else { return Ok(plain) };
        let write = "{% if v and v is iterable and v is not string %}j{{ v|tojson }}\
            {% elif v is string or v is not iterable %}t{{ v }}{% endif %}";
        Ok(Template { may_be_json: true, ..self.text(&format!("{{% set v = ({expression}) %}}{write}"), scope)? })
    }

    /// The engine looks a filter up only when it runs it, which may be for one rare body.
    fn unknown_call(&self, source: &str) -> Option<Mistake> {
        let calls = CALL.as_ref()?;
        let is_unknown = |error: Option<Error>| {
            error.is_some_and(|error| matches!(error.kind(), ErrorKind::UnknownFilter | ErrorKind::UnknownTest))
        };
        let cause = |call: &regex::Captures<'_>| match [1, 2, 3].map(|group| call.get(group).map(|name| name.as_str()))
        {
            [Some(name), ..] if is_unknown(self.0.empty_state().apply_filter(name, &[]).err()) => {
                Some(format!("unknown filter `{name}`; use one of minijinja's built-in ones"))
            }
            [_, Some(name), _] if is_unknown(self.0.empty_state().perform_test(name, &[]).err()) => {
                Some(format!("unknown test `{name}`; use one of minijinja's built-in ones"))
            }
            [.., Some(name)] => Some(format!(
                "values have no methods such as `{name}`; use a filter or a test, as in `x|lower` or `x is startingwith('a')`"
            )),
            _ => None,
        };
        CODE.as_ref()?.captures_iter(source).filter_map(|tag| tag.get(1)).find_map(|code| {
            calls.captures_iter(code.as_str()).find_map(|call| {
                Some(Mistake { cause: cause(&call)?, line: line_at(source, code.start() + call.get(0)?.start()) })
            })
        })
    }

    /// The first `limit` items of the list that an expression gives. XML and forms write a list of one as that one
    /// value, so any other value counts as one item.
    pub fn items(&self, expression: &str, context: &Value, limit: usize) -> Result<Vec<Value>, String> {
        let compiled = self.0.compile_expression(expression).map_err(failure)?;
        let value = compiled.eval(context.clone()).map_err(failure)?;
        Ok(match value.kind() {
            ValueKind::Undefined | ValueKind::None => Vec::new(),
            ValueKind::Seq | ValueKind::Iterable => value.try_iter().map_err(failure)?.take(limit).collect(),
            _ if value.as_str() == Some("") => Vec::new(),
            _ => vec![value],
        })
    }

    pub fn render(&self, template: &Template, context: &Value) -> Result<serde_json::Value, String> {
        let rendered = self.0.get_template(&template.name).and_then(|compiled| compiled.render(context.clone()));
        let rendered = rendered.map_err(failure)?;
        let text = match rendered.split_at_checked(1).filter(|_| template.may_be_json) {
            Some(("j", json)) => {
                return parse_json(json).map_err(|_| "gave a value that is nested too deeply".to_owned());
            }
            Some((_, text)) => text,
            None => &rendered,
        };
        Ok(cut(text.trim(), LONGEST).into())
    }
}

/// Gives only the kind of failure, since the engine's own words may quote the body.
fn failure(error: Error) -> String {
    match error.kind() {
        ErrorKind::OutOfFuel => "takes more work than the limit allows; loop less, or write less".to_owned(),
        kind => format!("failed: {kind}; check that the body has the types of value that it expects"),
    }
}

/// A request's [`context`], with one item of a rule's `each`.
pub(super) fn with_item(context: &Value, item: Value) -> Value {
    let [body, headers] = ["body", "headers"].map(|name| context.get_attr(name).unwrap_or_default());
    minijinja::context! { body => body, headers => headers, item => item }
}

/// What templates see of a request. The values of a repeated header are joined, as HTTP allows.
pub(super) fn context(headers: &HeaderMap, body: Value) -> Value {
    let joined = |name| {
        let values = headers.get_all(name).into_iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
        Value::from(values.collect::<Vec<_>>().join(", "))
    };
    let headers: BTreeMap<String, Value> = headers.keys().map(|name| (name.to_string(), joined(name))).collect();
    minijinja::context! { body => body, headers => Value::from(headers) }
}
