//! The built-in senders.

use serde_json::json;

use super::*;

fn events_of(vendor: &str, more: &str, body: &Value) -> Vec<Value> {
    let config = Config::from_toml(&format!("[sources.{vendor}]\ntoken = '{TOKEN}'\n{more}"), ".").unwrap();
    let events = config.normalize_all(vendor, &HeaderMap::new(), body.to_string().as_bytes()).unwrap().unwrap();
    events.iter().map(|event| serde_json::from_str(&event.to_json()).unwrap()).collect()
}

fn sample(name: &str) -> Value {
    serde_json::from_str(&std::fs::read_to_string(format!("fixtures/{name}.json")).unwrap()).unwrap()
}

/// An alert that is written as `STATUS HOST ENVIRONMENT SEVERITY`.
fn member(words: &str) -> Value {
    let [status, host, environment, severity] = Vec::from_iter(words.split(' '))[..] else { unreachable!() };
    let labels =
        json!({ "alertname": "HostDown", "instance": host, "env": environment, "severity": severity, "job": "node" });
    json!({ "status": status, "labels": labels, "annotations": { "summary": format!("{host} is down") } })
}

fn group(alerts: &[&str]) -> Value {
    json!({ "groupKey": "{}:{}", "status": "firing", "alerts": Vec::from_iter(alerts.iter().copied().map(member)) })
}

#[test]
fn a_group_has_a_subject_for_each_environment_and_severity() {
    let mut body = group(&[
        "resolved a production critical",
        "firing b production Critical",
        "firing c production page",
        "firing d production WARN",
        "resolved e staging P1",
    ]);
    let [staging, critical, warning] = &events_of("alertmanager", "", &body)[..] else { panic!() };
    assert_fields(staging, json!({ "kind": "alert.resolved", "environment": "staging", "severity": "critical" }));
    assert_fields(
        critical,
        json!({
            "kind": "alert.triggered", "environment": "production", "project": "node", "severity": "critical", "count": 2,
            "title": "HostDown", "message": "- b: b is down\n- c: c is down", "details": { "hosts": ["b", "c"] },
        }),
    );
    assert_fields(warning, json!({ "severity": "warning", "title": "d is down", "message": "- d" }));

    let last = &events_of("alertmanager", "", &group(&["resolved c production fatal"]))[0];
    assert_fields(last, json!({ "kind": "alert.resolved", "subject": critical["subject"], "part": null }));
    body["truncatedAlerts"] = 3.into();
    assert_fields(&events_of("alertmanager", "", &body)[0], json!({ "kind": "alert.updated", "status": null }));
}

#[test]
fn a_critical_alert_is_found_in_the_middle_of_thousands() {
    let mut alerts = vec!["firing a production warning"; 6000];
    alerts[1500] = "firing b production critical";
    let events = events_of("alertmanager", "", &group(&alerts));
    assert_fields(&events[0], json!({ "severity": "critical", "count": 1 }));
    assert_has(&events[1]["message"], "- and 5899 more");
}

#[test]
fn a_sources_own_settings_come_first() {
    let rule = "severities.page = 'info'\n[[sources.alertmanager.events]]\nwhen = 'body.receiver == \"own\"'\nkind = 'pulse.created'";
    let mut body = group(&["firing a production page"]);
    assert_fields(&events_of("alertmanager", rule, &body)[0], json!({ "kind": "alert.triggered", "severity": "info" }));
    body["receiver"] = "own".into();
    assert_fields(
        &events_of("alertmanager", rule, &body)[0],
        json!({ "kind": "pulse.created", "vendor": "alertmanager" }),
    );
}

#[test]
fn a_redacted_label_is_in_no_text_and_changes_no_subject() {
    let body = group(&["firing hushed-host hushed-place critical"]);
    let redact = "[redact]\nkeys = ['instance', 'env', 'summary']";
    let [plain, redacted] = ["", redact].map(|more| events_of("alertmanager", more, &body).remove(0));
    assert!(!redacted.to_string().contains("hushed"), "{redacted}");
    assert_eq!(plain["subject"], redacted["subject"]);
}

