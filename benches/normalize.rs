//! Each vendor's parse and normalize, on one thread: `cargo bench --bench normalize`.

use faultgate::vendor::{HeaderMap, Vendor, bugsnag, rollbar, rootly, sentry};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

macro_rules! benchmarks {
    ($($name:ident: $vendor:ident, $file:literal;)+) => {$(
        mod $name {
            use super::*;

            const BODY: &[u8] = include_bytes!(concat!("../fixtures/", stringify!($vendor), "/", $file));

            #[divan::bench]
            fn parse(bencher: divan::Bencher) {
                let headers = headers();
                bencher.bench(|| assert!($vendor::parse(&headers, divan::black_box(BODY)).is_ok()));
            }

            /// Parsing, mapping and redaction.
            #[divan::bench]
            fn normalize(bencher: divan::Bencher) {
                let headers = headers();
                bencher.bench(|| assert!(Vendor::normalize(&$vendor::VENDOR, &headers, divan::black_box(BODY)).is_ok()));
            }
        }
    )+};
}

benchmarks! {
    rollbar_json: rollbar, "new_item.json";
    rollbar_xml: rollbar, "new_item.xml";
    bugsnag_error: bugsnag, "exception.json";
    sentry_alert: sentry, "event_alert.triggered.json";
    rootly_incident: rootly, "incident.created.json";
}

fn headers() -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers.insert("sentry-hook-resource", axum::http::HeaderValue::from_static("event_alert"));
    headers
}

fn main() {
    divan::main();
}
