//! One request as several events, and equal bodies as signs of life.

use serde_json::json;

use super::*;

const EACH: &str = "each = 'body.checks'\nkind = '{{ item.kind }}'\nsubject = '{{ item.name }}'\ntitle = '{{ body.site }} {{ item.note }}'";

fn checks(items: &[(&str, &str)]) -> Value {
    let items = items.iter().map(|(kind, name)| json!({ "kind": format!("alert.{kind}"), "name": name }));
    json!({ "site": "Shop", "checks": Vec::from_iter(items) })
}

async fn a_list_is_stored_once_and_is_a_duplicate_only_as_a_whole(store: &str) {
    let relay = Downstream::answering(200).await;
    let sink = relay.sink("relay", "http", "format = 'original'\nconcurrency = 1\nexclude.subject = 'alert:db'");
    let key = "encryption_key = 'AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA='\n";
    let gate = Gate::start(&format!("{store}{key}{FILE_SINK}{sink}{}", rule(EACH))).await;
    let flap = checks(&[("triggered", "db"), ("triggered", "web"), ("resolved", "web"), ("triggered", "web")]);
    let (status, first) = offer(&gate, "hub", &[], &flap).await;
    assert_eq!((status, first["ids"].as_array().unwrap().len(), &first["id"]), (202, 4, &first["ids"][0]));
    let last = gate.event(first["ids"][3].as_str().unwrap()).await;
    assert_fields(
        &last,
        json!({ "episode": 2, "title": "Shop", "part": { "first": first["id"], "number": 4, "of": 4 } }),
    );

    let (status, again) = offer(&gate, "hub", &[], &flap).await;
    assert_eq!((status, &again["ids"]), (200, &first["ids"]));
    let resolve = checks(&[("resolved", "web")]);
    for body in [&resolve, &flap] {
        assert_eq!(offer(&gate, "hub", &[], body).await.0, 202);
    }
    assert_eq!(relay.wait_for_taken(3).await, [flap.clone(), resolve, flap]);
    assert_has(gate.run("replay --sink relay --since 1h").await.out, "3 events");
}

async fn a_duplicate_keeps_its_subject_from_being_resolved_as_quiet(store: &str) {
    let gate = Gate::start(&format!("{store}{FILE_SINK}{}", hub("resolve_after = '4s'"))).await;
    let trigger = |name: usize| json!({ "kind": "alert.triggered", "subject": name, "title": "Down" });
    // More subjects than are read in one step stay alive in front of the one that falls silent.
    let alive = Value::from_iter((1..150).map(trigger));
    assert_eq!(offer(&gate, "hub", &[], &alive).await.0, 202);
    assert_eq!(offer(&gate, "hub", &[], trigger(0)).await.0, 202);
    let resolved = || Vec::from_iter(gate.events().into_iter().filter(|event| event["kind"] == "alert.resolved"));
    wait_until("the silent alert's resolve", async || {
        // On a busy machine PostgreSQL may miss the time for the answer, which is then 500.
        assert_ne!(offer(&gate, "hub", &[], &alive).await.0, 202);
        !resolved().is_empty()
    })
    .await;
    assert_eq!(Vec::from_iter(resolved().iter().map(|event| &event["subject"])), ["alert:0"]);
    wait_until("the others' resolves", async || resolved().len() == 150).await;
}

#[tokio::test]
async fn beyond_the_limit_the_rest_is_reported() {
    let gate = Gate::start(&format!("{FILE_SINK}{}", hub(""))).await;
    let body = Value::from_iter((0..2500).map(|number| json!({ "kind": "alert.triggered", "subject": number })));
    let (status, answer) = offer(&gate, "hub", &[], body).await;
    assert_eq!((status, answer["ids"].as_array().unwrap().len(), &answer["status"]), (202, 2001, &json!("unparsed")));
    assert_has(&gate.event(answer["ids"][2000].as_str().unwrap()).await["message"], "only the first 2000 events");
}

on_both_stores! {
    a_list_is_stored_once_and_is_a_duplicate_only_as_a_whole
    a_duplicate_keeps_its_subject_from_being_resolved_as_quiet
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn a_list_goes_through_the_spool_whole() {
    let database = Postgres::start();
    let sink = format!("{FILE_SINK}include_payload = true\n");
    let gate = Gate::start(&format!("{}spool = 'spool.db'\n{sink}{}", database.store(), rule(EACH))).await;
    database.crash();
    let body = checks(&[("triggered", "db"), ("triggered", "web")]);
    let (status, answer) = offer(&gate, "hub", &[], &body).await;
    assert_eq!(status, 202);
    database.resume();
    assert_fields(
        &gate.event(answer["ids"][1].as_str().unwrap()).await,
        json!({ "subject": "alert:web", "payload": body }),
    );
}

#[tokio::test]
async fn a_bad_item_costs_no_other_and_no_item_shows_a_secret() {
    let gate = Gate::start(&format!("{FILE_SINK}{}[redact]\nkeys = ['note']", rule(EACH))).await;
    let mut body = checks(&[("trigered", "db"), ("triggered", "web")]);
    body["checks"][1]["note"] = "Planted".into();
    let (_, answer) = offer(&gate, "hub", &[], body).await;
    assert_has(&answer["error"], "alert.triggered");
    assert_eq!(gate.event(answer["id"].as_str().unwrap()).await["kind"], "unparsed");
    assert_eq!(gate.event(answer["ids"][1].as_str().unwrap()).await["title"], "Shop [redacted]");
}

#[test]
fn one_value_is_a_list_of_one_and_none_is_kept_as_other() {
    let xml = "<r><checks><kind>alert.triggered</kind><name>db</name></checks></r>";
    assert_eq!(read(&rule(EACH), xml).unwrap()["subject"], "alert:db");
    assert_eq!(read(&rule(EACH), r#"{"checks": []}"#).unwrap()["kind"], "other");
    assert_eq!(read(&hub(""), "[]").unwrap()["kind"], "other");
    for keys in ["kind = '{{ item.kind }}'", "each = 'body.list'\nwhen = 'item.on'\nkind = 'other'"] {
        assert_has(Config::from_toml(&rule(keys), ".").unwrap_err(), "a rule with `each`");
    }
}

#[tokio::test]
async fn the_throttle_holds_back_an_open_alerts_repeats() {
    let gate = Gate::start(&format!("{FILE_SINK}throttle = '10m'\n{}", hub(""))).await;
    let steps = [
        "triggered warning",
        "triggered warning",
        "triggered critical",
        "triggered error",
        "resolved info",
        "triggered warning",
    ];
    let mut last = Value::Null;
    for (index, (kind, severity)) in steps.iter().filter_map(|step| step.split_once(' ')).enumerate() {
        let body = json!({ "kind": format!("alert.{kind}"), "subject": "disk", "severity": severity, "title": index });
        last = offer(&gate, "hub", &[], body).await.1;
    }
    gate.event(last["id"].as_str().unwrap()).await;
    assert_eq!(Vec::from_iter(gate.events().iter().map(|event| &event["title"])), ["0", "2", "4", "5"]);
}
