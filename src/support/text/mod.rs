//! Helpers for shortening untrusted text, making it safe to print, and wording error messages.

mod link;

use std::borrow::Cow;

pub(crate) use self::link::web_address;

/// At most `limit` characters, ending in an ellipsis where something was cut.
pub(crate) fn cut(text: &str, limit: usize) -> Cow<'_, str> {
    if text.len() <= limit || text.chars().nth(limit).is_none() {
        return Cow::Borrowed(text);
    }
    text.chars().take(limit.saturating_sub(1)).chain((limit > 0).then_some('…')).collect()
}

/// Characters that move the cursor, end a line or reverse the reading direction.
pub(crate) fn is_disruptive(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// One trimmed line, safe for a terminal: each run of disruptive characters becomes a space.
pub(crate) fn one_line(text: &str) -> Cow<'_, str> {
    if !text.contains(is_disruptive) {
        return Cow::Borrowed(text.trim());
    }
    let text = without_colours(text);
    let parts: Vec<&str> = text.split(is_disruptive).map(str::trim).filter(|part| !part.is_empty()).collect();
    Cow::Owned(parts.join(" "))
}

/// The text without the terminal colour codes that error messages often carry.
pub(crate) fn without_colours(text: &str) -> String {
    let mut pieces = text.split("\x1b[");
    let start = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(start, |plain, piece| {
        // Tools such as grep follow each colour with `K`, which clears the rest of the line.
        let end = piece.trim_start_matches(|c: char| c.is_ascii_digit() || c == ';' || c == ':');
        plain + end.strip_prefix(['m', 'K']).unwrap_or(piece)
    })
}

/// Makes JSON safe to print in a terminal, by escaping the disruptive characters that JSON itself leaves unescaped.
pub(crate) fn printable_json(json: &str) -> Cow<'_, str> {
    let needs_escape = |c: char| c > '~' && is_disruptive(c);
    if (json.is_ascii() && !json.contains('\x7f')) || !json.contains(needs_escape) {
        return Cow::Borrowed(json);
    }
    let mut escaped = String::with_capacity(json.len() + 16);
    for c in json.chars() {
        if needs_escape(c) {
            escaped.push_str(&format!("\\u{:04x}", u32::from(c)));
        } else {
            escaped.push(c);
        }
    }
    Cow::Owned(escaped)
}

/// The candidate that `word` is most likely a misspelling of.
pub(crate) fn closest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = cut(word, 100).to_lowercase();
    candidates
        .into_iter()
        .map(|candidate| (strsim::jaro_winkler(&word, &candidate.to_lowercase()), candidate))
        .filter(|(likeness, _)| *likeness > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}

/// The hint that ends an error about an unknown name. It gives the closest candidate, or else lists them all.
pub(crate) fn suggest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    let candidates: Vec<&str> = candidates.into_iter().collect();
    match closest(word, candidates.iter().copied()) {
        Some(likely) => format!("did you mean `{likely}`?"),
        None if candidates.is_empty() => "there are none".to_owned(),
        None => format!("use one of: {}", candidates.join(", ")),
    }
}

/// A count with its noun: `1 event`, `2 events`.
pub(crate) fn counted(count: impl std::fmt::Display, noun: &str) -> String {
    let count = count.to_string();
    format!("{count} {noun}{}", if count == "1" { "" } else { "s" })
}

/// An error followed by its causes.
pub(crate) fn with_causes(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    let mut cause = error.source();
    while let Some(next) = cause {
        let more = next.to_string();
        if !text.contains(&more) {
            text = format!("{text}: {more}");
        }
        cause = next.source();
    }
    text
}

/// Why a file cannot be written. The systemd unit makes most folders read-only, which is easy to overlook.
pub(crate) fn write_failure(error: &std::io::Error) -> String {
    match error.kind() {
        std::io::ErrorKind::ReadOnlyFilesystem => format!("{error} (under systemd, add its folder to ReadWritePaths)"),
        _ => error.to_string(),
    }
}

/// Takes `amount` out of `room` if it fits there, and says whether it did.
pub(crate) fn take_room(room: &mut usize, amount: usize) -> bool {
    let Some(left) = room.checked_sub(amount) else { return false };
    *room = left;
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cuts_on_characters() {
        assert_eq!(cut("在庫切れ", 4), "在庫切れ");
        assert_eq!(cut("在庫切れです", 4), "在庫切…");
        assert_eq!(cut("abc", 0), "");
    }

    #[test]
    fn terminal_controls_do_not_survive() {
        assert_eq!(one_line(" a \r\n\tb\x1b[1;31m!\x1b[0m\x07\u{202e}c "), "a b! c");
        assert_eq!(printable_json("\"é\u{9b}2J\""), r#""é\u009b2J""#);
    }
}
