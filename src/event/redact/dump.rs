//! Finds the value of a sensitive field in what PHP's `var_dump` and `print_r` write.

use std::ops::Range;

use super::{
    REDACTED, Redactor,
    assignment::{LONGEST_NAME, LOOKAHEAD, name_at_end},
    scan::{bracketed, opening_quote, quoted, until, word},
    words::is_placeholder,
};

/// The value after the `=>` at `mark`, as in `["password"]=> string(3) "abc"` and `[password] => abc`.
pub(super) fn field(text: &str, mark: usize, rules: &Redactor) -> Option<Range<usize>> {
    let rest = text[mark..].strip_prefix("=>")?;
    let head = text[..mark].trim_end_matches(' ');
    let label = match head.strip_suffix(']') {
        Some(head) => head[head.ceil_char_boundary(head.len().saturating_sub(2 * LONGEST_NAME))..].rsplit_once('[')?.1,
        // Xdebug writes `'password' => string 'abc'`.
        None => head.strip_suffix('\'').filter(|_| rest.starts_with(" string '"))?,
    };
    // A property's name is followed by its class and its visibility.
    let name = if head.ends_with(']') { label.split(':').next()? } else { label };
    let (_, sensitivity) = name_at_end(name.trim_end_matches(['"', '\\']), rules)?;

    let rest = rest.strip_prefix("\\n").unwrap_or(rest).trim_ascii_start();
    let start = text.len() - rest.len();
    let ahead = &rest[..rest.floor_char_boundary(LOOKAHEAD)];
    let (kind, after) = ahead.split_at(ahead.find(['(', ' ']).unwrap_or(ahead.len()));
    let after_kind = |sign: &str| Some(start + kind.len() + after.find(sign)?);
    let value = match kind {
        "string" => string(text, after_kind(" ")? + 1, after)?,
        "int" | "float" => after_kind("(")? + 1..after_kind(")")?,
        "array" | "object" if sensitivity.covers("") => bracketed(text, after_kind("{")?),
        "array" | "object" | "bool" => return None,
        _ if opening_quote(ahead).is_some() || is_placeholder(&ahead[word(ahead, 0)]) || ahead.starts_with("Array") => {
            return None;
        }
        // An empty value is followed by the next field or by the end of the array.
        _ if ahead.starts_with(['[', ')']) => return None,
        // `print_r` puts each field on a line of its own, unless a log has joined them.
        _ if ahead.split_once('\n').is_some_and(|(line, _)| !line.contains("=>")) => {
            until(text, start, |byte| b"\r\n".contains(&byte))
        }
        _ if sensitivity.covers(&ahead[word(ahead, 0)]) => word(text, start),
        _ => return None,
    };
    // Only the start is judged, since a value that stays is read again.
    let preview = text.get(value.start..text.floor_char_boundary(value.end.min(value.start + LOOKAHEAD)))?;
    sensitivity.covers(preview).then_some(value)
}

/// The inside of the string that opens at `start`. `var_dump` escapes no quotes, but `sized` begins with the length.
fn string(text: &str, start: usize, sized: &str) -> Option<Range<usize>> {
    let (quote, inside) = opening_quote(&text[start..])?;
    let start = start + inside;
    let end = || start.checked_add(sized.strip_prefix('(')?.split_once(')')?.0.parse().ok()?);
    let is_closed = |end: &usize| text.get(*end..).is_some_and(|rest| rest.starts_with(quote));
    // The length of a string that has been redacted is no longer true.
    let end = end().filter(is_closed).filter(|_| !text[start..].starts_with(REDACTED));
    Some(end.map_or_else(|| quoted(text, start, quote), |end| start..end))
}
