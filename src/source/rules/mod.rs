//! `[[sources.NAME.events]]`: the rules that make events of a sender's own bodies.

mod template;

use std::{borrow::Cow, collections::BTreeSet};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Map, Value, json};

use self::template::{Mistake, Scope, Template, Templates};
use super::headers::is_credential;
use crate::{
    event::{Event, Kind, REDACTED},
    filter::FieldPath,
    settings::{Problem, Table},
    support::text::suggest,
    vendor::{
        HeaderMap, MOST_EVENTS, Mapped, Mapping, OwnRules, ParseError, Readings, Request,
        fields::{self, GROUPS, SINGLE},
    },
};

/// The fields whose templates see the body's secrets. They hold no text, or in the case of `subject` only its hash.
const UNREDACTED: [&str; 8] = ["kind", "severity", "status", "occurred_at", "count", "test", "private", "subject"];

#[derive(Debug)]
pub(crate) struct Rules {
    templates: Templates,
    rules: Vec<Rule>,
    read_headers: bool,
    /// The headers that a `when` or a `kind` names.
    deciding_headers: BTreeSet<String>,
}

#[derive(Debug)]
struct Rule {
    /// What errors call it, as in `rule 2 (line 14)`.
    name: String,
    when: Option<Node>,
    /// An expression that gives a list. The rule makes an event of each item.
    each: Option<String>,
    fields: Vec<(String, Node)>,
}

/// What a rule's templates see: the request as it came, and the same without its secrets.
struct Contexts {
    whole: minijinja::Value,
    redacted: minijinja::Value,
}

/// The value of one of a rule's keys.
#[derive(Debug)]
enum Node {
    Fixed(Value),
    /// With its dotted key.
    Template(String, Template),
    List(Vec<Node>),
    Table(Vec<(String, Node)>),
}

impl Rules {
    /// Compiles the rules. `mapping` has the source's other settings.
    pub fn new(tables: Vec<Table<'_>>, mapping: &Mapping, warnings: &mut Vec<Problem>) -> Result<Self, Problem> {
        let mut all = Self {
            templates: Templates::new(),
            rules: Vec::new(),
            read_headers: false,
            deciding_headers: BTreeSet::new(),
        };
        for table in tables {
            if all.rules.last().is_some_and(|rule| rule.when.is_none()) {
                warnings.push(table.problem("", "this rule is never reached, since the one before it has no `when`"));
            }
            let rule = Compiler { all: &mut all, table: &table, warnings }.rule(mapping)?;
            all.rules.push(rule);
        }
        Ok(all)
    }

    fn events<'a>(&'a self, rule: &'a Rule, contexts: Contexts, mapping: &'a Mapping) -> Readings<'a> {
        let event = move |contexts: Contexts| self.event(rule, &contexts, mapping).map_err(|cause| rule.failed(&cause));
        let Some(each) = &rule.each else { return Box::new(std::iter::once(event(contexts))) };
        match self.items(each, &contexts) {
            Ok(items) => Box::new(items.into_iter().map(event)),
            Err(cause) => Box::new(std::iter::once(Err(rule.failed(&format!("`each` {cause}"))))),
        }
    }

    /// The contexts for each item of a list, up to one more than a request may give.
    fn items(&self, each: &str, contexts: &Contexts) -> Result<Vec<Contexts>, String> {
        let whole = self.templates.items(each, &contexts.whole, MOST_EVENTS + 1)?;
        let mut redacted = self.templates.items(each, &contexts.redacted, MOST_EVENTS + 1).unwrap_or_default();
        // The list itself is a secret, or was chosen by one. No item's text can then be shown.
        if redacted.len() != whole.len() {
            redacted = vec![REDACTED.into(); whole.len()];
        }
        let of_item = |(whole, redacted)| Contexts {
            whole: template::with_item(&contexts.whole, whole),
            redacted: template::with_item(&contexts.redacted, redacted),
        };
        Ok(whole.into_iter().zip(redacted).map(of_item).collect())
    }

    fn event(&self, rule: &Rule, contexts: &Contexts, mapping: &Mapping) -> Result<Mapped, String> {
        let Contexts { whole, redacted } = contexts;
        let (mut fields, mut has_secret_subject) = (Map::new(), false);
        for (name, node) in &rule.fields {
            let value = self.render(node, if UNREDACTED.contains(&name.as_str()) { whole } else { redacted })?;
            has_secret_subject |= name == "subject" && self.render(node, redacted).as_ref() != Ok(&value);
            fields.insert(name.clone(), value);
        }
        Ok(Mapped { has_secret_subject, ..fields::to_event(fields, mapping)? })
    }

    fn render(&self, node: &Node, context: &minijinja::Value) -> Result<Value, String> {
        match node {
            Node::Fixed(value) => Ok(value.clone()),
            Node::Template(key, template) => {
                self.templates.render(template, context).map_err(|cause| format!("`{key}` {cause}"))
            }
            Node::List(items) => {
                let items = items.iter().map(|item| self.render(item, context));
                items.filter(|item| !item.as_ref().is_ok_and(fields::is_empty)).collect()
            }
            Node::Table(fields) => {
                let fields = fields.iter().map(|(name, node)| Ok((name.clone(), self.render(node, context)?)));
                fields.filter(|field| !field.as_ref().is_ok_and(|(_, value)| fields::is_empty(value))).collect()
            }
        }
    }
}

