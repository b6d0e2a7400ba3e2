//! Connecting to PostgreSQL: several hosts, the server's settings, and a pooler in between.

use std::net::TcpListener;

use crate::support::*;

fn store(url: &str) -> String {
    format!("[store]\nurl = '{url}'\n")
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn the_primary_is_found_behind_a_silent_host_and_a_standby_and_is_then_tried_first() {
    let (primary, silent) = (Postgres::start(), TcpListener::bind("127.0.0.1:0").unwrap());
    let standby = primary.standby();
    let hosts = format!("@{},127.0.0.1:{},", silent.local_addr().unwrap(), standby.port);
    let gate = Gate::start(&store(&(primary.url().replace('@', &hosts) + "?target_session_attrs=any"))).await;
    gate.send("rollbar", occurrence(1, "first")).await;

    // Reading and reconnecting open more connections, and none of them goes to the silent host.
    gate.api("events").await;
    primary.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'faultgate'");
    gate.send("rollbar", occurrence(1, "second")).await;
    silent.set_nonblocking(true).unwrap();
    assert_eq!(silent.incoming().map_while(Result::ok).count(), 1);

    wait_until("the standby to catch up", async || standby.sql("SELECT COUNT(*) FROM events") == "2").await;
    assert!(primary.crash());
    assert_eq!(gate.offer("rollbar", occurrence(1, "refused")).await.0, 500);
    assert_has(gate.run("status").await.err, "it is a standby");
    standby.sql("SELECT pg_promote()");
    wait_until("the new primary", async || gate.status_of("/readyz").await == 200).await;
    gate.send("rollbar", occurrence(1, "third")).await;
    assert_eq!(each(&gate.run("events list --json").await.lines(), "title")[0], "third");
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs and PgBouncer"]
async fn every_commit_is_synchronous_whatever_the_server_is_reloaded_to() {
    let database = Postgres::start();
    let (_pooler, pooled) = database.pooler().await;
    let gates = [Gate::start(&database.store()).await, Gate::start(&store(&pooled)).await];
    database.sql(
        "CREATE TABLE seen (setting TEXT);
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
             $$ BEGIN INSERT INTO seen VALUES (current_setting('synchronous_commit')); RETURN NULL; END $$;
         CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT ON events INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note()",
    );
    for (setting, used) in [("off", "on"), ("remote_apply", "remote_apply")] {
        database.sql(&format!("ALTER SYSTEM SET synchronous_commit = {setting}"));
        database.sql("SELECT pg_reload_conf()");
        wait_until("the reload", async || database.sql("SHOW synchronous_commit") == setting).await;
        for gate in &gates {
            gate.send("rollbar", occurrence(1, &format!("{setting} {}", gate.port()))).await;
            assert_eq!(database.sql("DELETE FROM seen RETURNING setting"), used);
        }
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn a_database_that_cannot_work_is_refused_at_the_start_even_with_a_spool() {
    let (database, gate) = (Postgres::start(), Gate::bare());
    database.sql("CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0");
    database.sql("CREATE TABLE meta (version BIGINT); INSERT INTO meta VALUES (999)");
    database.require_password();
    let url = database.url();
    let other = |name: &str| format!("{}/{name}", url.rsplit_once('/').unwrap().0);
    for (url, expected) in [
        (other("latin"), "encoding is LATIN1, and faultgate needs UTF8; create one with `CREATE DATABASE"),
        (other("missing"), "does not exist"),
        (url.replace("planted-", "planted-wrong-"), "password authentication failed"),
        (format!("{url}?sslmode=verify-full"), "certificate"),
        // It gets as far as the schema, so the login with channel binding works.
        (format!("{url}?sslmode=require&channel_binding=require"), "from a newer faultgate"),
    ] {
        for spool in ["", "spool = 'spool.db'"] {
            gate.configure(&(store(&url) + spool));
            let ran = gate.run("serve").await;
            assert!(ran.code == 1 && !ran.err.contains("planted"), "{}", ran.err);
            assert_has(ran.err, expected);
        }
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs and PgBouncer"]
async fn nodes_work_through_a_pooler_in_transaction_mode_and_leave_nothing_in_its_sessions() {
    let (database, service) = (Postgres::start(), Downstream::answering(503).await);
    let (_pooler, url) = database.pooler().await;
    let sink = service.sink("s", "http", "");
    let nodes = [
        Gate::start(&(store(&url) + &sink)).await,
        Gate::start(&(store(&format!("{url}?pgbouncer=true")) + &sink)).await,
    ];
    let flood = Flood::start(&[&nodes[0], &nodes[1]]);
    flood.advance(100).await;
    service.switch(200);
    flood.advance(200).await;
    let ledger = flood.stop().await;
    assert_eq!(ledger.missed, [""; 0]);
    ledger.check(|| service.taken()).await;
    assert_has(nodes[0].log(), "through_pooler=true");
    assert!(!nodes[0].log().contains("through_pooler=false"));

    let id = &ledger.acknowledged[0].0;
    for words in [
        "status",
        "events list --search 0-0 --since 1h",
        &format!("events show {id}"),
        "dead list",
        "replay --sink s --since 1h",
    ] {
        let ran = nodes[0].run(words).await;
        assert_eq!(ran.code, 0, "{words}: {}", ran.err);
    }
    for _ in 0..6 {
        let select = "SELECT (SELECT COUNT(*) FROM pg_prepared_statements), current_setting('statement_timeout')";
        let output = std::process::Command::new("psql").args([&url, "-XAtc", select]).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stdout).trim(), "0|0");
    }

    let gate = Gate::configured(&(store(&url.replace("planted-", "wrong-")) + "spool = 'spool.db'"));
    assert_has(gate.run("serve").await.err, "authentication failed");
    for mode in ["disable", "prefer", "require"] {
        let direct = Gate::start(&store(&format!("{}?sslmode={mode}", database.url()))).await;
        assert_has(direct.log(), "through_pooler=false");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn a_delivery_gets_past_an_index_that_postgresql_reports_as_corrupt() {
    let database = Postgres::start();
    let gate = Gate::start(&(database.store() + FILE_SINK)).await;
    database.sql(
        "CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE index_corrupted; END $$;
         CREATE TRIGGER corrupt BEFORE INSERT ON fingerprints EXECUTE FUNCTION fail()",
    );
    gate.event(&gate.send("rollbar", occurrence(1, "t")).await).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn a_node_closes_idle_connections_and_a_limit_on_them_is_named() {
    let database = Postgres::start();
    database.sql("CREATE ROLE node LOGIN; GRANT ALL ON SCHEMA public TO node");
    let gate = Gate::start(&(database.store().replace("//postgres:", "//node:") + FILE_SINK)).await;
    let held = || database.sql("SELECT COUNT(*) FROM pg_stat_activity WHERE usename = 'node'").parse::<u32>().unwrap();
    wait_until("a burst to open connections", async || {
        futures_util::future::join_all((0..30).map(|_| gate.api("subjects"))).await;
        held() >= 6
    })
    .await;
    wait_until("the idle ones to close", async || held() <= 3).await;

    database.sql("ALTER ROLE node CONNECTION LIMIT 1");
    let refused = gate.run("status").await.err;
    assert_has(&refused, "at its limit on connections");
    assert!(!refused.contains("check store.url"), "{refused}");
}
