//! Removes credentials, and whatever else the user names, from everything that leaves the process.
//!
//! A secret is found by the name that it stands under (`names`, and within a text `inline`, `sql` and `phrases`), by
//! its shape (`shapes`), or by one of the user's patterns. `json` applies all of these to a whole body.

mod assignment;
mod colours;
mod dump;
mod inline;
mod json;
mod names;
mod pattern;
mod phrases;
mod prefilter;
mod reach;
mod scan;
mod shapes;
mod sql;
#[cfg(test)]
mod tests;
mod words;

use std::{cmp::Reverse, fmt, ops::Range};

use regex::Regex;
use serde_json::Value;

pub(crate) use self::reach::Remains;
use self::{
    names::{Names, Sensitivity},
    prefilter::Prefilter,
    shapes::SHAPES,
};
use super::Event;

/// What stands in for a removed value.
pub(crate) const REDACTED: &str = "[redacted]";

/// Raise this whenever the built-in rules or the rest of [`Event::finish`] change, so that stored events go through
/// them again on their way out.
const RULES_VERSION: u32 = 4;

/// How often the rules are applied to one text before it is given up and removed whole.
const MAX_PASSES: usize = 8;

/// The built-in rules and the user's own. Redacting twice gives the same result as once.
pub(crate) struct Redactor {
    names: Names,
    patterns: Vec<Regex>,
    prefilter: Prefilter,
    fingerprint: i64,
}

/// A text that quotes a value without any sensitive name has one of these.
const QUOTING: [&str; 4] = ["alue", "dupl", "row ", "para"];

/// The prefilter's flags for one text. The lowest bits stand for the rows of [`SHAPES`], the next for an `@`, for
/// [`QUOTING`] and for colour codes, and the rest for the stems of sensitive names.
#[derive(Clone, Copy)]
struct Hints(u64);

impl Hints {
    const AT_SIGN: usize = SHAPES.len();
    const QUOTING: usize = Self::AT_SIGN + 1;
    const COLOUR: usize = Self::QUOTING + 1;
    const FIRST_STEM: usize = Self::COLOUR + 1;

    fn has(self, bit: usize) -> bool {
        self.0 & (1 << bit) != 0
    }

    /// Whether the text may hold a sensitive name. A colour code counts, because the code may hide such a name.
    fn has_name(self) -> bool {
        self.0 >> Self::COLOUR != 0
    }
}

/// A part of a text that must go.
struct Removal {
    range: Range<usize>,
    replacement: &'static str,
}

impl Redactor {
    /// Takes the `keys`, `patterns` and `keep` of the `[redact]` table.
    pub fn new(keys: &[String], patterns: Vec<Regex>, keep: &[String]) -> Self {
        let sources: Vec<&str> = patterns.iter().map(Regex::as_str).collect();
        let rules = serde_json::json!([RULES_VERSION, keys, sources, keep]).to_string();
        let hash = blake3::hash(rules.as_bytes()).as_bytes().first_chunk().copied().unwrap_or_default();

        let names = Names::new(keys, keep);
        let shapes =
            SHAPES.iter().enumerate().flat_map(|(bit, shape)| shape.hints.iter().map(move |hint| (*hint, bit)));
        let stems = names.stems().zip((Hints::FIRST_STEM..64).cycle());
        let hints = shapes
            .chain([("@", Hints::AT_SIGN)])
            .chain(QUOTING.map(|hint| (hint, Hints::QUOTING)))
            .chain(colours::HINTS.map(|hint| (hint, Hints::COLOUR)))
            .chain(stems);
        let prefilter = Prefilter::new(hints.map(|(hint, bit)| (hint, 1 << bit)));
        Self { names, patterns, prefilter, fingerprint: i64::from_be_bytes(hash) | 1 }
    }

    /// A hash of the rules, which is the same in every process and never zero. An event that was redacted under
    /// the same fingerprint need not be redacted again.
    pub fn fingerprint(&self) -> i64 {
        self.fingerprint
    }

    pub fn event(&self, event: &mut Event) {
        let deployer = event.deploy.as_mut().map(|deploy| ("actor", &mut deploy.actor));
        for (name, person) in [("actor", &mut event.actor), ("user", &mut event.user)].into_iter().chain(deployer) {
            if person.is_some() && self.is_custom(name) {
                *person = None;
            }
        }
        // A person's name is often the payload's `username`.
        let is_custom = |name: &str| self.is_custom(name) || (name == "name" && self.is_custom("username"));
        event.each_text(&mut |name, text| self.field(is_custom(name), text));
        for (name, value) in &mut event.tags {
            self.field(self.sensitivity(name).covers(value), value);
        }
        if event.tags.keys().any(|name| self.text(name).is_some()) {
            let tags = std::mem::take(&mut event.tags).into_iter();
            event.tags = tags.map(|(name, value)| (self.text(&name).unwrap_or(name), value)).collect();
        }
        for (name, value) in &mut event.details {
            self.detail(name, value);
        }
    }

