//! `[watch]`: notices and the heartbeat.

use serde_json::{Value, json};

use crate::support::*;

on_both_stores! {
    a_broken_pager_is_told_once_and_stops_the_heartbeat
    dead_letters_are_told_again_if_a_resolve_by_hand_has_not_ended_them
    a_refused_notice_about_dead_letters_is_not_its_own_cause
    sources_that_refuse_or_are_silent_are_told_until_a_delivery
    a_reload_resolves_what_is_no_longer_watched
    a_store_that_fills_with_what_is_owed_is_told_also_when_it_is_full
}

const WATCH: &str = "[watch]\nafter = '400ms'\n";
const PAGER: &str = "routing_key = 'planted-key'\nrate_limit = '1000/s'";

const TRIGGERED: &str = "alert.triggered";
const RESOLVED: &str = "alert.resolved";

/// The stored notices of one fault, the oldest first.
async fn told(gate: &Gate, fault: &str) -> Vec<Value> {
    let page = gate.api(&format!("events?source=faultgate&subject=alert:{fault}")).await;
    page["events"].as_array().unwrap().iter().rev().cloned().collect()
}

async fn wait_for_told(gate: &Gate, fault: &str, kinds: &[&str]) -> Vec<Value> {
    let enough = async || Some(told(gate, fault).await).filter(|told| told.len() >= kinds.len());
    let told = wait_for(&format!("{kinds:?} of {fault}"), enough).await;
    assert_eq!(each(&told, "kind"), kinds, "{fault}");
    told
}

fn quiet_source(name: &str, silent_after: &str) -> String {
    format!("[sources.{name}]\nvendor = 'rollbar'\ntoken = '{TOKEN}'\nsilent_after = '{silent_after}'\n")
}

async fn refuse(gate: &Gate, source: &str) {
    let request = gate.post(&format!("/webhooks/{source}?auth=stranger"), "stranger").header("user-agent", "stranger");
    assert_eq!(answer(request).await.0, 401);
}

async fn a_broken_pager_is_told_once_and_stops_the_heartbeat(store: &str) {
    let (pager, monitor) = (Downstream::answering(401).await, Downstream::answering(200).await);
    let heartbeat = format!("heartbeat = {{ url = '{}/planted-ping', every = '50ms' }}\n", monitor.url);
    let sinks = pager.sink("pager", "pagerduty", PAGER) + FILE_SINK;
    let mut gate = Gate::start(&format!("{store}{sinks}{WATCH}{heartbeat}")).await;
    assert_eq!(monitor.wait_for_requests(2).await[0].uri, "/planted-ping");

    gate.tell(alert(1, json!({}))).await;
    let notice = &wait_for_told(&gate, "sink_down:pager", &[TRIGGERED]).await[0];
    assert_eq!([&notice["severity"], &notice["title"]], ["critical", "The sink pager is misconfigured"]);
    assert_eq!(notice["details"], json!({ "notice": "sink_down", "sink": "pager" }));
    assert_has(&notice["message"], "faultgate sinks test pager");
    gate.event(notice["id"].as_str().unwrap()).await;

    gate.restart().await;
    let (beats, tries) = (monitor.requests().len(), pager.requests().len());
    pager.wait_for_requests(tries + 6).await;
    assert_eq!(monitor.requests().len(), beats);
    assert_eq!(gate.api("watch").await["heartbeat"]["problem"], "the pager pager is misconfigured");
    assert_has(gate.metrics().await, "faultgate_open_notices{notice=\"sink_down\"} 1");
    assert_has(gate.run("status").await.out, "The sink pager is misconfigured");
    assert_has(gate.run("subjects show alert:sink_down:pager").await.out, "The sink pager");

    pager.switch(202);
    let told = wait_for_told(&gate, "sink_down:pager", &[TRIGGERED, RESOLVED]).await;
    assert_eq!([&told[1]["severity"], &told[1]["details"]["notice"]], ["critical", "sink_down"]);
    monitor.wait_for_requests(beats + 1).await;
    assert!(pager.requests().iter().all(|request| !request.text.contains("sink_down")));

    monitor.switch(404);
    wait_until("the failed call to show", async || gate.run("status").await.out.contains("404 Not Found")).await;
    let shown = gate.log() + &gate.read("out.jsonl") + &gate.api("watch").await.to_string();
    assert!(!shown.contains("planted"), "{shown}");
}

