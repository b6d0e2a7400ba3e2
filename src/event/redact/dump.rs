//! Finds the value of a sensitive field in what PHP's `var_dump`, `print_r` and `serialize` write.

use std::ops::Range;

use super::{
    REDACTED, Redactor,
    assignment::{LONGEST_NAME, LOOKAHEAD, name_at_end},
    names::Sensitivity,
    scan::{bracketed, opening_quote, quoted, until, word},
    words::is_placeholder,
};

/// The value of the field whose `=>` or `:` is at `mark`.
pub(super) fn field(text: &str, mark: usize, rules: &Redactor) -> Option<Range<usize>> {
    let (sensitivity, value) =
        if text[mark..].starts_with("=>") { dumped(text, mark, rules) } else { serialized(text, mark, rules) }?;
    // Only the start is judged, since a value that stays is read again.
    let preview = text.get(value.start..text.floor_char_boundary(value.end.min(value.start + LOOKAHEAD)))?;
    sensitivity.covers(preview).then_some(value)
}

/// As in `["password"]=> string(3) "abc"`, `[password] => abc`, and Xdebug's `'password' => string 'abc'`.
fn dumped(text: &str, mark: usize, rules: &Redactor) -> Option<(Sensitivity, Range<usize>)> {
    let (head, rest) = (text[..mark].trim_end_matches(' '), &text[mark + 2..]);
    let rest = rest.strip_prefix("\\n").unwrap_or(rest).trim_ascii_start();
    // A reference is marked.
    let rest = rest.strip_prefix('&').filter(|rest| rest.starts_with("string(")).unwrap_or(rest);
    let name = match head.strip_suffix(']') {
        Some(head) => {
            let near = &head[head.ceil_char_boundary(head.len().saturating_sub(2 * LONGEST_NAME))..];
            // A property's name is followed by its class and its visibility.
            near.rsplit_once('[')?.1.split(':').next()?
        }
        None => head.strip_suffix('\'').filter(|_| rest.starts_with("string"))?,
    };
    let (_, sensitivity) = name_at_end(name.trim_end_matches(['"', '\\']), rules)?;

    let start = text.len() - rest.len();
    let ahead = &rest[..rest.floor_char_boundary(LOOKAHEAD)];
    let (kind, after) = ahead.split_at(ahead.find(['(', ' ']).unwrap_or(ahead.len()));
    let find = |signs: &[char]| Some(start + kind.len() + after.find(signs)?);
    let first = &ahead[word(ahead, 0)];
    let value = match kind {
        "string" => {
            let length = after.strip_prefix('(').and_then(|after| after.split_once(')')?.0.parse().ok());
            string(text, find(&['"', '\'', '\\'])?, length)?
        }
        "int" | "float" => find(&['('])? + 1..find(&[')'])?,
        "array" | "object" if sensitivity == Sensitivity::Always => bracketed(text, find(&['{'])?),
        "array" | "object" | "bool" => return None,
        _ if opening_quote(ahead).is_some() || is_placeholder(first) || first == "Array" => return None,
        // An empty value is followed by the next field or by the end of the array.
        _ if ahead.starts_with(['[', ')']) => return None,
        // `print_r` puts each field on a line of its own, unless a log has joined them.
        _ if ahead.split_once('\n').is_some_and(|(line, _)| !line.contains("=>")) => {
            until(text, start, |byte| b"\r\n".contains(&byte))
        }
        _ if sensitivity.covers(first) => word(text, start),
        _ => return None,
    };
    Some((sensitivity, value))
}

/// As in `s:8:"password";s:3:"abc"`.
fn serialized(text: &str, mark: usize, rules: &Redactor) -> Option<(Sensitivity, Range<usize>)> {
    let (_, sensitivity) = name_at_end(text[..mark].strip_suffix("\";s")?.trim_end_matches('\\'), rules)?;
    let digits = until(text, mark + 1, |byte| !byte.is_ascii_digit());
    text[digits.end..].strip_prefix(':')?;
    Some((sensitivity, string(text, digits.end + 1, text[digits].parse().ok())?))
}

/// The inside of the string that opens at `start`. PHP escapes no quotes here, but gives the length.
fn string(text: &str, start: usize, length: Option<usize>) -> Option<Range<usize>> {
    let (quote, inside) = opening_quote(&text[start..])?;
    let start = start + inside;
    let is_closed = |end: &usize| text.get(*end..).is_some_and(|rest| rest.starts_with(quote));
    // The length of a string that has been redacted is no longer true.
    let length = length.filter(|_| !text[start..].starts_with(REDACTED));
    let end = length.and_then(|length| start.checked_add(length)).filter(is_closed);
    Some(end.map_or_else(|| quoted(text, start, quote), |end| start..end))
}
