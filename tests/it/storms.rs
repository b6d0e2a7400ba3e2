//! What people get when a lot goes wrong at once, and how they learn why an event was not sent.

use serde_json::{Value, json};

use crate::support::*;

on_both_stores! {
    a_critical_event_passes_a_backlog_that_is_larger_than_memory
    a_digest_counts_what_gathered_across_a_crash
    each_sink_names_the_rule_that_decided
}

fn level(name: &str) -> Value {
    json!({ "level": name })
}

async fn a_critical_event_passes_a_backlog_that_is_larger_than_memory(store: &str) {
    let chat = Downstream::answering(200).await;
    let sink = |rate: &str| format!("{store}{}", chat.sink("chat", "slack", &format!("rate_limit = '{rate}'")));
    let mut gate = Gate::start(&sink("1/h")).await;
    for first in (0..1200).step_by(50) {
        futures_util::future::join_all((first..first + 50).map(|issue| gate.tell(alert(issue, level("warning")))))
            .await;
    }
    gate.tell(alert(1199, json!({ "level": "fatal", "title": "The worst" }))).await;
    wait_until("the sink to have read all", async || {
        let last = &gate.api("events?limit=1").await["events"][0];
        gate.sink("chat").await["backlog"] == 1200
            && gate.api(&format!("events/{}", last["id"].as_str().unwrap())).await["deliveries"][0]["state"]
                == "pending"
    })
    .await;
    gate.stop_with("TERM").await;
    gate.restart().await;
    gate.reload(&sink("5/s")).await;
    let texts = wait_for("the critical event", async || {
        Some(each(&chat.taken(), "text")).filter(|texts| texts.iter().any(|text| text.contains("The worst")))
    })
    .await;
    let place = |part: &str| texts.iter().position(|text| text.ends_with(part)).unwrap();
    assert!(place("Failure 1199") < place("The worst") && place("The worst") < 30, "{texts:?}");
}

#[tokio::test]
async fn a_rise_passes_the_throttle_once() {
    let service = Downstream::answering(200).await;
    let gate = Gate::start(&service.sink("service", "http", "throttle = '1h'")).await;
    gate.tell_all(["warning", "info", "error", "error", "fatal", "warning", "fatal"].map(|name| alert(1, level(name))))
        .await;
    gate.wait_for_sink("service", "held_back", 4).await;
    assert_eq!(each(&service.wait_for_taken(3).await, "severity"), ["warning", "error", "critical"]);
}

async fn a_digest_counts_what_gathered_across_a_crash(store: &str) {
    let chat = Downstream::answering(200).await;
    let sink = |every: &str| {
        let settings = format!(
            "rate_limit = '100/s'\ninclude_private = true\nmatch.kind = ['error.*', 'incident.*']\ndigest = {{ after = 2, every = '{every}' }}"
        );
        format!("{store}{}", chat.sink("chat", "slack", &settings))
    };
    let mut gate = Gate::start(&sink("1h")).await;
    gate.tell(release("ledger", "3.0.1", 60, json!({}))).await;
    gate.tell_all((0..22).map(|issue| alert(issue, level("warning")))).await;
    let counted = gate.tell(alert(21, level("warning"))).await;
    gate.tell_all([alert(5, level("error")), issue("resolved", 5), alert(99, level("fatal"))]).await;
    gate.tell(incident("created", "secret", json!({ "private": true }))).await;
    gate.wait_for_sink("chat", "delivered", 4).await;
    gate.wait_for_sink("chat", "digested", 23).await;
    let delivery = &gate.api(&format!("events/{counted}")).await["deliveries"][0];
    assert_eq!(delivery["state"], "digested");
    assert_has(&delivery["reason"], "digest: events gather after 2 messages within 1h");

    gate.configure(&format!("{}[redact]\npatterns = ['Failure 2\\b']", sink("1s")));
    gate.restart().await;
    let digest = chat.wait_for_taken(5).await[4].clone();
    assert_has(&digest["text"], "23");
    let digest = digest.to_string();
    let place = |part: &str| digest.find(part).unwrap_or_else(|| panic!("no {part} in {digest}"));
    assert!(place("Failure 5") < place("Failure 21") && place("Failure 21") < place("[redacted]"));
    assert!(
        digest.to_lowercase().contains("resolved") && digest.contains("3.0.1") && !digest.contains("secret"),
        "{digest}"
    );
    gate.wait_for_sink("chat", "backlog", 0).await;
    assert_eq!(chat.taken().len(), 5);
    // The digest's events count as digested alone.
    gate.wait_for_sink("chat", "delivered", 4).await;
}

