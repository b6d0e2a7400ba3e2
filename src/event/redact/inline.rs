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
    for (mark, byte) in text.bytes().enumerate() {
        let (found, replacement) = match byte {
            b':' | b'=' | b'>' | b'%' | b'B' if mark < copied => continue,
            b':' if text[mark..].starts_with("://") => (userinfo(text, mark + 3), ""),
            b':' | b'=' => (assigned(text, mark, names), REDACTED),
            b'>' => (element(text, mark, names), REDACTED),
            b'%' => (encoded(text, mark, names), REDACTED),
            b'B' => (bearer(text, mark), REDACTED),
            _ => continue,
        };
        if let Some(range) = found.filter(|range| !range.is_empty() && !text[range.start..].starts_with(REDACTED)) {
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

fn word(text: &str, start: usize) -> Range<usize> {
    until(text, start, |byte| byte.is_ascii_whitespace() || b"&;\"'<>".contains(&byte))
}

/// The name that the text ends with, if it is a sensitive one.
fn sensitive_end<'a>(text: &'a str, names: &Names) -> Option<&'a str> {
    let is_name = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-.[]%".contains(byte);
    let name = &text[text.len() - text.bytes().rev().take(LONGEST_NAME).take_while(is_name).count()..];
    (name.len() > 1 && names.is_sensitive(&percent_encoding::percent_decode_str(name).decode_utf8_lossy()))
        .then_some(name)
}

/// Whether the text starts with a word that is no word of any language, class or address.
fn looks_random(text: &str) -> bool {
    let word = text[..text.floor_char_boundary(LONGEST_NAME)].split_whitespace().next().unwrap_or_default();
    word.len() >= 6 && word.contains(|c: char| c.is_ascii_digit()) && !word.contains("::") && !word.contains("://")
}

/// The `user:password@` of a URL whose authority begins at `start`.
fn userinfo(text: &str, start: usize) -> Option<Range<usize>> {
    let url = &text.as_bytes()[start..text.len().min(start + LONGEST_USERINFO)];
    memchr::memchr(b'@', url)?;
    let url = url.split(|byte| byte.is_ascii_whitespace() || b"\"<>".contains(byte)).next()?;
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

fn bearer(text: &str, mark: usize) -> Option<Range<usize>> {
    let start = text.len() - text[mark..].strip_prefix("Bearer ")?.len();
    let token = until(text, start, |byte| !byte.is_ascii_alphanumeric() && !b"-._~+/=".contains(&byte));
    (token.len() >= 16 || looks_random(&text[token.clone()])).then_some(token)
}

/// The text of an XML element with a sensitive name, whose opening tag ends at `mark`.
fn element(text: &str, mark: usize, names: &Names) -> Option<Range<usize>> {
    let name = sensitive_end(&text[..mark], names).filter(|name| text[..mark - name.len()].ends_with('<'))?;
    let content = until(text, mark + 1, |byte| byte == b'<');
    text[content.end..].strip_prefix("</")?.starts_with(name).then_some(content)
}

/// The value after a `%3D`, as in a query string within a query string.
fn encoded(text: &str, mark: usize, names: &Names) -> Option<Range<usize>> {
    text.get(mark..mark + 3).filter(|escape| escape.eq_ignore_ascii_case("%3D"))?;
    sensitive_end(&text[..mark], names).map(|_| word(text, mark + 3))
}

/// The value after the `=`, `=>` or `:` at `mark`, if the name before it is sensitive.
fn assigned(text: &str, mark: usize, names: &Names) -> Option<Range<usize>> {
    let head = text[..mark].trim_end_matches(' ');
    let unquoted = head.strip_suffix(['"', '\'']).map(|head| head.strip_suffix('\\').unwrap_or(head));
    let before = unquoted.unwrap_or(head);
    let name = sensitive_end(before, names)?;
    let lower = name.to_ascii_lowercase();
    let is_class =
        before[..before.len() - name.len()].ends_with("::") || lower.ends_with("error") || lower.ends_with("exception");
    let is_equals = text[mark..].starts_with('=');
    // Before a colon, only quotes tell a name from the end of a sentence.
    let is_surely_name = is_equals || unquoted.is_some();

    let after = text[mark + 1..].strip_prefix('>').unwrap_or(&text[mark + 1..]);
    let value = after.trim_start_matches([' ', '\t']);
    let (start, is_spaced) = (text.len() - value.len(), value.len() < after.len());
    if value.starts_with(['=', ':']) || value.starts_with(REDACTED) || (is_class && !is_surely_name) {
        return None;
    }
    // Python writes bytes as b'…'.
    if let Some(quoted) =
        quoted(text, start).or_else(|| quoted(text, start + value.starts_with(['b', 'u', 'r']).then_some(1)?))
    {
        return (is_surely_name || lower != "token").then_some(quoted);
    }
    if unquoted.is_some() {
        return Some(bracketed(text, start).unwrap_or_else(|| until(text, start, |byte| b",}] \r\n".contains(&byte))));
    }
    let (first, rest) = value[..value.floor_char_boundary(2 * LONGEST_NAME)]
        .split_once(' ')
        .unwrap_or((&value[..value.floor_char_boundary(LONGEST_NAME)], ""));
    let is_scheme = ["bearer", "basic", "token", "digest"].iter().any(|scheme| first.eq_ignore_ascii_case(scheme));
    let has_scheme = lower.ends_with("authorization") && !first.contains('&') && (is_scheme || looks_random(rest));
    if has_scheme || (lower.ends_with("cookie") && first.split('&').next().is_some_and(|pair| pair.contains('='))) {
        return Some(until(text, start, |byte| b"\r\n".contains(&byte)));
    }
    let is_value = match (is_equals, is_spaced) {
        (true, _) => !is_spaced,
        // `auth_token.rb:123456` is a place in a file, and `email:…` is how Sentry tags a user.
        (false, false) => (!name.contains('.') && looks_random(value)) || (name.len() == mark && names.is_custom(name)),
        (false, true) => lower.starts_with("x-") || looks_random(value),
    };
    is_value.then(|| word(text, start))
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
            ("{Authorization=Bearer abc}", "{Authorization=[redacted]"),
            ("Authorization:ApiKey 4f9d2c71", "Authorization:[redacted]"),
            ("Cookie=a=1; sid=2", "Cookie=[redacted]"),
            ("postgres://app:9aB/x@db/x", "postgres://db/x"),
            ("login(password=b'abc', pwd  =  'abc')", "login(password=b'[redacted]', pwd  =  '[redacted]')"),
            ("map[password:4f9d2c71 n:1]", "map[password:[redacted] n:1]"),
            ("<a><password>abc</password></a>", "<a><password>[redacted]</password></a>"),
            ("?next=%2Fcb%3Ftoken%3Dabc&n=1", "?next=%2Fcb%3Ftoken%3D[redacted]&n=1"),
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
            "ActionController::InvalidAuthenticityToken: ActionController::InvalidAuthenticityToken",
            "Failed to refresh token: java.net.SocketTimeoutException",
            "failed to get token: https://login.example.com/oauth2",
            "authorization: denied for this user",
            "Vec<Token> is not <Secret>",
            "webpack://@acme/web/a.js file://C:/app/@babel/x.js",
            "if token == expected",
            "Bearer token is missing",
            "https://example.com:8443/@scope/pkg?max_tokens=5&to=a@example.com",
        ] {
            assert_eq!(scrub(text, &Names::default()), text);
        }
    }
}
