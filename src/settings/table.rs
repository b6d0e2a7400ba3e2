//! A TOML table that is read piece by piece: each part of the config takes its own keys, and any key left over is an
//! error. The table remembers each key's position, so that errors can name the line.

use std::{collections::BTreeMap, fmt::Display, ops::Range, path::Path};

use schemars::{JsonSchema, Schema};
use serde::{Deserialize, de::DeserializeOwned};
use toml::{
    Spanned,
    de::{DeTable, DeValue, Deserializer},
};

use super::{
    expand::{Scope, expand, expand_template},
    problem::{Problem, is_from_variable, join, line_at},
    syntax, typing,
    variables::Variables,
};
use crate::support::text::{closest, suggest};

/// The longest name of a source or a sink.
const MAX_NAME_LENGTH: usize = 64;

type Placeholder<'a> = &'a dyn Fn(&[&str]) -> Option<&'static str>;

/// The keys that [`Table::take`] takes for `T`.
pub(crate) fn keys_of<T: JsonSchema>() -> Vec<String> {
    keys_in(&schemars::schema_for!(T))
}

fn keys_in(schema: &Schema) -> Vec<String> {
    let fields = schema.get("properties").and_then(|fields| fields.as_object());
    fields.into_iter().flat_map(|fields| fields.keys().cloned()).collect()
}

#[derive(Clone)]
pub(crate) struct Table<'a> {
    /// The keys that nobody has taken yet.
    rest: DeTable<'a>,
    /// Every key in this table or a nested one: its dotted path, and the byte ranges of the key and of its value.
    places: Vec<(String, Range<usize>, Range<usize>)>,
    /// The keys that have been asked for. They are the suggestions for a misspelt key.
    known: Vec<String>,
    path: String,
    offset: usize,
    folder: &'a Path,
    /// The whole config.
    text: &'a str,
}

impl<'a> Table<'a> {
    /// Parses a whole config, sets the keys that `variables` name, and expands the `${…}` in the file's strings. Where
    /// that fails or gives nothing, `placeholder` is given the key's path, and may supply a value instead.
    pub fn parse(
        text: &'a str,
        folder: &'a Path,
        variables: &'a Variables,
        placeholder: Placeholder<'_>,
    ) -> Result<Self, Problem> {
        let mut root = DeTable::parse(text).map(Spanned::into_inner).map_err(|error| syntax::explain(text, &error))?;
        variables.apply(&mut root)?;
        for (key, value) in &mut root {
            expand_all(&[key.get_ref()], value, Scope { folder, variables }, placeholder)?;
        }
        Ok(Self::new(root, String::new(), 0, folder, text))
    }

    fn new(rest: DeTable<'a>, path: String, offset: usize, folder: &'a Path, text: &'a str) -> Self {
        let mut places = Vec::new();
        collect_places("", &rest, &mut places);
        Self { rest, places, known: Vec::new(), path, offset, folder, text }
    }

