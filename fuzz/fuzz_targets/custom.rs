//! A custom source's bodies: forms, XML and JSON, in faultgate's own shape and through rules.

#![no_main]

use std::sync::LazyLock;

use faultgate::{Config, Event, vendor::HeaderMap};

const SOURCES: &str = r#"
[sources.plain]
vendor = "custom"
insecure = true

[sources.ruled]
vendor = "custom"
insecure = true
[[sources.ruled.events]]
when = "body.kind"
kind = "{{ body.kind }}"
subject = "{{ body.subject }}"
occurred_at = "{{ body.occurred_at }}"
exceptions = "{{ body.exceptions }}"
tags = "{{ body.tags }}"
details = "{{ body.details }}"
[[sources.ruled.events]]
kind = "alert.triggered"
subject = "{{ body }}"
title = "{% for key in body %}{{ key }} {% endfor %}"
details.body = "{{ body }}"
"#;

static CONFIG: LazyLock<Config> = LazyLock::new(|| Config::from_toml(SOURCES, ".").unwrap());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for source in ["plain", "ruled"] {
        let Ok(event) = CONFIG.normalize(source, &HeaderMap::new(), bytes).unwrap() else { continue };
        assert!((1..=300).contains(&event.title.chars().count()));
        assert!(event.subject.as_ref().is_none_or(|subject| subject.len() <= 128));
        // A sender sets no context.
        assert!(event.source == source && event.deploy.is_none() && event.subject_status.is_none() && !event.late);
        // What is stored must read back.
        assert_eq!(serde_json::from_str::<Event>(&event.to_json()).unwrap(), event);
    }
});
