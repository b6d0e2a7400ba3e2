//! The stores of released versions still open whole. `fixtures/stores/README.md` says what each holds.

use std::fs;

use serde_json::Value;

use crate::{encryption::OLD_KEY, support::*};

/// Checks every event and body of the store, and that each is known as a duplicate. Gives the running server.
async fn open_whole(name: &str, config: &str) -> Gate {
    let mut gate = Gate::configured(&format!("[store]\nretention = 'forever'\n{config}"));
    fs::copy(format!("fixtures/stores/{name}.db"), gate.path("faultgate.db")).unwrap();
    let expected: Vec<Value> = fs::read_to_string(format!("fixtures/stores/{name}.jsonl"))
        .unwrap()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert_eq!(
        each(&gate.run("events list --json").await.lines(), "id"),
        each(expected.iter().map(|line| &line["shown"]), "id")
    );
    for line in &expected {
        let id = line["shown"]["id"].as_str().unwrap();
        let shown = &gate.run(&format!("events show {id}")).await.lines()[0];
        // Later versions may add fields.
        for pointer in pointers(&line["shown"]).iter().filter(|pointer| {
            line["shown"].pointer(pointer).is_some_and(|value| !value.is_object() && !value.is_array())
        }) {
            assert_eq!(shown.pointer(pointer), line["shown"].pointer(pointer), "{id} {pointer}");
        }
        assert_eq!(gate.run(&format!("events show --raw {id}")).await.out, line["raw"]);
    }

    gate.restart().await;
    // An event that faultgate made itself has no body.
    for line in expected.iter().filter(|line| line["raw"] != "") {
        let answered = gate.offer(line["shown"]["source"].as_str().unwrap(), line["raw"].as_str().unwrap()).await;
        let first = line["shown"].pointer("/part/first").unwrap_or(&line["shown"]["id"]);
        assert_eq!((answered.0, &answered.1["id"]), (200, first));
    }
    gate
}

#[tokio::test]
async fn a_store_of_schema_version_1_opens_whole() {
    let (service, pager) = (Downstream::answering(200).await, Downstream::answering(202).await);
    let sinks =
        service.sink("backend", "http", "throttle = '1h'") + &pager.sink("pager", "pagerduty", "routing_key = 'key'");
    let gate = open_whole("v1", &sinks).await;
    assert_eq!(each(&service.wait_for_taken(1).await, "kind"), ["incident.created"]);
    assert_has(gate.run("dead retry --all").await.out, "Queued 1");
    assert_eq!(service.wait_for_taken(2).await[1]["kind"], "deploy.created");
    gate.send("sentry", Fixture::named("sentry/issue.resolved.json").text).await;
    assert_eq!(service.wait_for_taken(3).await[2]["held_back"], 1);
    assert_eq!(each(&pager.wait_for_taken(1).await, "event_action"), ["resolve"]);
}

#[tokio::test]
async fn a_store_of_schema_version_2_opens_whole() {
    let (chat, pager) = (Downstream::answering(200).await, Downstream::answering(202).await);
    let sinks = chat.sink("report", "slack", "digest = { after = 0, every = '1s' }")
        + &pager.sink("pager", "pagerduty", "routing_key = 'key'\nmatch.kind = 'error.*'");
    let gate = open_whole("v2", &sinks).await;
    assert_has(&chat.wait_for_taken(1).await[0]["text"], "4");
    assert_has(&pager.wait_for_taken(1).await[0]["payload"]["summary"], "Failure 2");

    let open = gate.run("subjects list --status open --json").await.lines();
    let mut open = each(&open, "subject");
    open.sort();
    assert_eq!(open, ["error:1", "error:2", "incident:checkout"]);
    let resolved = gate.stored(issue("resolved", 1)).await;
    assert_eq!((&resolved["environment"], &resolved["inherited"][0]), (&"production".into(), &"environment".into()));
    assert_eq!(pager.wait_for_taken(2).await[1]["event_action"], "resolve");
    let linked = gate.stored(alert(3, serde_json::json!({ "release": "3.0.1", "environment": "production" }))).await;
    assert_eq!(linked["deploy"]["release"], "3.0.1");
}

#[tokio::test]
async fn a_store_of_schema_version_3_opens_whole() {
    let pager = Downstream::answering(202).await;
    let config = format!("encryption_key = {OLD_KEY}\n[sources.ci]\nvendor = 'custom'\ntoken = '{TOKEN}'\n")
        + &pager.sink("pager", "pagerduty", "routing_key = 'key'\nmatch.kind = 'error.*'");
    let gate = open_whole("v3", &config).await;
    assert_eq!(gate.api("subjects/sentry/error:1").await["runs"][0]["events"], 34);
    let deploy = gate.api("subjects/ci/deploy:3.0.1").await;
    assert_eq!(each(deploy["errors"].as_array().unwrap(), "subject"), ["error:1", "error:2"]);
    gate.tell(issue("resolved", 1)).await;
    assert_eq!(each(&pager.wait_for_taken(1).await, "event_action"), ["resolve"]);
}

#[tokio::test]
async fn a_store_of_schema_version_4_opens_whole() {
    let (chat, pager) = (Downstream::answering(200).await, Downstream::answering(202).await);
    let source = format!(
        "[sources.mon]\nvendor = 'custom'\ntoken = '{TOKEN}'\ndedupe_window = '36500d'\n[[sources.mon.events]]\n\
         each = 'body.checks'\nkind = 'alert.triggered'\nsubject = '{{{{ item.name }}}}'\nseverity = 'critical'\n\
         title = '{{{{ item.name }}}} is down'\nprivate = '{{{{ item.hidden }}}}'\n"
    );
    let sinks =
        chat.sink("chat", "slack", "mention.who = 'here'") + &pager.sink("pager", "pagerduty", "routing_key = 'key'");
    let gate = open_whole("v4", &(source + &sinks)).await;
    assert_eq!(gate.sink("pager").await["open_pages"], 3);
    assert_eq!(gate.api("subjects/mon/alert:vault").await["private"], true);
    gate.send("mon", r#"{"checks": [{"name": "web"}]}"#).await;
    assert!(!chat.wait_for_taken(1).await[0].to_string().contains("<!here>"));
    gate.run("subjects resolve mon/alert:db --reason Done").await;
    let is_close = |sent: &Value| sent["event_action"] == "resolve" && sent["dedup_key"] == "faultgate/mon/alert:db";
    wait_until("the close", async || pager.taken().iter().any(is_close)).await;
}
