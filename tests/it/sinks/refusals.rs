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
