//! `faultgate simulate`.

use std::fs;

use serde_json::{Value, json};

use crate::support::*;

on_both_stores! {
    an_unchanged_config_agrees_with_the_record
    a_change_shows_what_is_lost_and_gained_with_the_rule
}

const PAGER: &str = "routing_key = 'key'\nrate_limit = '1000/s'";
const COUNTS: [&str; 6] = ["sent", "pages", "held_back", "muted", "digested", "skipped"];

async fn simulate(gate: &Gate, more: &str) -> Vec<Value> {
    gate.run(&format!("simulate --json {more}")).await.lines()
}

fn of<'a>(reports: &'a [Value], sink: &str) -> &'a Value {
    reports.iter().find(|report| report["sink"] == sink).unwrap()
}

fn counts(report: &Value) -> [u64; 6] {
    COUNTS.map(|name| report[name].as_u64().unwrap())
}

fn listed(report: &Value, list: &str, field: &str) -> Vec<String> {
    each(report[list].as_array().unwrap(), field)
}

#[track_caller]
fn assert_agrees(report: &Value) {
    assert_eq!(counts(report), counts(&report["recorded"]), "{report:#}");
    assert_eq!([&report["lost"], &report["gained"]], [&json!([]); 2], "{report:#}");
}

async fn catch_up(gate: &Gate) {
    for sink in each(gate.api("sinks").await["sinks"].as_array().unwrap(), "name") {
        gate.wait_for_sink(&sink, "backlog", 0).await;
    }
}

async fn an_unchanged_config_agrees_with_the_record(store: &str) {
    let (pager, service) = (Downstream::answering(202).await, Downstream::answering(200).await);
    let config = format!("{store}{FILE_SINK}")
        + &pager.sink("pager", "pagerduty", &format!("{PAGER}\nthrottle = '1h'\nmatch.kind = 'error.*'"))
        + &service.sink("chat", "slack", "rate_limit = '1000/s'\ndigest = { after = 6, every = '1h' }")
        + &service.sink("tagged", "http", "include_payload = true\nmatch.'payload.data.event.shard' = 'b'");
    let gate = Gate::start(&config).await;
    let timeline =
        |id: &str| from_rootly("incident_event.created", json!({ "id": id, "incident_id": id, "event": "Noted" }));
    gate.tell_all([alert(1, json!({})), alert(1, json!({ "shard": "b" })), incident("created", "open", json!({}))])
        .await;
    gate.tell_all([incident("created", "hidden", json!({ "private": true })), timeline("hidden"), timeline("late")])
        .await;
    catch_up(&gate).await;
    // What is known of these two incidents today was not known when their first events came.
    gate.tell_all([incident("created", "late", json!({})), incident("updated", "open", json!({ "private": true }))])
        .await;

    assert_eq!(gate.run("mute add --match project=shop --sink pager --for 1h --reason Work").await.code, 0);
    let muted = [(2, "error"), (2, "fatal"), (2, "warning"), (3, "error")];
    gate.tell_all(muted.map(|(issue, level)| alert_in("shop", issue, json!({ "level": level })))).await;
    gate.tell(issue("resolved", 3)).await;
    catch_up(&gate).await;
    assert_eq!(gate.run("mute remove 1").await.code, 0);
    pager.wait_for_taken(2).await;
    assert_eq!(gate.run("mute add --match project=shop --sink pager --for 1h --reason More").await.code, 0);
    gate.reload(&(config + &service.sink("later", "http", ""))).await;
    let since = in_seconds(0);
    gate.tell_all([alert(1, json!({})), issue("resolved", 1), alert_in("shop", 4, json!({}))]).await;
    catch_up(&gate).await;

    let reports = simulate(&gate, "").await;
    assert_eq!(each(&reports, "sink"), ["chat", "later", "out", "pager", "tagged"]);
    for item in reports.iter() {
        assert_agrees(item);
    }
    assert_eq!(counts(of(&reports, "pager")), [3, 2, 2, 5, 0, 7]);
    assert_eq!(counts(of(&reports, "chat")), [6, 0, 0, 0, 6, 4]);
    assert_eq!([&of(&reports, "tagged")["sent"], &of(&reports, "later")["sent"]], [1, 3]);
    assert_has(&of(&reports, "later")["notes"], "13 events from before the sink was added");
    assert_eq!(listed(of(&reports, "out"), "noisiest", "subject")[..2], ["error:1", "error:2"]);
    assert!((8..=16).contains(&of(&reports, "out")["busiest_hour"]["messages"].as_u64().unwrap()));

    // The throttle and the page are from before this time.
    let recent = simulate(&gate, &format!("--sink pager --since {since}")).await;
    assert_agrees(&recent[0]);
    assert_eq!((recent.len(), counts(&recent[0])), (1, [1, 0, 1, 1, 0, 0]));
    assert_eq!(pager.requests().len(), 3);
}