async fn dead_letters_are_told_again_if_a_resolve_by_hand_has_not_ended_them(store: &str) {
    let service = Downstream::answering(400).await;
    let sink = service.sink("backend", "http", "match.source = 'sentry'");
    let gate = Gate::start(&format!("{store}{sink}{WATCH}")).await;
    gate.tell(alert(1, json!({}))).await;
    assert_eq!(wait_for_told(&gate, "dead_letters:backend", &[TRIGGERED]).await[0]["severity"], "warning");
    let down = &wait_for_told(&gate, "sink_down:backend", &[TRIGGERED]).await[0];
    assert_eq!([&down["severity"], &down["title"]], ["error", "The sink backend is rejecting"]);

    assert_eq!(gate.run("subjects resolve faultgate/alert:dead_letters:backend --reason Seen").await.code, 0);
    wait_for_told(&gate, "dead_letters:backend", &[TRIGGERED, RESOLVED, TRIGGERED]).await;
    assert_eq!(gate.run("dead discard --all --sink backend").await.code, 0);
    wait_for_told(&gate, "dead_letters:backend", &[TRIGGERED, RESOLVED, TRIGGERED, RESOLVED]).await;
    assert_eq!(each(gate.api("watch").await["notices"].as_array().unwrap(), "notice"), ["sink_down"]);
}

async fn a_refused_notice_about_dead_letters_is_not_its_own_cause(store: &str) {
    let service = Downstream::answering(400).await;
    let gate = Gate::start(&format!("{store}{}{WATCH}", service.sink("backend", "http", ""))).await;
    let id = gate.tell(alert(1, json!({}))).await;
    gate.wait_for_sink("backend", "dead", 2).await;
    assert_eq!(gate.run(&format!("dead discard {id}")).await.code, 0);
    wait_for_told(&gate, "dead_letters:backend", &[TRIGGERED, RESOLVED]).await;
}

async fn sources_that_refuse_or_are_silent_are_told_until_a_delivery(store: &str) {
    let gate = Gate::start(&format!("{store}{WATCH}{}", quiet_source("quiet", "3s"))).await;
    refuse(&gate, "rootly").await;
    wait_until("the refusals to be told", async || {
        refuse(&gate, "quiet").await;
        assert_eq!(gate.status_of("/webhooks/bugsnag").await, 405);
        !told(&gate, "source_refused:quiet").await.is_empty()
    })
    .await;
    let refused = &wait_for_told(&gate, "source_refused:quiet", &[TRIGGERED]).await[0];
    assert_has(&refused["message"], "give Rollbar the URL that `faultgate check --reveal` prints.");
    assert!(refused["severity"] == "warning" && !refused.to_string().contains("stranger"));
    let silent = &wait_for_told(&gate, "source_silent:quiet", &[TRIGGERED]).await[0];
    assert_eq!([&silent["severity"], &silent["title"]], ["error", "The source quiet has had no delivery for 3s"]);

    assert_eq!(gate.offer("quiet", occurrence(1, "back")).await.0, 202);
    wait_for_told(&gate, "source_silent:quiet", &[TRIGGERED, RESOLVED, TRIGGERED]).await;
    wait_for_told(&gate, "source_refused:quiet", &[TRIGGERED, RESOLVED]).await;
    assert_eq!(gate.api("events?source=faultgate").await["events"].as_array().unwrap().len(), 5);
}

