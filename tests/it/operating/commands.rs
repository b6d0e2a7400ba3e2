//! The command line, as a newcomer and an operator use it.

use std::{fs::File, os::unix::fs::PermissionsExt};

use crate::support::*;

#[tokio::test]
async fn init_serve_and_send_show_an_event_of_every_vendor() {
    let mut gate = Gate::bare();
    assert_eq!(gate.run("serve --config missing.toml").await.code, 2);
    assert_eq!([gate.run("init").await.code, gate.run("init").await.code], [0, 1]);
    assert_eq!(gate.path("faultgate.toml").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let starter = gate.read("faultgate.toml").replace(":8081", ":0");
    let secrets: Vec<&str> = starter.split('"').filter(|text| text.len() == 32 && !text.contains(' ')).collect();
    assert_eq!(secrets.iter().collect::<std::collections::HashSet<_>>().len(), 5);
    assert_has(gate.run("status").await.err, "`faultgate serve` creates it");

    gate.write("faultgate.toml", starter.replace(":8080", ":0"));
    gate.restart().await;
    gate.write("faultgate.toml", starter.replace(":8080", &format!(":{}", gate.port())));
    for words in
        ["rollbar", "bugsnag", "sentry", "rootly", "sentry --event issue.resolved", "sentry --event issue.resolved"]
    {
        let id = gate.run(&format!("send {words}")).await.lines()[0]["id"].to_string();
        wait_until("the event on stdout", async || gate.read("stdout").contains(&id)).await;
    }
    assert_eq!(gate.read("stdout").lines().count(), 6);
    assert!(!gate.read("stdout").contains("\"occurred_at\":\"2026-03-14"), "samples happen now");
    let shown = gate.log() + &gate.run("check").await.out;
    assert!(secrets.iter().all(|secret| !shown.contains(secret)));
    assert_has(gate.run("check --reveal").await.out, &format!("/webhooks/rollbar?auth={}", secrets[1]));

    assert_has(gate.run("send sentry --event nope").await.err, "issue.created");
    assert_has(gate.run("send sentri").await.err, "did you mean `sentry`?");
    gate.kill();
    assert_has(gate.run("send sentry").await.err, "is `faultgate serve` running?");
}

#[tokio::test]
async fn parse_needs_no_config() {
    let gate = Gate::bare();
    gate.write("body", Fixture::named("sentry/issue.resolved.json").text);
    assert_eq!(gate.run("parse --vendor sentry body").await.lines()[0]["kind"], "error.resolved");
    assert_eq!(gate.run("parse --vendor sentry -H Sentry-Hook-Resource:seer body").await.lines()[0]["kind"], "other");
    assert!(
        gate.command("parse --vendor sentry -")
            .stdin(File::open(gate.path("body")).unwrap())
            .output()
            .unwrap()
            .status
            .success()
    );
    let wrong = gate.run("parse --vendor rootly body").await;
    assert_eq!((wrong.code, wrong.out.as_str()), (1, ""));
    assert_has(wrong.err, "It looks like Sentry's");
    assert_eq!(gate.run("parse --vendor nobody body").await.code, 2);
    assert_has(gate.run("completions bash").await.out, "replay");
}

#[tokio::test]
async fn events_can_be_listed_tailed_and_backed_up_and_never_control_the_terminal() {
    let service = Downstream::with(|_| Reply::With(400, Vec::new(), "no\x1b[2J\u{9b}".to_owned())).await;
    let mut gate = Gate::start(&service.sink("service", "http", "")).await;
    let mut hostile = occurrence(1, "a\x1b]0;b\x07\u{9b}2J\u{202e}");
    hostile["data"]["item"]["environment"] = "\x1b[31m\u{9b}\x7f".into();
    let first = gate.send("rollbar", hostile).await;
    let _tail = Process::start(
        gate.command("events tail --json --kind deploy.*").stdout(File::create(gate.path("tail")).unwrap()),
    );
    let deploy = gate.send("rollbar", Fixture::named("rollbar/deploy.json").text).await;
    wait_until("the tail", async || gate.read("tail").contains(&deploy)).await;
    assert!(!gate.read("tail").contains(&first));
    gate.wait_for_sink("service", "dead", 2).await;

    assert_eq!([gate.run("backup copy.db").await.code, gate.run("backup copy.db").await.code], [0, 1]);
    assert_eq!(gate.path("copy.db").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    gate.kill();
    gate.configure("[store]\nurl = 'sqlite:copy.db'");
    assert_eq!(each(&gate.run("events list --json").await.lines(), "id"), [deploy.clone(), first.clone()]);
    assert_eq!(each(&gate.run("events list --json --search DEPLOYED --since 1h").await.lines(), "id"), [deploy]);
    assert_eq!(gate.run("events list --since yesterday").await.code, 2);
    for words in [
        "events list",
        "events list --json",
        &format!("events show {first}"),
        "dead list",
        "dead list --json",
        "status",
        "status --json",
    ] {
        let ran = gate.run(words).await;
        assert!(
            ran.code == 0
                && !ran.out.is_empty()
                && !ran.out.contains(|c: char| (c.is_control() && c != '\n') || c == '\u{202e}'),
            "{words}: {:?}",
            ran.out
        );
    }
}

#[tokio::test]
async fn a_sink_can_be_previewed_and_tested_without_showing_its_secrets() {
    let service = Downstream::with(|seen| {
        Reply::With(202, Vec::new(), format!("queued at {} for {}", seen.uri, seen.json["routing_key"]))
    })
    .await;
    let pager = service.sink("pager", "pagerduty", "routing_key = 'planted-key'");
    let gate = Gate::configured(
        &(pager + &service.sink("web", "http", "headers.X-Key = 'planted'") + &service.sink("chat", "slack", "")),
    );
    gate.write("body", Fixture::named("bugsnag/firstException.json").text);
    let mut shown = gate.run("sinks preview pager body").await.out + &gate.run("sinks preview web").await.out;
    assert!(
        shown.contains("POST http://****/v2/enqueue") && shown.contains("LockTimeout") && shown.contains("x-key: ****"),
        "{shown}"
    );
    assert!(service.requests().is_empty());

    shown += &gate.run("sinks test pager").await.out;
    assert!(shown.contains("HTTP 202 Accepted: queued at") && !shown.contains("planted"), "{shown}");
    assert_eq!(each(&service.taken(), "event_action"), ["trigger", "resolve"]);
    service.switch(404);
    let failed = gate.run("sinks test chat").await;
    assert!(failed.code == 1 && failed.err.contains("HTTP 404"), "{}", failed.err);
    assert_has(&service.requests()[2].text, "[TEST]");
}
