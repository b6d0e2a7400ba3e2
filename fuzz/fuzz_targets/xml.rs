//! The XML reader, and the encodings before it.

#![no_main]

use faultgate::vendor::{HeaderMap, rollbar};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = rollbar::VENDOR.normalize(&HeaderMap::new(), bytes);
    let item = [b"<r><event_name>new_item</event_name><data><item>", bytes, b"</item></data></r>"].concat();
    if let Ok(event) = rollbar::VENDOR.normalize(&HeaderMap::new(), &item) {
        assert!((1..=300).contains(&event.title.chars().count()));
    }
});
