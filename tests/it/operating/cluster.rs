//! Several nodes on one PostgreSQL database.

use std::time::Duration;

use serde_json::json;

use crate::support::*;

/// They start at once, so that their migrations race.
async fn nodes(config: &str) -> Vec<Gate> {
    futures_util::future::join_all((0..3).map(|_| Gate::start(config))).await
}

/// Which of the nodes runs a sink.
async fn owner(nodes: &[Gate], sink: &str) -> usize {
    wait_for("an owner", async || {
        let node = nodes[0].sink(sink).await["node"].to_string();
        nodes.iter().position(|gate| node.contains(&format!("-{}-", gate.pid())))
    })
    .await
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn nodes_share_the_work_and_each_event_goes_out_once() {
    let (database, services) =
        (Postgres::start(), [Downstream::answering(200).await, Downstream::answering(200).await]);
    let quiet = Downstream::answering(200).await;
    let config = database.store()
        + &services[0].sink("a", "http", "")
        + &services[1].sink("b", "http", "")
        + &quiet.sink("c", "http", "throttle = '1h'");
    let mut nodes = vec![Gate::start(&config).await];
    let flood = Flood::start(&[&nodes[0]]);
    flood.advance(50).await;
    nodes.extend([Gate::start(&config).await, Gate::start(&config).await]);
    wait_until("a sink on each node", async || {
        let mut owners = [owner(&nodes, "a").await, owner(&nodes, "b").await, owner(&nodes, "c").await];
        owners.sort_unstable();
        owners == [0, 1, 2]
    })
    .await;
    let mut ledger = flood.stop().await;
    let flood = Flood::start(&nodes.iter().collect::<Vec<_>>());
    flood.advance(300).await;
    let more = flood.stop().await;
    ledger.acknowledged.extend(more.acknowledged);
    ledger.sent.extend(more.sent);
    for (name, service) in ["a", "b"].iter().zip(&services) {
        ledger.check(|| service.taken()).await;
        nodes[0].wait_for_sink(name, "backlog", 0).await;
        let ids = each(&service.taken(), "id");
        assert_eq!(ids.iter().collect::<std::collections::HashSet<_>>().len(), ids.len());
    }
    nodes[0].wait_for_sink("c", "backlog", 0).await;
    assert_eq!(quiet.taken().len(), 6, "one for each subject");

    let mut body = occurrence(9, "t");
    body["data"]["item"]["environment"] = "nul \0".into();
    let answers =
        futures_util::future::join_all(nodes.iter().cycle().take(9).map(|node| node.offer("rollbar", &body))).await;
    assert_eq!(answers.iter().filter(|(status, _)| *status == 202).count(), 1, "{answers:?}");
    assert_eq!(
        nodes[2].api(&format!("events/{}", answers[0].1["id"].as_str().unwrap())).await["environment"],
        "nul \0"
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn a_killed_and_a_frozen_node_lose_nothing() {
    soak(&Postgres::start().store()).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn a_killed_and_a_frozen_node_lose_nothing_far_from_the_database() {
    let database = Postgres::start();
    let far = relay(database.port, Duration::from_millis(20)).unwrap();
    soak(&database.store().replace(&database.port.to_string(), &far.to_string())).await;
}

async fn soak(store: &str) {
    let service = Downstream::answering(200).await;
    let mut nodes = nodes(&format!("{store}{}", service.sink("s", "http", ""))).await;
    let flood = Flood::start(&nodes.iter().collect::<Vec<_>>());
    flood.advance(100).await;
    let killed = owner(&nodes, "s").await;
    nodes[killed].restart().await;

    let frozen = owner(&nodes, "s").await;
    let frozen = nodes.remove(frozen);
    flood.advance(100).await;
    signal("STOP", frozen.pid());
    owner(&nodes, "s").await;
    let before = service.taken().len();
    service.wait_for_taken(before + 10).await;
    signal("CONT", frozen.pid());
    wait_until("the late node to notice", async || frozen.log().contains("another node has taken the sink over")).await;
    flood.advance(100).await;
    flood.stop().await.check(|| service.taken()).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn nodes_refuse_while_the_database_is_away_and_recover_by_themselves() {
    let (database, service) = (Postgres::start(), Downstream::answering(200).await);
    let nodes = nodes(&(database.store() + &service.sink("s", "http", ""))).await;
    let flood = Flood::start(&nodes.iter().collect::<Vec<_>>());
    let outages: [[&dyn Fn(); 2]; 2] = [
        [&|| assert!(database.crash()), &|| database.resume()],
        [&|| database.signal("STOP"), &|| database.signal("CONT")],
    ];
    for [begin, end] in outages {
        flood.advance(100).await;
        begin();
        assert_eq!(nodes[1].offer("rollbar", occurrence(9, "refused")).await.0, 500);
        assert_eq!([nodes[1].status_of("/readyz").await, nodes[1].status_of("/healthz").await], [503, 200]);
        end();
        for node in &nodes {
            wait_until("the node to be ready", async || node.status_of("/readyz").await == 200).await;
        }
    }
    flood.advance(100).await;
    let mut ledger = flood.stop().await;
    ledger.sent.insert("refused".to_owned());
    ledger.check(|| service.taken()).await;
    assert!(!nodes[1].log().contains("planted"));
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn migrate_moves_the_backlog_the_dead_letters_and_the_duplicates() {
    let (database, service) = (
        Postgres::start(),
        Downstream::with(|seen| Reply::Status(if seen.json["title"] == "dead" { 400 } else { 503 })).await,
    );
    let sink = service.sink("s", "http", "");
    let mut gate = Gate::start(&sink).await;
    let (body, migrate) = (occurrence(1, "owed"), format!("migrate --to {}", database.url()));
    let ids = [gate.send("rollbar", occurrence(1, "dead")).await, gate.send("rollbar", &body).await];
    gate.wait_for_sink("s", "dead", 1).await;
    assert_has(gate.run(&migrate).await.err, "in use by another faultgate server");
    gate.kill();
    assert_has(gate.run(&migrate).await.out, "Copied 2 events");
    assert_has(gate.run(&migrate).await.err, "already holds events");

    service.switch(200);
    gate.configure(&(database.store() + &sink));
    gate.restart().await;
    assert_eq!(gate.offer("rollbar", &body).await, (200, json!({ "id": ids[1], "status": "duplicate" })));
    service.wait_for_taken(1).await;
    assert_has(gate.run("dead retry --all").await.out, "Queued 1");
    service.wait_for_taken(2).await;
    assert_has(gate.run("replay --sink s --since 1h --search OWED").await.out, "Queued 1");
    assert_eq!(each(&service.wait_for_taken(3).await, "title"), ["owed", "dead", "owed"]);
    assert_eq!(gate.run(&format!("events show --raw {}", ids[1])).await.out, body.to_string());
    assert_has(gate.run("backup copy").await.err, "pg_dump");
    assert_has(
        gate.client.get(gate.admin_url("/metrics")).send().await.unwrap().text().await.unwrap(),
        "faultgate_store_size_bytes",
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn sslmode_decides_what_is_verified() {
    let (database, gate) = (Postgres::start(), Gate::bare());
    let root = format!("&sslrootcert={}", database.path("ca.pem").display());
    for (host, mode, root, code) in [
        ("127.0.0.1", "disable", "", 0),
        ("127.0.0.1", "require", "", 0),
        ("127.0.0.1", "verify-ca", "", 1),
        ("127.0.0.1", "verify-ca", &root, 0),
        ("127.0.0.1", "verify-full", &root, 1),
        ("localhost", "verify-full", &root, 0),
        ("localhost", "sometimes", "", 2),
        ("localhost", "require", "&sslrootcert=system", 1),
        ("localhost", "verify-ca", "&sslrootcert=system", 1),
        ("localhost", "disable", "&sslrootcert=system", 0),
        ("localhost", "verify-full", "&sslrootcert=system", 1),
    ] {
        gate.configure(&format!("[store]\nurl = '{}?sslmode={mode}{root}'", database.url().replace("127.0.0.1", host)));
        let ran = gate.run("status").await;
        assert!(ran.code == code && !ran.err.contains("planted"), "{host} {mode} {root}: {}", ran.err);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn a_node_with_the_former_name_starts_no_second_sink_and_stands_in_for_the_renamed_one() {
    let (database, pager) = (Postgres::start(), Downstream::answering(202).await);
    let config =
        |name, more| database.store() + &pager.sink(name, "pagerduty", &format!("routing_key = 'key'\n{more}"));
    let mut renamed = Gate::start(&config("pager", "")).await;
    renamed.reload(&config("oncall", "renamed_from = 'pager'")).await;
    renamed.tell(alert(1, json!({}))).await;
    wait_until("the rename", async || database.sql("SELECT name FROM sinks") == "oncall").await;
    renamed.wait_for_sink("oncall", "open_pages", 1).await;

    let old = Gate::start(&config("pager", "")).await;
    assert_eq!(database.sql("SELECT name FROM sinks"), "oncall");
    renamed.kill();
    old.tell(issue("resolved", 1)).await;
    assert_eq!(each(&pager.wait_for_taken(2).await, "event_action"), ["trigger", "resolve"]);
    assert_eq!(database.sql("SELECT name FROM sinks"), "pager");
}
