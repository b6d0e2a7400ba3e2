//! A sink's `match` and `exclude`.

use std::{collections::BTreeMap, sync::Arc};

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};
use toml::Value;

use super::Source;
use crate::{
    event::{Event, FieldPath, Kind, Severity, Status},
    settings::{Problem, Table},
    support::text::suggest,
    vendor::Vendor,
};

/// Conditions that must all hold.
#[derive(Clone, Debug, Default)]
pub(crate) struct Filter {
    fields: Vec<(FieldPath, GlobSet)>,
    /// The same as the user wrote them.
    written: Vec<String>,
    pub(super) min_severity: Option<Severity>,
}

impl Filter {
    /// Reads the value of the sink's `key`.
    pub(super) fn new(table: &Table<'_>, key: &str, conditions: toml::Table) -> Result<Self, Problem> {
        let mut filter = Self::default();
        conditions.into_iter().try_for_each(|(path, value)| filter.add(table, key, path, value))?;
        Ok(filter)
    }

    fn add(&mut self, table: &Table<'_>, key: &str, path: String, value: Value) -> Result<(), Problem> {
        let problem = |cause: String| table.problem(&format!("{key}.{path}"), cause);
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let globs: Vec<String> = match value {
            // `tags.os = …` without quotes is a table within a table.
            Value::Table(inner) => {
                return inner
                    .into_iter()
                    .try_for_each(|(step, value)| self.add(table, key, format!("{path}.{step}"), value));
            }
            Value::Array(items) if items.is_empty() => {
                return Err(problem("an empty list matches nothing; remove the key".to_owned()));
            }
            Value::Array(items) => items.iter().map(text).collect(),
            single => vec![text(&single)],
        };
        if path == "min_severity" {
            self.min_severity =
                Some(globs.join(",").parse().map_err(|error: crate::event::UnknownName| problem(error.to_string()))?);
            return Ok(());
        }
        let field = FieldPath::new(&path).map_err(|cause| {
            problem(if path.starts_with("min") { "did you mean `min_severity`?".to_owned() } else { cause })
        })?;
        let possible: Vec<&str> = match path.as_str() {
            "kind" => Kind::ALL.iter().map(|kind| kind.as_str()).collect(),
            "severity" => Severity::ALL.iter().map(|severity| severity.as_str()).collect(),
            "status" => Status::ALL.iter().map(|status| status.as_str()).collect(),
            "vendor" => Vendor::all().iter().map(|vendor| vendor.name()).collect(),
            _ => Vec::new(),
        };
        if !possible.is_empty() {
            globs.iter().try_for_each(|glob| among(glob, &possible).map(drop)).map_err(problem)?;
        }
        self.written.push(format!("{path} = {}", globs.join(" or ")));
        self.fields.push((field, compile(&globs).map_err(problem)?));
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.fields.is_empty() && self.min_severity.is_none()
    }

    pub fn holds(&self, event: &Event) -> bool {
        self.min_severity.is_none_or(|least| event.severity >= least)
            && self.fields.iter().all(|(field, globs)| field.any(event, &|text| globs.is_match(text)))
    }

    /// Whether the conditions on one field let this value through.
    fn allows(&self, path: &str, value: &str) -> bool {
        self.fields.iter().filter(|(field, _)| field.as_str() == path).all(|(_, globs)| globs.is_match(value))
    }

    /// The path of a condition on this field, or on something within it.
    pub(super) fn mentions(&self, name: &str) -> Option<&str> {
        self.fields.iter().map(|(field, _)| field.as_str()).find(|path| path.split('.').next() == Some(name))
    }

    /// Where this `match` would silently leave out events that its author probably expects: a field and the reason.
    pub(super) fn surprises(&self, sources: &BTreeMap<String, Arc<Source>>) -> Vec<(&'static str, String)> {
        let mut surprises = Vec::new();
        if self.mentions("source").is_some() && !sources.keys().any(|name| self.allows("source", name)) {
            surprises.push(("source", "matches none of the configured sources".to_owned()));
        }
        let reaches = |vendor: &Vendor| {
            self.allows("vendor", vendor.name())
                && sources
                    .values()
                    .any(|source| source.vendor.name() == vendor.name() && self.allows("source", &source.name))
        };
        for vendor in Vendor::all().iter().filter(|vendor| reaches(vendor)) {
            for gap in vendor.gaps.iter().filter(|gap| self.mentions(gap.field).is_some()) {
                if gap.kinds.iter().any(|kind| self.allows("kind", kind.as_str())) {
                    surprises.push((
                        gap.field,
                        format!(
                            "{}, so they never match; to keep them, `exclude` the unwanted values instead",
                            gap.note
                        ),
                    ));
                }
            }
        }
        surprises
    }
}

impl std::fmt::Display for Filter {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let severity = self.min_severity.map(|least| format!("severity >= {least}"));
        f.write_str(&self.written.iter().cloned().chain(severity).collect::<Vec<_>>().join(", "))
    }
}

fn compile(globs: &[String]) -> Result<GlobSet, String> {
    let mut set = GlobSetBuilder::new();
    for glob in globs {
        set.add(GlobBuilder::new(glob).backslash_escape(true).build().map_err(|error| error.to_string())?);
    }
    set.build().map_err(|error| error.to_string())
}

/// The positions of the values that a glob matches, of which there must be one.
fn among(glob: &str, values: &[&str]) -> Result<Vec<usize>, String> {
    let compiled = compile(&[glob.to_owned()])?;
    let found: Vec<usize> = (0..values.len()).filter(|index| compiled.is_match(values[*index])).collect();
    let family = format!("{glob}.");
    match found[..] {
        [] if values.iter().any(|value| value.starts_with(&family)) => {
            Err(format!("`{glob}` can match nothing; did you mean `{glob}.*`?"))
        }
        [] => Err(format!("`{glob}` can match nothing; {}", suggest(glob, values.iter().copied()))),
        _ => Ok(found),
    }
}

/// The kinds that any of the comma-separated globs matches.
pub(crate) fn kinds_matching(globs: &str) -> Result<Vec<Kind>, String> {
    let names: Vec<&str> = Kind::ALL.iter().map(|kind| kind.as_str()).collect();
    let found = globs.split(',').map(|glob| among(glob.trim(), &names)).collect::<Result<Vec<_>, _>>()?.concat();
    Ok(Kind::ALL.iter().enumerate().filter(|(index, _)| found.contains(index)).map(|(_, kind)| *kind).collect())
}
