//! The redaction of text. It must not panic, and a second redaction must change nothing.

#![no_main]

use faultgate::vendor::{HeaderMap, rollbar};

fn redacted(text: &str) -> String {
    let body = serde_json::json!({ "event_name": "test", "data": { "message": text } }).to_string();
    rollbar::VENDOR.normalize(&HeaderMap::new(), body.as_bytes()).unwrap().message.unwrap_or_default()
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    let once = redacted(text);
    // A long message is cut after its redaction, and a blank one is dropped when it is read again.
    if !once.ends_with('…') && !once.trim().is_empty() {
        assert_eq!(redacted(&once), once);
    }
});