    /// The folder that relative paths are resolved against.
    pub fn folder(&self) -> &'a Path {
        self.folder
    }

    /// A hash of the remaining keys and their values. Moving the table within the file does not change it.
    pub fn hash(&self) -> blake3::Hash {
        blake3::hash(self.values().unwrap_or_default().to_string().as_bytes())
    }

    /// The remaining keys and their values.
    pub fn values(&self) -> Result<toml::Table, Problem> {
        let values = toml::Table::deserialize(Deserializer::from(Spanned::new(0..0, self.rest.clone())));
        values.map_err(|error| self.explain(&error))
    }

    /// The line at which the table begins, unless it came from a variable.
    pub fn line(&self) -> Option<usize> {
        (self.offset < self.text.len()).then(|| line_at(self.text, self.offset))
    }

    pub fn has(&self, key: &str) -> bool {
        self.places.iter().any(|(path, ..)| path == key)
    }

    /// The value of a key that has not been taken yet, if it is text.
    pub fn text(&self, key: &str) -> Option<&str> {
        self.rest.get(key)?.get_ref().as_str()
    }

    /// Sets a key that has not been taken yet.
    pub fn replace(&mut self, key: &'a str, value: DeValue<'a>) {
        self.rest.insert(Spanned::new(0..0, key.into()), Spanned::new(0..0, value));
    }

    /// Removes all other keys.
    pub fn keep_only(&mut self, keys: &[&str]) {
        let all = std::mem::take(&mut self.rest).into_iter();
        self.rest = all.filter(|(key, _)| keys.contains(&key.get_ref().as_ref())).collect();
        self.places.clear();
        collect_places("", &self.rest, &mut self.places);
    }

    /// The offset of a key, or of the table if it has no such key.
    fn offset_of(&self, key: &str) -> usize {
        self.places.iter().find(|(path, ..)| path == key).map_or(self.offset, |(_, place, _)| place.start)
    }

    /// A problem with a key, or with the whole table if `key` is empty.
    pub fn problem(&self, key: &str, message: impl Display) -> Problem {
        Problem::new(self.offset_of(key), &join(&self.path, key), message.to_string())
    }

    /// A problem on one line of a key's text, which may have several in the file too.
    pub fn problem_within(&self, key: &str, line: usize, message: impl Display) -> Problem {
        let within = self.places.iter().find(|(path, ..)| path == key).and_then(|(_, _, value)| {
            let written = self.text.get(value.clone())?;
            // TOML drops a line break that follows the opening quotes.
            let dropped = written.get(3..).is_some_and(|text| text.starts_with(['\r', '\n']));
            let breaks = (line + usize::from(dropped)).checked_sub(2)?;
            Some(value.start + written.match_indices('\n').nth(breaks)?.0 + 1)
        });
        Problem::new(within.unwrap_or_else(|| self.offset_of(key)), &join(&self.path, key), message.to_string())
    }

    /// The error for a required key that is absent. If a similar key is present, it is reported as a misspelling.
    pub fn missing(&self, key: &str) -> Problem {
        let others = || self.rest.keys().map(|other| other.get_ref().as_ref());
        match closest(key, others()).or_else(|| others().find(|other| strsim::osa_distance(key, other) == 1)) {
            Some(misspelt) => self.problem(misspelt, format!("unknown key; did you mean `{key}`?")),
            None => self.problem("", format!("`{key}` is missing; add it")),
        }
    }

    /// Takes the keys that are fields of `T`.
    pub fn take<T: DeserializeOwned + JsonSchema>(&mut self) -> Result<T, Problem> {
        let schema = schemars::schema_for!(T);
        let fields = keys_in(&schema);
        let (taken, rest) = std::mem::take(&mut self.rest)
            .into_iter()
            .partition::<Vec<_>, _>(|(key, _)| fields.iter().any(|field| field == key.get_ref()));
        self.rest = rest.into_iter().collect();
        self.known.extend(fields);
        let mut taken: DeTable<'a> = taken.into_iter().collect();
        typing::convert(&mut taken, schema.as_value(), &self.path)?;
        // A variable's text may have turned into a table, with keys of its own.
        collect_places("", &taken, &mut self.places);
        let taken = Spanned::new(self.offset..self.offset, taken);
        T::deserialize(Deserializer::from(taken)).map_err(|error| self.explain(&error))
    }

    /// Takes a nested table.
    pub fn optional_table(&mut self, key: &str) -> Result<Option<Self>, Problem> {
        self.known.push(key.to_owned());
        let Some(mut value) = self.rest.remove(key) else { return Ok(None) };
        typing::parse_table(&mut value);
        let (offset, path) = (self.offset_of(key), join(&self.path, key));
        match value.into_inner() {
            DeValue::Table(table) => Ok(Some(Self::new(table, path, offset, self.folder, self.text))),
            DeValue::Array(_) => Err(self.problem(
                key,
                format!("must be a table, not a list; write [{path}] or [{path}.NAME] with single brackets"),
            )),
            _ => Err(self.problem(key, format!("must be a table, as in [{path}]"))),
        }
    }

    /// Takes a nested table. One that is absent is read as empty.
    pub fn table(&mut self, key: &str) -> Result<Self, Problem> {
        Ok(self
            .optional_table(key)?
            .unwrap_or_else(|| Self::new(DeTable::new(), join(&self.path, key), self.offset, self.folder, self.text)))
    }

    /// Takes a list of tables, such as `[[sources.NAME.events]]`.
    pub fn tables(&mut self, key: &str) -> Result<Vec<Self>, Problem> {
        self.known.push(key.to_owned());
        let Some(mut value) = self.rest.remove(key) else { return Ok(Vec::new()) };
        typing::parse_list(&mut value);
        let path = join(&self.path, key);
        let invalid = || self.problem(key, format!("must be a list of tables; write [[{path}]] with double brackets"));
        let DeValue::Array(items) = value.into_inner() else { return Err(invalid()) };
        let table = |item: Spanned<DeValue<'a>>| match (item.span().start, item.into_inner()) {
            (offset, DeValue::Table(table)) => Ok(Self::new(table, path.clone(), offset, self.folder, self.text)),
            _ => Err(invalid()),
        };
        items.into_iter().map(table).collect()
    }

    /// Reads a table of named tables, such as `[sinks.NAME]`, by calling `read` with each name and its table.
    pub fn each<T>(
        mut self,
        mut read: impl FnMut(&str, Self) -> Result<T, Problem>,
    ) -> Result<BTreeMap<String, T>, Problem> {
        let names: Vec<String> = self.rest.keys().map(|key| key.get_ref().to_string()).collect();
        let read = |name: String| {
            let is_plain = name.starts_with(|c: char| c.is_ascii_alphanumeric())
                && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
            if !is_plain || name.len() > MAX_NAME_LENGTH {
                return Err(self.problem(
                    &name,
                    format!(
                        "a name has at most {MAX_NAME_LENGTH} letters, digits, `-`, `_` and `.`, and starts with a letter or digit"
                    ),
                ));
            }
            let value = read(&name, self.table(&name)?)?;
            Ok((name, value))
        };
        names.into_iter().map(read).collect()
    }

    /// Refuses any key that nobody took.
    pub fn finish(&self) -> Result<(), Problem> {
        match self.rest.keys().next().map(Spanned::get_ref) {
            Some(key) => {
                Err(self.problem(key, format!("unknown key; {}", suggest(key, self.known.iter().map(String::as_str)))))
            }
            None => Ok(()),
        }
    }

    /// Rewrites serde's message so that it names the key and the fix, and quotes no value.
    fn explain(&self, error: &toml::de::Error) -> Problem {
        let at = error.span().filter(|span| !span.is_empty()).map(|span| span.start);
        let holds = |(_, key, value): &&(String, Range<usize>, Range<usize>)| {
            at.is_some_and(|at| key.contains(&at) || value.contains(&at))
        };
        let key = self.places.iter().rfind(holds).map_or("", |(path, ..)| path);
        let message = error.message();
        let mut quoted = message.split('`').skip(1).step_by(2);
        let message = match message.split([':', '`']).next().unwrap_or_default().trim() {
            "missing field" if key.is_empty() => return self.missing(quoted.next().unwrap_or_default()),
            "unknown field" => format!("unknown key; {}", suggest(quoted.next().unwrap_or_default(), quoted)),
            "unknown variant" => format!("unknown value; {}", suggest(quoted.next().unwrap_or_default(), quoted)),
            "invalid type" | "invalid value" => {
                let expected = message.rsplit_once("expected ").map_or(message, |(_, expected)| expected);
                format!("expected {}", in_plain_words(expected))
            }
            _ => message.to_owned(),
        };
        self.problem(key, message)
    }
}

