//! Answers that make a dead letter, though they are no 400.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn alertmanagers_422() {
    let service =
        Downstream::with(|_| Reply::json(422, json!({ "code": 601, "message": "must be of type uri" }))).await;
    let gate = Gate::start(&service.sink("s", "alertmanager", "")).await;
    gate.send("rollbar", occurrence(1, "t")).await;
    gate.wait_for_sink("s", "dead", 1).await;
    assert_has(gate.api("dead").await, "must be of type uri");
}

#[tokio::test]
async fn elasticsearchs_failure_store() {
    let service = Downstream::with(|seen| {
        let store = |title: &str| if title == "bad" { "used" } else { "not_applicable_or_unknown" };
        let titles = each(seen.values().iter().skip(1).step_by(2), "message");
        let items = titles.iter().map(|title| json!({ "create": { "status": 201, "failure_store": store(title) } }));
        Reply::json(200, json!({ "errors": false, "items": items.collect::<Vec<_>>() }))
    })
    .await;
    let gate = Gate::start(&service.sink("s", "elasticsearch", "")).await;
    let bad = gate.send("rollbar", occurrence(1, "bad")).await;
    gate.send("rollbar", occurrence(2, "good")).await;
    gate.wait_for_sink("s", "delivered", 1).await;
    gate.wait_for_sink("s", "dead", 1).await;
    let dead = gate.api("dead").await.to_string();
    assert!(dead.contains(&bad) && dead.contains("failure store"), "{dead}");
}
