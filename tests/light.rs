//! The typed events, with no feature at all.

use faultgate::vendor::{HeaderMap, Vendor, rollbar, rootly, sentry};
use serde_json::json;

#[test]
fn a_leaf_is_read_in_any_of_its_spellings_and_keeps_an_unknown_one() {
    assert_eq!(["40", " Error ", "40.0"].map(rollbar::Level::from), [const { rollbar::Level::Error }; 3]);
    assert_eq!(sentry::IssueStatus::from("resolvedInNextRelease"), sentry::IssueStatus::Resolved);
    let unknown = rootly::IncidentStatus::from("On Fire");
    assert_eq!((unknown.to_string(), json!(unknown)), ("On Fire".to_owned(), json!("On Fire")));
}

#[test]
fn a_payload_is_serialized_under_the_vendors_keys_and_reads_back_equal() {
    let (headers, body) = (HeaderMap::new(), include_bytes!("../fixtures/rootly/incident.created.json"));
    let event = rootly::parse(&headers, body).unwrap();
    let json = json!(event);
    assert_eq!([&json["type"], &json["payload"]["event"]["type"]], ["IncidentCreated", "incident.created"]);
    assert_eq!(rootly::parse(&headers, json["payload"].to_string().as_bytes()), Ok(event));
}

#[test]
fn a_normalized_event_is_redacted() {
    let body = json!({ "event_name": "new_item", "data": { "item": { "id": 1, "title": "password=hunter2hunter2" } } });
    let event = Vendor::named("rollbar").unwrap().normalize(&HeaderMap::new(), body.to_string().as_bytes()).unwrap();
    assert_eq!((&*event.title, event.subject.as_deref()), ("password=[redacted]", Some("error:1")));
}
