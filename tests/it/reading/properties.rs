//! What must hold for any input. The runs are seeded, so a failure repeats.

use std::time::Duration;

use faultgate::vendor::{HeaderMap, Vendor, rollbar, rootly, sentry};
use proptest::{
    collection::vec,
    option,
    prelude::*,
    sample::{Index, select},
    test_runner::{Config, RngSeed},
};
use serde_json::{Value, json};

use crate::support::*;

/// Where each vendor's type stands.
const ENVELOPE: [&str; 6] = ["/event_name", "/trigger", "/trigger/type", "/action", "/event/type", "/group"];

fn check_any(vendor: &Vendor, headers: &HeaderMap, body: &[u8]) {
    match vendor.normalize(headers, body) {
        Ok(event) => {
            assert!((1..=300).contains(&event.title.chars().count()) && !event.title.contains(char::is_control))
        }
        Err(cause) => assert!(!cause.to_string().is_empty()),
    }
}

#[test]
fn no_one_value_costs_the_event() {
    let odd = [
        json!(null),
        json!(""),
        json!("\0 é"),
        json!(-1.5),
        json!(1e300),
        json!(true),
        json!([[1], {}]),
        json!({ "a": [null] }),
    ];
    for (fixture, json) in Fixture::all().into_iter().filter_map(|fixture| fixture.json().map(|json| (fixture, json))) {
        let is_envelope =
            |pointer: &str| ENVELOPE.contains(&pointer) || (pointer == "/event" && fixture.vendor.name() == "rootly");
        for pointer in pointers(&json).iter().filter(|pointer| !is_envelope(pointer)) {
            for value in odd.iter().map(Some).chain([None]) {
                let mut changed = json.clone();
                let (parent, key) = pointer.rsplit_once('/').unwrap();
                match (value, changed.pointer_mut(parent).unwrap()) {
                    (Some(value), parent) => *parent.pointer_mut(&format!("/{key}")).unwrap() = value.clone(),
                    (None, Value::Array(items)) => drop(items.remove(key.parse().unwrap())),
                    (None, fields) => drop(fields.as_object_mut().unwrap().remove(key)),
                }
                let outcome = fixture.vendor.normalize(&fixture.headers(), changed.to_string().as_bytes());
                assert!(
                    outcome.is_ok_and(|event| !event.title.is_empty()),
                    "{} with {pointer} = {value:?}",
                    fixture.name
                );
            }
        }
    }
}

/// Rollbar's XML for a value, with its lists in one of the two forms that it might use.
fn xml(name: &str, value: &Value, wraps_lists: bool) -> String {
    let inner = match value {
        Value::Array(items) if !wraps_lists && !items.is_empty() => {
            return items.iter().map(|item| xml(name, item, wraps_lists)).collect();
        }
        Value::Array(items) => items.iter().map(|item| xml("item", item, wraps_lists)).collect(),
        Value::Object(fields) => fields.iter().map(|(key, field)| xml(key, field, wraps_lists)).collect(),
        Value::String(text) => quick_xml::escape::escape(text).replace('\r', "&#13;"),
        Value::Null => "None".to_owned(),
        other => other.to_string(),
    };
    format!("<{name}>{inner}</{name}>")
}

prop_compose! {
    fn text()(text in prop_oneof!["\\PC{0,30}", "[ a<>&\"'\r\n\t]{0,8}", "None|404|007|true|1e3"]) -> String { text }
}

prop_compose! {
    fn trace()(class in text(), message in text(), frames in vec((text(), option::of(0..9999_u32)), 0..4)) -> Value {
        let frames: Vec<Value> = frames.iter().map(|(file, line)| json!({ "filename": file, "lineno": line })).collect();
        json!({ "exception": { "class": class, "message": message }, "frames": frames })
    }
}

prop_compose! {
    fn rollbar_body()(
        name in select(&["new_item", "occurrence", "item_velocity", "resolved_item", "deploy", "merged_item"][..]),
        (id, count, time) in (option::of(any::<u64>()), option::of(any::<u32>()), option::of(1e9..2e9_f64)),
        (title, environment, chain, level) in (text(), text(), vec(trace(), 0..3), select(&[10, 30, 50][..])),
        // In a field that can be null, XML cannot tell the text `None` from it.
        nullable in option::of("[a-z ]{0,9}"),
    ) -> Value {
        let person = nullable.as_ref().map(|name| json!({ "id": count, "username": name }));
        let occurrence = json!({ "timestamp": time, "person": person, "body": { "trace_chain": chain } });
        let item = json!({
            "id": id, "title": title, "environment": environment, "level": level, "total_occurrences": count,
            "resolved_in_version": nullable, "last_occurrence": occurrence,
        });
        let deploy = json!({ "id": id, "revision": title, "comment": nullable, "local_username": nullable, "finish_time": time });
        json!({ "event_name": name, "data": if name == "deploy" { json!({ "deploy": deploy }) } else { json!({ "item": item }) } })
    }
}

