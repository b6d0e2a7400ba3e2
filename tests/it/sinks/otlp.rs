//! The times and the sizes of OTLP records, by which Loki drops or refuses them.

use std::collections::{BTreeMap, BTreeSet};

use faultgate::event::Time;
use serde_json::{Value, json};

use super::{logs::records, recipes::recipe, rules};
use crate::support::*;

fn times(requests: &[Seen]) -> Vec<i64> {
    each(requests.iter().flat_map(records), "timeUnixNano").iter().map(|nanos| nanos.parse().unwrap()).collect()
}

#[tokio::test]
async fn events_of_one_millisecond_have_their_own_times_in_every_try() {
    let service = Downstream::answering(503).await;
    let gate = Gate::start(&service.sink("s", "otlp", "")).await;
    for item in 0..20 {
        let mut body = occurrence(item, "t");
        body["data"]["item"]["last_occurrence"]["timestamp"] = 1_773_480_413.into();
        gate.send("rollbar", body).await;
    }
    service.wait_for_requests(1).await;
    service.switch(200);
    gate.wait_for_sink("s", "delivered", 20).await;
    let times = BTreeSet::from_iter(times(&service.requests()));
    assert!(times.len() == 20 && times.iter().all(|nanos| nanos / 1_000_000 == 1_773_480_413_000), "{times:?}");
}

#[tokio::test]
async fn the_loki_recipe_dates_a_backlog_after_the_outage() {
    let service = Downstream::answering(503).await;
    let gate = Gate::start(&(recipe("loki", &service.url) + QUICK)).await;
    for item in 0..20 {
        gate.send("rollbar", occurrence(item % 3, "t")).await;
    }
    // With one request at a time, any after the next is made later than this.
    let all_arrived = Time::now().millis();
    service.wait_for_requests(service.requests().len() + 1).await;
    service.switch(200);
    gate.wait_for_sink("loki", "delivered", 20).await;
    let times = times(&Vec::from_iter(service.requests().into_iter().filter(|seen| seen.was_taken)));
    assert!(times[0] / 1_000_000 >= all_arrived && times.is_sorted_by(|a, b| a < b), "{times:?}");
}

/// Sends an event with 200 tags and three deep stacks. Gives the attributes of its record and its resource as text,
/// and how many the record says that it lacks.
async fn large_record(config: impl Fn(&Downstream) -> String, message: &str) -> (BTreeMap<String, String>, u64) {
    let service = rules::stand_in(rules::otlp, 200).await;
    let gate = Gate::start(&config(&service)).await;
    let frames = Vec::from_iter((0..200).map(|line| json!({ "function": "größe".repeat(20), "lineno": line })));
    let thrown = ["Root", "Middle", "Outer"].map(|class| json!({ "type": class, "stacktrace": { "frames": frames } }));
    let tags = Vec::from_iter((0..200).map(|number| [format!("tag{number}"), "x".to_owned()]));
    let event =
        json!({ "issue_id": 1, "title": "t", "message": message, "release": "1.0", "tags": tags, "exception": thrown });
    gate.send("sentry", json!({ "action": "triggered", "data": { "event": event } })).await;

    let seen = &service.wait_for_requests(1).await[0];
    assert!(seen.was_taken);
    let record = records(seen)[0];
    let lists = [&record["attributes"], &seen.json["resourceLogs"][0]["resource"]["attributes"]];
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let pair = |pair: &Value| (text(&pair["key"]), text(pair["value"].as_object().unwrap().values().next().unwrap()));
    let attributes = lists.into_iter().flat_map(|list| list.as_array().unwrap()).map(pair).collect();
    (attributes, record["droppedAttributesCount"].as_u64().unwrap_or(0))
}

fn size(attributes: &BTreeMap<String, String>) -> usize {
    attributes.iter().map(|(key, value)| key.len() + value.len()).sum()
}

#[tokio::test]
async fn the_loki_recipe_cuts_tags_and_stacks_and_says_so() {
    let (whole, dropped) = large_record(|service| service.sink("s", "otlp", "timestamp = 'sent'"), "m").await;
    assert!(size(&whole) > 64 << 10 && dropped == 0 && !whole.contains_key("faultgate.truncated"));

    let (mut cut, dropped) = large_record(|service| recipe("loki", &service.url), "m").await;
    assert!(cut.len() == 120 && (56 << 10..=60 << 10).contains(&size(&cut)), "{} in {}", cut.len(), size(&cut));
    assert_eq!(cut.remove("faultgate.truncated").as_deref(), Some("true"));
    assert_eq!(cut.len() as u64 + dropped, whole.len() as u64);
    assert!(whole.keys().all(|key| cut.contains_key(key) || key.starts_with("faultgate.tags.")));
    assert_has(&cut["exception.stacktrace"], " more\nCaused by: Root\n    at größe");
}

#[tokio::test]
async fn a_message_is_cut_last_and_a_payload_is_never_cut() {
    let more = "max_attribute_bytes = 2000\ninclude_payload = true";
    let (cut, _) = large_record(|service| service.sink("s", "otlp", more), &"é".repeat(5000)).await;
    assert!(size(&cut) <= 2000 && cut["faultgate.message"].ends_with("é…"), "{cut:?}");
    assert!(cut["faultgate.subject"] == "error:1" && !cut.contains_key("faultgate.payload"), "{cut:?}");
}
