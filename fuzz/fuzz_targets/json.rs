//! The JSON repairs, and each vendor's mapping.

#![no_main]

use faultgate::{
    Event,
    vendor::{HeaderMap, Vendor, rollbar},
};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let headers = HeaderMap::new();
    for event in Vendor::all().iter().filter_map(|vendor| vendor.normalize(&headers, bytes).ok()) {
        assert!((1..=300).contains(&event.title.chars().count()));
        // What is stored must read back.
        assert_eq!(serde_json::from_str::<Event>(&event.to_json()).unwrap(), event);
    }
    // The NaN forces a repair, which must leave any valid text alone.
    let text = serde_json::Value::from(String::from_utf8_lossy(bytes));
    let [clean, repaired] = ["null", "NaN"].map(|odd| {
        let body = format!(r#"{{"x": {odd}, "event_name": "test", "data": {{"message": {text}}}}}"#);
        rollbar::VENDOR.normalize(&headers, body.as_bytes()).unwrap().message
    });
    assert_eq!(clean, repaired);
});
