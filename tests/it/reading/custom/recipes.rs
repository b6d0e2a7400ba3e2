//! The rules that people wrote for senders that are built in now, and the deploy from a shell.

use serde_json::json;

use super::*;

const COMMIT: &str = "9f2c41d7be0a5c3386d1e47f0b92a6c8d35e7f10";

/// Runs a recipe with `TOKEN` as its token or secret.
async fn start(name: &str) -> Gate {
    let recipe = match name {
        "ci" => block("docs/vendors/custom.md", "toml", "[sources.ci]"),
        _ => std::fs::read_to_string(format!("fixtures/recipes/{name}.toml")).unwrap(),
    };
    let recipe = regex::Regex::new(r"\$\{\w+\}").unwrap().replace_all(&recipe, TOKEN);
    let gate = Gate::start(&format!("{FILE_SINK}{recipe}")).await;
    assert!(!gate.run("check").await.err.contains("warning"));
    gate
}

#[tokio::test]
#[ignore = "needs curl"]
async fn a_deploy_from_a_shell() {
    let gate = start("ci").await;
    let mut shell = gate.command_of("/bin/sh", "-c");
    shell
        .arg(block("docs/vendors/custom.md", "sh", "curl"))
        .env("PATH", std::env::var("PATH").unwrap())
        .env("FAULTGATE_URL", gate.url(""));
    let output = shell.envs([("DEPLOY_TOKEN", TOKEN), ("RELEASE", "4.2.0+7"), ("COMMIT", COMMIT)]).output().unwrap();
    let deploy = gate.event(serde_json::from_slice::<Value>(&output.stdout).unwrap()["id"].as_str().unwrap()).await;
    assert_fields(
        &deploy,
        json!({ "title": "Deployed shop 4.2.0+7 to production", "details": { "revision": COMMIT } }),
    );
}

#[tokio::test]
async fn github() {
    let gate = start("github").await;
    let send = async |kind, body: String| {
        let signature = format!("sha256={}", sign(TOKEN, body.as_bytes()));
        event(&gate, "github", &[("X-GitHub-Event", kind), ("X-Hub-Signature-256", &signature)], body).await
    };
    let status = |state, name| {
        json!({
            "action": "created",
            "deployment_status": { "state": state, "environment": "production", "target_url": "", "log_url": "https://ci.example.com/7", "created_at": "2026-03-14T09:22:00Z" },
            "deployment": { "id": 81, "sha": COMMIT, "ref": name, "environment": "production", "creator": { "login": "kim" } },
            "repository": { "name": "shop", "default_branch": "main" },
        })
        .to_string()
    };
    let expected = json!({ "title": "Deployed shop 9f2c41d to production by kim", "subject": "deploy:81", "url": "https://ci.example.com/7" });
    assert_fields(&send("deployment_status", status("success", "main")).await, expected);
    let form = url::form_urlencoded::Serializer::new(String::new())
        .append_pair("payload", &status("success", "4.2.0"))
        .finish();
    assert_fields(
        &send("deployment_status", form).await,
        json!({ "release": "4.2.0", "details": { "revision": COMMIT } }),
    );
    assert_eq!(send("deployment_status", status("failure", "main")).await["kind"], "other");
    assert_eq!(send("ping", json!({ "hook_id": 1 }).to_string()).await["test"], true);
}

/// A notification as Alertmanager and Grafana send it.
fn group(status: &str, name: &str, severity: &str) -> Value {
    let labels = json!({ "alertname": name, "service": "shop", "severity": severity });
    json!({
        "status": status, "orgId": 1, "groupKey": format!("{{}}:{{alertname=\"{name}\"}}"), "commonLabels": labels, "commonAnnotations": {},
        "alerts": [{ "status": status, "labels": labels, "generatorURL": "https://graphs.example.com/1", "panelURL": "", "endsAt": "0001-01-01T00:00:00Z" }],
    })
}

