//! Conditions on an event's fields, as in a sink's `match` and `exclude`, and in a mute.

mod field;

use std::fmt;

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

pub(crate) use self::field::FieldPath;
use crate::event::{Event, Severity};

/// Fits an event if any of its rules does.
#[derive(Clone, Debug, Default)]
pub(crate) struct Filter {
    pub rules: Vec<Rule>,
}

/// One table of a filter. It fits an event if all of its conditions hold.
#[derive(Clone, Debug, Default)]
pub(crate) struct Rule {
    pub conditions: Vec<Condition>,
}

#[derive(Clone, Debug)]
pub(crate) enum Condition {
    Field(FieldPath, Globs),
    MinSeverity(Severity),
}

/// An incident can be in several environments, and so can an event that inherits its subject's. This says how many of
/// them must fit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fit {
    /// For taking an event in.
    AnyEnvironment,
    /// For leaving an event out, which must not lose one that may be about production.
    AllEnvironments,
}

impl Filter {
    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    /// The index of the first rule that fits, or `None` if the filter does not fit.
    pub fn fitting_rule(&self, event: &Event, fit: Fit) -> Option<usize> {
        let in_environment =
            |environment| self.rules.iter().position(|rule| rule.failing(event, environment).is_none());
        if event.detail_list("environments").next().is_none() {
            return in_environment(event.environment.as_deref());
        }
        let mut found = event.environments().map(Some).map(in_environment);
        match fit {
            Fit::AnyEnvironment => found.flatten().next(),
            Fit::AllEnvironments => found.try_fold(None, |first, rule| rule.map(|rule| first.or(Some(rule))))?,
        }
    }

    /// The filter as if all of its conditions on this field held.
    pub fn without(&self, name: &str) -> Self {
        let mut filter = self.clone();
        let is_other = |condition: &Condition| Rule { conditions: vec![condition.clone()] }.mentions(name).is_none();
        for rule in &mut filter.rules {
            rule.conditions.retain(is_other);
        }
        filter
    }

    /// The path of a condition on this field, or on something within it.
    pub fn mentions(&self, name: &str) -> Option<&str> {
        self.rules.iter().find_map(|rule| rule.mentions(name))
    }
}

impl Rule {
    /// The index of the first condition that does not hold, if the event were in this environment.
    pub fn failing(&self, event: &Event, environment: Option<&str>) -> Option<usize> {
        self.conditions.iter().position(|condition| match condition {
            Condition::MinSeverity(least) => event.severity < *least,
            Condition::Field(path, globs) if path.as_str() == "environment" => match environment {
                Some(name) => !globs.is_match(name),
                None => !globs.matches_absent(),
            },
            Condition::Field(path, globs) => {
                let is_wanted_absent = || globs.matches_absent() && !path.any(event, &|_| true);
                !(path.any(event, &|text| globs.is_match(text)) || is_wanted_absent())
            }
        })
    }

    fn fields(&self) -> impl Iterator<Item = (&str, &Globs)> {
        self.conditions.iter().filter_map(|condition| match condition {
            Condition::Field(path, globs) => Some((path.as_str(), globs)),
            Condition::MinSeverity(_) => None,
        })
    }

    pub fn mentions(&self, name: &str) -> Option<&str> {
        self.fields().map(|(path, _)| path).find(|path| path.split('.').next() == Some(name))
    }

    /// Whether the conditions on one field let this value through.
    pub fn allows(&self, path: &str, value: &str) -> bool {
        self.fields().filter(|(field, _)| *field == path).all(|(_, globs)| globs.is_match(value))
    }

    /// Whether the conditions on one field let an event through that lacks the field.
    pub fn allows_absent(&self, path: &str) -> bool {
        self.fields().filter(|(field, _)| *field == path).all(|(_, globs)| globs.matches_absent())
    }
}

impl Condition {
    /// The key under which it is written in a config.
    pub fn key(&self) -> &str {
        match self {
            Self::Field(path, _) => path.as_str(),
            Self::MinSeverity(_) => "min_severity",
        }
    }
}

/// Globs of which any one must match.
#[derive(Clone, Debug)]
pub(crate) struct Globs {
    written: Vec<String>,
    /// This is `None` if every glob is plain text, perhaps with a `*` at its end. Such globs are by far the commonest,
    /// and a direct comparison is several times faster, which counts when every event meets dozens of sinks' filters.
    compiled: Option<GlobSet>,
}

impl Globs {
    pub fn new(written: Vec<String>) -> Result<Self, String> {
        let is_plain =
            |glob: &String| !glob.strip_suffix('*').unwrap_or(glob).contains(['*', '?', '[', ']', '{', '}', '\\']);
        if written.iter().all(is_plain) {
            return Ok(Self { written, compiled: None });
        }
        let mut set = GlobSetBuilder::new();
        for glob in &written {
            set.add(GlobBuilder::new(glob).backslash_escape(true).build().map_err(|error| error.to_string())?);
        }
        Ok(Self { compiled: Some(set.build().map_err(|error| error.to_string())?), written })
    }

    /// Only the empty glob stands for a field that an event lacks. `*` does not, so `*` asks whether a field is there.
    pub fn matches_absent(&self) -> bool {
        self.written.iter().any(String::is_empty)
    }

    pub fn is_match(&self, text: &str) -> bool {
        match &self.compiled {
            Some(set) => set.is_match(text),
            None => self
                .written
                .iter()
                .any(|glob| glob.strip_suffix('*').map_or(glob == text, |start| text.starts_with(start))),
        }
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Field(path, globs) => {
                let globs = globs.written.iter().map(|glob| if glob.is_empty() { "\"\"" } else { glob });
                write!(f, "{} = {}", path.as_str(), Vec::from_iter(globs).join(" or "))
            }
            Self::MinSeverity(least) => write!(f, "severity >= {least}"),
        }
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.conditions.iter().map(Condition::to_string).collect::<Vec<_>>().join(", "))
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.rules[..] {
            [only] => only.fmt(f),
            rules => f.write_str(&rules.iter().map(|rule| format!("({rule})")).collect::<Vec<_>>().join(" or ")),
        }
    }
}