async fn a_reload_resolves_what_is_no_longer_watched(store: &str) {
    let service = Downstream::answering(401).await;
    let (source, renamed) = (quiet_source("quiet", "100ms"), service.sink("new", "http", "renamed_from = 'old'"));
    let sinks = service.sink("old", "http", "") + &service.sink("gone", "http", "");
    let gate = Gate::start(&format!("{store}{WATCH}{source}{sinks}")).await;
    for fault in ["source_silent:quiet", "sink_down:old", "sink_down:gone"] {
        wait_for_told(&gate, fault, &[TRIGGERED]).await;
    }
    gate.reload(&format!("{store}{WATCH}{renamed}")).await;
    for fault in ["source_silent:quiet", "sink_down:old", "sink_down:gone"] {
        assert_has(&wait_for_told(&gate, fault, &[TRIGGERED, RESOLVED]).await[1]["message"], "no longer watched");
    }
    wait_for_told(&gate, "sink_down:new", &[TRIGGERED]).await;
    gate.reload(&format!("{store}{renamed}")).await;
    wait_for_told(&gate, "sink_down:new", &[TRIGGERED, RESOLVED]).await;

    service.switch(200);
    gate.wait_for_sink("new", "backlog", 0).await;
    let own = |subject: &String| subject.ends_with(":old") || subject.ends_with(":new");
    assert!(!service.taken().is_empty() && !each(&service.taken(), "subject").iter().any(own));
}

async fn a_store_that_fills_with_what_is_owed_is_told_also_when_it_is_full(store: &str) {
    let service = Downstream::answering(503).await;
    let config = format!("{store}max_size = '2MiB'\n{}", service.sink("backend", "http", ""));
    let gate = Gate::start(&config).await;
    wait_until("a refusal", async || {
        let mut body = occurrence(1, "large");
        body["data"]["filler"] = std::iter::repeat_with(fastrand::alphanumeric).take(50_000).collect::<String>().into();
        gate.offer("rollbar", body).await.0 == 500
    })
    .await;
    assert_eq!(gate.api("events?source=faultgate").await["events"], json!([]));
    gate.reload(&format!("{config}{WATCH}")).await;
    assert_has(&wait_for_told(&gate, "store_full", &[TRIGGERED]).await[0]["title"], "2.0 MiB");
    service.switch(200);
    let is_resolve = |event: &Value| event["subject"] == "alert:store_full" && event["kind"] == RESOLVED;
    wait_until("its resolve", async || service.taken().iter().any(is_resolve)).await;
}

#[tokio::test]
async fn a_notice_is_told_once_also_when_its_event_has_made_room() {
    let config = format!("[store]\nmax_size = '1MiB'\n{WATCH}{FILE_SINK}{}", quiet_source("quiet", "100ms"));
    let gate = Gate::start(&config).await;
    let id = wait_for_told(&gate, "source_silent:quiet", &[TRIGGERED]).await[0]["id"].clone();
    let mut issues = 0..;
    wait_until("its event to go, and the subjects after it", async || {
        gate.offer("sentry", alert(issues.next().unwrap(), json!({})).body).await;
        issues.start % 50 == 0 && gate.run("subjects show sentry/error:100").await.code == 1 && issues.start > 200
    })
    .await;
    assert_eq!(gate.api("watch").await["notices"][0]["title"], "The source quiet has had no delivery for 100ms");
    let notices = gate.events().into_iter().filter(|event| event["subject"] == "alert:source_silent:quiet");
    assert_eq!(Vec::from_iter(notices.map(|notice| notice["id"].clone())), [id]);
}

#[tokio::test]
async fn a_pager_is_down_if_its_one_page_or_the_resends_of_that_keep_failing() {
    let (pager, manager) = (Downstream::answering(500).await, Downstream::answering(200).await);
    let sinks = pager.sink("pager", "pagerduty", &format!("{PAGER}\nmatch.source = 'sentry'"))
        + &manager.sink("manager", "alertmanager", "resend = '200ms'\nmatch.source = 'sentry'");
    let gate = Gate::start(&format!("{sinks}{WATCH}")).await;
    gate.tell(alert(1, json!({}))).await;
    manager.wait_for_taken(1).await;
    manager.switch(401);
    for (name, service, success) in [("pager", pager, 202), ("manager", manager, 200)] {
        wait_for_told(&gate, &format!("sink_down:{name}"), &[TRIGGERED]).await;
        service.switch(success);
        wait_for_told(&gate, &format!("sink_down:{name}"), &[TRIGGERED, RESOLVED]).await;
    }
}

