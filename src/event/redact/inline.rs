//! Finds the values that a name marks as sensitive inside running text: in URLs, query strings, connection strings,
//! header lines, printed objects, and JSON or XML that was sent as a string.
//!
//! The scan stays linear in the text. A decision looks only a bounded distance around its `:` or `=`, and a value
//! that is read to its end is then skipped.

use std::ops::Range;

use super::{
    REDACTED, Redactor, Removal,
    assignment::{Assignment, name_at_end},
    dump,
    names::Sensitivity,
    scan::{until, word},
};

const LONGEST_USERINFO: usize = 1024;

/// Adds the sensitive values in the text, and the user and password of each URL, to `secrets`.
pub(super) fn find(text: &str, rules: &Redactor, secrets: &mut Vec<Removal>) {
    let mut resume_at = 0;
    for (mark, byte) in text.bytes().enumerate() {
        let (found, replacement) = match byte {
            b':' | b'=' | b'>' | b'%' if mark < resume_at => continue,
            b':' if text[mark..].starts_with("://") => (userinfo(text, mark + 3), ""),
            b':' | b'=' => {
                (dump::field(text, mark, rules).or_else(|| Assignment::at(text, mark, rules)?.value()), REDACTED)
            }
            b'>' => (element(text, mark, rules), REDACTED),
            b'%' => (encoded(text, mark, rules), REDACTED),
            _ => continue,
        };
        if let Some(range) = found.filter(|range| !range.is_empty()) {
            resume_at = range.end;
            secrets.push(Removal { range, replacement });
        }
    }
}

/// The `user:password@` of a URL whose authority begins at `start`.
fn userinfo(text: &str, start: usize) -> Option<Range<usize>> {
    let ahead = &text.as_bytes()[start..text.len().min(start + LONGEST_USERINFO)];
    let ends_url = |at: &usize| {
        ahead[*at].is_ascii_whitespace() || b"\"<>".contains(&ahead[*at]) || ahead[*at..].starts_with(b"://")
    };
    let url = &ahead[..(0..ahead.len()).find(ends_url).unwrap_or(ahead.len())];
    let authority = url.split(|byte| b"/?#".contains(byte)).next()?;
    let at = memchr::memrchr(b'@', authority).or_else(|| {
        // If what follows the colon is no port, it is a password with an unescaped `/`, `?` or `#`.
        let port = &authority[memchr::memchr(b':', authority)? + 1..];
        let is_host = authority.starts_with(b"[") || port.iter().all(u8::is_ascii_digit) || port == b"undefined";
        memchr::memchr(b'@', url).filter(|_| !is_host)
    })?;
    // `webpack://@scope/app` has no user.
    (at > 0).then_some(start..start + at + 1)
}

/// The text of an XML element with a sensitive name, whose opening tag ends at `mark`.
fn element(text: &str, mark: usize, rules: &Redactor) -> Option<Range<usize>> {
    let (name, sensitivity) = name_at_end(&text[..mark], rules)?;
    text[..mark - name.len()].strip_suffix('<')?;
    let content = until(text, mark + 1, |byte| byte == b'<');
    let is_closed = text[content.end..].strip_prefix("</")?.starts_with(name);
    (is_closed && sensitivity.covers(&text[content.clone()])).then_some(content)
}

/// The value after a `%3D`, as in a query string within a query string.
fn encoded(text: &str, mark: usize, rules: &Redactor) -> Option<Range<usize>> {
    text.get(mark..mark + 3).filter(|escape| escape.eq_ignore_ascii_case("%3D"))?;
    let (_, sensitivity) = name_at_end(&text[..mark], rules)?;
    (sensitivity == Sensitivity::Always).then(|| word(text, mark + 3))
}
