//! Mutes, through the command line and the API.

use serde_json::{Value, json};

use crate::support::*;

on_both_stores! {
    a_mute_passes_closes_and_then_sends_what_is_still_open_once
}

const PAGER: &str = "routing_key = 'k'\nrate_limit = '1000/s'\nconcurrency = 1\npriority = false";

/// Each request as `ACTION SUBJECT TITLE`.
fn told(pager: &Downstream) -> Vec<String> {
    let line = |body: &Value| {
        let subject = body["dedup_key"].as_str().unwrap().rsplit('/').next().unwrap();
        format!(
            "{} {subject} {}",
            body["event_action"].as_str().unwrap(),
            body["payload"]["summary"].as_str().unwrap_or_default()
        )
    };
    pager.taken().iter().map(line).collect()
}

fn titled(issue: usize, title: &str) -> Hook {
    alert(issue, json!({ "title": title }))
}

async fn a_mute_passes_closes_and_then_sends_what_is_still_open_once(store: &str) {
    let pager = Downstream::answering(202).await;
    let mut gate = Gate::start(&format!("{store}{FILE_SINK}{}", pager.sink("pager", "pagerduty", PAGER))).await;
    gate.tell(titled(1, "before")).await;
    assert_has(gate.run("mute add --match project=ledger --for 1h --reason Migration").await.out, "Added mute 1");
    let first = gate.tell(titled(2, "first")).await;
    let latest = gate.tell(titled(2, "latest")).await;
    gate.tell_all([
        issue("resolved", 1),
        comment(2),
        titled(3, "over"),
        issue("resolved", 3),
        alert_in("blog", 4, json!({})),
    ])
    .await;
    gate.wait_for_sink("pager", "delivered", 3).await;
    assert_eq!(told(&pager), ["trigger error:1 before", "resolve error:1 ", "trigger error:4 Failure 4"]);
    gate.wait_for_sink("out", "delivered", 8).await;
    assert_eq!(gate.sink("pager").await["muted"], 3);

    // A second mute takes over from the first, so nothing is sent between them.
    gate.restart().await;
    let second = json!({ "match": { "subject": ["error:2", "error:9"] }, "for": "2h", "reason": "Still at it" });
    assert_eq!(gate.act("mutes", second).await.1["id"], 2);
    assert_eq!(each(&gate.run("mute list --json").await.lines(), "reason"), ["Migration", "Still at it"]);
    assert_has(gate.run("mute remove 1").await.out, "Ended mute 1");
    gate.tell(titled(5, "after")).await;
    gate.wait_for_sink("pager", "delivered", 4).await;
    let removed = gate.client.delete(gate.admin_url("/api/v1/mutes/2")).bearer_auth(TOKEN);
    assert_eq!(answer(removed).await.0, 200);
    gate.wait_for_sink("pager", "delivered", 5).await;
    gate.restart().await;
    gate.tell(issue("resolved", 2)).await;
    pager.wait_for_taken(6).await;
    assert_eq!(told(&pager)[3..], ["trigger error:5 after", "trigger error:2 latest", "resolve error:2 "]);

    let at_pager = async |id: &str| gate.api(&format!("events/{id}")).await["deliveries"][1].clone();
    assert_eq!(
        json!([at_pager(&first).await["state"], at_pager(&first).await["reason"]]),
        json!(["muted", "mute 1: Migration"])
    );
    assert_eq!(at_pager(&latest).await["state"], "delivered");
    assert_eq!(gate.api("mutes").await["mutes"], json!([]));
}

#[tokio::test]
async fn a_mute_ends_by_itself_and_its_event_outlives_the_retention() {
    let (pager, service) = (Downstream::answering(202).await, Downstream::answering(200).await);
    let sinks = pager.sink("pager", "pagerduty", PAGER) + &service.sink("service", "http", "");
    let gate = Gate::start(&format!("[store]\nretention = '1s'\n{sinks}")).await;
    let later = format!("mute add --match source=* --at {} --for 1h --reason Later", in_seconds(3600));
    for command in [&later, "mute add --match source=sentry title=held --sink service --for 1h --reason Named"] {
        assert_eq!(gate.run(command).await.code, 0);
    }
    gate.tell(titled(1, "held")).await;
    pager.wait_for_taken(1).await;
    let other = gate.tell(titled(2, "not held")).await;
    wait_until("the retention", async || gate.run(&format!("events show {other}")).await.code == 1).await;
    assert_eq!(each(&service.taken(), "title"), ["not held"]);

    for command in ["mute add --match source=* --sink service --for 500ms --reason Short", "mute remove 2"] {
        assert_eq!(gate.run(command).await.code, 0);
    }
    assert_eq!(service.wait_for_taken(2).await[1]["title"], "held");
}

#[tokio::test]
async fn a_wrong_mute_is_refused_with_the_fix() {
    let gate = Gate::start(FILE_SINK).await;
    for (arguments, fix) in [
        ("--match projekt=a --for 1h --reason r", "did you mean `project`"),
        ("--match kind=error --for 1h --reason r", "did you mean `error.*`"),
        ("--match project --for 1h --reason r", "expected FIELD=GLOB"),
        ("--match project=a --reason r", "--for"),
        ("--match project=a --for 1000d --reason r", "at most 90d"),
        ("--match project=a --for 1h --at 2020-01-01T00:00:00Z --reason r", "over already"),
        ("--match project=a --for 1h --sink ot --reason r", "there is no sink `ot`"),
    ] {
        let refused = gate.run(&format!("mute add {arguments}")).await;
        assert_eq!(refused.code, 2, "{arguments}");
        assert_has(refused.err, fix);
    }
    assert_eq!(gate.act("mutes", json!({ "match": {}, "for": "1h", "reason": "r" })).await.0, 400);
    assert_has(gate.run("mute remove 7").await.err, "there is no mute 7");
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn a_mute_holds_on_every_node_and_is_released_by_the_next_owner() {
    let (database, pager) = (Postgres::start(), Downstream::answering(202).await);
    let config = database.store() + &pager.sink("pager", "pagerduty", PAGER);
    let mut owner = Gate::start(&config).await;
    owner.tell(alert_in("blog", 1, json!({}))).await;
    owner.wait_for_sink("pager", "delivered", 1).await;
    let other = Gate::start(&config).await;
    assert_eq!(
        other.act("mutes", json!({ "match": { "project": "ledger" }, "for": "1h", "reason": "r" })).await.0,
        200
    );
    other.tell(titled(2, "held")).await;
    other.wait_for_sink("pager", "muted", 1).await;
    owner.stop_with("TERM").await;
    assert_eq!(pager.taken().len(), 1);
    assert_eq!(other.run("mute remove 1").await.code, 0);
    pager.wait_for_taken(2).await;
    assert_eq!(told(&pager)[1], "trigger error:2 held");
}
