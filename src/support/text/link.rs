//! Makes a URL from a payload valid. Some services refuse a whole message for one bad link.
//!
//! The `url` crate would add dozens of crates to the library. A test shows that it parses whatever this gives.

use std::net::{Ipv4Addr, Ipv6Addr};

use percent_encoding::percent_encode_byte;

/// Discord takes no longer link.
const LONGEST: usize = 2048;

/// The text as a valid http or https address, or `None` if it cannot be made one. A valid one stays as it is.
pub(crate) fn web_address(text: &str) -> Option<String> {
    let (scheme, rest) = text.trim().split_once("://")?;
    let (scheme, usual_port) =
        [("http", 80), ("https", 443)].into_iter().find(|(known, _)| scheme.eq_ignore_ascii_case(known))?;
    let rest = rest.trim_start_matches('/');
    let (authority, rest) = rest.split_at(rest.find(['/', '\\', '?', '#']).unwrap_or(rest.len()));
    let without_login = authority.rsplit('@').next()?;
    let (host, port) =
        without_login.rsplit_once(':').filter(|(_, port)| !port.contains(']')).unwrap_or((without_login, ""));
    let mut address = [scheme, "://", &ascii_host(host)?].concat();
    if !port.is_empty() {
        let port = port.parse::<u16>().ok().filter(|_| !port.starts_with('+'))?;
        if port != usual_port {
            address += &format!(":{port}");
        }
    }
    if !rest.starts_with('/') && (!rest.is_empty() || address != text.trim()) {
        address.push('/');
    }
    let rest = rest.strip_prefix('\\').unwrap_or(rest).as_bytes();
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

/// An IP address, or a name in lower case with its other letters in Punycode.
fn ascii_host(host: &str) -> Option<String> {
    if let Some(address) = host.strip_prefix('[') {
        return address.strip_suffix(']')?.parse::<Ipv6Addr>().ok().map(|_| host.to_ascii_lowercase());
    }
    let is_name = (1..=253).contains(&host.len()) && host.chars().all(|c| c.is_alphanumeric() || "-._".contains(c));
    let name = is_name.then(|| host.to_lowercase())?;
    // A browser takes a name that ends with a number for an IPv4 address.
    let last = name.trim_end_matches('.').rsplit('.').next()?;
    if last.starts_with("0x") || last.bytes().all(|byte| byte.is_ascii_digit()) {
        return name.parse::<Ipv4Addr>().ok().map(|_| name);
    }
    let encode = |label: &str| {
        if label.is_ascii() { Some(label.to_owned()) } else { Some(format!("xn--{}", punycode::encode(label).ok()?)) }
    };
    Some(name.split('.').map(encode).collect::<Option<Vec<_>>>()?.join("."))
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

    proptest::proptest! {
        #[test]
        fn an_address_leads_where_a_browser_would_go(text in "(?i:https?)://([a-c1ü.:@/\\\\?#%_ -]|\\[::1\\]|443|10\\.0\\.0\\.1){0,8}") {
            if let Some(address) = web_address(&text) {
                let origin = |text: &str| url::Url::parse(text).map(|url| url.origin());
                assert_eq!(origin(&address).unwrap(), origin(&text).unwrap());
                assert_eq!(web_address(&address), Some(address));
            }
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
