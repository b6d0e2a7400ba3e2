//! Expansion in the config's strings, and the values that it gives.

#![no_main]

use faultgate::Config;

const PLACES: [&str; 8] = [
    "sources.rollbar.token = VALUE",
    "server.max_body = VALUE",
    "store.retention = VALUE",
    "redact.patterns = [VALUE]",
    "sinks.a = { type = 'stdout', rate_limit = VALUE }",
    "sinks.a = { type = 'stdout', match.title = VALUE }",
    "sinks.a = { type = 'stdout', match = { VALUE = '*' } }",
    "sinks.a = { type = 'otlp', url = VALUE }",
];

libfuzzer_sys::fuzz_target!(|input: (u8, &str)| {
    let (place, text) = input;
    // `${file:…}` must not lead out of the folder below, which does not exist.
    if text.contains("file:/") || text.contains("..") {
        return;
    }
    let config = PLACES[usize::from(place) % PLACES.len()].replace("VALUE", &serde_json::Value::from(text).to_string());
    if let Err(error) = Config::from_toml(&config, "no-such-folder") {
        assert!(error.to_string().starts_with("config:1: "), "{error}");
    }
});
