//! Bodies in faultgate's own shape.

use serde_json::json;

use super::*;

#[test]
fn every_format_gives_the_same_event() {
    let json =
        r#"{"kind": "alert.triggered", "subject": "disk", "title": "Café & bar", "count": 3, "tags": {"os": "a b"}}"#;
    let part = |name, value| format!("--b\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n");
    let file = "--b\r\nContent-Disposition: form-data; name=\"count\"; filename=\"a\"\r\n\r\nx\r\n";
    let form = "kind=alert.triggered&subject=disk&count=3&tags%5Bos%5D=a+b&title=";
    let bodies = [
        json.into(),
        gzip(json.as_bytes()),
        json.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        format!("{form}Caf%C3%A9+%26+bar\n").into(),
        format!("{form}Caf%E9+%26+bar").into(),
        format!("other=1&payload={}", url::form_urlencoded::byte_serialize(json.as_bytes()).collect::<String>()).into(),
        format!("{}{file}--b--\r\n", part("payload", json)).into(),
        "<e kind='alert.triggered' count='3'><subject>disk</subject><title l='fr'>Café &amp; bar</title><tags os='a b'/></e>".into(),
    ];
    for body in bodies {
        let fields = json!({ "subject": "alert:disk", "status": "open", "title": "Café & bar", "count": 3, "tags": { "os": "a b" } });
        assert_fields(&read(&hub(""), body).unwrap(), fields);
    }
}

#[test]
fn a_sender_sets_only_its_own_facts() {
    let body = json!({
        "kind": "error.resolved", "subject": "error:1", "actor": "kim", "severity": "FATAL", "occurred_at": 1_773_480_413,
        "id": 1, "source": "sentry", "vendor": "faultgate", "late": true, "episode": 7, "subject_status": "open",
        "deploy": { "id": 1 }, "inherited": ["url"], "payload": {}, "text": "ignored", "url": "javascript:alert(1)",
        "details": { "resolved_by": "hand", "db": { "password": "planted" }, "note": "" },
    });
    let expected = json!({
        "source": "hub", "vendor": "custom", "subject": "error:1", "actor": { "name": "kim" }, "severity": "critical",
        "occurred_at": "2026-03-14T09:26:53.000Z", "title": "Untitled error 1 from hub", "late": null, "episode": null,
        "subject_status": null, "deploy": null, "inherited": null, "payload": null, "url": null,
        "details": { "db": { "password": "[redacted]" } },
    });
    assert_fields(&read(&hub(""), body.to_string()).unwrap(), expected);
}

#[test]
fn a_misfit_names_the_field_and_the_nearest_value_but_not_its_own() {
    for (body, cause) in [
        (r#"{"kind": "deploy.creatd"}"#, "`kind` has an unknown value; did you mean `deploy.created`?"),
        (r#"{"kind": "other", "severity": "warnign"}"#, "`severity` has an unknown value; did you mean `warning`?"),
        (r#"{"kind": "other", "status": "planted"}"#, "use one of: open, resolved, ignored"),
        (r#"{"kind": "other", "relase": "planted"}"#, "did you mean `release`?"),
        (r#"{"kind": "other", "count": "planted"}"#, "`count` must be a whole number"),
        (r#"{"kind": "other", "occurred_at": "planted"}"#, "`occurred_at` must be a time"),
        (r#"{"kind": "other", "title": ["planted"]}"#, "`title` must be text"),
        (r#"{"kind": "other", "tags": ["planted"]}"#, "`tags` must be an object"),
        (r#"{"event_name": "planted"}"#, "vendor = \"rollbar\""),
        (r#"[{"kind": "other"}, 7]"#, "item 2 of the body is not an event"),
        ("planted words, a=b", "not a JSON object, XML or a form"),
        ("payload={planted", "not valid JSON"),
    ] {
        let error = read(&hub(""), body).unwrap_err();
        assert!(error.contains(cause) && !error.contains("planted"), "{error}");
    }
}

#[test]
fn what_a_sender_chooses_is_bounded() {
    let deep = format!("{}1{}", "[".repeat(190), "]".repeat(190));
    let many: String = (0..5000).map(|key| format!(r#","k{key}": {{"v": "{}"}}"#, "x ".repeat(50))).collect();
    let body =
        format!(r#"{{"kind": "other", "subject": "{}", "details": {{"deep": {deep}{many}}}}}"#, "s".repeat(9000));
    for config in [hub(""), rule("kind = 'other'\nsubject = '{{ body.subject }}'\ndetails = '{{ body.details }}'")] {
        let event = read(&config, &body).unwrap();
        assert!(event.to_string().len() < 80 << 10 && event["details"]["k0"].is_object());
        assert_eq!(event["subject"].as_str().unwrap().len(), "other:".len() + 32);
    }
}
