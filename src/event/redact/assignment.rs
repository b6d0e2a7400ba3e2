//! Decides whether the text after a sensitive name and its `:` or `=` is a value, and where that value ends.
//!
//! Prose must survive: `Unexpected token: '<'` is an error message, not a credential.

use std::ops::Range;

use super::{
    REDACTED, Redactor,
    names::Sensitivity,
    scan::{bracketed, opening_quote, quoted, until, word},
    words::{is_mixed_case_key, is_opaque, is_placeholder, looks_random},
};

pub(super) const LONGEST_NAME: usize = 64;
/// How much of a value is looked at to decide whether it is one.
pub(super) const LOOKAHEAD: usize = 128;

/// A sensitive name, followed by `=`, `=>` or `:`. What follows may be its value, or the rest of a sentence.
pub(super) struct Assignment<'a> {
    text: &'a str,
    /// The text before the name.
    before: &'a str,
    /// The name, in lower case.
    name: String,
    sensitivity: Sensitivity,
    /// Whether a quote follows the name.
    is_quoted: bool,
    /// Whether the sign is `=` or `=>`.
    is_equals: bool,
    /// Whether a space follows the sign.
    is_spaced: bool,
    /// Whether the text starts with the name, and that is one of the user's own keys.
    is_custom_prefix: bool,
    /// Where the value would start.
    start: usize,
    /// The text from there, up to [`LOOKAHEAD`] bytes.
    ahead: &'a str,
}

impl<'a> Assignment<'a> {
    pub fn at(text: &'a str, mark: usize, rules: &Redactor) -> Option<Self> {
        let head = text[..mark].trim_end_matches(' ');
        // `sql` has the `=` after a name in backticks.
        let is_sql = text[mark..].starts_with('=') && !text[mark..].starts_with("=>");
        let unquoted = head
            .strip_suffix(|c| c == '"' || c == '\'' || (c == '`' && !is_sql))
            .map(|head| head.trim_end_matches('\\'));
        let head = unquoted.unwrap_or(head);
        let (name, sensitivity) = name_at_end(head, rules)?;
        let after = text[mark + 1..].strip_prefix('>').unwrap_or(&text[mark + 1..]);
        let value = after.trim_start_matches([' ', '\t']);
        Some(Self {
            text,
            before: &head[..head.len() - name.len()],
            name: name.to_ascii_lowercase(),
            sensitivity,
            is_quoted: unquoted.is_some(),
            is_equals: text[mark..].starts_with('='),
            is_spaced: value.len() < after.len(),
            is_custom_prefix: name.len() == mark && rules.is_custom(name),
            start: text.len() - value.len(),
            ahead: &value[..value.floor_char_boundary(LOOKAHEAD)],
        })
    }

    /// Where the value is, if there is one.
    pub fn value(&self) -> Option<Range<usize>> {
        let Self { text, start, ahead, .. } = *self;
        let is_class = self.before.ends_with("::") || self.name.ends_with("exception");
        if ahead.starts_with(['=', ':']) || (is_class && !self.is_equals && !self.is_quoted) {
            return None;
        }
        if let Some((quote, inside)) = opening_quote(ahead) {
            let preview = ahead[inside..].split(quote).next().unwrap_or_default();
            // SQL may compare two columns, as in `"a"."token" = "b"."token"`, and PHP names a private property's class.
            let after = &ahead[inside + preview.len()..];
            let is_name = (self.is_equals && after.starts_with("\".\"")) || after.starts_with("\":private]");
            return (!is_name && self.is_quoted_value(preview)).then(|| quoted(text, start + inside, quote));
        }
        let first = &ahead[word(ahead, 0)];
        if self.sensitivity == Sensitivity::IfOpaque {
            return self.is_opaque_value(first).then(|| word(text, start));
        }
        if is_placeholder(first) {
            return None;
        }
        // Spring's validation quotes the input: `on field 'password': rejected value [abc]`.
        if let Some(rejected) = ahead.strip_prefix("rejected value [") {
            return Some(until(text, start + ahead.len() - rejected.len(), |byte| b"]\n".contains(&byte)))
                .filter(|_| !rejected.starts_with(REDACTED) && !rejected.starts_with("null]"));
        }
        if self.is_quoted {
            return self.after_quoted_name();
        }
        if self.is_header_line() {
            return Some(until(text, start, |byte| b"\r\n".contains(&byte)));
        }
        if self.is_equals && ahead.starts_with('{') {
            return Some(bracketed(text, start));
        }
        // A value in a connection string may hold spaces: `Server=db;Password=a b;`.
        if self.is_equals
            && self.before.trim_end_matches(' ').ends_with(';')
            && let Some((value, _)) = ahead.split_once(';').filter(|(value, _)| !value.contains(['\n', '"', '\'']))
        {
            return Some(start..start + value.len());
        }
        self.is_bare_value(first).then(|| word(text, start))
    }

