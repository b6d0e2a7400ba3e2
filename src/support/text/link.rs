//! Makes a URL from a payload valid. Some services refuse a whole message for one bad link.

use percent_encoding::percent_encode_byte;
use url::{Host, Position, Url};

/// Discord takes no longer link.
const LONGEST: usize = 2048;

/// The text as a valid http or https address, or `None` if it cannot be made one. A valid one stays as it is.
pub(crate) fn web_address(text: &str) -> Option<String> {
    let text = text.trim();
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"))?;
    let is_name = |name: &str| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    if matches!(url.host()?, Host::Domain(name) if !is_name(name)) {
        return None;
    }
    let mut address = [url.scheme(), "://", &url[Position::BeforeHost..Position::AfterPort]].concat();
    let as_written = text.strip_prefix(&address).filter(|rest| rest.is_empty() || rest.starts_with('/'));
    let rest = as_written.unwrap_or(&url[Position::BeforePath..]).as_bytes();
    let fragment = memchr::memchr(b'#', rest);
    for (at, &byte) in rest.iter().enumerate() {
        let is_valid = match byte {
            b'%' => rest.get(at + 1..at + 3).is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit)),
            b'#' => Some(at) == fragment,
            // RFC 3986 keeps brackets for hosts. But parsers take them, and `[redacted]` should stay readable.
            _ => byte.is_ascii_alphanumeric() || b"/-._~!$&'()*+,;=:@?[]".contains(&byte),
        };
        if is_valid { address.push(byte.into()) } else { address.push_str(percent_encode_byte(byte)) }
    }
    (address.len() <= LONGEST).then_some(address)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn valid_addresses_stay_as_they_are() {
        for text in ["https://example.com", "http://my_sentry:9000/a%20b/?q='x'&t[]=1#/c?d", "http://[::1]:8080/(a)"] {
            assert_eq!(web_address(text).as_deref(), Some(text));
        }
    }

    #[test]
    fn odd_addresses_are_repaired_once() {
        for (text, valid) in [
            (" HTTPS://Example.com/a b|c\n", "https://example.com/a%20b%7Cc"),
            ("https://example.com/92%-full?a=%zz&b=%4#5%", "https://example.com/92%25-full?a=%25zz&b=%254#5%25"),
            ("https://example.com#a#b", "https://example.com/#a%23b"),
            ("https://example.com/{a}^`\"\\é", "https://example.com/%7Ba%7D%5E%60%22%5C%C3%A9"),
            ("https://kim@bücher.example:443/", "https://xn--bcher-kva.example/"),
        ] {
            assert_eq!(web_address(text).as_deref(), Some(valid));
            assert_eq!(web_address(valid).as_deref(), Some(valid));
        }
    }

    #[test]
    fn the_rest_are_no_addresses() {
        let long = format!("https://example.com/{}", "%".repeat(700));
        for text in ["javascript:alert(1)", "/a", "https://", "http://a:port/", "http://a%/", "http://{host}/", &long] {
            assert_eq!(web_address(text), None, "{text}");
        }
    }
}
