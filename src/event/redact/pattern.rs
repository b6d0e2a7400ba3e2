//! The regular expression of a built-in rule. Each expression is compiled when a text first needs the rule.

use std::sync::OnceLock;

use regex::bytes::{Captures, Regex, RegexBuilder};

pub(super) struct Pattern {
    source: &'static str,
    /// The characters of `source` that stand for longer parts, in the order in which they are replaced.
    parts: &'static [(char, &'static str)],
    regex: OnceLock<Option<Regex>>,
}

impl Pattern {
    pub const fn new(source: &'static str, parts: &'static [(char, &'static str)]) -> Self {
        Self { source, parts, regex: OnceLock::new() }
    }

    pub fn captures<'a>(&'a self, text: &'a str) -> impl Iterator<Item = Captures<'a>> {
        self.regex().into_iter().flat_map(|regex| regex.captures_iter(text.as_bytes()))
    }

    pub fn regex(&self) -> Option<&Regex> {
        let compile = || {
            let source =
                self.parts.iter().fold(self.source.to_owned(), |source, (sign, part)| source.replace(*sign, part));
            // Without Unicode, the classes are small, and `\b` works in the regex crate's fastest engine.
            let regex = RegexBuilder::new(&source).unicode(false).build();
            debug_assert!(regex.is_ok(), "a built-in rule is broken: {regex:?}");
            regex.ok()
        };
        self.regex.get_or_init(compile).as_ref()
    }
}
