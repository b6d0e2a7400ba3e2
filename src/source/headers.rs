//! Which of a custom sender's headers are stored. Rules see only those, so a replay gives them the same.
//! An `original` sink sends them on.

use http::{HeaderName, HeaderValue, header::CONTENT_TYPE};
use percent_encoding::percent_decode;

use crate::{
    event::Redactor,
    toolkit::{secret::Secret, standard_webhooks},
    vendor::HeaderMap,
};

/// The most bytes of headers that one event keeps.
const MOST_BYTES: usize = 8 << 10;

/// A shorter token is found in other text by chance.
const DISTINCT: usize = 8;

/// The headers that describe one connection or one try, and not the webhook.
const OF_ONE_HOP: [&str; 18] = [
    "accept-encoding",
    "cdn-loop",
    "connection",
    "content-encoding",
    "content-length",
    "expect",
    "forwarded",
    "host",
    "http2-settings",
    "keep-alive",
    "svix-timestamp",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "via",
    "webhook-timestamp",
    "x-real-ip",
];

/// Whether a header of this name is a credential, whatever the user's `keep` says.
pub(super) fn is_credential(name: &str) -> bool {
    ["authorization", "cookie", "signature", "hmac"].iter().any(|word| name.contains(word))
        || name.split(['-', '_']).any(|word| word == "auth")
}

/// The headers that hold no credential. `own` are the source's tokens and secrets, which a proxy may have copied into
/// any header together with the URL.
pub(crate) fn without_credentials<'a>(
    headers: &HeaderMap,
    signature: Option<&HeaderName>,
    own: impl Iterator<Item = &'a Secret> + Clone,
    redactor: &Redactor,
) -> HeaderMap {
    let is_secret = |name: &HeaderName, value: &HeaderValue| {
        let (plain, decoded) =
            (String::from_utf8_lossy(value.as_bytes()), percent_decode(value.as_bytes()).decode_utf8_lossy());
        let holds =
            |own: &str| plain == own || (own.len() >= DISTINCT && (plain.contains(own) || decoded.contains(own)));
        is_credential(name.as_str())
            || Some(name) == signature
            || own.clone().any(|own| holds(own.expose()))
            || redactor.finds_secret(name.as_str(), &plain)
    };
    let size = |(name, value): &(&HeaderName, &HeaderValue)| name.as_str().len() + value.len();
    let mut kept: Vec<_> =
        headers.iter().filter(|(name, value)| *name == CONTENT_TYPE || !is_secret(name, value)).collect();
    while kept.iter().map(size).sum::<usize>() > MOST_BYTES
        && let Some(largest) = (0..kept.len()).max_by_key(|index| size(&kept[*index]))
    {
        kept.remove(largest);
    }
    kept.into_iter().map(|(name, value)| (name.clone(), value.clone())).collect()
}

/// Removes the headers that would be untrue of a new request.
pub(super) fn end_to_end(headers: &mut HeaderMap) {
    // The new request is signed under the standard's names, and a receiver must not mix those with Svix's.
    if let Some(id) = headers.remove(standard_webhooks::SVIX_ID) {
        headers.entry(standard_webhooks::ID).or_insert(id);
    }
    let is_of_one_hop = |name: &str| {
        OF_ONE_HOP.contains(&name)
            || ["x-forwarded-", "proxy-", "x-envoy-", "cf-"].iter().any(|start| name.starts_with(start))
    };
    let kept = headers.iter().filter(|(name, _)| !is_of_one_hop(name.as_str()));
    *headers = kept.map(|(name, value)| (name.clone(), value.clone())).collect();
}
