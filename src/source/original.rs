//! A stored delivery, made ready to be sent on as its vendor would send it.

use std::fmt;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, header::CONTENT_ENCODING};

use crate::{
    event::Event,
    toolkit::standard_webhooks,
    vendor::{Vendor, compression},
};

/// A vendor's exact bytes, and the headers to send them with. Nothing in it is redacted.
#[derive(Clone)]
pub(crate) struct Original {
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Original {
    /// Takes what was stored of the request. `key` is that of the delivery to the sink. The result is not signed yet.
    pub fn new(vendor: &Vendor, mut headers: HeaderMap, body: Bytes, event: &Event, key: &str) -> Self {
        if let Some(other) = &vendor.profile().other_headers {
            (other.renew)(&mut headers, event, key);
        }
        if let Some(encoding) = compression(&body) {
            headers.insert(CONTENT_ENCODING, HeaderValue::from_static(encoding));
        }
        // A sender's own id stays, except in a replay, which the receiver must not drop as a repeat.
        let keeps_id = headers.contains_key(standard_webhooks::ID) && key == event.id.to_string();
        if !keeps_id && let Ok(id) = HeaderValue::from_str(key) {
            headers.insert(standard_webhooks::ID, id);
        }
        Self { headers, body }
    }
}

impl fmt::Debug for Original {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Original").finish_non_exhaustive()
    }
}
