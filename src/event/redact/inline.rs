//! Credentials inside running text: URLs, query strings, header lines and JSON that was sent as a string.
//!
//! Prose must survive: `Unexpected token: '<'` is an error message, not a credential.

use std::{borrow::Cow, ops::Range};

use super::{REDACTED, names::Names};

/// How far to look around one mark, which keeps the scan linear.
const LONGEST_NAME: usize = 64;
const LONGEST_USERINFO: usize = 1024;

/// The text without the values that it marks as sensitive.
pub(super) fn scrub<'a>(text: &'a str, names: &Names) -> Cow<'a, str> {
    let mut clean = String::new();
    let mut copied = 0;
    for mark in memchr::memchr3_iter(b':', b'=', b'B', text.as_bytes()) {
        if mark < copied {
            continue;
        }
        let rest = &text[mark..];
        let found = if rest.starts_with("://") {
            userinfo(text, mark + 3).map(|range| (range, ""))
        } else if rest.starts_with('B') {
            bearer(text, mark).map(|range| (range, REDACTED))
        } else {
            assigned(text, mark, names).map(|range| (range, REDACTED))
        };
        if let Some((range, replacement)) = found.filter(|(range, _)| !range.is_empty()) {
            clean.push_str(&text[copied..range.start]);
            clean.push_str(replacement);
            copied = range.end;
        }
    }
    if copied == 0 { Cow::Borrowed(text) } else { Cow::Owned(clean + &text[copied..]) }
}

/// The range from `start` up to the first byte that `ends` it.
fn until(text: &str, start: usize, ends: impl Fn(u8) -> bool) -> Range<usize> {
    start..start + text[start..].bytes().position(ends).unwrap_or(text.len() - start)
}

/// The `user:password@` of a URL whose authority begins at `start`.
fn userinfo(text: &str, start: usize) -> Option<Range<usize>> {
    let url = &text.as_bytes()[start..text.len().min(start + LONGEST_USERINFO)];
    let url = url.split(|byte| byte.is_ascii_whitespace() || b"\"<>".contains(byte)).next()?;
    let authority = url.split(|byte| b"/?#".contains(byte)).next()?;
    let at = memchr::memrchr(b'@', authority).or_else(|| {
        // What follows the colon is no port, so it is a password with an unescaped `/`, `?` or `#`.
        let port = &authority[memchr::memchr(b':', authority)? + 1..];
        let is_host = authority.starts_with(b"[") || port.first().is_some_and(u8::is_ascii_digit);
        memchr::memchr(b'@', url).filter(|_| !is_host)
    })?;
    Some(start..start + at + 1)
}

fn bearer(text: &str, mark: usize) -> Option<Range<usize>> {
    let start = text.len() - text[mark..].strip_prefix("Bearer ")?.len();
    let token = until(text, start, |byte| !byte.is_ascii_alphanumeric() && !b"-._~+/=".contains(&byte));
    looks_random(&text[token.clone()]).then_some(token)
}

fn looks_random(word: &str) -> bool {
    word.len() >= 16 || (word.len() >= 6 && word.contains(|c: char| c.is_ascii_digit()))
}

/// The value after the `=`, `=>` or `:` at `mark`, if the name before it is sensitive.
fn assigned(text: &str, mark: usize, names: &Names) -> Option<Range<usize>> {
    let head = text[..mark].strip_suffix(' ').unwrap_or(&text[..mark]);
    let unquoted = head.strip_suffix(['"', '\'']).map(|head| head.strip_suffix('\\').unwrap_or(head));
    let before = unquoted.unwrap_or(head);
    let is_name = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-.[]%".contains(byte);
    let name = &before[before.len() - before.bytes().rev().take(LONGEST_NAME).take_while(is_name).count()..];
    if name.is_empty() || !names.is_sensitive(&percent_encoding::percent_decode_str(name).decode_utf8_lossy()) {
        return None;
    }

    let after = text[mark + 1..].strip_prefix('>').unwrap_or(&text[mark + 1..]);
    let value = after.strip_prefix(' ').unwrap_or(after);
    let start = text.len() - value.len();
    if value.starts_with(['=', ':']) || value.starts_with(REDACTED) {
        return None;
    }
    let is_equals = text[mark..].starts_with('=');
    let is_spaced = value.len() < after.len();
    if let Some(quoted) = quoted(text, start) {
        return (is_equals || unquoted.is_some() || !name.eq_ignore_ascii_case("token")).then_some(quoted);
    }
    if unquoted.is_some() {
        return Some(bracketed(text, start).unwrap_or_else(|| until(text, start, |byte| b",}] \r\n".contains(&byte))));
    }
    let word = || until(text, start, |byte| byte.is_ascii_whitespace() || b"&;\"'<>".contains(&byte));
    if is_equals {
        return (!is_spaced).then(word);
    }
    if !is_spaced {
        return (name.len() == mark && names.is_custom(name)).then(word);
    }
    let first = &text[word()];
    let header = name.to_ascii_lowercase();
    let is_scheme = ["bearer", "basic", "token", "digest"].iter().any(|scheme| first.eq_ignore_ascii_case(scheme));
    if (header.ends_with("authorization") && is_scheme) || (header.ends_with("cookie") && first.contains('=')) {
        return Some(until(text, start, |byte| b"\r\n".contains(&byte)));
    }
    let is_class = header.ends_with("error") || header.ends_with("exception");
    (!is_class && looks_random(first)).then(word)
}

