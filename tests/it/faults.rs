//! Crashes, a full disk, damage and reloads.

use crate::support::*;

#[tokio::test]
async fn nothing_acknowledged_is_lost_to_kill_9() {
    let mut random = fastrand::Rng::with_seed(1);
    let flaky = Downstream::with(move |_| Reply::Status(if random.u8(..20) == 0 { 500 } else { 200 })).await;
    let mut gate = Gate::start(&(flaky.sink("flaky", "http", "") + FILE_SINK)).await;
    let flood = Flood::start(&[&gate]);
    for round in 0..10 {
        flood.advance(40 + 7 * round).await;
        gate.restart().await;
    }
    let ledger = flood.stop().await;
    ledger.check(|| flaky.taken()).await;
    ledger.check(|| gate.events()).await;
}

/// A limit on the size of the server's files stands in for the disk: writes fail the same way, and need no mount.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_full_disk_refuses_honestly_and_recovers_by_itself() {
    let service = Downstream::answering(503).await;
    let gate = Gate::start(&service.sink("service", "http", "")).await;
    let limit = |bytes| {
        rlimit::prlimit(gate.pid().cast_signed(), rlimit::Resource::FSIZE, Some((bytes, rlimit::INFINITY)), None)
            .unwrap()
    };
    let flood = Flood::start(&[&gate]);
    flood.advance(20).await;
    limit(200_000);
    wait_until("a refusal", async || gate.offer("bugsnag", Fixture::named("bugsnag/release.json").text).await.0 == 500)
        .await;
    assert_eq!([gate.status_of("/readyz").await, gate.status_of("/healthz").await], [503, 200]);
    assert_has(gate.log(), "make room on the store's disk");
    let mut ledger = flood.stop().await;
    ledger.sent.insert("Deployed payouts 4.18.1 to production by release-bot".to_owned());

    limit(rlimit::INFINITY);
    service.switch(200);
    wait_until("the store to recover", async || gate.status_of("/readyz").await == 200).await;
    ledger.check(|| service.taken()).await;
    gate.send("rollbar", occurrence(1, "after")).await;
}

#[tokio::test]
async fn a_damaged_event_is_set_aside_and_the_rest_go_on() {
    let service = Downstream::answering(503).await;
    let mut gate = Gate::start(&service.sink("service", "http", "")).await;
    let mut ids = Vec::new();
    for title in ["before", "damaged", "after"] {
        ids.push(gate.send("rollbar", occurrence(1, title)).await);
    }
    gate.kill();
    let store = rusqlite::Connection::open(gate.path("faultgate.db")).unwrap();
    store.execute_batch("UPDATE blocks SET documents = x'00010203040506070809' WHERE last_seq = 2").unwrap();
    service.switch(200);
    gate.restart().await;

    assert_eq!(each(&service.wait_for_taken(2).await, "title"), ["before", "after"]);
    gate.wait_for_sink("service", "dead", 1).await;
    assert_eq!(gate.api("dead").await["dead"][0]["id"], ids[1]);
    assert_has(gate.log(), "unreadable");
    let listed = gate.run("events list --json").await;
    assert!(listed.lines().len() == 2 && listed.err.contains("1 damaged event"));
    assert_has(gate.run(&format!("events show --raw {}", ids[1])).await.out, "damaged");
}

#[tokio::test]
async fn a_second_server_on_the_same_file_is_refused() {
    let gate = Gate::start("").await;
    let second = gate.run("serve").await;
    assert_eq!(second.code, 1);
    assert_has(second.err, "in use by another faultgate server");
    gate.send("rollbar", occurrence(1, "the first is unharmed")).await;
}

#[tokio::test]
async fn reloads_drop_no_request_and_a_bad_one_changes_nothing() {
    let (old, new) = (Downstream::answering(401).await, Downstream::answering(200).await);
    let patient = "retry = { max = '1h' }";
    let source = |token: &str| format!("[sources.web]\nvendor = 'rollbar'\ntoken = '{token}'\n{FILE_SINK}");
    let gate = Gate::start(&(source("old") + &old.sink("service", "http", patient))).await;
    let flood = Flood::start(&[&gate]);
    gate.wait_for_sink("service", "health", "misconfigured").await;
    let with_token = async |token: &str| answer(gate.post(&format!("/webhooks/web/{token}"), "")).await.0;

    gate.reload(&(source("new") + "typo = 1")).await;
    assert_has(gate.log(), "the old one stays: faultgate.toml:15: sinks.out.typo: unknown key");
    assert_eq!(with_token("new").await, 401);
    flood.advance(20).await;

    std::fs::rename(gate.path("out.jsonl"), gate.path("rotated.jsonl")).unwrap();
    gate.reload(&(source("new") + &new.sink("service", "http", patient))).await;
    assert_eq!(with_token("old").await, 401);
    flood.advance(20).await;
    let ledger = flood.stop().await;
    assert_eq!(ledger.acknowledged.len(), ledger.sent.len());
    ledger.check(|| new.taken()).await;
    ledger
        .check(|| {
            gate.read("rotated.jsonl")
                .lines()
                .map(|line| serde_json::from_str(line).unwrap())
                .chain(gate.events())
                .collect()
        })
        .await;
    assert_ne!(with_token("new").await, 401);
}