#[test]
fn grafana_says_when_it_does_not_know() {
    let mut body = sample("grafana/no_data");
    assert_fields(
        &events_of("grafana", "", &body)[0],
        json!({ "title": "No data for SlowBookings", "severity": "warning" }),
    );
    body["alerts"][0]["labels"]["alertname"] = "DatasourceError".into();
    body["alerts"][0]["annotations"]["Error"] = "connection refused".into();
    let expected =
        json!({ "title": "Query error in SlowBookings", "message": "The rule's query failed: connection refused" });
    assert_fields(&events_of("grafana", "", &body)[0], expected);
    assert_fields(&events_of("grafana", "", &sample("grafana/test"))[0], json!({ "test": true, "subject": null }));
}

#[test]
fn glitchtip_gives_an_event_for_each_issue() {
    let mut body = sample("glitchtip/issues");
    body["text"] = "GlitchTip Alert (7 issues)".into();
    let events = events_of("glitchtip", "", &body);
    assert_eq!(Vec::from_iter(events.iter().map(|event| &event["subject"])), ["error:208", "error:209"]);
    assert_fields(
        &events[1],
        json!({ "environment": "production", "details": { "culprit": "fares.quote", "unlisted": 5 } }),
    );
}

#[test]
fn github_bugsink_and_glitchtip_keep_what_their_recipes_gave() {
    let variable = regex::Regex::new(r"\$\{\w+\}").unwrap();
    for name in
        ["github/deployment_status", "bugsink/NEW", "bugsink/REGRESSED", "glitchtip/issues", "glitchtip/monitor_up"]
    {
        let vendor = name.split_once('/').unwrap().0;
        let recipe = std::fs::read_to_string(format!("fixtures/recipes/{vendor}.toml")).unwrap();
        let recipe = variable.replace_all(&recipe, TOKEN);
        let headers = HeaderMap::from_iter([("x-github-event".parse().unwrap(), "deployment_status".parse().unwrap())]);
        let old =
            Config::from_toml(&recipe, ".").unwrap().normalize(vendor, &headers, sample(name).to_string().as_bytes());
        let old: Value = serde_json::from_str(&old.unwrap().unwrap().to_json()).unwrap();
        let new = &events_of(vendor, "", &sample(name))[0];
        for field in ["kind", "subject", "title", "project", "environment", "release", "url", "actor", "exceptions"] {
            assert_eq!(new[field], old[field], "`{field}` of {name}");
        }
    }
}

#[tokio::test]
async fn each_takes_its_signed_sample_and_has_steps() {
    let sources = "[sources.alertmanager]\ntoken = 'T'\n[sources.grafana]\nsecret = 'T'\n[sources.github]\nsecret = 'T'\n\
        [sources.bugsink]\ntoken = 'T'\n[sources.glitchtip]\ntoken = 'T'\n";
    let gate = Gate::start(&format!("{FILE_SINK}{}", sources.replace('T', TOKEN))).await;
    assert_eq!(gate.run("check").await.err.matches("resolve_after above").count(), 2);
    for name in ["alertmanager", "grafana", "github", "bugsink", "glitchtip"] {
        let sent = gate.run(&format!("send {name} --url {}", gate.url(""))).await.lines();
        assert_eq!(sent[0]["status"], "accepted");
        assert_eq!(gate.event(sent[0]["id"].as_str().unwrap()).await["vendor"], name);
    }
    for (name, header, prefix) in
        [("grafana", "X-Grafana-Alerting-Signature", ""), ("github", "X-Hub-Signature-256", "sha256=")]
    {
        for (secret, status) in [(TOKEN, 202), ("wrong", 401)] {
            let signature = format!("{prefix}{}", sign(secret, b"{}"));
            assert_eq!(offer(&gate, name, &[(header, &signature)], "{}").await.0, status);
        }
    }
    let misdirected = gate.offer("rollbar", sample("bugsink/NEW")).await.1;
    assert_has(&misdirected["error"], "It looks like Bugsink's");
}
