//! Environment variables that set config keys: `FAULTGATE_SOURCES__SENTRY__SECRET` sets `sources.sentry.secret`.
//!
//! Each value is put into the parsed file as text, and gets its key's type when that key is read (see `typing.rs`).

use std::{collections::BTreeMap, env::VarError, ops::Range, path::Path};

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::{
    expand::names_in,
    problem::{Problem, variable_span},
    secrets_file::SecretsFile,
    typing::parse_table,
};

const PREFIX: &str = "FAULTGATE_";
const SEPARATOR: &str = "__";

/// The most keys in one variable's path.
const MAX_DEPTH: usize = 16;

/// The process's variables, and those of `secrets.env`, which win: systemd has given the process the file's old values.
#[derive(Default)]
pub(crate) struct Variables {
    /// The variables that set keys, sorted by name, so that a table comes before the keys within it.
    keys: Vec<Variable>,
    pub file: SecretsFile,
}

struct Variable {
    name: String,
    /// `None` if it is not UTF-8.
    value: Option<String>,
}

impl Variables {
    /// The variables for a config in this folder.
    pub fn read(folder: &Path) -> Self {
        let (file, text) = (SecretsFile::read(folder), |text: std::ffi::OsString| text.into_string().ok());
        let mut all: BTreeMap<_, _> =
            std::env::vars_os().filter_map(|(name, value)| Some((text(name)?, text(value)))).collect();
        all.retain(|name, _| !file.removed.contains(name));
        all.extend(file.values.iter().map(|(name, value)| (name.clone(), Some(value.expose().to_owned()))));
        Self { file, ..Self::select(all.into_iter()) }
    }

    /// Picks the variables that set keys from all names and values.
    pub fn select(all: impl Iterator<Item = (String, Option<String>)>) -> Self {
        let all: Vec<_> = all.filter(|(name, _)| name.starts_with(PREFIX)).collect();
        let services: Vec<&str> = all.iter().filter_map(|(name, _)| name.strip_suffix("_SERVICE_HOST")).collect();
        let ours = all.iter().filter(|(name, _)| key_path(name).is_some() && !describes_service(name, &services));
        let mut ours: Vec<_> = ours.cloned().map(|(name, value)| Variable { name, value }).collect();
        ours.sort_by(|a, b| a.name.cmp(&b.name));
        Self { keys: ours, file: SecretsFile::default() }
    }

    pub fn sets_keys(&self) -> bool {
        !self.keys.is_empty()
    }

    pub(super) fn get(&self, name: &str) -> Result<String, VarError> {
        match self.file.values.get(name) {
            Some(value) => Ok(value.expose().to_owned()),
            None if self.file.removed.iter().any(|removed| removed == name) => Err(VarError::NotPresent),
            None => std::env::var(name),
        }
    }

    pub fn names(&self) -> Vec<&str> {
        self.keys.iter().map(|variable| variable.name.as_str()).collect()
    }

    /// Sets each variable's key in the parsed file. A variable that the file names in `${…}` sets no key: the file
    /// already says where its value goes, and its name may only happen to look like a key.
    pub(super) fn apply<'a>(&'a self, root: &mut DeTable<'a>) -> Result<(), Problem> {
        let is_key =
            |(_, variable): &(usize, &Variable)| !root.values().any(|value| refers_to(value.get_ref(), &variable.name));
        let keys: Vec<_> = self.keys.iter().enumerate().filter(is_key).collect();
        for (index, Variable { name, value }) in keys {
            let span = variable_span(index);
            let path = key_path(name).unwrap_or_default();
            let outcome = match value {
                _ if path.split(SEPARATOR).count() > MAX_DEPTH => Err("names no key; it has too many parts".to_owned()),
                Some(value) => set(root, "", path, value, &span),
                None => Err("is not UTF-8".to_owned()),
            };
            outcome.map_err(|message| Problem::new(span.start, "", message))?;
        }
        Ok(())
    }
}

/// Whether any string within the value holds `${name}`.
fn refers_to(value: &DeValue<'_>, name: &str) -> bool {
    match value {
        DeValue::String(text) => names_in(text).any(|named| named == name),
        DeValue::Array(items) => items.iter().any(|item| refers_to(item.get_ref(), name)),
        DeValue::Table(table) => table.values().any(|item| refers_to(item.get_ref(), name)),
        _ => false,
    }
}

