//! The list of subjects, and how their records are kept.

use serde_json::{Value, json};

use crate::support::*;

on_both_stores! {
    the_worst_open_subjects_come_first
    an_expired_subject_keeps_only_what_routing_needs
    a_storm_is_counted_exactly_across_kills
}

async fn the_worst_open_subjects_come_first(store: &str) {
    let gate = Gate::start(store).await;
    let level = |name: &str| json!({ "level": name });
    gate.tell_all([
        alert(1, level("fatal")),
        alert(2, level("warning")),
        alert(3, level("error")),
        alert(4, level("error")),
    ])
    .await;
    gate.tell_all([
        alert(3, level("error")),
        alert(5, level("fatal")),
        issue("resolved", 5),
        release("ledger", "1", 0, json!({})),
    ])
    .await;
    let open = gate.run("subjects list --status open --json").await.lines();
    assert_eq!(each(&open, "subject"), ["error:1", "error:3", "error:4", "error:2"]);
    let by_hour: u64 = open[1]["events_by_hour"].as_array().unwrap().iter().filter_map(Value::as_u64).sum();
    assert_eq!(json!([open[1]["title"], open[1]["events"], by_hour]), json!(["Failure 3", 2, 2]));

    let (mut all, mut cursor) = (Vec::new(), String::new());
    loop {
        let page = gate.api(&format!("subjects?limit=2&cursor={cursor}")).await;
        assert_eq!(page["open"], json!({ "debug": 0, "info": 0, "warning": 1, "error": 2, "critical": 1 }));
        all.extend(each(page["subjects"].as_array().unwrap(), "status"));
        let Some(next) = page["next_cursor"].as_str() else { break };
        cursor = next.to_owned();
    }
    assert_eq!(all, ["open", "open", "open", "open", "resolved", ""]);

    let shown = &gate.run("subjects show error:5").await.lines()[0];
    assert_eq!(each(shown["history"].as_array().unwrap(), "kind"), ["error.resolved", "error.alerted"]);
    gate.send("rollbar", occurrence(5, "Another vendor's")).await;
    assert_has(gate.run("subjects show error:5").await.err, "name one of: rollbar, sentry");
    assert_eq!(gate.run("subjects show rollbar/error:5").await.lines()[0]["title"], "Another vendor's");
    assert_eq!(gate.run("subjects show error:99").await.code, 1);
    assert_has(gate.run("subjects list --status opened").await.err, "did you mean `open`");
}

async fn an_expired_subject_keeps_only_what_routing_needs(store: &str) {
    let gate = Gate::start(&format!("{store}retention = '1s'")).await;
    gate.tell_all([
        release("ledger", "1", 0, json!({})),
        incident("created", "a", json!({})),
        incident("resolved", "secret", json!({ "private": true })),
        alert(1, json!({ "environment": "staging" })),
        incident("resolved", "a", json!({})),
    ])
    .await;
    wait_until("the subjects to expire", async || gate.api("subjects").await["subjects"] == json!([])).await;
    let shown = gate.api("subjects/sentry/error:1").await.to_string();
    assert!(!shown.contains("Failure") && !shown.contains("Outage") && !shown.contains("https"), "{shown}");

    gate.reload(store).await;
    let note = gate.stored(comment(1)).await;
    assert_eq!(
        json!([note["title"], note["environment"], note["url"], note["incident"]]),
        json!(["Comment added on issue 1", "staging", null, null])
    );
    assert_eq!(gate.stored(alert(2, json!({}))).await["deploy"], Value::Null);
    let entry =
        from_rootly("incident_event.created", json!({ "id": "t", "incident_id": "secret", "event_raw": "Noted" }));
    assert_eq!(gate.stored(entry).await["private"], true);
}

async fn a_storm_is_counted_exactly_across_kills(store: &str) {
    let mut gate = Gate::start(store).await;
    // Enough senders that commits are shared, and so the records are written late.
    let floods = [Flood::start(&[&gate]), Flood::start(&[&gate]), Flood::start(&[&gate]), Flood::start(&[&gate])];
    for _ in 0..4 {
        floods[0].advance(60).await;
        gate.restart().await;
    }
    for flood in floods {
        flood.stop().await;
    }
    wait_until("the records to agree with the log", async || {
        let counted: u64 = gate
            .run("subjects list --json")
            .await
            .lines()
            .iter()
            .filter_map(|subject| subject["events"].as_u64())
            .sum();
        counted == gate.run("events list --json").await.lines().len() as u64
    })
    .await;
}

#[tokio::test]
async fn the_subjects_of_a_version_1_store_are_built_from_its_events() {
    let mut gate = Gate::configured("[store]\nretention = 'forever'");
    std::fs::copy("fixtures/stores/v1.db", gate.path("faultgate.db")).unwrap();
    gate.restart().await;
    let events = gate.run("events list --json").await.lines();
    let expected: std::collections::BTreeSet<_> =
        each(&events, "subject").into_iter().filter(|subject| !subject.is_empty()).collect();
    assert!(expected.len() >= 4);
    wait_until("every subject", async || {
        each(&gate.run("subjects list --json").await.lines(), "subject")
            .into_iter()
            .collect::<std::collections::BTreeSet<_>>()
            == expected
    })
    .await;
}

#[tokio::test]
async fn an_acknowledgement_leaves_its_alert_the_title_and_the_severity() {
    let gate = Gate::start("").await;
    gate.tell(from_rootly("alert.created", json!({ "id": "a", "summary": "Disk full" }))).await;
    gate.tell(from_rootly("alert.acknowledged", json!({ "id": "a" }))).await;
    wait_until("both events", async || gate.api("subjects/rootly/alert:a").await["events"] == 2).await;
    let subject = gate.api("subjects/rootly/alert:a").await;
    assert_eq!([&subject["title"], &subject["severity"], &subject["status"]], ["Disk full", "error", "open"]);
}

#[tokio::test]
async fn a_subject_is_found_by_its_projects_id() {
    let gate = Gate::start("").await;
    for project in [7, 8] {
        let mut body = occurrence(project, "Down");
        body["data"]["item"]["project_id"] = project.into();
        gate.send("rollbar", body).await;
    }
    assert_eq!(each(&gate.run("subjects list --project 7 --json").await.lines(), "subject"), ["error:7"]);
}
