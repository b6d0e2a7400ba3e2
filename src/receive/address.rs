//! Finds the client's address behind any number of trusted proxies.

use std::net::{IpAddr, SocketAddr};

use axum::http::HeaderMap;
use ipnet::IpNet;

/// The nearest address that is not a trusted proxy. Each proxy appends its own peer to `X-Forwarded-For`, so the
/// list is read from the right; anything further left came from the client and may be forged.
pub(super) fn client(peer: Option<IpAddr>, headers: &HeaderMap, trusted: &[IpNet]) -> Option<IpAddr> {
    let mut client = peer?.to_canonical();
    if trusted.is_empty() {
        return Some(client);
    }
    let mut hops =
        headers.get_all("x-forwarded-for").iter().rev().flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));
    while trusted.iter().any(|proxy| proxy.contains(&client))
        && let Some(hop) = hops.next()
    {
        let hop = std::str::from_utf8(hop).ok()?.trim();
        let bare = hop.trim_matches(['[', ']']).parse::<IpAddr>();
        client = bare.or_else(|_| hop.parse::<SocketAddr>().map(|hop| hop.ip())).ok()?.to_canonical();
    }
    Some(client)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_trusted_hops_are_believed() {
        let seen = |peer: &str, lines: &[&str]| {
            let headers =
                lines.iter().map(|line| ("x-forwarded-for".parse().unwrap(), line.parse().unwrap())).collect();
            client(peer.parse().ok(), &headers, &["10.0.0.0/8".parse().unwrap()]).map(|address| address.to_string())
        };
        assert_eq!(seen("192.0.2.1", &["198.51.100.1"]).unwrap(), "192.0.2.1");
        assert_eq!(seen("::ffff:10.0.0.1", &["198.51.100.1, 192.0.2.1:443", "10.0.0.2"]).unwrap(), "192.0.2.1");
        assert_eq!(seen("10.0.0.1", &["nonsense, [2001:db8::1]:80"]).unwrap(), "2001:db8::1");
        assert_eq!(seen("10.0.0.1", &[]).unwrap(), "10.0.0.1");
        assert_eq!(seen("10.0.0.1", &["198.51.100.1, unknown"]), None);
    }
}
