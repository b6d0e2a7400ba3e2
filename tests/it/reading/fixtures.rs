//! What each vendor's bodies become.

use faultgate::vendor::{HeaderMap, bugsnag, rollbar, rootly, sentry};
use serde_json::{Value, json};

use crate::support::{Fixture, assert_has, comparable, gzip};

/// After a deliberate change, `INSTA_UPDATE=always cargo test` writes the snapshots anew.
#[test]
fn each_fixture_gives_its_snapshot() {
    for fixture in Fixture::all() {
        let folder = format!("../../../fixtures/{}/events", fixture.vendor.name());
        insta::with_settings!({ snapshot_path => folder, prepend_module_to_snapshot => false, omit_expression => true }, {
            insta::assert_snapshot!(fixture.name.clone(), format!("{:#}", fixture.event()));
        });
    }
}

#[test]
fn encodings_and_line_endings_make_no_difference() {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    for fixture in Fixture::all() {
        let (text, marked) = (&fixture.text, format!("\u{feff}{}", fixture.text));
        let latin1 = |text: &str| encoding_rs::WINDOWS_1252.encode(text).0.into_owned();
        let mut variants = vec![
            ("text/plain", marked.clone().into_bytes()),
            ("application/x-www-form-urlencoded", format!("\r\n  {}", text.replace('\n', "\r\n")).into_bytes()),
            ("application/xml", text.replace('\n', "\r").into_bytes()),
            ("application/json; charset=iso-8859-1", text.clone().into_bytes()),
            ("application/json; Charset=\"Latin-1\"", latin1(text)),
            ("application/json; charset=utf-8", utf16(&marked, u16::to_be_bytes)),
            ("application/json", latin1(text)),
            ("", utf16(text, u16::to_le_bytes)),
            ("", utf16(text, u16::to_be_bytes)),
            ("", marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect()),
            ("application/octet-stream", gzip(&utf16(&marked, u16::to_le_bytes))),
        ];
        if text.starts_with('<') {
            variants.push((
                "text/xml; charset=utf-8",
                latin1(&format!("<?xml version='1.0' encoding='windows-1252'?>\n{text}")),
            ));
        }
        for (number, (content_type, body)) in variants.into_iter().enumerate() {
            let mut headers = fixture.headers();
            headers.insert("content-type", content_type.parse().unwrap());
            let mut wanted = fixture.event();
            if content_type == "application/json" && !body.is_ascii() {
                wanted["details"]["charset_guessed"] = "windows-1252".into();
            }
            assert_eq!(comparable(fixture.vendor, &headers, &body), wanted, "{}, variant {number}", fixture.name);
        }
    }
}

#[test]
fn numbers_as_text_repeated_keys_and_nan_make_no_difference() {
    fn quote_numbers(value: &mut Value) {
        match value {
            Value::Number(_) | Value::Bool(_) => *value = value.to_string().into(),
            Value::Array(items) => {
                for item in items {
                    quote_numbers(item);
                }
            }
            Value::Object(fields) => {
                for field in fields.values_mut() {
                    quote_numbers(field);
                }
            }
            _ => {}
        }
    }
    for (fixture, mut json) in
        Fixture::all().into_iter().filter_map(|fixture| fixture.json().map(|json| (fixture, json)))
    {
        let stale: String =
            json.as_object().unwrap().keys().map(|key| format!("\"{key}\": [NaN, \"\\ud83d\"],")).collect();
        quote_numbers(&mut json);
        let odd = json.to_string().replacen('{', &format!("{{{stale}"), 1);
        assert_eq!(comparable(fixture.vendor, &fixture.headers(), odd.as_bytes()), fixture.event(), "{}", fixture.name);
    }
}

#[test]
fn a_sentry_body_tells_its_resource_without_the_header() {
    for fixture in Fixture::all().iter().filter(|fixture| fixture.vendor.name() == "sentry") {
        assert_eq!(
            comparable(fixture.vendor, &HeaderMap::new(), fixture.text.as_bytes()),
            fixture.event(),
            "{}",
            fixture.name
        );
    }
}

#[test]
fn another_vendors_body_is_named_as_such() {
    for fixture in Fixture::all() {
        for other in faultgate::vendor::Vendor::all().iter().filter(|other| other.name() != fixture.vendor.name()) {
            let cause = other.normalize(&HeaderMap::new(), fixture.text.as_bytes()).unwrap_err();
            assert_has(cause, &format!("vendor = \"{}\"", fixture.vendor.name()));
        }
    }
}

#[test]
fn each_type_has_its_variant_and_the_rest_are_unknown() {
    let variant = |vendor: &str, headers: &HeaderMap, body: &[u8]| {
        let typed = match vendor {
            "rollbar" => format!("{:?}", rollbar::parse(headers, body).unwrap()),
            "bugsnag" => format!("{:?}", bugsnag::parse(headers, body).unwrap()),
            "sentry" => format!("{:?}", sentry::parse(headers, body).unwrap()),
            _ => format!("{:?}", rootly::parse(headers, body).unwrap()),
        };
        typed.split(['(', ' ']).next().unwrap().to_owned()
    };
    for (vendor, types, unknown) in [
        ("rollbar", 9, json!({ "event_name": "merged_item" })),
        ("bugsnag", 11, json!({ "account": { "id": "1" }, "monitor": {} })),
        ("sentry", 22, json!({ "action": "merged", "data": { "issue": { "id": 1 } } })),
        ("rootly", 35, json!({ "event": { "type": "incident.merged" } })),
    ] {
        let fixtures = Fixture::all().into_iter().filter(|fixture| fixture.vendor.name() == vendor);
        let seen: std::collections::HashSet<_> =
            fixtures.map(|fixture| variant(vendor, &fixture.headers(), fixture.text.as_bytes())).collect();
        assert!(seen.len() == types && !seen.contains("Unknown"), "{seen:?}");
        assert_eq!(variant(vendor, &HeaderMap::new(), unknown.to_string().as_bytes()), "Unknown");
    }
}

#[test]
fn rollbars_third_party_forms_are_read_too() {
    let occurrence =
        json!({ "id": 1, "timestamp": 1_773_480_413.5, "version": "v9", "data": { "level": "warning", "uuid": "u" } });
    let body = json!({ "event_name": "occurrence", "data": { "item": { "id": 7, "level": "critical", "status": "muted" }, "occurrence": occurrence, "rate": 2.5 } });
    let event = comparable(&rollbar::VENDOR, &HeaderMap::new(), body.to_string().as_bytes());
    let seen =
        json!([event["severity"], event["status"], event["release"], event["occurred_at"], event["details"]["rate"]]);
    assert_eq!(seen, json!(["warning", "ignored", "v9", "2026-03-14T09:26:53.500Z", 2.5]));
}
