//! What an event learns from the others: its subject's facts, its deploy and its incident.

use serde_json::{Value, json};

use crate::support::*;

on_both_stores! {
    an_event_inherits_what_it_lacks_also_after_a_crash
    an_incidents_events_inherit_its_privacy
    errors_are_linked_to_their_deploy
    errors_are_linked_to_an_open_incident
    workflow_runs_and_unknown_types_share_an_incidents_privacy
}

fn fields<const N: usize>(event: &Value, pointers: [&str; N]) -> Value {
    pointers.map(|pointer| event.pointer(pointer).cloned().unwrap_or_default()).to_vec().into()
}

async fn an_event_inherits_what_it_lacks_also_after_a_crash(store: &str) {
    let mut gate = Gate::start(store).await;
    let first = gate.stored(alert(1, json!({ "environment": "staging" }))).await;
    assert_eq!(first["inherited"], Value::Null);
    gate.restart().await;
    let resolved = gate.stored(issue("resolved", 1)).await;
    assert_eq!(
        fields(&resolved, ["/environment", "/url", "/inherited", "/details/environments"]),
        json!(["staging", first["url"], ["environment", "url"], null])
    );
    assert_eq!(gate.stored(comment(1)).await["title"], "Comment added on Failure 1");
    assert_eq!(gate.stored(comment(2)).await["title"], "Comment added on issue 2");
    assert_eq!(gate.stored(comment(2)).await["title"], "Comment added on issue 2");

    // A late retry adds its environment, but does not become the latest.
    let late = json!({ "environment": "qa", "title": "Old", "web_url": "https://old.example.com/", "timestamp": 1e9, "datetime": seconds_ago(600) });
    assert_eq!(gate.stored(alert(1, late)).await["environment"], "qa");
    let note = gate.stored(comment(1)).await;
    assert_eq!(
        fields(&note, ["/title", "/url", "/environment", "/details/environments"]),
        json!(["Comment added on Failure 1", first["url"], "staging", ["qa", "staging"]])
    );
    assert_eq!(gate.api("subjects/sentry/error:1").await["status"], "resolved");

    gate.tell_all(["production", "dev"].map(|name| alert(1, json!({ "environment": name })))).await;
    assert_eq!(gate.stored(issue("ignored", 1)).await["environment"], "production");
    assert_eq!(
        gate.api("events?environment=production&kind=error.ignored").await["events"].as_array().unwrap().len(),
        1
    );
}

async fn an_incidents_events_inherit_its_privacy(store: &str) {
    let gate = Gate::start(store).await;
    let entry =
        || from_rootly("incident_event.created", json!({ "id": "t", "incident_id": "a", "event_raw": "Noted" }));
    gate.tell(incident("created", "a", json!({ "private": true, "kind": "test" }))).await;
    let flags = ["/private", "/test", "/inherited"];
    assert_eq!(fields(&gate.stored(entry()).await, flags), json!([true, true, ["url", "private", "test"]]));
    assert_eq!(
        fields(&gate.stored(incident("mitigated", "a", json!({}))).await, flags),
        json!([true, true, ["private", "test"]])
    );
    let public = incident("updated", "a", json!({ "private": false, "kind": "normal" }));
    assert_eq!(fields(&gate.stored(public).await, flags), json!([null, null, null]));
    assert_eq!(fields(&gate.stored(entry()).await, flags), json!([null, null, ["url"]]));
}

async fn errors_are_linked_to_their_deploy(store: &str) {
    let gate = Gate::start(store).await;
    let commit = "9f2c41d07be3a85c6d1e0f4b7a29c8d35e6f7081";
    let old = gate.tell(release("Ledger", "2.0.0", 90_000, json!({}))).await;
    let new = gate.tell(release("Ledger", "2.1.0", 240, json!({}))).await;
    let staged = gate.tell(release("Ledger", "2.2.0", 30, json!({ "releaseStage": "staging" }))).await;
    let by_commit =
        gate.tell(release("Mailer", "20261218", 9000, json!({ "sourceControl": { "revision": commit } }))).await;
    for (project, mut error, expected) in [
        ("ledger", json!({ "release": "ledger@2.0.0" }), json!([old, "release"])),
        ("ledger", json!({}), json!([new, "time"])),
        ("ledger", json!({ "environment": "Staging" }), json!([staged, "time"])),
        ("ledger", json!({ "environment": null }), json!([staged, "time"])),
        ("other", json!({ "release": commit[..8].to_uppercase() }), json!([by_commit, "release"])),
        ("ledger", json!({ "release": "2.2.0" }), json!([null, null])),
        ("ledger", json!({ "release": "1.9.0" }), json!([null, null])),
        ("ledger", json!({ "timestamp": 1e9, "datetime": seconds_ago(300) }), json!([null, null])),
        ("other", json!({ "release": "2.1.0" }), json!([null, null])),
        ("other", json!({ "release": "20261218" }), json!([null, null])),
        ("other", json!({ "release": format!("{}0", &commit[..7]).replace("d0", "d1") }), json!([null, null])),
        ("mailer", json!({}), json!([null, null])),
    ] {
        error.as_object_mut().unwrap().entry("environment").or_insert("production".into());
        let event = gate.stored(alert_in(project, fastrand::usize(10..), error.clone())).await;
        assert_eq!(fields(&event, ["/deploy/id", "/deploy/by"]), expected, "{project} {error}");
    }
    assert_eq!(gate.stored(issue("resolved", 1)).await["deploy"], Value::Null, "a resolve is not linked by time");

    // Rollbar's deploys name their project only by its id.
    let deploy = json!({ "id": 5, "project_id": 77, "environment": "production", "revision": "v8", "finish_time": faultgate::event::Time::now().millis() / 1000 - 60 });
    let deploy = gate.send("rollbar", json!({ "event_name": "deploy", "data": { "deploy": deploy } })).await;
    for (project, expected) in [(77, json!(deploy)), (78, Value::Null)] {
        let mut body = occurrence(project, "t");
        body["data"]["item"]["project_id"] = project.into();
        assert_eq!(gate.stored(from_rollbar(body)).await["deploy"]["id"], expected);
    }
    assert_eq!(gate.stored(alert_in("other", 2, json!({ "project": 77 }))).await["deploy"], Value::Null);
}

