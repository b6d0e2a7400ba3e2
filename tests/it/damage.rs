//! Damage to a SQLite store's file, as a failing disk leaves it.

use std::{fs::OpenOptions, os::unix::fs::FileExt};

use crate::support::*;

/// Overwrites 512 bytes with zeros, at `offset` in the middle one of a table's pages of this type.
fn zero_a_sector(gate: &Gate, table: &str, page_type: &str, offset: u64) {
    let path = gate.path("faultgate.db");
    let store = rusqlite::Connection::open(&path).unwrap();
    store.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
    let select = format!("SELECT pageno FROM dbstat WHERE name = '{table}' AND pagetype = '{page_type}' ORDER BY path");
    let pages: Vec<u32> = store.prepare(&select).unwrap().query_map([], |row| row.get(0)).unwrap().flatten().collect();
    drop(store);
    assert!(pages.len() >= 3, "{table} has {} such pages", pages.len());
    let file = OpenOptions::new().write(true).open(path).unwrap();
    file.write_all_at(&[0; 512], u64::from(pages[pages.len() / 2] - 1) * 4096 + offset).unwrap();
}

/// Text that does not compress.
fn noise(length: usize) -> String {
    std::iter::repeat_with(fastrand::alphanumeric).take(length).collect()
}

/// A stopped server whose sink `service` has not come to these events yet, and that sink's config.
async fn stopped_behind(
    service: &Downstream,
    bodies: impl Iterator<Item = serde_json::Value>,
) -> (Gate, Vec<String>, String) {
    let sink = service.sink("service", "http", "concurrency = 1");
    service.switch(503);
    let mut gate = Gate::start(&sink).await;
    // A sink that leaves the config with a backlog resumes where it was.
    let mut ids = vec![gate.send("rollbar", occurrence(1, "first")).await];
    service.wait_for_requests(1).await;
    gate.stop_with("TERM").await;
    gate.configure("");
    gate.restart().await;
    for body in bodies {
        ids.push(gate.send("rollbar", body).await);
    }
    gate.stop_with("TERM").await;
    service.switch(200);
    gate.configure(&sink);
    (gate, ids, sink)
}

#[tokio::test]
async fn a_broken_block_costs_one_event_and_does_not_stop_searches_or_the_retention() {
    let service = Downstream::answering(200).await;
    let mut large = occurrence(1, "large");
    large["data"]["item"]["last_occurrence"]["body"] = serde_json::json!({ "message": { "body": noise(16_000) } });
    large["data"]["item"]["last_occurrence"]["request"] = serde_json::json!({ "url": noise(100) });
    let (mut gate, ids, sink) = stopped_behind(&service, [large, occurrence(1, "after")].into_iter()).await;
    // An overflow page begins with the number of the next one. Without that, SQLite cannot read or delete the row.
    let store = rusqlite::Connection::open(gate.path("faultgate.db")).unwrap();
    let first: u32 = store
        .query_row(
            "SELECT pageno FROM dbstat WHERE name = 'blocks' AND pagetype = 'overflow' ORDER BY path",
            [],
            |row| row.get(0),
        )
        .unwrap();
    drop(store);
    let file = OpenOptions::new().write(true).open(gate.path("faultgate.db")).unwrap();
    file.write_all_at(&[0; 512], u64::from(first - 1) * 4096).unwrap();
    gate.restart().await;

    assert_eq!(each(&service.wait_for_taken(2).await, "title"), ["first", "after"]);
    gate.wait_for_sink("service", "dead", 1).await;
    assert_eq!(gate.api("dead").await["dead"][0]["id"], ids[1]);
    let page = gate.api("events").await;
    assert_eq!(
        (each(page["events"].as_array().unwrap(), "title"), &page["unreadable"]),
        (vec!["after".into(), "first".into()], &1.into())
    );

    assert_has(gate.run("dead discard --all").await.out, "Discarded 1");
    gate.reload(&format!("[store]\nretention = '1s'\n{sink}")).await;
    wait_until("all three to expire", async || {
        let page = gate.api("events").await;
        page["events"] == serde_json::json!([]) && page["unreadable"] == 0
    })
    .await;
}

#[tokio::test]
async fn events_whose_rows_are_damaged_are_delivered_from_their_blocks() {
    // At 0 the page's header is lost, and SQLite reports an error. At the end some rows are, and it reports none.
    for offset in [0, 3584] {
        let service = Downstream::answering(200).await;
        let bodies: Vec<_> = (0..150).map(|number| occurrence(1, &format!("event {number} {}", noise(60)))).collect();
        let (mut gate, ids, sink) = stopped_behind(&service, bodies.iter().cloned()).await;
        zero_a_sector(&gate, "events", "leaf", offset);
        gate.restart().await;
        assert_eq!(each(&service.wait_for_taken(151).await, "id"), ids);

        let found = each(&gate.run("events list --json --since 1h").await.lines(), "id");
        assert!(found.len() > 100 && found.contains(&ids[0]) && found.contains(&ids[150]), "{}", found.len());
        for body in &bodies {
            assert!(matches!(gate.offer("rollbar", body).await.0, 200 | 202));
        }

        gate.reload(&format!("[store]\nretention = '1s'\n{sink}")).await;
        wait_until("the events on both sides of the damage to expire", async || {
            let found = each(&gate.run("events list --json").await.lines(), "id");
            !found.contains(&ids[0]) && !found.contains(&ids[150])
        })
        .await;
    }
}

#[tokio::test]
async fn a_damaged_page_of_blocks_makes_dead_letters_of_its_events_alone() {
    let service = Downstream::answering(200).await;
    let (mut gate, ids, _) = stopped_behind(&service, (0..60).map(|number| occurrence(1, &number.to_string()))).await;
    zero_a_sector(&gate, "blocks", "leaf", 0);
    gate.restart().await;
    gate.wait_for_sink("service", "backlog", 0).await;
    let (taken, dead) = (each(&service.taken(), "id"), each(&gate.run("dead list --json").await.lines(), "id"));
    assert!((1..12).contains(&dead.len()), "{dead:?}");
    assert_eq!(taken, ids.into_iter().filter(|id| !dead.contains(id)).collect::<Vec<_>>());
}

#[tokio::test]
async fn a_damaged_page_of_mutes_decisions_or_memory_stops_no_sink() {
    for table in ["mutes", "decisions", "memory"] {
        let service = Downstream::answering(200).await;
        let mut gate = Gate::start(&service.sink("service", "http", "throttle = '1h'")).await;
        gate.stop_with("TERM").await;
        let store = rusqlite::Connection::open(gate.path("faultgate.db")).unwrap();
        store.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
        let root: u32 =
            store.query_row("SELECT rootpage FROM sqlite_schema WHERE name = ?", [table], |row| row.get(0)).unwrap();
        drop(store);
        let file = OpenOptions::new().write(true).open(gate.path("faultgate.db")).unwrap();
        file.write_all_at(&[0; 512], u64::from(root - 1) * 4096).unwrap();

        gate.restart().await;
        // The second is throttled, which is a decision to save.
        for (item, title) in [(1, "first"), (1, "repeat"), (2, "other")] {
            gate.send("rollbar", occurrence(item, title)).await;
        }
        wait_until("the sink to save its progress", async || {
            gate.run("status --json").await.lines().iter().any(|line| line["delivered"].as_u64() >= Some(2))
        })
        .await;
    }
}