impl OwnRules for Rules {
    /// The events of the first rule that fits, if one does. A rule that fails gives an unparsed event, for a later
    /// replay. So does a `when` that fails, unless a later one holds: it was then written for another kind of body.
    fn apply<'a>(&'a self, request: &'a Request<'a>) -> Result<Option<Readings<'a>>, ParseError> {
        let whole = template::context(request.headers, request.document.read()?);
        let mut failure = None;
        for rule in &self.rules {
            match rule.when.as_ref().map(|when| self.render(when, &whole)) {
                Some(Ok(holds)) if fields::is_empty(&holds) => {}
                Some(Err(cause)) => failure = failure.or(Some(rule.failed(&cause))),
                None if failure.is_some() => break,
                Some(Ok(_)) | None => {
                    let redacted = template::context(request.headers, request.redacted().unwrap_or_default());
                    return Ok(Some(self.events(rule, Contexts { whole, redacted }, request.mapping)));
                }
            }
        }
        failure.map_or(Ok(None), Err)
    }

    /// What tells equal bodies apart that their headers make different events. For a body that no rule could read, those
    /// are the headers that choose the rule and the kind, since a mended rule may still read it.
    fn variant(&self, headers: &HeaderMap, event: &Event) -> Option<String> {
        let Event { kind, subject, project, environment, release, .. } = event;
        let deciding = self.deciding_headers.iter().filter(|_| matches!(kind, Kind::Other | Kind::Unparsed));
        let values: Vec<_> = deciding.map(|name| headers.get(name).map(|value| value.as_bytes())).collect();
        self.read_headers.then(|| json!([kind, subject, project, environment, release, values]).to_string())
    }
}

impl Rule {
    fn failed(&self, cause: &str) -> ParseError {
        ParseError::new(format!("{}: {cause}", self.name))
    }
}

/// Compiles one rule.
struct Compiler<'a> {
    all: &'a mut Rules,
    table: &'a Table<'a>,
    warnings: &'a mut Vec<Problem>,
}