async fn errors_are_linked_to_an_open_incident(store: &str) {
    let mut gate = Gate::start(store).await;
    let linked = async |gate: &Gate, project: &str, environment: Option<&str>| {
        gate.stored(alert_in(project, fastrand::usize(10..), json!({ "environment": environment }))).await["incident"]["subject"].clone()
    };
    let service = |name: &str| json!([{ "name": name }]);
    gate.tell_all([
        incident("created", "a", json!({ "environments": [{ "name": "Production" }], "services": [{ "name": "The Books", "slug": "ledger" }] })),
        incident("created", "secret", json!({ "private": true, "services": service("vault") })),
        incident("created", "drill", json!({ "kind": "test", "services": service("drills") })),
        incident("scheduled.created", "window", json!({ "services": service("planned") })),
    ])
    .await;
    gate.restart().await;
    let event = gate.stored(alert(1, json!({}))).await;
    assert_eq!(
        event["incident"],
        json!({ "subject": "incident:a", "source": "rootly", "title": "Outage a", "severity": "error", "url": "https://rootly.example.com/a" })
    );
    assert_eq!(linked(&gate, "ledger", Some("production")).await, "incident:a");
    for (project, environment) in
        [("ledger", Some("staging")), ("vault", None), ("drills", None), ("planned", None), ("other", None)]
    {
        assert_eq!(linked(&gate, project, environment).await, Value::Null, "{project}");
    }
    assert_eq!(gate.api("subjects/rootly/incident:a").await["errors"].as_array().unwrap().len(), 2);

    // A late retry from before the resolve does not open it again.
    let mut late = incident("updated", "a", json!({}));
    late.body["event"]["issued_at"] = seconds_ago(30).into();
    gate.tell_all([incident("resolved", "a", json!({})), late]).await;
    assert_eq!(linked(&gate, "ledger", None).await, Value::Null);
    assert_eq!(gate.api(&format!("events/{}", event["id"].as_str().unwrap())).await["incident"], event["incident"]);

    gate.reload(&format!("{store}[context]\nincident_window = '2s'")).await;
    gate.tell(incident("created", "b", json!({}))).await;
    wait_until("the silent incident to stop counting", async || linked(&gate, "ledger", None).await.is_null()).await;
}

#[tokio::test]
async fn filters_look_at_every_inherited_environment_and_take_lists() {
    let [matching, excluding] = [Downstream::answering(200).await, Downstream::answering(200).await];
    let gate = Gate::start(
        &(matching.sink(
            "matching",
            "http",
            "concurrency = 1\nmatch = [{ environment = 'qa', kind = 'error.resolved' }, { min_severity = 'critical' }]",
        ) + &excluding.sink(
            "excluding",
            "http",
            "concurrency = 1\nexclude = [{ environment = 'qa' }, { environment = 'dev' }]",
        )),
    )
    .await;
    for (number, environments) in [(1, ["qa", "dev"]), (2, ["qa", "production"]), (3, ["dev", "dev"])] {
        gate.tell_all(environments.map(|name| alert(number, json!({ "environment": name })))).await;
        gate.tell(issue("resolved", number)).await;
    }
    gate.tell(alert(4, json!({ "level": "fatal" }))).await;
    assert_eq!(each(&matching.wait_for_taken(3).await, "subject"), ["error:1", "error:2", "error:4"]);
    assert_eq!(each(&excluding.wait_for_taken(3).await, "subject"), ["error:2", "error:2", "error:4"]);
}