#[tokio::test]
async fn what_a_mute_lets_into_a_digest_is_on_record() {
    let chat = Downstream::answering(200).await;
    let sink = chat.sink("chat", "slack", "digest = { after = 0, every = '100ms' }\n");
    let gate = Gate::start(&sink).await;
    gate.run("mute add --match source=sentry --for 1h --reason Work").await;
    let id = gate.tell(alert(1, json!({}))).await;
    gate.wait_for_sink("chat", "muted", 1).await;
    gate.run("mute remove 1").await;
    gate.wait_for_sink("chat", "digested", 1).await;
    assert_eq!(gate.api(&format!("events/{id}")).await["deliveries"][0]["state"], "digested");
    assert_agrees(&simulate(&gate, "").await[0]);
    gate.configure(&(sink + "\nmin_severity = 'critical'"));
    assert_eq!(listed(&simulate(&gate, "").await[0], "lost", "subject"), ["error:1"]);
}

#[tokio::test]
async fn a_page_that_has_expired_is_followed_by_a_new_one_in_the_record_too() {
    let manager = Downstream::answering(200).await;
    let gate = Gate::start(&manager.sink("manager", "alertmanager", "resend = '100ms'\nexpire_after = '1s'")).await;
    gate.tell(alert(1, json!({}))).await;
    gate.wait_for_sink("manager", "delivered", 1).await;
    gate.wait_for_sink("manager", "open_pages", 0).await;
    gate.tell(alert(1, json!({}))).await;
    gate.wait_for_sink("manager", "delivered", 2).await;
    let report = &simulate(&gate, "").await[0];
    assert_eq!([&report["pages"], &report["recorded"]["pages"]], [2, 2]);
}

async fn a_change_shows_what_is_lost_and_gained_with_the_rule(store: &str) {
    let service = Downstream::answering(202).await;
    let pager = |name: &str, more: &str| service.sink(name, "pagerduty", &format!("{PAGER}\n{more}"));
    let sinks = pager("pager", "min_severity = 'error'") + &pager("spare", "min_severity = 'critical'");
    let gate = Gate::start(&format!("{store}{FILE_SINK}{sinks}")).await;
    gate.tell(release("blog", "1.0", 0, json!({}))).await;
    let alerts = [("blog", "error"), ("blog", "fatal"), ("shop", "error"), ("shop", "warning")];
    gate.tell_all((1..).zip(alerts).map(|(id, (project, level))| alert_in(project, id, json!({ "level": level }))))
        .await;
    catch_up(&gate).await;

    let sinks = pager("renamed", "renamed_from = 'pager'\nmatch.project = 'shop'") + &service.sink("fresh", "http", "");
    gate.configure(&format!("{store}{FILE_SINK}{sinks}"));
    let reports = simulate(&gate, "").await;
    assert_eq!(each(&reports, "sink"), ["renamed", "spare", "fresh", "out"]);
    let [renamed, spare, fresh, out] = &reports[..] else { unreachable!() };
    assert_eq!(listed(renamed, "lost", "title"), ["Failure 2", "Failure 1"]);
    assert_eq!(listed(renamed, "lost", "rule"), ["match.project: it does not have project = shop"; 2]);
    assert_eq!(listed(renamed, "gained", "subject"), ["error:4"]);
    assert_eq!(listed(renamed, "gained", "rule"), ["min_severity: it is below error"]);
    assert_eq!((&spare["lost"][0]["page"], &spare["lost"][0]["subject"]), (&json!(true), &json!("error:2")));
    assert_eq!((&fresh["gained_total"], &fresh["recorded"]), (&json!(5), &Value::Null));
    assert_agrees(out);

    let text = gate.run("simulate --limit 1").await.out;
    for part in ["2 (was 3)", "sentry/error:2", "and 1 more", "This config removes the sink.", "It cannot know"] {
        assert_has(&text, part);
    }
    let wrong = gate.run("simulate --sink renamd").await;
    assert_eq!(wrong.code, 2);
    assert_has(wrong.err, "did you mean `renamed`?");
}

