//! The signature headers. Without the secret, none may pass.

#![no_main]

use std::time::Duration;

use faultgate::vendor::{HeaderMap, rootly, sentry};

libfuzzer_sys::fuzz_target!(|input: (&str, &[u8])| {
    let (Ok(value), body) = (input.0.parse(), input.1) else { return };
    let mut headers = HeaderMap::new();
    headers.insert("x-rootly-signature", value);
    headers.insert("sentry-hook-signature", headers["x-rootly-signature"].clone());
    assert!(rootly::verify("secret", &headers, body, Duration::MAX).is_err());
    assert!(sentry::verify("secret", &headers, body).is_err());
});