/// The part of a variable's name that spells a key, as in `SERVER__LISTEN`, or `None` if it is not one of ours.
///
/// Ours begin with a table's name, which is one word, and two underscores. That leaves out Kubernetes'
/// `FAULTGATE_PORT`, and the `FAULTGATE_ENV_FAULTGATE_SERVER__LISTEN` that a Docker link copies from another container.
fn key_path(name: &str) -> Option<&str> {
    let path = name.strip_prefix(PREFIX)?;
    let path = path.strip_prefix('_').unwrap_or(path);
    let (table, _) = path.split_once(SEPARATOR)?;
    (!table.is_empty() && !table.contains('_')).then_some(path)
}

/// Whether Kubernetes set the variable for a service with two dashes in its name, such as `faultgate-admin--eu`.
fn describes_service(name: &str, services: &[&str]) -> bool {
    let mut suffixes = services.iter().filter_map(|service| name.strip_prefix(service));
    suffixes.any(|suffix| suffix.starts_with("_PORT") || suffix.starts_with("_SERVICE_"))
}

/// Sets the key that `path` spells within `table`, which is itself the value of the key `parent`.
fn set<'a>(
    table: &mut DeTable<'a>,
    parent: &str,
    path: &str,
    value: &'a str,
    span: &Range<usize>,
) -> Result<(), String> {
    let (key, rest) = existing_key(table, path)?.unwrap_or_else(|| new_key(parent, path));
    if key.is_empty() {
        return Err(format!("names no key; write it as {PREFIX}TABLE__KEY"));
    }
    let key_span = span.start..span.start.saturating_add(1);
    let spanned_key = Spanned::new(key_span.clone(), key.clone().into());
    let Some(rest) = rest else {
        // The old entry is removed, so that errors about the key name the variable too.
        table.remove(key.as_str());
        let value_span = key_span.end..span.end;
        table.insert(spanned_key, Spanned::new(value_span, DeValue::String(value.into())));
        return Ok(());
    };
    let inner = table.entry(spanned_key).or_insert_with(|| Spanned::new(key_span, DeValue::Table(DeTable::new())));
    parse_table(inner);
    match inner.get_mut() {
        DeValue::Table(inner) => set(inner, &key, rest, value, span),
        _ => Err(format!("`{key}` is not a table, so it has no keys; set its whole value")),
    }
}

/// A key, and what is left of the path after it.
type Step<'a> = (String, Option<&'a str>);

/// The key of `table` that `path` begins with. Case is ignored, and `_` also stands for `-` and `.`, which most shells
/// do not allow in a variable's name.
fn existing_key<'a>(table: &DeTable<'_>, path: &'a str) -> Result<Option<Step<'a>>, String> {
    let after = |spelling: String| {
        let (start, rest) = path.split_at_checked(spelling.len())?;
        start.eq_ignore_ascii_case(&spelling).then_some(())?;
        if rest.is_empty() { Some(None) } else { rest.strip_prefix(SEPARATOR).map(Some) }
    };
    let step = |key: &str| {
        let spellings = [key.to_owned(), key.replace(['-', '.'], "_"), key.replace('-', "_").replace('.', SEPARATOR)];
        spellings.into_iter().find_map(after).map(|rest| (key.to_owned(), rest))
    };
    let mut found: Vec<Step<'a>> = table.keys().filter_map(|key| step(key.get_ref())).collect();
    // The key that covers the most of the path wins, and then one that is spelt the same way.
    let rank = |(key, rest): &Step<'_>| (rest.map(str::len), !path.to_lowercase().starts_with(&key.to_lowercase()));
    found.sort_by_key(rank);
    match &found[..] {
        [first, second, ..] if rank(first) == rank(second) => {
            Err(format!("could mean `{}` or `{}`; rename one of them", first.0, second.0))
        }
        _ => Ok(found.into_iter().next()),
    }
}

/// A key that the file does not have. It is put in lower case, unless it is written in mixed case.
fn new_key<'a>(parent: &str, path: &'a str) -> Step<'a> {
    let (word, rest) = path.split_once(SEPARATOR).map_or((path, None), |(word, rest)| (word, Some(rest)));
    let key = if word.contains(char::is_lowercase) { word.to_owned() } else { word.to_lowercase() };
    // HTTP header names have dashes, and many servers drop those with underscores.
    (if parent == "headers" { key.replace('_', "-") } else { key }, rest)
}