impl Compiler<'_> {
    fn rule(mut self, mapping: &Mapping) -> Result<Rule, Problem> {
        let table = self.table;
        let line = table.line().map(|line| format!(" (line {line})")).unwrap_or_default();
        let mut rule = Rule {
            name: format!("rule {}{line}", self.all.rules.len() + 1),
            when: None,
            each: None,
            fields: Vec::new(),
        };
        for (key, value) in table.values()? {
            if matches!(key.as_str(), "when" | "each") {
                let expression = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
                // Compiling `each` as a condition checks its variables and its filters.
                let condition = self.template(&key, &expression, Templates::condition)?;
                match key.as_str() {
                    "when" => rule.when = Some(condition),
                    _ => rule.each = Some(expression),
                }
                continue;
            }
            self.check_key(&key, &value)?;
            let node = self.node(&key, value, GROUPS.contains(&key.as_str()))?;
            if let Node::Fixed(value) = &node {
                fields::check(&key, value.clone(), mapping).map_err(|cause| table.problem(&key, cause))?;
            }
            rule.fields.push((key, node));
        }
        if table.has("kind") { Ok(rule) } else { Err(table.missing("kind")) }
    }

    fn check_key(&self, key: &str, value: &toml::Value) -> Result<(), Problem> {
        let known = || SINGLE.into_iter().chain(GROUPS);
        let cause = match value {
            toml::Value::Table(fields) if matches!(key, "actor" | "user") => {
                for name in fields.keys() {
                    let path = format!("{key}.{name}");
                    FieldPath::new(&path).map_err(|cause| self.table.problem(&path, cause))?;
                }
                return Ok(());
            }
            toml::Value::Table(_) | toml::Value::Array(_) if SINGLE.contains(&key) => {
                "expected a template in quotes".to_owned()
            }
            _ if known().any(|field| field == key) => return Ok(()),
            _ if FieldPath::top_level(key).is_ok() => "faultgate sets this field itself; remove the key".to_owned(),
            _ => format!("unknown key; {}", suggest(key, known().chain(["when", "each"]))),
        };
        Err(self.table.problem(key, cause))
    }

    fn node(&mut self, key: &str, value: toml::Value, is_in_group: bool) -> Result<Node, Problem> {
        Ok(match value {
            toml::Value::String(source) if ["{{", "{%", "{#"].iter().any(|start| source.contains(start)) => {
                self.template(key, &source, if is_in_group { Templates::value } else { Templates::text })?
            }
            toml::Value::Array(items) => {
                Node::List(items.into_iter().map(|item| self.node(key, item, is_in_group)).collect::<Result<_, _>>()?)
            }
            toml::Value::Table(fields) => {
                let field =
                    |(name, value)| self.node(&format!("{key}.{name}"), value, is_in_group).map(|node| (name, node));
                Node::Table(fields.into_iter().map(field).collect::<Result<_, _>>()?)
            }
            toml::Value::Datetime(time) => Node::Fixed(time.to_string().into()),
            scalar => Node::Fixed(json!(scalar)),
        })
    }

    fn template(
        &mut self,
        key: &str,
        source: &str,
        add: fn(&mut Templates, &str, Scope) -> Result<Template, Mistake>,
    ) -> Result<Node, Problem> {
        let sees_item = self.table.has("each") && !matches!(key, "when" | "each");
        let template = add(&mut self.all.templates, source, if sees_item { Scope::Item } else { Scope::Request });
        let template = template.map_err(|Mistake { line, cause }| self.table.problem_within(key, line, cause))?;
        self.all.read_headers |= source.contains("headers");
        if matches!(key, "when" | "kind") {
            self.all.deciding_headers.extend(header_names(source).map(str::to_owned));
        }
        for name in header_names(source) {
            let note = if is_credential(&name.to_lowercase()) {
                "rules never see credentials; use the source's `token` or `signature`"
            } else if name.contains(char::is_uppercase) {
                "write its name in lower case"
            } else {
                continue;
            };
            self.warnings.push(self.table.problem(key, format!("the header `{name}` is always missing: {note}")));
        }
        Ok(Node::Template(key.to_owned(), template))
    }
}

/// The names in `headers['NAME']` and `headers.NAME`. A body's own `headers` do not count.
fn header_names(source: &str) -> impl Iterator<Item = &str> {
    let uses = source.match_indices("headers").filter(|(at, _)| !source[..*at].ends_with(['.', '_']));
    uses.filter_map(|(at, word)| {
        let name = ["['", "[\"", "."].into_iter().find_map(|start| source[at + word.len()..].strip_prefix(start))?;
        name.split(|c: char| !c.is_ascii_alphanumeric() && c != '-' && c != '_').next()
    })
}

/// Gives the schema of one rule.
pub(crate) struct RuleSchema;

impl JsonSchema for RuleSchema {
    fn schema_name() -> Cow<'static, str> {
        "Rule".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let when = "A minijinja expression over `body` and `headers`. Without it, the rule fits every body.";
        let each = "A minijinja expression that gives a list. The rule makes an event of each `item` in it.";
        let mut keys = json!({
            "when": { "type": ["string", "boolean"], "description": when },
            "each": { "type": "string", "description": each },
        });
        for (names, types) in
            [(&SINGLE[..], ["string", "number", "boolean"]), (&GROUPS[..], ["string", "object", "array"])]
        {
            for name in names {
                keys[name] = json!({ "type": types });
            }
        }
        json_schema!({
            "type": "object",
            "description": "Each key but `when` and `each` is a minijinja template for the event's field of that name.",
            "properties": keys,
            "required": ["kind"],
            "additionalProperties": false,
        })
    }
}