#[tokio::test]
async fn alertmanager_and_grafana() {
    for (source, subject) in
        [("alertmanager", "alert:{}:{alertname=\"Disk\"}"), ("grafana", "alert:1:{}:{alertname=\"Disk\"}")]
    {
        let gate = start(source).await;
        let send = async |body: Value| {
            event(&gate, source, &[("X-Grafana-Alerting-Signature", &sign(TOKEN, body.to_string().as_bytes()))], body)
                .await
        };
        let expected = json!({ "subject": subject, "title": "Disk", "severity": "warning", "project": "shop", "url": "https://graphs.example.com/1", "test": null });
        assert_fields(&send(group("firing", "Disk", "warning")).await, expected);
        assert_fields(
            &send(group("resolved", "Disk", "warning")).await,
            json!({ "subject": subject, "subject_status": "resolved", "count": null }),
        );
        assert_eq!(send(group("firing", "Disk", "warning")).await["episode"], 2);
        let odd = send(group("firing", "TestAlert", "page")).await;
        assert_fields(&odd, json!({ "severity": "error", "test": (source == "grafana").then_some(true) }));
    }
}

#[tokio::test]
async fn bugsink() {
    let gate = start("bugsink").await;
    let issue = |reason| {
        json!({
            "id": "6b1f0c52-7d3e-4a89-9c41-2e5a8d7f3b10", "friendly_id": "SHOP-4", "project": 3, "project_name": "shop", "digested_event_count": 2,
            "last_seen": "2026-03-14T09:26:53.589000Z", "calculated_type": "KeyError", "calculated_value": "cart", "transaction": "",
            "title": "KeyError: cart", "url": "https://bugs.example.com/issues/4/", "alert_reason": reason,
        })
    };
    for (reason, kind) in [
        ("NEW", "error.created"),
        ("REGRESSED", "error.reopened"),
        ("UNMUTED", "error.reopened"),
        ("LATER", "error.alerted"),
    ] {
        let expected = json!({
            "kind": kind, "subject": "error:6b1f0c52-7d3e-4a89-9c41-2e5a8d7f3b10", "project": "shop", "count": 2,
            "exceptions": [{ "type": "KeyError", "message": "cart" }], "details": { "short_id": "SHOP-4" },
        });
        assert_fields(&event(&gate, "bugsink", &[], issue(reason)).await, expected);
    }
    assert_fields(&event(&gate, "bugsink", &[], issue("TEST")).await, json!({ "test": true, "subject": null }));
}

#[tokio::test]
async fn glitchtip() {
    let gate = start("glitchtip").await;
    let link = |path| format!("https://glitch.example.com/acme/{path}");
    let fields = [("Project", "shop"), ("Environment", "production"), ("Release", "4.2.0")]
        .map(|(title, value)| json!({ "title": title, "value": value }));
    let issues = json!([
        { "title": "KeyError: cart", "title_link": link("issues/62"), "text": null, "fields": fields },
        { "title": "Timeout", "title_link": link("issues/63"), "fields": null },
    ]);
    let expected = json!({ "subject": "error:62", "project": "shop", "environment": "production", "release": "4.2.0", "details": { "other_issues": [link("issues/63")] } });
    assert_fields(
        &event(&gate, "glitchtip", &[], json!({ "text": "GlitchTip Alert (2 issues)", "attachments": issues })).await,
        expected,
    );
    let bare = json!({ "text": "GlitchTip Alert", "attachments": [issues[1]] });
    assert_fields(&event(&gate, "glitchtip", &[], bare).await, json!({ "subject": "error:63", "details": null }));
    for (text, status) in
        [("The monitored site has gone down.", "open"), ("The monitored site is back up.", "resolved")]
    {
        let body = json!({ "text": "GlitchTip Uptime Alert", "attachments": [{ "title": "Shop", "title_link": link("uptime-monitors/9"), "text": text }] });
        assert_fields(
            &event(&gate, "glitchtip", &[], body).await,
            json!({ "subject": "alert:9", "subject_status": status }),
        );
    }
}