#[tokio::test]
async fn with_no_message_allowed_alone_a_digest_is_a_periodic_report() {
    let chat = Downstream::answering(200).await;
    let gate =
        Gate::start(&chat.sink("chat", "slack", "rate_limit = '100/s'\ndigest = { after = 0, every = '300ms' }")).await;
    for round in 1..=2 {
        gate.tell(alert(round, json!({}))).await;
        assert_has(&chat.wait_for_taken(round).await[round - 1], &format!("Failure {round}"));
    }
    gate.wait_for_sink("chat", "digested", 2).await;
    let refused = Gate::configured(&chat.sink("log", "http", "digest = {}")).run("check").await;
    assert_has(refused.err, "sinks.log.digest: only applies to chat sinks");
}

#[tokio::test]
async fn a_digest_that_is_gathering_is_sent_whole_when_a_reload_shortens_its_wait() {
    let chat = Downstream::answering(200).await;
    let sink = |every: &str| chat.sink("chat", "slack", &format!("digest = {{ after = 0, every = '{every}' }}"));
    let gate = Gate::start(&sink("1h")).await;
    gate.tell_all((0..30).map(|number| alert_in("blog", number / 2, level("error")))).await;
    gate.tell_all([alert(70, level("error")), alert(70, level("warning")), alert(71, level("error"))]).await;
    gate.wait_for_sink("chat", "digested", 33).await;
    gate.reload(&sink("100ms")).await;
    assert_has(&chat.wait_for_taken(1).await[0]["text"], "33 events");
}

async fn each_sink_names_the_rule_that_decided(store: &str) {
    let service = Downstream::answering(202).await;
    let sinks = [
        (
            "a",
            "http",
            "match = { kind = 'error.*', project = 'shop-*' }",
            "skipped",
            "match.project: it does not have project = shop-*",
        ),
        (
            "b",
            "http",
            "match = [{ project = 'x' }, { min_severity = 'critical' }]",
            "skipped",
            "match.project: it does not have project = x; match.min_severity",
        ),
        (
            "c",
            "http",
            "exclude = [{ project = 'x' }, { environment = 'qa' }]",
            "skipped",
            "exclude.environment: it has environment = qa",
        ),
        ("d", "http", "min_severity = 'critical'", "skipped", "min_severity: it is below critical"),
        ("e", "http", "throttle = '1h'", "held_back", "throttle:"),
    ];
    let config: String = sinks.iter().map(|(name, kind, settings, ..)| service.sink(name, kind, settings)).collect();
    let pager = service.sink("f", "pagerduty", "routing_key = 'k'\nmatch.project = 'x'");
    let mut gate = Gate::start(&format!("{store}{config}{pager}")).await;
    gate.tell(alert(1, json!({ "environment": "qa" }))).await;
    let (id, resolve) =
        (gate.tell(alert(1, json!({ "environment": "qa" }))).await, gate.tell(issue("resolved", 1)).await);
    gate.stop_with("TERM").await;

    // The reason is the rule of that time, whatever the config says now.
    gate.configure(store);
    let shown = &gate.run(&format!("events show {id}")).await.lines()[0]["deliveries"];
    for (index, (_, _, _, state, reason)) in sinks.iter().enumerate() {
        assert_eq!(shown[index]["state"], *state);
        assert_has(&shown[index]["reason"], reason);
    }
    assert_has(
        &gate.run(&format!("events show {resolve}")).await.lines()[0]["deliveries"][5]["reason"],
        "has none open",
    );
}

#[tokio::test]
async fn a_sink_whose_events_are_all_refused_does_not_look_healthy() {
    let service = Downstream::answering(200).await;
    let gate = Gate::start(&service.sink("service", "http", "")).await;
    let is_up = async || {
        let metrics = gate.client.get(gate.admin_url("/metrics")).send().await.unwrap().text().await.unwrap();
        metrics.contains("faultgate_sink_up{sink=\"service\"} 1")
    };
    for (status, health, up) in [
        (200, "healthy", true),
        (400, "failing", true),
        (400, "failing", true),
        (400, "rejecting", false),
        (200, "healthy", true),
    ] {
        service.switch(status);
        let before = service.requests().len();
        gate.tell(alert(1, json!({}))).await;
        service.wait_for_requests(before + 1).await;
        gate.wait_for_sink("service", "backlog", 0).await;
        assert_eq!((gate.sink("service").await["health"].as_str(), is_up().await), (Some(health), up));
        assert_has(gate.run("status").await.out, health);
    }
}

#[tokio::test]
async fn a_sink_that_matches_nothing_keeps_one_row_of_decisions() {
    let gate = Gate::start(&format!("{FILE_SINK}match.project = 'other'")).await;
    for round in 0..3 {
        gate.tell_all((0..5).map(|issue| alert(round * 5 + issue, json!({})))).await;
        gate.wait_for_sink("out", "backlog", 0).await;
    }
    let store = rusqlite::Connection::open(gate.path("faultgate.db")).unwrap();
    let ranges =
        store.query_row("SELECT COUNT(*), MAX(last_seq) FROM decisions", [], |row| Ok((row.get(0)?, row.get(1)?)));
    assert_eq!(ranges, Ok((1, 15)));
}
