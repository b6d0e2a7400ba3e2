//! After a mistake is mended and its bodies are read again, all is as in a store that never had the mistake.
//!
//! `FAULTGATE_TEST_MISTAKES=20` tries more seeds.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use serde_json::{Value, json};

use crate::support::*;

const RIGHT: &str = r#"
[sources.mon]
vendor = "custom"
insecure = true
severities = { P1 = "critical", P3 = "warning" }
[[sources.mon.events]]
when = "true"
each = "body.checks"
kind = "{{ item.kind }}"
subject = "{{ item.name }}"
title = "About {{ item.name }}"
severity = "{{ item.level }}"
private = "{{ item.hidden }}"
"#;

/// A part of the right config, and what was written in its place.
const MISTAKES: [(&str, &str); 13] = [
    ("P1 =", "P0 ="),
    (r#"P3 = "warning""#, r#"P3 = "critical""#),
    (r#"subject = "{{ item.name }}""#, r#"subject = "host of {{ item.name }}""#),
    (r#"subject = "{{ item.name }}""#, r#"subject = "{{ item.nmae }}""#),
    (r#"subject = "{{ item.name }}""#, r#"subject = "all""#),
    (r#"subject = "{{ item.name }}""#, r#"subject = "{{ item.name }} {{ item.kind }}""#),
    ("private =", "#private ="),
    ("item.hidden", "item.hidden or false"),
    ("item.kind }}", "item.kind|replace('resolved', 'updated') }}"),
    (r#""true""#, r#""'resolved' not in body.checks[0].kind""#),
    ("body.checks\"", "body.checks[:1]\""),
    ("body.checks\"", "body.checks + body.checks\""),
    ("[[sources.mon.events]]", "[sources.unused]\nvendor = 'custom'\ninsecure = true\n[[sources.unused.events]]"),
];

/// Bodies about one or two of a few subjects. They have no time, so a state that comes back has the same bytes.
fn story(dice: &mut Rng) -> Vec<Value> {
    let mut is_open = [false; 6];
    let mut item = |number: usize, dice: &mut Rng| {
        is_open[number] = !is_open[number] || dice.u8(..3) == 0;
        let kinds =
            if number < 2 { ["incident.resolved", "incident.updated"] } else { ["alert.resolved", "alert.triggered"] };
        let level =
            is_open[number].then(|| if number.is_multiple_of(2) { "P1" } else { dice.choice(["P1", "P3"]).unwrap() });
        let hidden = (number != 3 && dice.u8(..4) == 0).then(|| dice.u8(..3) > 0);
        json!({ "kind": kinds[usize::from(is_open[number])], "name": format!("c{number}"), "level": level, "hidden": hidden })
    };
    let mut body = || {
        let first = dice.usize(..6);
        let numbers = if dice.u8(..4) == 0 { vec![first, (first + 1) % 6] } else { vec![first] };
        json!({ "checks": Vec::from_iter(numbers.into_iter().map(|number| item(number, dice))) })
    };
    Vec::from_iter((0..40).map(|_| body()))
}

struct Run {
    gate: Gate,
    sinks: String,
    pagers: [Downstream; 2],
}

impl Run {
    async fn start(store: &str, source: &str, bodies: &[Value]) -> Self {
        let pagers = [Downstream::answering(202).await, Downstream::answering(202).await];
        let keys = "routing_key = 'key'\nrate_limit = '2000/s'\nmin_severity = 'critical'";
        let sinks = format!(
            "{store}{FILE_SINK}{}{}",
            pagers[0].sink("first", "pagerduty", keys),
            pagers[1].sink("second", "pagerduty", keys)
        );
        let run = Self { gate: Gate::start(&format!("{sinks}{source}")).await, sinks, pagers };
        run.post(bodies).await;
        run
    }

    async fn post(&self, bodies: &[Value]) {
        for body in bodies {
            assert!(answer(self.gate.post("/webhooks/mon", body)).await.0 < 300);
        }
        self.settle().await;
    }

    async fn settle(&self) {
        for sink in ["out", "first", "second"] {
            self.gate.wait_for_sink(sink, "backlog", 0).await;
        }
    }

    async fn reparse(&self, sink: &str) -> String {
        let ran = self.gate.run(&format!("replay --reparse --sink {sink} --source mon --since 1d")).await;
        assert_eq!(ran.code, 0, "{}", ran.err);
        self.settle().await;
        ran.out
    }

    fn open_pages(&self, pager: usize) -> BTreeSet<String> {
        let taken = self.pagers[pager].taken();
        let latest =
            BTreeMap::from_iter(taken.iter().map(|sent| (sent["dedup_key"].to_string(), &sent["event_action"])));
        latest.into_iter().filter(|(_, action)| *action == "trigger").map(|(key, _)| key).collect()
    }

    async fn subjects(&self) -> BTreeSet<String> {
        let subjects = self.gate.api("subjects?limit=500").await;
        let facts =
            |subject: &Value| ["subject", "status", "private", "title"].map(|name| subject[name].to_string()).join(" ");
        subjects["subjects"].as_array().unwrap().iter().map(facts).collect()
    }
}

async fn mend_each(fresh_store: impl Fn() -> String, share: usize) {
    for seed in 0..std::env::var("FAULTGATE_TEST_MISTAKES").map_or(1, |count| count.parse().unwrap()) {
        let bodies = story(&mut Rng::with_seed(seed * 2 + share as u64));
        let (before, after) = bodies.split_at(32);
        let right = Run::start(&fresh_store(), RIGHT, before).await;
        let (subjects, pages) = (right.subjects().await, right.open_pages(0));
        right.post(after).await;
        for (text, mistake) in MISTAKES.into_iter().skip(share).step_by(2) {
            let case = format!("seed {seed}, {mistake}");
            let run = Run::start(&fresh_store(), &RIGHT.replace(text, mistake), before).await;
            let (logged, second_before) = (run.gate.events().len(), run.open_pages(1));
            run.gate.reload(&format!("{}{RIGHT}", run.sinks)).await;
            let printed = run.reparse("first").await;
            assert_eq!(run.subjects().await, subjects, "{case}");
            assert_eq!(run.open_pages(0), pages, "{case}");
            assert_eq!((run.gate.events().len(), &run.open_pages(1)), (logged, &second_before), "{case}");
            assert_eq!(printed.contains("--sink second"), !second_before.is_subset(&pages), "{case}: {printed}");

            run.reparse("second").await;
            assert_eq!((&run.subjects().await, &run.open_pages(1)), (&subjects, &pages), "{case}");
            run.post(after).await;
            assert_eq!(
                (run.subjects().await, run.open_pages(0)),
                (right.subjects().await, right.open_pages(0)),
                "{case}"
            );
        }
    }
}

#[tokio::test]
async fn half_of_the_mistakes_leave_no_trace() {
    mend_each(String::new, 0).await;
}

#[tokio::test]
async fn the_other_half_leave_none() {
    mend_each(String::new, 1).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn mistakes_leave_no_trace_in_postgres() {
    let (database, count) = (Postgres::start(), std::cell::Cell::new(0));
    let fresh_store = || {
        count.set(count.get() + 1);
        database.sql(&format!("CREATE SCHEMA run{}", count.get()));
        let url = database.url();
        format!(
            "[store]\nurl = '{url}{}options=-csearch_path%3Drun{}'\n",
            if url.contains('?') { '&' } else { '?' },
            count.get()
        )
    };
    mend_each(fresh_store, 1).await;
}

fn check(kind: &str, name: &str) -> Value {
    json!({ "checks": [{ "kind": kind, "name": name, "level": "P1" }] })
}

#[tokio::test]
async fn a_resolve_by_hand_moves_with_its_trouble_and_the_history_shows_the_new_reading() {
    let wrong =
        RIGHT.replace(r#"subject = "{{ item.name }}""#, r#"subject = "old{{ item.name }}""#).replace("About", "Wrong");
    let run = Run::start("", &wrong, &[check("alert.triggered", "db"), check("alert.triggered", "web")]).await;
    assert_eq!(run.gate.run("subjects resolve mon/alert:olddb --reason Done").await.code, 0);
    run.gate.reload(&format!("{}{}", run.sinks, RIGHT)).await;
    run.reparse("first").await;
    assert_eq!(Vec::from_iter(run.open_pages(0)), [r#""faultgate/mon/alert:web""#]);
    let history = run.gate.api("subjects/mon/alert:db").await["history"].clone();
    assert_eq!(
        json!([history[0]["kind"], history[0]["title"], history[1]["title"]]),
        json!(["alert.resolved", "About db", "About db"])
    );
}

#[tokio::test]
async fn what_is_recovered_is_resent_rightly_and_resolved_when_quiet() {
    let manager = Downstream::answering(200).await;
    let source = RIGHT.replace("insecure", "resolve_after = '6s'\ninsecure")
        + &manager.sink("manager", "alertmanager", "resend = '1s'");
    let run = Run::start("", &source.replace("P1 =", "P0 ="), &[check("alert.triggered", "db")]).await;
    run.gate.reload(&format!("{}{source}", run.sinks)).await;
    run.reparse("manager").await;
    assert!(manager.wait_for_taken(2).await.iter().all(|alerts| alerts[0]["annotations"]["summary"] == "About db"));
    wait_until("the resolve", async || run.gate.api("subjects/mon/alert:db").await["status"] == "resolved").await;
}

const OWN: &str = "[sources.mon]\nvendor = 'custom'\ninsecure = true\n";

fn down(subject: &str, more: Value) -> Value {
    let mut body = json!({ "kind": "alert.triggered", "subject": subject, "title": "Down", "severity": "critical" });
    body.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    body
}

#[tokio::test]
async fn a_body_that_changes_privacy_is_news_and_a_private_alerts_resolve_is_private() {
    let update = |private| json!({ "kind": "incident.updated", "subject": "7", "private": private });
    let run =
        Run::start("", OWN, &[update(true), update(false), update(true), down("db", json!({ "private": true }))]).await;
    assert_eq!(run.gate.api("subjects/mon/incident:7").await["private"], true);
    run.gate.run("subjects resolve mon/alert:db --reason Done").await;
    assert_eq!(run.gate.api("subjects/mon/alert:db").await["history"][0]["private"], true);
}

#[tokio::test]
async fn an_alert_that_is_dated_by_its_start_pages_again_after_a_resolve_by_hand() {
    let started = seconds_ago(600);
    let run = Run::start("", OWN, &[down("db", json!({ "occurred_at": started, "severity": "warning" }))]).await;
    run.gate.run("subjects resolve mon/alert:db --reason Done").await;
    run.post(&[down("db", json!({ "occurred_at": started, "title": "Worse" }))]).await;
    assert_eq!((run.open_pages(0).len(), &run.gate.api("subjects/mon/alert:db").await["title"]), (1, &json!("Worse")));
}

#[tokio::test]
async fn a_subject_keeps_its_name_through_a_change_of_the_redaction() {
    let pattern = "[redact]\npatterns = ['10\\.1\\.2\\.\\d']\n";
    let run = Run::start("", OWN, &[down("disk 10.1.2.3", json!({}))]).await;
    for (config, round) in [(pattern, 1), ("", 2)] {
        run.gate.reload(&format!("{}{OWN}{config}", run.sinks)).await;
        run.post(&[json!({ "kind": "alert.resolved", "subject": "disk 10.1.2.3", "title": round })]).await;
        assert!(run.open_pages(0).is_empty());
        run.post(&[down("disk 10.1.2.3", json!({ "title": round }))]).await;
        assert_eq!(run.open_pages(0).first().unwrap().contains("10.1.2.3"), config.is_empty());
    }
}

#[tokio::test]
async fn a_late_rename_closes_no_newer_page_and_pages_through_no_mute() {
    let (broken, pager) = (Downstream::answering(401).await, Downstream::answering(202).await);
    let gate = Gate::start(&(broken.sink("pager", "pagerduty", "routing_key = 'key'") + OWN)).await;
    for body in [down("db", json!({})), json!({ "kind": "alert.resolved", "subject": "db" }), down("web", json!({}))] {
        answer(gate.post("/webhooks/mon", body)).await;
    }
    gate.wait_for_sink("pager", "health", "misconfigured").await;
    let renamed =
        |more| pager.sink("oncall", "pagerduty", &format!("routing_key = 'key'\nrate_limit = '100/s'\n{more}")) + OWN;
    gate.reload(&renamed("")).await;
    answer(gate.post("/webhooks/mon", down("db", json!({ "message": "Again" })))).await;
    pager.wait_for_taken(1).await;
    gate.run("mute add --match subject=alert:web --for 1h --reason Work").await;
    gate.reload(&renamed("renamed_from = 'pager'")).await;
    wait_until("the muted event", async || {
        gate.api("subjects/mon/alert:web").await["sinks"].to_string().contains("mute 1")
    })
    .await;
    gate.wait_for_sink("oncall", "backlog", 0).await;
    assert_eq!(pager.taken().len(), 1);
    gate.run("mute remove 1").await;
    assert_has(&pager.wait_for_taken(2).await[1]["dedup_key"], "alert:web");
}

#[tokio::test]
async fn simulate_reports_a_subject_that_loses_one_of_its_two_pages() {
    let resolve = json!({ "kind": "alert.resolved", "subject": "db" });
    let run = Run::start("", OWN, &[down("db", json!({})), resolve, down("db", json!({ "title": "Full" }))]).await;
    run.gate.configure(&(run.sinks.replace("min_severity", "exclude.title = 'Full'\nmin_severity") + OWN));
    let report = &run.gate.run("simulate --json --sink first").await.lines()[0];
    assert_eq!(json!([report["lost_total"], report["lost"][0]["title"]]), json!([1, "Full"]));
}

#[tokio::test]
async fn the_time_in_which_no_server_ran_is_no_silence() {
    let mut gate = Gate::start(&format!("{FILE_SINK}[watch]\nafter = '1s'\n{OWN}silent_after = '4s'")).await;
    answer(gate.post("/webhooks/mon", down("db", json!({})))).await;
    let noted = |gate: &Gate| rusqlite::Connection::open(gate.path("faultgate.db")).unwrap();
    wait_until("the uptime", async || noted(&gate).query_row("SELECT 1 FROM uptime", [], |_| Ok(())).is_ok()).await;
    gate.kill();
    noted(&gate).execute_batch("UPDATE sources SET at = at - 3600000; UPDATE uptime SET began_at = began_at - 3600000, seen_at = seen_at - 3600000").unwrap();
    let restarted_at = in_seconds(2);
    gate.restart().await;
    let notice =
        wait_for("the notice", async || gate.events().into_iter().find(|event| event["source"] == "faultgate")).await;
    assert!(notice["received_at"].as_str() > Some(&restarted_at), "{notice}");
}

#[tokio::test]
async fn each_vendors_sample_resolve_closes_its_samples() {
    let sources = ["alertmanager", "grafana", "glitchtip"].map(|name| format!("[sources.{name}]\ninsecure = true\n"));
    let gate = Gate::start(&format!("{}{OWN}", sources.concat())).await;
    for (source, openers, resolve) in [
        (
            "rollbar",
            "new_item occurrence reactivated_item reopened_item exp_repeat_item item_velocity",
            "resolved_item",
        ),
        ("bugsnag", "firstException reopened powerTen", "errorStateManualChange"),
        ("sentry", "issue.created issue.unresolved event_alert.triggered", "issue.resolved"),
        ("sentry", "metric_alert.critical metric_alert.warning", "metric_alert.resolved"),
        ("rootly", "incident.created incident.updated", "incident.resolved"),
        ("rootly", "alert.created", "alert.resolved"),
        ("alertmanager", "firing", "resolved"),
        ("grafana", "firing no_data", "resolved"),
        ("glitchtip", "monitor_down", "monitor_up"),
        ("mon", "alert.triggered", "alert.resolved"),
    ] {
        for opener in openers.split(' ') {
            for (event, open) in [(opener, 1), (resolve, 0)] {
                assert_eq!(gate.run(&format!("send {source} --event {event} --url {}", gate.url(""))).await.code, 0);
                let subjects = gate.api("subjects?status=open").await;
                assert_eq!(subjects["subjects"].as_array().unwrap().len(), open, "{source} {event} after {opener}");
            }
        }
    }
}

#[tokio::test]
async fn a_resolve_by_hand_stays_with_its_alert_when_a_mend_reorders_a_groups_events() {
    let source = "[sources.mon]\nvendor = 'alertmanager'\ninsecure = true\n";
    let alert = |severity: &str, env: &str| json!({ "status": "firing", "labels": { "alertname": "Down", "severity": severity, "env": env } });
    let run = Run::start(
        "",
        source,
        &[json!({ "groupKey": "g", "alerts": [alert("high", "staging"), alert("p3", "production")] })],
    )
    .await;
    let open = async || run.gate.api("subjects?status=open").await["subjects"].as_array().unwrap().clone();
    let staging = each(&open().await, "subject").remove(0);
    assert_eq!(run.gate.run(&format!("subjects resolve mon/{staging} --reason Done")).await.code, 0);
    run.gate.reload(&format!("{}{source}severities.p3 = 'critical'", run.sinks)).await;
    run.reparse("first").await;
    assert_eq!(Vec::from_iter(open().await.iter().map(|subject| subject["environments"][0].clone())), ["production"]);
    assert_eq!(run.open_pages(0).len(), 1);
}

#[tokio::test]
async fn an_alert_that_a_wrongly_critical_incident_has_spared_is_paged() {
    let right = RIGHT.replace("title =", "project = 'shop'\ntitle =");
    let wrong = right.replace(r#"P3 = "warning""#, r#"P3 = "critical""#);
    let incident = json!({ "checks": [{ "kind": "incident.created", "name": "7", "level": "P3" }] });
    let mut run = Run::start("", &wrong, &[]).await;
    run.sinks = run.sinks.replace("min_severity", "exclude = { 'incident.severity' = 'critical' }\nmin_severity");
    run.gate.reload(&format!("{}{wrong}", run.sinks)).await;
    run.post(&[incident, check("alert.triggered", "db")]).await;
    assert_eq!(Vec::from_iter(run.open_pages(0)), [r#""faultgate/mon/incident:7""#]);
    run.gate.reload(&format!("{}{right}", run.sinks)).await;
    run.reparse("first").await;
    assert_eq!(Vec::from_iter(run.open_pages(0)), [r#""faultgate/mon/alert:db""#]);
}

#[tokio::test]
async fn a_reparse_that_changes_nothing_closes_no_page_also_under_a_new_filter() {
    let run = Run::start("", RIGHT, &[check("alert.triggered", "db")]).await;
    run.gate.reload(&(run.sinks.replace("min_severity", "match.project = 'other'\nmin_severity") + RIGHT)).await;
    run.reparse("first").await;
    assert_eq!(run.open_pages(0).len(), 1);
}
