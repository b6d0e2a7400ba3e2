//! Reading a sink's `match` and `exclude`, and warning of those that would surprise their author.

use std::{collections::BTreeMap, sync::Arc};

use toml::Value;

use super::{Config, SinkConfig, Source};
use crate::{
    event::{Kind, NOTICE_SOURCE, REDACTED, Remains, Severity, Status, UnknownName},
    filter::{Condition, FieldPath, Filter, Globs, Rule},
    settings::{Problem, Table},
    support::text::suggest,
    vendor::Vendor,
};

/// The configured sources, by name.
pub(super) type Sources = BTreeMap<String, Arc<Source>>;

/// Reads the value of the sink's `key`: a table, or a list of tables.
pub(super) fn read(table: &Table<'_>, key: &str, value: Option<Value>) -> Result<Filter, Problem> {
    let invalid = || table.problem(key, "expected a table, as in { project = \"shop\" }, or a list of such tables");
    let tables = match value {
        None => Vec::new(),
        Some(Value::Table(conditions)) if conditions.is_empty() => Vec::new(),
        Some(Value::Array(tables)) if tables.is_empty() => {
            return Err(table.problem(key, "the list is empty; give it a table, or remove the key"));
        }
        Some(Value::Array(tables)) => tables,
        Some(single) => vec![single],
    };
    let mut filter = Filter::default();
    for conditions in tables {
        let Value::Table(conditions) = conditions else { return Err(invalid()) };
        let mut rule = Rule::default();
        for (path, value) in conditions {
            add(&mut rule, path, value).map_err(|(path, cause)| table.problem(&format!("{key}.{path}"), cause))?;
        }
        if rule.conditions.is_empty() {
            return Err(table.problem(key, "an empty table would fit every event; remove it"));
        }
        filter.rules.push(rule);
    }
    Ok(filter)
}

/// Adds one key of a table. An error comes with the key's path.
fn add(rule: &mut Rule, path: String, value: Value) -> Result<(), (String, String)> {
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let globs = match value {
        // `tags.os = …` without quotes is a table within a table.
        Value::Table(inner) => {
            for (step, value) in inner {
                add(rule, format!("{path}.{step}"), value)?;
            }
            return Ok(());
        }
        Value::Array(items) => items.iter().map(text).collect(),
        single => vec![text(&single)],
    };
    rule.conditions.push(condition(&path, globs).map_err(|cause| (path, cause))?);
    Ok(())
}

/// The condition that a field matches any of the globs. One that can never hold is an error.
pub(crate) fn condition(path: &str, globs: Vec<String>) -> Result<Condition, String> {
    if globs.is_empty() {
        return Err("an empty list matches nothing; remove the key".to_owned());
    }
    if path == "min_severity" {
        return globs.join(",").parse().map(Condition::MinSeverity).map_err(|error: UnknownName| error.to_string());
    }
    let field = FieldPath::new(path)
        .map_err(|cause| if path.starts_with("min") { "did you mean `min_severity`?".to_owned() } else { cause })?;
    let possible: Vec<&str> = match path {
        "kind" => Kind::ALL.iter().map(|kind| kind.as_str()).collect(),
        "severity" | "incident.severity" => Severity::ALL.iter().map(|severity| severity.as_str()).collect(),
        "status" | "subject_status" => Status::ALL.iter().map(|status| status.as_str()).collect(),
        "vendor" => Vendor::every().map(Vendor::name).chain([NOTICE_SOURCE]).collect(),
        _ => Vec::new(),
    };
    if !possible.is_empty() {
        let may_be_absent = matches!(path, "status" | "subject_status" | "incident.severity");
        for glob in globs.iter().filter(|glob| !(may_be_absent && glob.is_empty())) {
            matching_some(glob, &possible)?;
        }
    }
    Ok(Condition::Field(field, Globs::new(globs)?))
}

/// Compiles a glob that must match at least one of the values.
fn matching_some(glob: &str, values: &[&str]) -> Result<Globs, String> {
    let compiled = Globs::new(vec![glob.to_owned()])?;
    if values.iter().any(|value| compiled.is_match(value)) {
        Ok(compiled)
    } else if values.iter().any(|value| value.starts_with(&format!("{glob}."))) {
        Err(format!("`{glob}` can match nothing; did you mean `{glob}.*`?"))
    } else {
        Err(format!("`{glob}` can match nothing; {}", suggest(glob, values.iter().copied())))
    }
}