    /// A lone `key` in a sentence is mostly a hash or a UUID that identifies something, so those stay.
    fn is_opaque_value(&self, value: &str) -> bool {
        let is_lone_key =
            self.name == "key" && !self.is_quoted && !self.before.ends_with("API ") && !self.before.ends_with("api ");
        if is_lone_key { is_mixed_case_key(value) } else { is_opaque(value) }
    }

    fn is_quoted_value(&self, value: &str) -> bool {
        if self.sensitivity == Sensitivity::IfOpaque {
            return self.is_opaque_value(value);
        }
        if !self.is_quoted && is_placeholder(value) {
            return false;
        }
        // Parsers report an `Unexpected token: '<'`.
        let may_be_syntax = self.name == "token" && !self.is_equals && !self.is_quoted && !self.is_field();
        !may_be_syntax || looks_random(value) || is_opaque(value)
    }

    /// A value without quotes after a name in quotes. That can be a field, as in `{"secret": 12345}`. But error
    /// messages also quote what failed: `Post "https://example.com/token": dial tcp`.
    fn after_quoted_name(&self) -> Option<Range<usize>> {
        let ends_value = |byte: u8| b",}] \r\n".contains(&byte);
        if self.ahead.starts_with(['[', '{']) {
            return (self.is_equals || self.is_field()).then(|| bracketed(self.text, self.start));
        }
        let value = until(self.ahead, 0, ends_value);
        let is_whole_name = self.before.ends_with(['"', '\'', '`']);
        let is_value = self.is_equals
            || (is_whole_name && looks_random(&self.ahead[value.clone()]))
            || (self.is_field() && self.ends_field(value.end));
        (is_value && !is_placeholder(&self.ahead[value])).then(|| until(self.text, self.start, ends_value))
    }

    /// Whether this is an `Authorization` or `Cookie` header, whose value has spaces and takes the rest of the line.
    fn is_header_line(&self) -> bool {
        let mut words = self.ahead.split(' ');
        let (first, second) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
        if self.name.ends_with("cookie") {
            return first.split('&').next().is_some_and(|pair| pair.contains('='));
        }
        let is_scheme = ["bearer", "basic", "token", "digest"].iter().any(|scheme| first.eq_ignore_ascii_case(scheme));
        let is_sentence = ["is", "has", "was", "not"].contains(&second) || is_placeholder(second);
        let second = second.lines().next().unwrap_or_default();
        self.name.ends_with("authorization")
            && !first.contains('&')
            && !first.starts_with(REDACTED)
            && ((is_scheme && !is_sentence) || looks_random(second))
    }

    /// Whether the word after a name is its value, where neither has quotes.
    fn is_bare_value(&self, word: &str) -> bool {
        let is_field = self.is_field() && self.ends_field(word.len());
        match (self.is_equals, self.is_spaced) {
            (true, false) => true,
            // With brackets it is source code: `token = parse(sha256)`.
            (true, true) => looks_random(word) && !word.contains(['(', '[']),
            // `auth_token.rb:123456` is a place in a file, and `email:…` is how Sentry tags a user.
            (false, false) => (!self.name.contains('.') && (looks_random(word) || is_field)) || self.is_custom_prefix,
            // Messages are often chained: `get token: oauth2: cannot fetch`.
            (false, true) if self.ahead[word.len()..].starts_with(':') => looks_random(word) && is_opaque(word),
            (false, true) => self.name.starts_with("x-") || looks_random(word) || is_field,
        }
    }

    /// Whether the name starts a line or follows a `{` or `,`, as the name of a field does.
    fn is_field(&self) -> bool {
        let before = if self.is_quoted {
            // The name in the quotes may have several words, as in `"db password"`.
            let near = self.before.ceil_char_boundary(self.before.len().saturating_sub(LONGEST_NAME));
            let Some(quote) = self.before[near..].rfind(['"', '\'']) else { return false };
            self.before[..near + quote].trim_end_matches(['\\', 'u', 'b'])
        } else {
            self.before
        };
        let before = before.trim_end_matches([' ', '\t']);
        before.is_empty() || before.ends_with(['{', ',', '\n'])
    }

    /// Whether a field or a line ends after this many bytes of the value.
    fn ends_field(&self, length: usize) -> bool {
        let rest = self.ahead[length..].trim_start_matches(' ');
        rest.is_empty() || rest.starts_with([',', '}', '\r', '\n'])
    }
}

/// The name that the text ends with, unless it is a harmless one.
pub(super) fn name_at_end<'a>(text: &'a str, rules: &Redactor) -> Option<(&'a str, Sensitivity)> {
    let is_name = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-.[]%".contains(byte);
    let name = &text[text.len() - text.bytes().rev().take(LONGEST_NAME).take_while(is_name).count()..];
    let sensitivity = rules.sensitivity(&percent_encoding::percent_decode_str(name).decode_utf8_lossy());
    (name.len() > 1 && sensitivity != Sensitivity::Harmless).then_some((name, sensitivity))
}