    /// Whether a value is a secret by its name, or holds one.
    pub fn finds_secret(&self, name: &str, value: &str) -> bool {
        self.sensitivity(name).covers(value) || self.text(value).is_some()
    }

    /// The names of details are faultgate's own and none is a credential's, so only the user's keys apply to them.
    fn detail(&self, name: &str, value: &mut Value) {
        match value {
            _ if self.is_custom(name) => *value = REDACTED.into(),
            Value::String(line) if name == "evidence" => match line.split_once(": ") {
                // These lines were pairs, with names that came from outside.
                Some((name, value)) if self.sensitivity(name).covers(value) => {
                    *line = format!("{name}: {REDACTED}");
                    self.field(false, line);
                }
                _ => self.field(false, line),
            },
            Value::String(text) => self.field(false, text),
            Value::Array(items) => {
                for item in items {
                    self.detail(name, item);
                }
            }
            Value::Object(fields) => {
                for (name, field) in fields {
                    self.detail(name, field);
                }
            }
            _ => {}
        }
    }

    fn field(&self, is_sensitive: bool, text: &mut String) {
        if is_sensitive {
            REDACTED.clone_into(text);
        } else if let Some(clean) = self.text(text) {
            *text = clean;
        }
    }

    fn hints(&self, text: &str) -> Hints {
        Hints(self.prefilter.scan(text))
    }

    fn sensitivity(&self, name: &str) -> Sensitivity {
        if self.hints(name).has_name() { self.names.sensitivity(name) } else { Sensitivity::Harmless }
    }

    fn is_custom(&self, name: &str) -> bool {
        self.names.has_custom() && self.hints(name).has_name() && self.names.is_custom(name)
    }

    /// The text without its secrets, or `None` if it has none.
    fn text(&self, text: &str) -> Option<String> {
        self.text_with(self.hints(text), text)
    }

    /// The same, for a caller that has the text's hints already.
    fn text_with(&self, hints: Hints, text: &str) -> Option<String> {
        if hints.0 == 0 && self.patterns.is_empty() {
            return None;
        }
        // Removing one secret can make the text around it match a rule. Repeating until nothing changes is what
        // guarantees that a later redaction finds nothing more.
        let mut clean = self.one_pass(hints, text)?;
        for _ in 1..MAX_PASSES {
            match self.one_pass(self.hints(&clean), &clean) {
                Some(cleaner) => clean = cleaner,
                None => return Some(clean),
            }
        }
        Some(REDACTED.to_owned())
    }

    /// A text loses its colour codes only if it also loses a secret.
    fn one_pass(&self, hints: Hints, text: &str) -> Option<String> {
        match hints.has(Hints::COLOUR).then(|| colours::strip(text)).flatten() {
            Some(plain) => self.apply_rules(self.hints(&plain), &plain),
            None => self.apply_rules(hints, text),
        }
    }

    /// Every rule sees the same text, so that none can remove the part by which another recognises its secret.
    fn apply_rules(&self, hints: Hints, text: &str) -> Option<String> {
        let mut secrets = Vec::new();
        if hints.has_name() || hints.has(Hints::AT_SIGN) {
            inline::find(text, self, &mut secrets);
        }
        let mut add = |range| secrets.push(Removal { range, replacement: REDACTED });
        if hints.has_name() || hints.has(Hints::QUOTING) {
            sql::find(text, self, &mut add);
            phrases::find(text, self, &mut add);
        }
        for (_, shape) in SHAPES.iter().enumerate().filter(|(bit, _)| hints.has(*bit)) {
            for secret in shape.find(text) {
                add(secret);
            }
        }
        for pattern in self.patterns.iter().filter(|pattern| pattern.is_match(text)) {
            // A pattern must not match within the marks that earlier passes left.
            let mut offset = 0;
            for part in text.split(REDACTED) {
                for found in pattern.find_iter(part) {
                    add(offset + found.start()..offset + found.end());
                }
                offset += part.len() + REDACTED.len();
            }
        }
        secrets.retain(|secret| !secret.range.is_empty() && &text[secret.range.clone()] != REDACTED);
        (!secrets.is_empty()).then(|| without(text, secrets))
    }
}

/// Replaces each secret. Those that overlap are replaced as one.
fn without(text: &str, mut secrets: Vec<Removal>) -> String {
    secrets.sort_by_key(|secret| (secret.range.start, Reverse(secret.range.end)));
    let (mut clean, mut copied) = (String::with_capacity(text.len()), 0);
    for Removal { range, replacement } in secrets {
        if range.start >= copied {
            clean.push_str(&text[copied..range.start]);
            clean.push_str(replacement);
        }
        copied = copied.max(range.end);
    }
    clean + &text[copied..]
}

impl Default for Redactor {
    fn default() -> Self {
        Self::new(&[], Vec::new(), &[])
    }
}

impl fmt::Debug for Redactor {
    /// A pattern may spell out the secret that it removes, so the rules are not printed.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Redactor").field("fingerprint", &self.fingerprint).finish_non_exhaustive()
    }
}
