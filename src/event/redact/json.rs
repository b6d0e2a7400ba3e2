//! Redacts a JSON document in one pass over its text, without building a tree.

use std::{borrow::Cow, ops::Range};

use serde::Deserialize;
use serde_json::{Number, Value};

use super::{REDACTED, Redactor, names::Sensitivity};

/// Bounds the recursion. It is above the depth that a body may have.
const MAX_DEPTH: usize = 256;

impl Redactor {
    /// The document as compact, redacted JSON, or `None` if it is not strictly valid JSON. `credentials` are JSON
    /// pointers to object fields that are removed whatever their names.
    pub fn json(&self, json: &str, credentials: &[&str]) -> Option<String> {
        let copy = Copier::run(self, json, credentials, true)?;
        if !copy.may_repeat_keys {
            return Some(copy.output);
        }
        // Strict readers refuse a repeated key. A tree keeps only the last.
        let mut parser = serde_json::Deserializer::from_str(&copy.output);
        parser.disable_recursion_limit();
        Some(Value::deserialize(&mut parser).ok()?.to_string())
    }
}

/// Copies JSON from the input to the output, without its whitespace and its secrets. A method gives `None` where
/// the input is not valid.
struct Copier<'a> {
    rules: &'a Redactor,
    /// The input that has not been read yet.
    rest: &'a str,
    output: String,
    depth: usize,
    /// Whether to look into JSON that was sent as a string. Only one level is opened, which bounds the stack.
    opens_strings: bool,
    has_redacted: bool,
    /// A hash of each key of the objects that are open.
    key_hashes: Vec<u64>,
    may_repeat_keys: bool,
}

/// A value that has been copied.
struct Copied<'a> {
    /// Where it is in the output.
    range: Range<usize>,
    /// Its text, if it is a string that may be a sensitive name.
    name: Option<Cow<'a, str>>,
}

impl<'a> Copier<'a> {
    fn run(rules: &'a Redactor, json: &'a str, credentials: &[&str], opens_strings: bool) -> Option<Self> {
        let mut copier = Self {
            rules,
            rest: json,
            output: String::with_capacity(json.len()),
            depth: 0,
            opens_strings,
            has_redacted: false,
            key_hashes: Vec::with_capacity(64),
            may_repeat_keys: false,
        };
        copier.value(credentials)?;
        copier.peek().is_none().then_some(copier)
    }

    /// Skips whitespace, and gives the next byte.
    fn peek(&mut self) -> Option<u8> {
        self.rest = self.rest.trim_ascii_start();
        self.rest.bytes().next()
    }

    /// Copies this punctuation if it is next.
    fn copy_if(&mut self, punctuation: u8) -> bool {
        let is_next = self.peek() == Some(punctuation);
        if is_next {
            self.rest = &self.rest[1..];
            self.output.push(punctuation.into());
        }
        is_next
    }

