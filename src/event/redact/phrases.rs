//! The table of sentences in which databases and clients repeat a value, with its name elsewhere in the sentence or
//! nowhere.

use std::ops::Range;

use super::{
    Redactor,
    names::Sensitivity,
    pattern::Pattern,
    scan::{opening_quote, word},
    words::{is_placeholder, looks_generated, looks_random},
};

/// What the signs in the patterns stand for. The groups `name` and `value` include any quotes.
const PARTS: &[(char, &str)] = &[
    // A value with or without quotes.
    ('¤', r#"(?<value>¶|(?:(?:Bearer|Basic|Token) )?[^\s"'`,;(]+)"#),
    // A string.
    ('¶', r#"(?:[bN]?'(?s:[^'\\]|\\.|'')*'|"(?s:[^"\\]|\\.)*"|\\"[^"]*\\"|\\'[^']*\\'|`[^`]*`)"#),
    // A name.
    ('§', r#"(?<name>[\w.$`"'\\-]+)"#),
];

/// How a phrase's name decides on its value.
#[derive(Clone, Copy, PartialEq)]
enum Wording {
    /// A database's own words, with the name of a column, an index or a constraint.
    Constraint,
    /// A sentence that calls something a value.
    Value,
    /// A sentence that may be about something else, so the value must look like one.
    Loose,
    /// No more than two texts side by side, so the value must look generated.
    Pair,
}

const fn phrase(wording: Wording, pattern: &'static str) -> (Wording, Pattern) {
    (wording, Pattern::new(pattern, PARTS))
}

/// When you change a row, raise `RULES_VERSION`. A title can be cut off within its value, before the name.
static PHRASES: [(Wording, Pattern); 23] = [
    // MySQL
    phrase(Wording::Constraint, r#"Duplicate entry \\?['"](?<value>.*?)(?:\\?['"] for key §|(?m:$))"#),
    // SQL Server
    phrase(
        Wording::Constraint,
        r#"(?:(?:constraint|index(?: name)?) §\s+(?:Cannot insert duplicate key in object \S+\s+)?)?The duplicate key value is \((?<value>.*?)(?:\)(?:[.\s"']|$)|(?m:$))"#,
    ),
    phrase(Wording::Constraint, r"column § Truncated value: (?<value>¶)"),
    // Entity Framework's parameters, and H2
    phrase(Wording::Constraint, r"@p\d+=(?<value>¶)"),
    phrase(Wording::Constraint, r#"for column \\?"(?<name>\w+) [^"]*": \\?"(?<value>'[^']*')"#),
    // PostgreSQL
    phrase(Wording::Constraint, r"Failing row contains \((?<value>(?s:.)*?)(?:\)\.|$)"),
    phrase(Wording::Constraint, r"(?:parameters?:?|,) \$\d+ = (?<value>¶)"),
    // MongoDB, before version 4.2 and since, and Mongoose
    phrase(Wording::Constraint, r"index: § +(?:collation: \{[^{}]*\} )?dup key: \{ : (?<value>[^}]*[^} ])"),
    phrase(Wording::Constraint, r"dup key: \{ §: (?<value>¶)"),
    phrase(Wording::Value, r"Path § \((?<value>`[^`]*`)"),
    // The name before the value, and after it
    phrase(
        Wording::Value,
        r"§ (?:header |field |parameter )?(?:(?:has|had|with|contains) (?:\w+ ){0,3})?value(?: of| is| was)?:? ¤",
    ),
    phrase(
        Wording::Value,
        r"[Vv]alue:? ¤ (?:\(type \w+\) |is (?:\w+ ){1,2})?(?:for|of|in|at) (?:the )?(?:HTTP |request )?(?:(?:header|key|column|field|path|parameter|property|option|flag) )?§",
    ),
    phrase(
        Wording::Loose,
        r"(?:[Hh]eader|[Vv]alue (?:for|of)(?: the)?(?: header)?) § (?:(?:is|was) )?(?:set to |equals )?¤",
    ),
    phrase(Wording::Loose, r"§ header:? (?:(?:is|was) )?(?:set to |equals )?¤"),
    phrase(Wording::Value, r"(?<value>¶) is (?:not a valid|an invalid) value for (?:the )?(?:header )?§"),
    phrase(Wording::Loose, r#"(?<name>[\w.]*[-_`"'][\w`"'-]*) (?:is|was|contains) (?<value>¶)"#),
    phrase(Wording::Loose, r"[Hh]eader § to (?:be|equal) \S+ but (?:was|got) ¤"),
    phrase(Wording::Value, r"Header part \((?<value>¶)\) from \(b?§,"),
    phrase(Wording::Value, r"(?<value>¶) not a valid key=value pair \(missing equal-sign\) in §"),
    // A pair, as Rails lists its parameters and Python its headers, and a comparison that has its column last
    phrase(Wording::Pair, r#"[\[(]b?(?<name>\\?["'][\w.-]+\\?["']), (?<value>¶)[\])]"#),
    phrase(Wording::Pair, r#"(?<value>'[^'\s]+') = (?<name>[`"][\w.`"]+)"#),
    // HTTP clients that do not name the header
    phrase(Wording::Value, r"(?:header (?:field )?value|format of value):? ¤"),
    phrase(Wording::Value, r"(?<value>¶) is (?:an invalid|not a legal HTTP|not (?:a )?valid) header value"),
];

pub(super) fn find(text: &str, rules: &Redactor, secrets: &mut impl FnMut(Range<usize>)) {
    // Most texts are names or paths.
    if !text.contains(' ') {
        return;
    }
    for (wording, pattern) in &PHRASES {
        for groups in pattern.captures(text) {
            let Some(value) = groups.name("value").map(|value| value.range()) else { continue };
            let name = groups.name("name").and_then(|name| text.get(name.range()));
            let sensitivity = match name {
                Some(name) if *wording == Wording::Constraint => rules.names.constraint(name),
                Some(name) => rules.sensitivity(name),
                None => Sensitivity::IfGenerated,
            };
            let inside = inside_quotes(text, value.clone());
            // `token` is also a word of prose, unlike `'token'` and `X-Token`.
            let is_plain_word =
                name.is_some_and(|name| name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'.'));
            let is_certain =
                *wording == Wording::Constraint || (*wording == Wording::Value && inside.is_some() && !is_plain_word);
            let value = inside.unwrap_or_else(|| if is_certain { value } else { without_punctuation(text, value) });
            let mut words = words(text, value.clone());
            let is_value = if *wording == Wording::Pair { looks_generated } else { looks_random };
            if sensitivity != Sensitivity::Always {
                for word in words.filter(|word| sensitivity.covers(&text[word.clone()])) {
                    secrets(word);
                }
            } else if !is_placeholder(&text[value.clone()]) && (is_certain || words.any(|word| is_value(&text[word]))) {
                secrets(value);
            }
        }
    }
}

fn inside_quotes(text: &str, value: Range<usize>) -> Option<Range<usize>> {
    let whole = &text[value.clone()];
    let (quote, start) = opening_quote(whole).or(whole.starts_with('`').then_some(("`", 1)))?;
    Some(value.start + start..value.start + start + whole[start..].strip_suffix(quote)?.len())
}

/// A value without quotes may have a scheme as its first word, and the end of the sentence after its last.
fn without_punctuation(text: &str, value: Range<usize>) -> Range<usize> {
    let last = text[value.clone()].rfind(' ').map_or(value.start, |space| value.start + space + 1);
    value.start..word(&text[..value.end], last).end
}

/// The words of a value, which may be a list or end in an escaped line break.
fn words(text: &str, value: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let is_separator = |c: char| c.is_ascii_whitespace() || ",;\"'`()[]{}\\".contains(c);
    text[value.clone()].split(is_separator).scan(value.start, |start, word| {
        let range = *start..*start + word.len();
        *start = range.end + 1;
        Some(range)
    })
}