fn in_plain_words(expected: &str) -> &str {
    match expected {
        "a string" | "path string" => "text in quotes",
        "a sequence" => "a list, as in [\"a\", \"b\"]",
        "a boolean" => "true or false, without quotes",
        "a nonzero u16" => "a whole number from 1 to 65535, without quotes",
        "a nonzero u32" => "a whole number above 0, without quotes",
        table if table == "a map" || table.starts_with("struct") => "a table, as in { key = \"value\" }",
        other => other,
    }
}

fn collect_places(path: &str, table: &DeTable<'_>, places: &mut Vec<(String, Range<usize>, Range<usize>)>) {
    for (key, value) in table {
        let path = join(path, key.get_ref());
        places.push((path.clone(), key.span(), value.span()));
        if let DeValue::Table(inner) = value.get_ref() {
            collect_places(&path, inner, places);
        }
    }
}

fn expand_all(
    path: &[&str],
    value: &mut Spanned<DeValue<'_>>,
    scope: Scope<'_>,
    placeholder: Placeholder<'_>,
) -> Result<(), Problem> {
    let span = value.span();
    match value.get_mut() {
        DeValue::String(text) if text.contains("${") && !is_from_variable(&span) => {
            let is_rule = matches!(path, ["sources", _, "events", ..]);
            let mut expanded = if is_rule { expand_template(text, scope) } else { expand(text, scope) };
            if !expanded.as_ref().is_ok_and(|text| !text.trim().is_empty())
                && let Some(placeholder) = placeholder(path)
            {
                expanded = Ok(placeholder.to_owned());
            }
            *text = expanded.map_err(|cause| Problem::new(span.start, &path.join("."), cause))?.into();
            Ok(())
        }
        DeValue::Array(items) => {
            for item in items.iter_mut() {
                expand_all(path, item, scope, placeholder)?;
            }
            Ok(())
        }
        DeValue::Table(table) => {
            for (key, value) in table {
                expand_all(&[path, &[key.get_ref().as_ref()]].concat(), value, scope, placeholder)?;
            }
            Ok(())
        }
        _ => Ok(()),
    }
}
