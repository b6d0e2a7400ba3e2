//! A PostgreSQL that goes back in time, as after a failover to a standby that was behind.

use std::{collections::HashSet, process::Command};

use serde_json::json;

use crate::support::*;

/// Copies the stopped database's files, or puts that copy back, and starts it again.
fn copy_files(database: &Postgres, from: &str, to: &str) {
    assert!(database.crash());
    let _ = std::fs::remove_dir_all(database.path(to));
    assert!(Command::new("cp").arg("-a").args([database.path(from), database.path(to)]).status().unwrap().success());
    database.resume();
}

async fn wait_until_ready(gate: &Gate) {
    wait_until("the store", async || gate.status_of("/readyz").await == 200).await;
}

async fn send(gate: &Gate, count: usize) -> Vec<String> {
    wait_until_ready(gate).await;
    let mut ids = Vec::new();
    for _ in 0..count {
        ids.push(gate.send("rollbar", occurrence(1, "t")).await);
    }
    ids
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn a_sink_goes_on_from_what_is_stored_however_far_the_new_log_has_come() {
    let (database, service) = (Postgres::start(), Downstream::answering(200).await);
    let gate = Gate::start(&(database.store() + &service.sink("s", "http", ""))).await;
    send(&gate, 5).await;
    gate.wait_for_sink("s", "delivered", 5).await;
    copy_files(&database, "data", "behind");
    // The other node runs no sink. It lets the new log fall short of the old cursor, reach it, or pass it unseen.
    let other = Gate::start(&database.store()).await;
    for count in [3, 10, 20] {
        let lost = send(&gate, 10).await;
        wait_until("the events that will be lost", async || each(&service.taken(), "id").contains(&lost[9])).await;
        signal("STOP", gate.pid());
        copy_files(&database, "behind", "data");
        let new = send(&other, count).await;
        let before = service.taken().len();
        signal("CONT", gate.pid());
        assert_eq!(each(&service.wait_for_taken(before + count).await[before..], "id"), new);
    }
    assert!(gate.log().contains("gone back in time") || gate.log().contains("database was restored"), "{}", gate.log());
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn a_restore_from_before_a_sink_a_mute_and_an_incident_loses_no_new_event() {
    let (database, service) = (Postgres::start(), Downstream::answering(200).await);
    let gate = Gate::start(&database.store()).await;
    copy_files(&database, "data", "behind");
    wait_until_ready(&gate).await;
    gate.reload(&(database.store() + &service.sink("s", "http", ""))).await;
    assert_eq!(gate.run("mute add --match kind=error.* --sink s --for 1h --reason r").await.code, 0);
    gate.tell(incident("created", "a", json!({}))).await;
    gate.wait_for_sink("s", "delivered", 1).await;

    copy_files(&database, "behind", "data");
    wait_until_ready(&gate).await;
    let id = gate.tell(alert(1, json!({}))).await;
    let event = &service.wait_for_taken(2).await[1];
    assert_eq!(json!([event["id"], event["incident"]]), json!([id, null]));
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn every_table_can_be_published() {
    let (database, service) = (Postgres::start(), Downstream::answering(200).await);
    database.sql("CREATE PUBLICATION everything FOR ALL TABLES");
    let gate = Gate::start(&(database.store() + &service.sink("s", "http", ""))).await;
    send(&gate, 1).await;
    gate.wait_for_sink("s", "delivered", 1).await;
    let without_key = "SELECT tablename FROM pg_tables WHERE schemaname = 'public' AND NOT EXISTS
        (SELECT 1 FROM pg_index WHERE indisprimary AND indrelid = tablename::text::regclass)";
    assert_eq!(database.sql(without_key), "");
}

/// Set `SOAK_SEED` to try another history.
#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn three_nodes_deliver_all_that_the_store_holds_through_any_mix_of_faults() {
    let seed = std::env::var("SOAK_SEED").map_or(1, |seed| seed.parse().unwrap());
    let (mut random, mut flaky) = (fastrand::Rng::with_seed(seed), fastrand::Rng::with_seed(seed));
    let database = Postgres::start();
    let services = [
        Downstream::answering(200).await,
        Downstream::with(move |_| Reply::Status(if flaky.u8(..20) == 0 { 500 } else { 200 })).await,
    ];
    let config =
        database.store() + &services[0].sink("a", "http", "") + &services[1].sink("b", "http", "priority = true");
    let mut nodes = futures_util::future::join_all((0..3).map(|_| Gate::start(&config))).await;
    let flood = Flood::start(&nodes.iter().collect::<Vec<_>>());
    flood.advance(30).await;
    copy_files(&database, "data", "behind");

    let mut faults: Vec<u8> = (0..18).map(|round| round % 6).collect();
    random.shuffle(&mut faults);
    for fault in faults {
        flood.advance(random.usize(20..120)).await;
        match fault {
            0 => nodes[random.usize(..3)].restart().await,
            1 => drop(
                database
                    .sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'faultgate'"),
            ),
            2 => copy_files(&database, "data", "behind"),
            3 => copy_files(&database, "behind", "data"),
            4 => services[0].switch(503),
            _ => services[0].switch(200),
        }
    }
    services[0].switch(200);
    flood.advance(50).await;
    let mut ledger = flood.stop().await;

    let stored: HashSet<String> = each(&nodes[0].run("events list --json").await.lines(), "id").into_iter().collect();
    let acknowledged = ledger.acknowledged.len();
    ledger.acknowledged.retain(|(id, _)| stored.contains(id));
    assert!(
        (100..acknowledged).contains(&ledger.acknowledged.len()),
        "{} of {acknowledged} are stored",
        ledger.acknowledged.len()
    );
    for service in &services {
        ledger.check(|| service.taken()).await;
    }
}