    /// `credentials` are the pointers that lead into this value, relative to it.
    fn value(&mut self, credentials: &[&str]) -> Option<Copied<'a>> {
        let (start, mut name) = (self.output.len(), None);
        match self.peek()? {
            b'"' => name = self.string()?,
            b'{' | b'[' if self.depth == MAX_DEPTH => return None,
            b'{' => self.object(credentials)?,
            b'[' => self.list()?,
            _ => self.scalar()?,
        }
        Some(Copied { range: start..self.output.len(), name })
    }

    fn scalar(&mut self) -> Option<()> {
        let is_part = |byte: &u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
        let (scalar, rest) = self.rest.split_at(self.rest.bytes().take_while(is_part).count());
        let start = self.output.len();
        self.rest = rest;
        self.output.push_str(scalar);
        if !matches!(scalar, "null" | "true" | "false") {
            scalar.parse::<Number>().ok()?;
            if self.rules.patterns.iter().any(|pattern| pattern.is_match(scalar)) {
                self.conceal(start..self.output.len(), Sensitivity::Always);
            }
        }
        Some(())
    }

    /// Reads a string, and gives it as it was written and as text.
    fn read_string(&mut self) -> Option<(&'a str, Cow<'a, str>)> {
        let bytes = self.rest.as_bytes();
        let (mut end, mut has_escapes) = (1, false);
        loop {
            end += bytes.get(end..)?.iter().position(|byte| matches!(byte, b'"' | b'\\' | ..b' '))?;
            match bytes[end] {
                b'"' => break,
                b'\\' => (end, has_escapes) = (end + 2, true),
                _ => return None,
            }
        }
        let (written, rest) = self.rest.split_at(end + 1);
        self.rest = rest;
        let text =
            if has_escapes { Cow::Owned(serde_json::from_str(written).ok()?) } else { Cow::Borrowed(&written[1..end]) };
        Some((written, text))
    }

    /// Copies a string, and gives its text if that may be a sensitive name.
    fn string(&mut self) -> Option<Option<Cow<'a, str>>> {
        let (written, text) = self.read_string()?;
        let hints = self.rules.hints(&text);
        let clean = match self.nested_json(&text) {
            Some(json) => Some(self.rules.text(&json).unwrap_or(json)),
            None => self.rules.text_with(hints, &text),
        };
        self.write_string(written, clean);
        Some(hints.has_name().then_some(text))
    }

    /// The text as redacted JSON, if it is JSON and holds a secret.
    fn nested_json(&self, text: &str) -> Option<String> {
        if !self.opens_strings || !text.starts_with(['{', '[']) {
            return None;
        }
        Copier::run(self.rules, text, &[], false).filter(|copy| copy.has_redacted).map(|copy| copy.output)
    }

    fn write_string(&mut self, written: &str, clean: Option<String>) {
        self.has_redacted |= clean.is_some();
        match clean {
            Some(clean) => self.output.push_str(&Value::String(clean).to_string()),
            None => self.output.push_str(written),
        }
    }

    /// A value is sensitive after its name in a `[name, value]` pair, after its option in a command line, and after
    /// Redis's `AUTH`.
    fn list(&mut self) -> Option<()> {
        self.copy_if(b'[');
        self.depth += 1;
        let (mut count, mut previous) = (0, None::<Cow<'_, str>>);
        let mut follows_auth = false;
        while !self.copy_if(b']') {
            (count == 0 || self.copy_if(b',')).then_some(())?;
            let Copied { range, name } = self.value(&[])?;
            count += 1;
            let is_pair = count == 2 && self.peek() == Some(b']');
            let is_name = |name: &str| name.chars().all(|c| c.is_alphanumeric() || " _-.[]".contains(c));
            if follows_auth {
                self.conceal(range, Sensitivity::Always);
            } else if let Some(name) = previous.filter(|name| (is_pair || name.starts_with("--")) && is_name(name)) {
                self.conceal(range, self.rules.names.sensitivity(&name));
            }
            follows_auth |= count == 1 && name.as_deref() == Some("AUTH");
            previous = name;
        }
        self.depth -= 1;
        Some(())
    }

    /// A value is sensitive under a sensitive key, and in a `{key, value}` or `{name, value}` pair that names one.
    /// So are the `args` of Redis's `AUTH`.
    fn object(&mut self, credentials: &[&str]) -> Option<()> {
        self.copy_if(b'{');
        self.depth += 1;
        let first_key = self.key_hashes.len();
        let (mut pair_name, mut pair_values) = (Sensitivity::Harmless, Vec::new());
        let mut is_auth = false;
        while !self.copy_if(b'}') {
            (self.key_hashes.len() == first_key || self.copy_if(b',')).then_some(())?;
            let (key, sensitivity) = self.key()?;
            let inner: Vec<&str> =
                credentials.iter().filter_map(|path| path.strip_prefix('/')?.strip_prefix(&*key)).collect();
            let Copied { range, name } = self.value(&inner)?;
            let start = range.start;
            self.conceal(range, if inner.contains(&"") { Sensitivity::Always } else { sensitivity });
            is_auth |= matches!(&*key, "name" | "command")
                && name.as_ref().is_some_and(|name| name.eq_ignore_ascii_case("auth"));
            if key.eq_ignore_ascii_case("value") || key == "args" {
                // Of a repeated key only the last value is kept in the end, so the others can be forgotten.
                pair_values.retain(|(earlier, _)| *earlier != key);
                pair_values.push((key, start..self.output.len()));
            } else if let Some(name) =
                name.filter(|_| key.eq_ignore_ascii_case("key") || key.eq_ignore_ascii_case("name"))
            {
                pair_name = pair_name.max(self.rules.names.sensitivity(&name));
            }
        }
        // The name may come after the value, so the value is concealed only now.
        for (key, range) in pair_values.into_iter().rev() {
            match &*key {
                "args" if is_auth => self.conceal(range, Sensitivity::Always),
                "args" => {}
                _ => self.conceal(range, pair_name),
            }
        }
        let hashes = &mut self.key_hashes[first_key..];
        hashes.sort_unstable();
        self.may_repeat_keys |= hashes.windows(2).any(|pair| pair[0] == pair[1]);
        self.key_hashes.truncate(first_key);
        self.depth -= 1;
        Some(())
    }

    /// Copies a key and its colon.
    fn key(&mut self) -> Option<(Cow<'a, str>, Sensitivity)> {
        (self.peek()? == b'"').then_some(())?;
        let (written, key) = self.read_string()?;
        let hints = self.rules.hints(&key);
        let clean = self.rules.text_with(hints, &key);
        let hash = |hash: u64, byte: u8| hash.rotate_left(7) ^ u64::from(byte);
        self.key_hashes.push(clean.as_deref().unwrap_or(&key).bytes().fold(0, hash));
        self.write_string(written, clean);
        let sensitivity = if hints.has_name() { self.rules.names.sensitivity(&key) } else { Sensitivity::Harmless };
        self.copy_if(b':').then_some((key, sensitivity))
    }

    /// Replaces a value in the output, if its name calls for that. A null stays, as it hides nothing.
    fn conceal(&mut self, range: Range<usize>, sensitivity: Sensitivity) {
        if sensitivity == Sensitivity::Harmless {
            return;
        }
        let json = &self.output[range.clone()];
        let text = json.strip_prefix('"').and_then(|json| json.strip_suffix('"')).unwrap_or_default();
        // Some encoders write each slash as `\/`.
        if json != "null" && text != REDACTED && sensitivity.covers(&text.replace("\\/", "/")) {
            self.output.replace_range(range, &format!("\"{REDACTED}\""));
            self.has_redacted = true;
        }
    }
}