#[tokio::test]
async fn every_type_of_sink_routes_the_same_without_its_secrets() {
    let mut gate = Gate::start("").await;
    gate.tell_all([alert(1, json!({})), alert(1, json!({})), incident("created", "a", json!({ "private": true }))])
        .await;
    gate.kill();
    let chat = "digest = { after = 0 }";
    let sinks = [
        ("alertmanager", "ca_file = 'absent.pem'", [2, 2, 1, 0, 0, 0]),
        ("discord", chat, [0, 0, 1, 0, 1, 1]),
        ("elasticsearch", "api_key = '${UNSET}'", [2, 0, 1, 0, 0, 0]),
        ("file", "", [2, 0, 1, 0, 0, 0]),
        ("http", "url = '${UNSET}'\nsigning_secret = '${UNSET}'", [2, 0, 1, 0, 0, 0]),
        ("mattermost", chat, [0, 0, 1, 0, 1, 1]),
        ("otlp", "", [2, 0, 1, 0, 0, 0]),
        ("pagerduty", "", [2, 2, 1, 0, 0, 0]),
        ("slack", "channel = '#errors'\ninclude_private = true", [2, 0, 1, 0, 0, 0]),
        ("teams", chat, [0, 0, 1, 0, 1, 1]),
        ("telegram", "token = '${UNSET}'\nchat_id = 1", [1, 0, 1, 0, 0, 1]),
    ];
    let config =
        sinks.map(|(kind, more, _)| format!("[sinks.{kind}]\ntype = '{kind}'\nthrottle = '1h'\n{more}\n")).concat();
    gate.configure(&format!("[watch]\nheartbeat.url = '${{UNSET}}'\n{config}"));
    assert_eq!(simulate(&gate, "").await.iter().map(counts).collect::<Vec<_>>(), sinks.map(|(.., counts)| counts));

    gate.configure("[sinks.pager]\ntype = 'pagerduty'\nmach.project = 'shop'");
    assert_has(gate.run("simulate").await.err, "did you mean `match`?");
}

#[tokio::test]
async fn stores_of_versions_1_and_2_are_simulated_once_they_are_migrated() {
    let pager = "[sinks.pager]\ntype = 'pagerduty'\n";
    let v1 = format!("{pager}[sinks.backend]\ntype = 'http'\nthrottle = '1h'");
    let v2 = format!("{pager}match.kind = 'error.*'\n[sinks.report]\ntype = 'slack'\ndigest.after = 0");
    for (name, sinks, simulated, recorded) in [
        // The throttle of version 1 held back a repeat that was more severe.
        ("v1", v1, [[6, 0, 0, 0, 0, 0], [4, 2, 0, 0, 0, 2]], [[5, 0, 1, 0, 0, 0], [4, 2, 0, 0, 0, 2]]),
        // No server has run since the mute ended.
        ("v2", v2, [[2, 2, 0, 1, 0, 2], [0, 0, 0, 0, 4, 0]], [[1, 1, 0, 1, 0, 2], [0, 0, 0, 0, 4, 0]]),
    ] {
        let (gate, store) = (Gate::configured(&sinks), fs::read(format!("fixtures/stores/{name}.db")).unwrap());
        gate.write("faultgate.db", &store);
        assert_has(gate.run("simulate").await.err, "until it is migrated");
        // The header also says whether the file is in WAL mode, which any reader may turn on.
        assert!(fs::read(gate.path("faultgate.db")).unwrap()[100..] == store[100..], "{name} has changed");
        assert_eq!(gate.run("mute list").await.code, 0);
        let reports = simulate(&gate, "--since 2020-01-01T00:00:00Z").await;
        assert_eq!(Vec::from_iter(reports.iter().map(counts)), simulated);
        assert_eq!(Vec::from_iter(reports.iter().map(|report| counts(&report["recorded"]))), recorded);
        assert!(reports.iter().all(|report| report["lost_total"] == 0 && report["gained_total"] == 0));
    }
}

#[tokio::test]
async fn more_subjects_than_memory_holds_still_agree_and_a_mute_that_is_gone_is_named() {
    let sink = |number| format!("[sinks.file{number}]\ntype = 'file'\npath = '{number}'\nthrottle = '1h'\n");
    let idle = |number| format!("[sinks.idle{number}]\ntype = 'stdout'\nmatch.project = 'none'\n");
    let real = sink(0) + &sink(1);
    let mut gate = Gate::start(&real).await;
    assert_eq!(gate.run("mute add --match project=ledger --sink file1 --for 1h --reason Work").await.code, 0);
    for _ in 0..2 {
        futures_util::future::join_all((0..300).map(|issue| gate.tell(alert(issue, json!({}))))).await;
    }
    catch_up(&gate).await;
    assert_eq!(gate.run("mute remove 1").await.code, 0);
    gate.wait_for_sink("file1", "delivered", 300).await;
    gate.kill();

    // Memory holds fewer subjects the more sinks there are.
    gate.configure(&(real + &(0..200).map(idle).collect::<String>()));
    let reports = simulate(&gate, "").await;
    for report in &reports[..2] {
        assert_agrees(report);
    }
    assert_eq!([counts(&reports[0]), counts(&reports[1])], [[300, 0, 300, 0, 0, 0], [300, 0, 0, 600, 0, 0]]);

    rusqlite::Connection::open(gate.path("faultgate.db")).unwrap().execute("DELETE FROM mutes", []).unwrap();
    let report = &simulate(&gate, "--sink file1").await[0];
    assert_eq!((counts(report), &report["gained_total"]), ([300, 0, 300, 0, 0, 0], &json!(0)));
    assert_has(&report["notes"], "600 events whose mute is gone");
}
