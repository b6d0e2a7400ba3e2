//! What opens a page, and what closes it.

use faultgate::event::Time;
use serde_json::{Value, json};

use crate::support::*;

/// What PagerDuty has been told, once the sink has caught up, since the last time that this was asked.
async fn told(gate: &Gate, pager: &Downstream, seen: &mut usize) -> Vec<String> {
    gate.wait_for_sink("pager", "backlog", 0).await;
    let words = |message: &Value| match message["dedup_key"].as_str() {
        Some(key) => format!("{} {}", message["event_action"].as_str().unwrap(), key.rsplit('/').next().unwrap()),
        None => "change".to_owned(),
    };
    let all = pager.taken();
    all[std::mem::replace(seen, all.len())..].iter().map(words).collect()
}

fn sink(pager: &Downstream) -> String {
    pager.sink(
        "pager",
        "pagerduty",
        "routing_key = 'key'\nrate_limit = '1000/s'\nconcurrency = 1\npriority = false\nmatch.environment = 'production'",
    )
}

#[tokio::test]
async fn a_resolve_closes_its_page_after_a_restart_and_nothing_old_reopens_it() {
    let (pager, seen) = (Downstream::answering(202).await, &mut 0);
    let mut gate = Gate::start(&sink(&pager)).await;
    let fixture = |name: &str| Fixture::named(&format!("sentry/{name}.json")).text;
    gate.send("sentry", fixture("event_alert.triggered")).await;
    assert_eq!(told(&gate, &pager, seen).await, ["trigger error:6204417733"]);

    gate.restart().await;
    gate.send("sentry", fixture("issue.resolved")).await;
    gate.send("sentry", fixture("error.created")).await;
    gate.send("rollbar", rollbar("resolved_item", 9, "never paged")).await;
    assert_eq!(told(&gate, &pager, seen).await, ["resolve error:6204417733"]);
    gate.run("replay --sink pager --since 1h").await;
    assert_eq!(told(&gate, &pager, seen).await, ["resolve error:6204417733"]);

    // It happened again while the resolve was still on its way.
    let mut back = rollbar("reactivated_item", 9, "it is back");
    back["data"]["item"]["last_occurrence"]["timestamp"] = (Time::now().millis() / 1000 - 30).into();
    gate.send("rollbar", back).await;
    gate.run("replay --sink pager --since 1h --kind error.resolved --source rollbar").await;
    assert_eq!(told(&gate, &pager, seen).await, ["trigger error:9"]);
}

#[tokio::test]
async fn a_retried_dead_letter_does_not_reopen_and_a_later_pager_is_not_sent_what_is_over() {
    let (pager, seen) = (Downstream::answering(400).await, &mut 0);
    let gate = Gate::start("").await;
    for (name, item) in [("new_item", 1), ("resolved_item", 1), ("new_item", 2)] {
        gate.send("rollbar", rollbar(name, item, "t")).await;
    }
    gate.reload(&sink(&pager)).await;
    gate.send("rollbar", rollbar("new_item", 3, "t")).await;
    gate.wait_for_sink("pager", "dead", 1).await;
    pager.switch(202);
    gate.send("rollbar", rollbar("resolved_item", 3, "t")).await;
    assert_eq!(told(&gate, &pager, seen).await, ["resolve error:3"]);
    gate.run("dead retry --all").await;
    assert_eq!(told(&gate, &pager, seen).await, [""; 0]);
    gate.run("replay --sink pager --since 1h").await;
    assert_eq!(told(&gate, &pager, seen).await, ["trigger error:2", "resolve error:3"]);
}

#[tokio::test]
async fn rootlys_retries_may_come_in_any_order_and_only_trouble_pages() {
    let (pager, seen) = (Downstream::answering(202).await, &mut 0);
    let gate = Gate::start(&sink(&pager).replace("match.environment = 'production'", "")).await;
    let incident = |name: &str, minute, id: &str, status: &str| {
        ("rootly", rootly(name, minute, json!({ "id": id, "status": status })))
    };
    let mut feedback = Fixture::named("sentry/issue.created.json").json().unwrap();
    feedback["data"]["issue"]["issueCategory"] = "feedback".into();
    for (vendor, body) in [
        incident("incident.resolved", 9, "late", "resolved"),
        incident("incident.created", 1, "late", "started"),
        incident("incident.updated", 9, "reopened", "started"),
        incident("incident.resolved", 5, "reopened", "resolved"),
        (
            "rootly",
            rootly(
                "incident_status_page_event.updated",
                10,
                json!({ "incident_id": "reopened", "status": "resolved" }),
            ),
        ),
        ("rootly", rootly("incident.created", 1, json!({ "id": "drill", "kind": "test" }))),
        ("sentry", feedback),
        ("rollbar", Fixture::named("rollbar/deploy.json").json().unwrap()),
        incident("incident.updated", 11, "reopened", "closed"),
    ] {
        gate.send(vendor, body).await;
    }
    assert_eq!(told(&gate, &pager, seen).await, ["trigger incident:reopened", "change", "resolve incident:reopened"]);
}

#[tokio::test]
async fn alertmanager_is_sent_its_alerts_again_with_ends_that_do_not_move() {
    let service = Downstream::answering(200).await;
    let gate = Gate::start(&service.sink("am", "alertmanager", "resend = '100ms'\nexpire_after = '1h'")).await;
    let open = gate.send("rollbar", rollbar("new_item", 1, "Open")).await;
    gate.send("rollbar", rollbar("new_item", 2, "Closed")).await;
    gate.send("rollbar", rollbar("resolved_item", 2, "Closed")).await;
    gate.wait_for_sink("am", "delivered", 3).await;

    let before = service.taken().len();
    let batches = wait_for("two resends of both alerts", async || {
        let both: Vec<Value> =
            service.taken().into_iter().skip(before + 1).filter(|batch| batch[1].is_object()).collect();
        (both.len() >= 2).then_some(both)
    })
    .await;
    let ends = |subject: &str| {
        let alerts = batches.iter().flat_map(|batch| batch.as_array().unwrap());
        let mut ends = each(alerts.filter(|alert| alert["labels"]["subject"] == subject), "endsAt");
        ends.dedup();
        assert_eq!(ends.len(), 1, "{ends:?}");
        ends[0].parse::<Time>().unwrap()
    };
    let arrival = gate.api(&format!("events/{open}")).await["received_at"].as_str().unwrap().parse::<Time>().unwrap();
    assert_eq!(ends("error:1").millis() - arrival.millis(), 3_600_000);
    assert!(ends("error:2") <= Time::now());
}