/// The kinds that any of the comma-separated globs matches.
pub(crate) fn kinds_matching(globs: &str) -> Result<Vec<Kind>, String> {
    let names: Vec<&str> = Kind::ALL.iter().map(|kind| kind.as_str()).collect();
    let globs = globs.split(',').map(|glob| matching_some(glob.trim(), &names)).collect::<Result<Vec<_>, _>>()?;
    Ok(Kind::ALL.iter().copied().filter(|kind| globs.iter().any(|glob| glob.is_match(kind.as_str()))).collect())
}

/// The conditions of a sink's filters that the rest of the config keeps from ever holding: the key, and the reason.
pub(super) fn dead_ends(sink: &SinkConfig, config: &Config) -> Vec<(String, &'static str)> {
    let mut found = Vec::new();
    for rule in sink.matching.rules.iter().filter(|rule| rule.mentions("source").is_some()) {
        let allows_notices = rule.allows("source", NOTICE_SOURCE);
        let allows_a_source = config.sources.keys().any(|name| rule.allows("source", name));
        if allows_a_source || (allows_notices && config.watch.is_some()) {
            continue;
        }
        let note = if allows_notices {
            "matches none of the configured sources; for faultgate's own notices, add a [watch] table"
        } else {
            "matches none of the configured sources"
        };
        found.push(("match.source".to_owned(), note));
    }
    for (key, filter) in [("match", &sink.matching), ("exclude", &sink.excluding)] {
        for condition in filter.rules.iter().flat_map(|rule| &rule.conditions) {
            let Condition::Field(path, globs) = condition else { continue };
            let remains = config.redactor.remains(path.as_str());
            let is_hidden = remains == Remains::Nothing || (remains == Remains::Mark && !globs.is_match(REDACTED));
            if is_hidden && !globs.matches_absent() {
                let note = "can never match, because this field is redacted before filters see it; use another \
                    field, or exempt its name with `keep` under [redact]";
                found.push((format!("{key}.{}", path.as_str()), note));
            }
        }
    }
    found.sort();
    found.dedup();
    found
}

/// Where a sink's filters would not do what their author probably expects: the key, and the reason.
pub(super) fn surprises(
    matching: &Filter,
    excluding: &Filter,
    is_pager: bool,
    sources: &Sources,
) -> Vec<(String, String)> {
    let everything = [Rule::default()];
    let mut surprises = Vec::new();
    for rule in if matching.is_empty() { &everything[..] } else { &matching.rules } {
        // Project notices never open a page, so a pager misses nothing without them.
        let takes = |kind: Kind| rule.allows("kind", kind.as_str()) && !(is_pager && kind.family() == "project");
        let vendors = sources.values().filter(|source| rule.allows("source", &source.name)).map(|source| source.vendor);
        for gap in
            vendors.filter(|vendor| rule.allows("vendor", vendor.name())).flat_map(|vendor| vendor.profile().gaps)
        {
            let (field, note) = (gap.field, gap.note);
            if !gap.kinds.iter().copied().any(takes) {
                continue;
            }
            // The other events of an error name its environment, and hand it down.
            let is_inherited = field == "environment" && gap.kinds.contains(&Kind::ErrorCreated);
            let note =
                format!("{note}{}", if is_inherited { " until an alert for the issue has named one" } else { "" });
            let pages_new_issues = is_pager && is_inherited;
            if rule.mentions(field).is_none() {
                if pages_new_issues && excluding.mentions(field).is_some() {
                    let advice = "so a new issue pages from any environment; `match` the wanted ones instead";
                    surprises.push((format!("exclude.{field}"), format!("{note}, {advice}")));
                }
            } else if rule.allows_absent(field) {
                if pages_new_issues {
                    let advice =
                        "so with \"\" a new issue pages from any environment; add kind = \"alert.*\" beside it";
                    surprises.push((format!("match.{field}"), format!("{note}, {advice}")));
                }
            } else if !(pages_new_issues && takes(Kind::ErrorAlerted)) {
                let advice = "so they do not match; to keep them, add \"\" to the list, or `exclude` the unwanted values instead";
                surprises.push((format!("match.{field}"), format!("{note}, {advice}")));
            }
        }
    }
    surprises.sort();
    surprises.dedup();
    surprises
}
