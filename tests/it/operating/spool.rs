//! Receiving while PostgreSQL is away.

use serde_json::json;

use crate::support::*;

const SPOOL: &str = "spool = 'spool.db'\n";

async fn wait_until_empty(gate: &Gate) {
    wait_until("the spool to empty", async || gate.api("store").await["spool"]["events"] == 0).await;
}

#[tokio::test]
async fn a_node_starts_without_its_database_and_spools_up_to_the_limit() {
    let store = format!("[store]\nurl = 'postgres://faultgate@127.0.0.1:{}/faultgate'\n", free_port());
    assert_eq!(Gate::configured(&store).run("serve").await.code, 1);
    assert_has(Gate::configured(&format!("[store]\n{SPOOL}")).run("check").await.err, "only for a PostgreSQL store");

    let mut gate = Gate::start(&format!("{store}{SPOOL}spool_max_size = '20KiB'")).await;
    assert_eq!(gate.status_of("/readyz").await, 200);
    let body = occurrence(1, "first");
    let id = gate.send("rollbar", &body).await;
    gate.restart().await;
    assert_eq!(gate.offer("rollbar", &body).await, (200, json!({ "id": id, "status": "duplicate" })));
    assert_has(gate.run("serve").await.err, "each node needs a spool file of its own");

    let mut spooled = 1;
    while gate.offer("rollbar", occurrence(1, &spooled.to_string())).await.0 == 202 {
        spooled += 1;
        assert!(spooled < 200, "the spool has no limit");
    }
    assert_eq!(gate.status_of("/readyz").await, 503);
    let metrics = gate.metrics().await;
    assert_has(&metrics, &format!("faultgate_spool_events {spooled}\n"));
    assert_has(&metrics, "faultgate_spool_max_size_bytes 20480\n");
    assert_has(&metrics, "faultgate_store_up 0\n");
    let status = gate.run("status").await;
    assert_eq!(status.code, 1);
    assert_has(status.out, &format!("{spooled} events"));

    gate.reload(&format!("{store}{SPOOL}")).await;
    assert_eq!(gate.status_of("/readyz").await, 200);
    gate.send("rollbar", occurrence(1, "room again")).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn nothing_is_missed_or_reordered_while_the_database_crashes_or_hangs() {
    let (database, service) = (Postgres::start(), Downstream::answering(200).await);
    let gate = Gate::start(&(database.store() + SPOOL + &service.sink("s", "http", ""))).await;
    let flood = Flood::start(&[&gate]);
    let outages: [[&dyn Fn(); 2]; 2] = [
        [&|| assert!(database.crash()), &|| database.resume()],
        [&|| database.signal("STOP"), &|| database.signal("CONT")],
    ];
    for [begin, end] in outages {
        flood.advance(100).await;
        let moves = || gate.log().matches("have been moved").count();
        begin();
        flood.advance(300).await;
        let before = moves();
        assert_eq!(gate.status_of("/readyz").await, 200);
        end();
        wait_until("the spool to empty under steady traffic", async || moves() > before).await;
    }
    let ledger = flood.stop().await;
    assert_eq!(ledger.missed, [""; 0]);
    ledger.check(|| service.taken()).await;
    assert_eq!(database.sql("SELECT COUNT(*) - COUNT(DISTINCT id) FROM events"), "0");
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn spooled_events_reach_new_sinks_and_a_repeated_move_stores_nothing_twice() {
    let (database, service) = (Postgres::start(), Downstream::answering(200).await);
    let config = database.store() + SPOOL + FILE_SINK;
    assert!(database.crash());
    let mut gate = Gate::start(&config).await;
    gate.reload(&(config + &service.sink("added", "http", ""))).await;
    let mut ids = vec![gate.send("rollbar", "not JSON").await];
    for name in ["resolved", "unresolved", "resolved"] {
        let issue = json!({ "action": name, "data": { "issue": { "id": "1", "title": "t", "status": name } } });
        ids.push(gate.send("sentry", issue).await);
    }
    assert!(gate.stop_with("TERM").await.success());
    assert_has(gate.log(), "deliveries are left in the spool");
    let full_spool = std::fs::read(gate.path("spool.db")).unwrap();

    database.resume();
    for _ in 0..2 {
        // The second time, it is as if the node had crashed between the database's commit and its own.
        gate.write("spool.db", &full_spool);
        gate.restart().await;
        wait_until_empty(&gate).await;
        assert_eq!(database.sql("SELECT COUNT(*) FROM events"), "4");
        service.wait_for_taken(4).await;
        gate.event(&ids[3]).await;
        assert!(gate.stop_with("TERM").await.success());
    }
    assert_eq!(each(&gate.events(), "id"), ids);
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn an_event_that_the_database_refuses_is_kept_and_holds_up_no_other() {
    let database = Postgres::start();
    let gate = Gate::start(&(database.store() + SPOOL + FILE_SINK)).await;
    gate.event(&gate.send("rollbar", occurrence(1, "before")).await).await;
    database.sql("ALTER TABLE events ADD CHECK (search NOT LIKE '%refused%')");
    gate.send("rollbar", occurrence(1, "refused")).await;
    gate.event(&gate.send("rollbar", occurrence(1, "after")).await).await;
    wait_until("the error", async || gate.log().contains("a spooled delivery cannot be stored")).await;
    assert_eq!(gate.api("store").await["spool"]["events"], 1);
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn a_subject_whose_events_are_in_the_spool_is_not_taken_for_quiet() {
    let database = Postgres::start();
    let mut gate = Gate::configured(&(database.store() + SPOOL + FILE_SINK));
    gate.write(
        "faultgate.toml",
        gate.read("faultgate.toml").replace("sentry.secret", "sentry.resolve_after = '3s'\nsentry.secret"),
    );
    gate.restart().await;
    gate.event(&gate.tell(alert(1, json!({}))).await).await;
    database.sql("ALTER TABLE events ADD CONSTRAINT away CHECK (kind <> 'error.alerted') NOT VALID");
    wait_until("the subject to seem quiet", async || {
        gate.tell(alert(1, json!({}))).await;
        gate.api("store").await["spool"]["age_seconds"].as_u64() > Some(4)
    })
    .await;
    assert_eq!(database.sql("SELECT kind FROM events"), "error.alerted");
    database.sql("ALTER TABLE events DROP CONSTRAINT away");
    wait_until("the resolve", async || gate.events().last().is_some_and(|event| event["kind"] == "error.resolved"))
        .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn a_spooled_resolve_does_not_end_what_another_node_has_seen_since() {
    let database = Postgres::start();
    let (direct, cut_off) = (Gate::start(&database.store()).await, Gate::start(&(database.store() + SPOOL)).await);
    direct.tell(alert(1, json!({}))).await;
    database.sql("ALTER TABLE events ADD CONSTRAINT away CHECK (kind <> 'error.resolved')");
    let resolve = cut_off.tell(issue("resolved", 1)).await;
    wait_until("it to age", async || cut_off.api("store").await["spool"]["age_seconds"].as_u64() > Some(1)).await;
    direct.tell(issue("unresolved", 1)).await;
    database.sql("ALTER TABLE events DROP CONSTRAINT away");
    wait_until_empty(&cut_off).await;
    let resolve = direct.api(&format!("events/{resolve}")).await;
    assert_eq!(json!([resolve["late"], resolve["subject_status"]]), json!([true, "open"]));
}
