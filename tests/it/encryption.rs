//! `store.encryption_key`: what it hides, its rotation, and what still works without it.

use serde_json::json;

use crate::support::*;

pub const OLD_KEY: &str = "'b2xkIGtleSBvZiB0aGUgdGVzdHMsIDMyIGJ5dGVzLi4='";
const NEW_KEY: &str = "'bmV3IGtleSBvZiB0aGUgdGVzdHMsIDMyIGJ5dGVzLi4='";

/// An alert with a secret that does not compress, and so would stand in a file as it is.
fn with_secret(issue: usize) -> (Hook, String) {
    let secret: String = std::iter::repeat_with(fastrand::alphanumeric).take(24).collect();
    (alert(issue, json!({ "extra": { "password": secret, "team": "shop" } })), secret)
}

fn is_on_disk(gate: &Gate, file: &str, secret: &str) -> bool {
    let bytes = ["", "-wal"].map(|suffix| std::fs::read(gate.path(&format!("{file}{suffix}"))).unwrap_or_default());
    bytes.concat().windows(12).any(|window| secret.as_bytes().windows(12).any(|part| part == window))
}

async fn raw(gate: &Gate, id: &str) -> Ran {
    gate.run(&format!("events show --raw {id}")).await
}

#[tokio::test]
async fn bodies_are_encrypted_from_the_reload_on_and_any_key_of_the_list_reads() {
    let gate = Gate::start("").await;
    let mut stored = Vec::new();
    for (issue, keys) in ["", OLD_KEY, &format!("[{NEW_KEY}, {OLD_KEY}]")].into_iter().enumerate() {
        if !keys.is_empty() {
            gate.reload(&format!("[store]\nencryption_key = {keys}")).await;
        }
        let (hook, secret) = with_secret(issue);
        stored.push((gate.tell(hook).await, secret));
    }
    assert_eq!(gate.run("backup copy.db").await.code, 0);
    for (index, (id, secret)) in stored.iter().enumerate() {
        assert_eq!(["faultgate.db", "copy.db"].map(|file| is_on_disk(&gate, file, secret)), [index == 0; 2]);
        assert_has(raw(&gate, id).await.out, secret);
    }

    gate.configure(&format!("[store]\nencryption_key = [{NEW_KEY}, '${{UNSET_KEY}}']"));
    assert_has(raw(&gate, &stored[2].0).await.out, &stored[2].1);
    let refused = raw(&gate, &stored[1].0).await;
    assert_eq!(refused.code, 1);
    assert_has(refused.err, "store.encryption_key");
    let shown = &gate.run(&format!("events show {}", stored[1].0)).await.lines()[0];
    assert_eq!((&shown["title"], &shown["payload"]), (&json!("Failure 1"), &json!(null)));
    assert_has(&shown["payload_error"], "store.encryption_key");
}

async fn without_its_key_only_what_needs_the_body_waits(store: &str) {
    let service = Downstream::answering(503).await;
    let sinks = [
        ("plain", ""),
        ("whole", "include_payload = true"),
        ("original", "format = 'original'"),
        ("filtered", "include_payload = true\nmatch = { 'payload.data.event.extra.team' = 'shop' }"),
        ("others", "include_payload = true\nmatch = { project = 'blog', 'payload.action' = '*' }"),
    ];
    let sinks: String = sinks.iter().map(|(name, keys)| service.sink(name, "http", keys)).collect();
    let config = |keys: &str| format!("{store}encryption_key = {keys}\n{sinks}");
    let mut gate = Gate::start(&config(OLD_KEY)).await;
    gate.tell(with_secret(1).0).await;
    gate.stop_with("TERM").await;

    service.switch(200);
    gate.configure(&config(NEW_KEY));
    gate.restart().await;
    gate.tell(with_secret(2).0).await;
    service.wait_for_taken(5).await;
    let dead = wait_for("dead letters", async || {
        Some(gate.run("dead list --json").await.lines()).filter(|dead| dead.len() == 3)
    })
    .await;
    let mut names = each(&dead, "sink");
    names.sort();
    assert_eq!(names, ["filtered", "original", "whole"]);
    for letter in &dead {
        assert_has(letter, "store.encryption_key");
    }

    gate.reload(&config(&format!("[{NEW_KEY}, {OLD_KEY}]"))).await;
    gate.run("dead retry --all").await;
    service.wait_for_taken(8).await;
}

on_both_stores! {
    without_its_key_only_what_needs_the_body_waits
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_spool_is_encrypted_and_moves_on_without_its_key() {
    let database = Postgres::start();
    let config = |keys: &str| format!("{}spool = 'spool.db'\nencryption_key = {keys}\n{FILE_SINK}", database.store());
    let mut gate = Gate::start(&config(OLD_KEY)).await;
    database.crash();
    let mut stored = Vec::new();
    for issue in 0..4 {
        if issue == 2 {
            gate.kill();
            gate.configure(&config(NEW_KEY));
            gate.restart().await;
        }
        let (hook, secret) = with_secret(issue);
        stored.push((gate.tell(hook).await, secret));
    }
    assert!(stored.iter().all(|(_, secret)| !is_on_disk(&gate, "spool.db", secret)));

    database.resume();
    gate.event(&stored[3].0).await;
    assert_eq!(gate.events().len(), 4);
    assert_has(raw(&gate, &stored[0].0).await.err, "store.encryption_key");
    gate.configure(&config(&format!("[{NEW_KEY}, {OLD_KEY}]")));
    for (id, secret) in &stored {
        assert_has(raw(&gate, id).await.out, secret);
    }
}

#[tokio::test]
async fn a_key_of_the_wrong_length_is_refused_and_not_quoted() {
    let checked = Gate::configured(&format!("[store]\nencryption_key = [{OLD_KEY}, 'c2hvcnQ=']")).run("check").await;
    assert_has(&checked.err, "store.encryption_key: key 2 is not 32 bytes in base64");
    assert!(checked.code == 2 && !checked.err.contains("c2hvcnQ"));
}