/// The inside of the string that opens at `start`, up to its end or the text's.
fn quoted(text: &str, start: usize) -> Option<Range<usize>> {
    let quote = ["\"", "'", "\\\""].into_iter().find(|quote| text[start..].starts_with(quote))?;
    let inside = start + quote.len();
    let mut end = inside;
    while let Some(rest) = text.as_bytes().get(end..).filter(|rest| !rest.is_empty()) {
        if rest.starts_with(quote.as_bytes()) {
            return Some(inside..end);
        }
        end += if rest.starts_with(b"\\") { 2 } else { 1 };
    }
    Some(inside..text.len())
}

/// The list or object that opens at `start`, up to its end or the text's.
fn bracketed(text: &str, start: usize) -> Option<Range<usize>> {
    text[start..].starts_with(['[', '{']).then(|| {
        let mut depth = 0_usize;
        let closes = |byte: u8| {
            depth = depth + usize::from(b"[{".contains(&byte)) - usize::from(b"]}".contains(&byte));
            depth == 0
        };
        start..text[start..].bytes().position(closes).map_or(text.len(), |end| start + end + 1)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_go() {
        for (text, clean) in [
            ("dial postgres://app:p@ss@db:5432/x failed", "dial postgres://db:5432/x failed"),
            ("redis://app:pa/ss@cache/0", "redis://cache/0"),
            ("https://h/p?a=1&access_token=abc&b=2", "https://h/p?a=1&access_token=[redacted]&b=2"),
            ("user%5Bpassword%5D=abc&n=1", "user%5Bpassword%5D=[redacted]&n=1"),
            (r#"{"password": "a\"b", "n": 1}"#, r#"{"password": "[redacted]", "n": 1}"#),
            (r#"{\"apiKey\":\"é\"}"#, r#"{\"apiKey\":\"[redacted]\"}"#),
            (r#"{"cookies":{"a":["b"]},"n":1}"#, r#"{"cookies":[redacted],"n":1}"#),
            ("{'secret': 12345, :token=>\"abc\"}", "{'secret': [redacted], :token=>\"[redacted]\"}"),
            ("Authorization: Basic YTpi\nAccept: */*", "Authorization: [redacted]\nAccept: */*"),
            ("Cookie: a=1; b=2", "Cookie: [redacted]"),
            ("X-Api-Key: 4f9d2c71", "X-Api-Key: [redacted]"),
            ("sent Bearer eyJhbGciOi.J9 twice", "sent Bearer [redacted] twice"),
        ] {
            assert_eq!(scrub(text, &Names::default()), clean);
            assert_eq!(scrub(clean, &Names::default()), clean);
        }
    }

    #[test]
    fn prose_stays() {
        for text in [
            "SyntaxError: Unexpected token: '<'",
            "invalid_token: The access token expired",
            "Auth::TokenError: 20260314 is past",
            "auth_token.rb:123456:in `check'",
            "if token == expected",
            "Bearer token is missing",
            "https://example.com:8443/@scope/pkg?max_tokens=5&to=a@example.com",
        ] {
            assert_eq!(scrub(text, &Names::default()), text);
        }
    }
}
