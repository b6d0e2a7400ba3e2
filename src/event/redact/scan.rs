//! Finds where a word, a string or a list ends.

use std::ops::Range;

use super::REDACTED;

/// The range from `start` up to the first byte that `ends` it.
pub(super) fn until(text: &str, start: usize, ends: impl Fn(u8) -> bool) -> Range<usize> {
    start..start + text[start..].bytes().position(ends).unwrap_or(text.len() - start)
}

/// The word at `start`, without the punctuation of the sentence or the object around it.
pub(super) fn word(text: &str, start: usize) -> Range<usize> {
    let word = &text[until(text, start, |byte| byte.is_ascii_whitespace() || b"&;\"'<>".contains(&byte))];
    let word = word.trim_end_matches([',', ')', '}', ':', '.', '\\']);
    let word = if word.contains('[') { word } else { word.trim_end_matches(']') };
    // The list that a redacted value ends is not part of that value.
    let is_redacted = word.strip_prefix(REDACTED).is_some_and(|rest| rest.bytes().all(|byte| byte == b']'));
    start..start + if is_redacted { REDACTED.len() } else { word.len() }
}

/// The quote with which the text opens a string, and where the inside of that string starts.
pub(super) fn opening_quote(text: &str) -> Option<(&'static str, usize)> {
    /// What Python and SQL put before a string, and SQL's functions that are given a password.
    const PREFIXES: &[&str] = &[
        "",
        "b",
        "u",
        "r",
        "n",
        "e",
        "x",
        "_binary ",
        "_binary",
        "_utf8mb4",
        "crypt(",
        "md5(",
        "sha1(",
        "sha2(",
        "password(",
    ];
    PREFIXES.iter().find_map(|prefix| {
        let (_, rest) = text.split_at_checked(prefix.len()).filter(|(start, _)| start.eq_ignore_ascii_case(prefix))?;
        let quote = ["\"", "'", "\\\"", "\\'"].into_iter().find(|quote| rest.starts_with(quote))?;
        Some((quote, prefix.len() + quote.len()))
    })
}

/// The inside of a string from `start` up to its closing quote, or to the end of the text.
pub(super) fn quoted(text: &str, start: usize, quote: &str) -> Range<usize> {
    let mut end = start;
    while let Some(rest) = text.as_bytes().get(end..).filter(|rest| !rest.is_empty()) {
        // SQL doubles a quote within a string.
        let is_doubled = quote == "'" && rest.starts_with(b"''");
        if rest.starts_with(quote.as_bytes()) && !is_doubled {
            return start..end;
        }
        end += if is_doubled || rest.starts_with(b"\\") { 2 } else { 1 };
    }
    start..text.len()
}

/// The list or object that opens at `start`, up to its closing bracket or to the end of the text.
pub(super) fn bracketed(text: &str, start: usize) -> Range<usize> {
    let mut depth = 0_usize;
    let closes = |byte: u8| {
        depth = depth + usize::from(b"[{".contains(&byte)) - usize::from(b"]}".contains(&byte));
        depth == 0
    };
    start..text[start..].bytes().position(closes).map_or(text.len(), |end| start + end + 1)
}
