//! Custom events in the running server: duplicates, links, replays, stored headers, and one faultgate feeding another.

use serde_json::json;

use super::*;

const BY_HEADER: &str = "kind = \"alert.{{ headers['x-state'] }}\"\nsubject = '{{ body.name }}'";

#[tokio::test]
async fn equal_bodies_are_duplicates_until_the_state_changes() {
    let gate =
        Gate::start(&(FILE_SINK.to_owned() + "include_payload = true\nmatch.vendor = 'custom'\n" + &rule(BY_HEADER)))
            .await;
    let mut answers = Vec::new();
    for state in ["triggered", "triggered", "resolved", "resolved", "triggered", "up", "down", "up", "up"] {
        answers.push(offer(&gate, "hub", &[("x-state", state)], "name=disk&token=planted").await);
    }
    assert_eq!(
        answers.iter().map(|(status, _)| *status).collect::<Vec<_>>(),
        [202, 200, 202, 200, 202, 202, 202, 202, 200]
    );
    let last = gate.event(answers[4].1["id"].as_str().unwrap()).await;
    assert_fields(&last, json!({ "episode": 2, "payload": { "name": "disk", "token": "[redacted]" } }));
}

/// Sends a deploy and an alert that no rule reads, mends the rules, and replays them.
async fn mend_and_replay(store: &str, after_sending: impl FnOnce()) {
    let web = Downstream::answering(200).await;
    let sinks = format!("{store}{FILE_SINK}{}", web.sink("web", "http", "exclude.kind = ['other', 'unparsed']"));
    let gate = Gate::start(&(sinks.clone() + &rule("when = 'body.name'\nkind = '{{ body.name }}'"))).await;
    let uri = format!("/webhooks/hub/{TOKEN}");
    let secret = [
        ("cookie", "a=planted"),
        ("authorization", "Custom planted"),
        ("x-api-key", "planted"),
        ("x-original-uri", &uri),
    ];
    let headers = [&secret[..], &[("x-state", "triggered"), ("x-release", "4.2.0")]].concat();
    assert_eq!(offer(&gate, "hub", &headers, r#"{"app": "shop"}"#).await.1["status"], "accepted");
    let alert = offer(&gate, "hub", &headers, r#"{"name": "disk"}"#).await.1;
    assert_eq!(alert["status"], "unparsed");
    after_sending();
    gate.event(alert["id"].as_str().unwrap()).await;

    let deploy = "when = 'body.app'\nkind = 'deploy.created'\nproject = '{{ body.app }}'\nrelease = \"{{ headers['x-release'] }}\"";
    gate.reload(
        &(sinks
            + &rule(&format!(
                "{deploy}\n[[sources.hub.events]]\n{BY_HEADER}\nmessage = '{{{{ headers }}}}'\nproject = 'shop'"
            ))),
    )
    .await;
    assert_has(gate.run("replay --reparse --sink web --since 1h").await.out, "Queued 2");
    let replayed = web.wait_for_taken(2).await;
    let replayed = replayed.iter().find(|event| event["id"] == alert["id"]).unwrap();
    assert_has(&replayed["message"], "x-state");
    assert!(!replayed.to_string().contains("planted") && !replayed.to_string().contains("redacted"), "{replayed}");
    assert_eq!(each(&gate.run("subjects list --status open --json").await.lines(), "subject"), ["alert:disk"]);
    let linked = event(&gate, "hub", &[("x-state", "triggered")], r#"{"name": "memory"}"#).await;
    assert_eq!(linked["deploy"]["release"], "4.2.0");
    let subjects = each(&gate.run("subjects list --json").await.lines(), "subject");
    let deploy = subjects.iter().find(|subject| subject.starts_with("deploy:")).unwrap();
    wait_until("the deploy's errors", async || {
        gate.api(&format!("subjects/hub/{deploy}")).await["errors"][0]["subject"] == "alert:memory"
    })
    .await;
}

#[tokio::test]
async fn a_mended_rule_reads_the_stored_headers_and_recovers_subjects_and_deploys() {
    mend_and_replay("", || {}).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL's server programs"]
async fn headers_survive_the_spool() {
    let database = Postgres::start();
    assert!(database.crash());
    mend_and_replay(&(database.store() + "\nspool = 'spool.db'\n"), || database.resume()).await;
}

#[tokio::test]
async fn subjects_that_a_mended_rule_splits_each_have_their_own_history() {
    let config = |subject| FILE_SINK.to_owned() + &rule(&format!("kind = 'alert.triggered'\nsubject = '{subject}'"));
    let gate = Gate::start(&config("all")).await;
    for number in 0..64 {
        let name = ["disk", "memory"][number % 2];
        assert_eq!(offer(&gate, "hub", &[], format!("name={name}&number={number}")).await.0, 202);
    }
    gate.reload(&config("{{ body.name }}")).await;
    for _ in 0..2 {
        assert_has(gate.run("replay --reparse --sink out --since 1h").await.out, "Queued 64");
    }
    let all = each(&gate.run("events list --limit 64 --json").await.lines(), "id");
    let mut listed = Vec::new();
    for name in ["disk", "memory"] {
        let history = gate.run(&format!("subjects show hub/alert:{name} --json")).await.lines();
        listed.push(each(history[0]["history"].as_array().unwrap(), "id"));
    }
    assert!(all.iter().all(|id| listed.iter().filter(|ids| ids.contains(id)).count() == 1), "{listed:?}");
}

#[tokio::test]
async fn a_mended_title_and_severity_reach_the_subject() {
    let config = |keys| FILE_SINK.to_owned() + &rule(&format!("kind = 'alert.triggered'\nsubject = 'disk'\n{keys}"));
    let gate = Gate::start(&config("title = 'Wrong'\nseverity = 'info'")).await;
    event(&gate, "hub", &[], "text=Full").await;
    gate.reload(&config("title = '{{ body.text }}'\nseverity = 'critical'")).await;
    gate.run("replay --reparse --sink out --since 1h").await;
    let subject = gate.api("subjects/hub/alert:disk").await;
    assert_fields(&subject, json!({ "title": "Full", "severity": "critical", "events": 1 }));
}

#[tokio::test]
async fn one_faultgate_feeds_another() {
    let secret = "'whsec_b2xkZXIta2V5LTAxMjM0NTY3ODlhYmNk'";
    let central = Gate::start(&format!(
        "{FILE_SINK}[sources.edge]\nvendor = 'custom'\nsecret = {secret}\nsignature = 'standard-webhooks'"
    ))
    .await;
    let url = central.url("/webhooks/edge");
    let sink = format!(
        "[sinks.up]\ntype = 'http'\nurl = '{url}'\nsigning_secret = {secret}\ncompression = 'gzip'\nconcurrency = 1"
    );
    let edge = Gate::start(&format!("{FILE_SINK}{sink}")).await;
    let mut count = 0;
    for fixture in Fixture::all() {
        count += usize::from(edge.offer(fixture.vendor.name(), fixture.text).await.0 == 202);
    }
    wait_until("all events", async || [&edge, &central].iter().all(|gate| gate.events().len() == count)).await;
    let facts = |gate: &Gate| {
        let fields = [
            "kind",
            "title",
            "message",
            "subject",
            "status",
            "severity",
            "occurred_at",
            "exceptions",
            "tags",
            "details",
            "actor",
        ];
        gate.events().iter().map(|event| fields.map(|field| event[field].clone())).collect::<Vec<_>>()
    };
    let forwarded = facts(&central);
    for own in facts(&edge) {
        assert!(forwarded.contains(&own), "{own:?}");
    }
}

#[tokio::test]
async fn an_incident_needs_only_its_kind_and_project_to_be_linked_and_closed() {
    let gate = Gate::start(&(FILE_SINK.to_owned() + &hub(""))).await;
    let send =
        async |kind, subject| event(&gate, "hub", &[], format!("kind={kind}&subject={subject}&project=shop")).await;
    send("incident.created", 7).await;
    assert_eq!(send("error.created", 1).await["incident"]["subject"], "incident:7");
    assert_eq!(send("timeline.created", 7).await["subject"], "incident:7");
    assert_eq!(send("incident.resolved", 7).await["subject_status"], "resolved");
    assert_eq!(send("error.created", 2).await["incident"], Value::Null);
}