proptest! {
    #![proptest_config(Config { cases: 400, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_bytes_give_an_event_or_a_cause(start in select(&["", "{", "<rollbar>", "\u{1f}", "\0{"][..]), rest in vec(any::<u8>(), 0..200)) {
        for vendor in Vendor::all() {
            check_any(vendor, &HeaderMap::new(), &[start.as_bytes(), &rest].concat());
        }
    }

    #[test]
    fn a_damaged_fixture_gives_an_event_or_a_cause(fixture in select(Fixture::all()), edits in vec((any::<Index>(), "[\\PC\"\\\\:=<>&]{0,4}|\\\\ud83d|token=|://"), 1..5)) {
        let mut body = fixture.text.clone().into_bytes();
        for (at, text) in edits {
            let at = at.index(body.len());
            body.splice(at..=at, text.bytes());
        }
        check_any(fixture.vendor, &fixture.headers(), &body);
    }

    #[test]
    fn rollbar_gives_the_same_event_in_xml(body in rollbar_body(), wraps_lists: bool) {
        let event = |text: String| comparable(&rollbar::VENDOR, &HeaderMap::new(), text.as_bytes());
        prop_assert_eq!(event(xml("rollbar", &body, wraps_lists)), event(body.to_string()));
    }

    #[test]
    fn a_changed_byte_never_passes(body in vec(any::<u8>(), 1..300), at: Index, flip in 1..=255_u8) {
        let flipped = |bytes: &[u8]| {
            let mut bytes = bytes.to_vec();
            let at = at.index(bytes.len());
            bytes[at] ^= flip;
            bytes
        };
        for vendor in ["sentry", "rootly"] {
            let (name, signature) = credentials(vendor, &body);
            let passes = |signature: &[u8], body: &[u8]| {
                let headers = axum::http::HeaderValue::from_bytes(signature).into_iter().map(|value| (name.parse().unwrap(), value)).collect();
                sentry::verify(SECRET, &headers, body).or_else(|_| rootly::verify(SECRET, &headers, body, Duration::from_mins(10))).is_ok()
            };
            let changed = flipped(signature.as_bytes());
            prop_assert!(passes(signature.as_bytes(), &body) && !passes(signature.as_bytes(), &flipped(&body)));
            // Hex digits mean the same in either case.
            prop_assert!(!passes(&changed, &body) || changed.eq_ignore_ascii_case(signature.as_bytes()));
        }
    }
}

#[tokio::test]
async fn a_planted_credential_appears_in_no_output() {
    let chat = Downstream::answering(200).await;
    let services =
        chat.sink("otlp", "otlp", "include_payload = true") + &chat.sink("slack", "slack", "rate_limit = '1000/s'");
    let gate = Gate::start(&format!("{FILE_SINK}include_payload = true\n{services}")).await;
    let mut random = fastrand::Rng::with_seed(1);
    let mut ids = Vec::new();
    for (fixture, mut json) in
        Fixture::all().into_iter().filter_map(|fixture| fixture.json().map(|json| (fixture, json)))
    {
        // A fixture's own `[name, credential]` pair would no longer be one if its name or its length changed.
        let has_credential = |pointer: &str| {
            json.pointer(&format!("{pointer}/1")).and_then(Value::as_str).is_some_and(|text| text.contains("planted"))
        };
        let is_free =
            |pointer: &String| !ENVELOPE.contains(&pointer.as_str()) && !has_credential(pointer.trim_end_matches("/0"));
        let places: Vec<String> = pointers(&json).into_iter().filter(is_free).collect();
        for pointer in random.choose_multiple(places, 12) {
            let name = random
                .choice(["password", "authToken", "X-Api-Key", "client_secret", "SESSION_ID", "Cookie", "sentryDsn"])
                .unwrap();
            let is_id = pointer.to_lowercase().ends_with("id");
            match json.pointer_mut(&pointer) {
                Some(Value::Object(fields)) => drop(fields.insert(name.to_owned(), "planted".into())),
                Some(Value::Array(items)) if !pointer.ends_with("/values") => {
                    items.extend([json!([name, "planted"]), json!({ "key": name, "value": "planted" })])
                }
                Some(Value::String(text)) if !is_id => {
                    *text += &format!(" https://u:planted@example.com/?{name}=planted {{\"{name}\": \"planted\"}}")
                }
                _ => {}
            }
        }
        ids.push(gate.send(fixture.vendor.name(), json).await);
    }
    ids.push(gate.send("rollbar", "{\"password\": \"planted").await);
    let mut outputs = vec![
        gate.api("events?limit=500").await.to_string(),
        gate.run("events list --json").await.out,
        gate.run("check").await.out,
    ];
    for sink in ["out", "otlp", "slack"] {
        gate.wait_for_sink(sink, "backlog", 0).await;
    }
    for id in &ids {
        outputs.push(gate.api(&format!("events/{id}")).await.to_string());
    }
    assert_eq!(gate.events().len(), ids.len());
    for output in outputs
        .into_iter()
        .chain([gate.read("out.jsonl"), gate.log()])
        .chain(chat.requests().into_iter().map(|seen| seen.text))
    {
        let leak = output.find("planted").map(|at| &output[output.floor_char_boundary(at.saturating_sub(200))..at]);
        assert_eq!(leak, None);
    }
}