#[tokio::test]
async fn restarts_do_not_begin_the_wait_anew() {
    let service = Downstream::answering(401).await;
    let config =
        format!("{}[watch]\nafter = '3s'\n{}", service.sink("backend", "http", ""), quiet_source("quiet", "3s"));
    let mut gate = Gate::start(&config).await;
    gate.tell(alert(1, json!({}))).await;
    wait_until("both notices", async || {
        gate.restart().await;
        service.wait_for_requests(service.requests().len() + 8).await;
        gate.api("watch").await["notices"].as_array().unwrap().len() == 2
    })
    .await;
    wait_for_told(&gate, "sink_down:backend", &[TRIGGERED]).await;
    wait_for_told(&gate, "source_silent:quiet", &[TRIGGERED]).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn nodes_tell_each_fault_once_also_while_their_configs_differ() {
    let (database, service) = (Postgres::start(), Downstream::answering(401).await);
    let config = format!("{}{WATCH}{}", database.store(), service.sink("backend", "http", ""));
    let nodes = [Gate::start(&config).await, Gate::start(&config).await, Gate::start(&database.store()).await];
    let mut turns = nodes.iter().cycle();
    wait_until("the refusals to be told", async || {
        refuse(turns.next().unwrap(), "rollbar").await;
        !told(&nodes[0], "source_refused:rollbar").await.is_empty()
    })
    .await;
    wait_for_told(&nodes[0], "sink_down:backend", &[TRIGGERED]).await;

    // This makes the node without [watch] look, and it finds two faults that it does not know.
    nodes[2].reload(&database.store()).await;
    service.wait_for_requests(service.requests().len() + 40).await;
    wait_for_told(&nodes[0], "source_refused:rollbar", &[TRIGGERED]).await;
    wait_for_told(&nodes[0], "sink_down:backend", &[TRIGGERED]).await;

    nodes[2].send("rollbar", occurrence(1, "accepted")).await;
    service.switch(200);
    wait_for_told(&nodes[0], "source_refused:rollbar", &[TRIGGERED, RESOLVED]).await;
    wait_for_told(&nodes[0], "sink_down:backend", &[TRIGGERED, RESOLVED]).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn the_heartbeat_stops_while_the_database_is_away_though_the_spool_takes_deliveries() {
    let (database, monitor) = (Postgres::start(), Downstream::answering(200).await);
    let heartbeat = format!("heartbeat = {{ url = '{}', every = '50ms' }}\n", monitor.url);
    let gate = Gate::start(&format!("{}spool = 'spool.db'\n{WATCH}{heartbeat}", database.store())).await;
    monitor.wait_for_requests(1).await;
    assert!(database.crash());
    wait_until("the heartbeat to stop", async || gate.log().contains("there is no heartbeat, because the store")).await;
    let beats = monitor.requests().len();
    for number in 0..20 {
        gate.send("rollbar", occurrence(number, "spooled")).await;
    }
    assert_eq!(monitor.requests().len(), beats);
    database.resume();
    monitor.wait_for_requests(beats + 1).await;
}

#[tokio::test]
async fn a_source_named_faultgate_works_until_there_is_a_watch() {
    let source = format!("[sources.faultgate]\nvendor = 'rollbar'\ntoken = '{TOKEN}'\n");
    let gate = Gate::start(&format!("{FILE_SINK}{source}")).await;
    let id = gate.send("faultgate", occurrence(1, "ours")).await;
    assert_eq!(gate.event(&id).await["source"], "faultgate");
    gate.configure(&format!("{source}[watch]"));
    let checked = gate.run("check").await;
    assert_eq!(checked.code, 2);
    assert_has(checked.err, "sources.faultgate: with [watch]");
}

#[tokio::test]
async fn a_heartbeat_to_a_check_that_does_not_exist_is_no_success() {
    let monitor = Downstream::with(|_| Reply::With(200, Vec::new(), "OK (not found)".to_owned())).await;
    let gate = Gate::start(&format!("[watch]\nheartbeat.url = '{}'", monitor.url)).await;
    wait_until("the problem", async || gate.run("status").await.out.contains("not found")).await;
    assert!(gate.api("watch").await["heartbeat"]["last_beat_at"].is_null());
}