#[tokio::test]
async fn context_is_redacted_by_newer_rules_and_survives_a_reparse() {
    let service = Downstream::answering(200).await;
    let sink = service.sink("service", "http", "match.kind = 'error.*'\nconcurrency = 1");
    let gate = Gate::start(&sink).await;
    let by_dana = json!({ "releasedBy": "Dana" });
    gate.tell_all([
        incident("created", "zebra", json!({})),
        release("ledger", "zebra-1", 5, by_dana),
        alert(1, json!({ "title": "A zebra" })),
    ])
    .await;
    assert_eq!(service.wait_for_taken(1).await[0]["deploy"]["actor"]["name"], "Dana");
    gate.reload(&format!("{sink}[redact]\nkeys = ['actor']\npatterns = ['Outage zebra|A zebra|zebra-1']")).await;
    gate.tell_all([comment(1), alert(2, json!({}))]).await;
    assert_has(gate.run("replay --sink service --since 1h --reparse").await.out, "Queued 3");
    let taken = service.wait_for_taken(6).await;
    for (first, replayed) in taken[1..3].iter().zip(&taken[4..]) {
        assert_eq!(first, replayed);
    }
    assert_eq!(
        fields(&taken[3], ["/incident/title", "/deploy/release", "/deploy/actor"]),
        json!(["[redacted]", "[redacted]", null])
    );
    assert_eq!(taken[1]["title"], "Comment added on [redacted]");
    assert!(!gate.run("subjects list").await.out.contains("A zebra"));
}

#[tokio::test]
async fn check_warns_of_a_pager_that_leaves_the_environment_to_exclude() {
    let warnings = async |filter: &str| {
        let pager = format!("[sinks.pager]\ntype = 'pagerduty'\nrouting_key = '{}'\n{filter}", "k".repeat(32));
        Gate::configured(&pager).run("check").await.err
    };
    assert_has(
        warnings("exclude.environment = 'staging'").await,
        "sinks.pager.exclude.environment: Sentry's issue events",
    );
    assert!(!warnings("match.environment = 'production'").await.contains("warning"));
    assert_has(warnings("match = [{ project = 'a' }, {}]").await, "an empty table would fit every event");
    assert_has(warnings("match = ['a']").await, "expected a table");
}

#[tokio::test]
async fn an_incident_must_cover_the_environment_that_an_error_inherits() {
    let gate = Gate::start("").await;
    gate.tell_all(["production", "staging"].map(|name| alert(1, json!({ "environment": name })))).await;
    for (environment, expected) in [("staging", Value::Null), ("production", json!("incident:production"))] {
        gate.tell(incident("created", environment, json!({ "environments": [{ "name": environment }] }))).await;
        let event = gate.stored(alert(1, json!({}))).await;
        assert_eq!(fields(&event, ["/environment", "/incident/subject"]), json!(["production", expected]));
    }
}

#[tokio::test]
async fn digits_are_a_commit_only_as_the_start_of_a_whole_hash() {
    let gate = Gate::start("").await;
    gate.tell_all(["20260314a", "20260315"].map(|version| release("mailer", version, 60, json!({})))).await;
    let whole = gate.tell(release("mailer", &format!("1234567{}", "c".repeat(33)), 60, json!({}))).await;
    for (version, expected) in [("20260314", Value::Null), ("20260315b", Value::Null), ("1234567", json!(whole))] {
        assert_eq!(gate.stored(alert(1, json!({ "release": version }))).await["deploy"]["id"], expected, "{version}");
    }
}

#[tokio::test]
async fn redacted_environments_are_not_taken_for_the_same() {
    let gate = Gate::start("[redact]\nkeys = ['environment']\npatterns = ['staging|production']").await;
    gate.tell(release("ledger", "1.0.0", 60, json!({ "releaseStage": "staging" }))).await;
    gate.tell(incident("created", "a", json!({ "environments": [{ "name": "staging" }] }))).await;
    let event = gate.stored(alert(1, json!({ "environment": "production" }))).await;
    assert_eq!(fields(&event, ["/environment", "/deploy", "/incident"]), json!(["[redacted]", null, null]));
}

#[tokio::test]
async fn a_comment_is_not_named_after_another_comment() {
    let mut gate = Gate::start("[store]\nretention = '1s'").await;
    gate.tell(alert(1, json!({}))).await;
    wait_until("the alert to expire", async || gate.api("events").await["events"] == json!([])).await;
    gate.configure("");
    gate.restart().await;
    for _ in 0..2 {
        assert_eq!(gate.stored(comment(1)).await["title"], "Comment added on issue 1");
    }
}

async fn workflow_runs_and_unknown_types_share_an_incidents_privacy(store: &str) {
    let mut gate = Gate::start(store).await;
    let run = |id: &str| {
        from_rootly("genius_workflow_run.started", json!({ "id": fastrand::u32(..).to_string(), "incident_id": id }))
    };
    let flags = ["/private", "/test"];
    gate.tell_all([incident("created", "a", json!({})), incident("created", "drill", json!({ "kind": "test" }))]).await;
    assert_eq!(fields(&gate.stored(run("a")).await, flags), json!([null, null]));
    gate.tell_all([incident("hidden", "a", json!({ "private": true })), incident("renamed", "a", json!({}))]).await;
    gate.restart().await;
    assert_eq!(fields(&gate.stored(run("a")).await, flags), json!([true, null]));
    assert_eq!(fields(&gate.stored(run("drill")).await, flags), json!([null, true]));
    assert_eq!(gate.stored(alert(1, json!({}))).await["incident"], Value::Null);
}
