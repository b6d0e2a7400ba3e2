//! Other people's software on the far side of faultgate's output, and in front of it.

use std::process::{Command, Stdio};

use cloudevents::AttributesReader;
use opentelemetry_proto::tonic::{collector::logs::v1::ExportLogsServiceRequest, common::v1::any_value};
use serde_json::json;

use super::links::{ODD_LINKS, linked};
use crate::support::*;

#[tokio::test]
async fn the_standards_own_crates_read_what_is_sent() {
    let keys = ["whsec_bmV3ZXIta2V5LW9mLXRoaXJ0eS10d28tYnl0ZXMuLi4=", "whsec_b2xkZXIta2V5LTAxMjM0NTY3ODlhYmNk"];
    let (web, collector) = (Downstream::answering(200).await, Downstream::answering(200).await);
    let gate = Gate::start(
        &(web.sink("web", "http", &format!("format = 'cloudevents'\nsigning_secret = {keys:?}"))
            + &collector.sink("logs", "otlp", "")),
    )
    .await;
    let id = gate.send("bugsnag", Fixture::named("bugsnag/exception.json").text).await;

    let seen = &web.wait_for_requests(1).await[0];
    for key in keys {
        let verifier = standardwebhooks::Webhook::new(key).unwrap();
        assert!(
            verifier.verify(seen.text.as_bytes(), &seen.headers).is_ok()
                && verifier.verify(b"{}", &seen.headers).is_err()
        );
    }
    let cloud: cloudevents::Event = serde_json::from_str(&seen.text).unwrap();
    assert_eq!(
        (cloud.id(), cloud.ty(), cloud.subject()),
        (id.as_str(), "faultgate.error.occurred", Some("error:67d3f1a2c4e5b60012ab34cd"))
    );

    let logs: ExportLogsServiceRequest = serde_json::from_str(&collector.wait_for_requests(1).await[0].text).unwrap();
    let (resource, record) =
        (logs.resource_logs[0].resource.as_ref().unwrap(), &logs.resource_logs[0].scope_logs[0].log_records[0]);
    assert_eq!((record.severity_number, record.time_unix_nano / 1_000_000), (17, 1_773_480_413_589));
    for (key, start) in [
        ("service.name", "payouts"),
        ("deployment.environment.name", "production"),
        ("exception.type", "LockTimeout"),
        (
            "exception.stacktrace",
            "LockTimeout: ledger row stayed locked for 8000 ms\n    at reserveFunds (src/ledger/transfer.ts:74:19)",
        ),
    ] {
        let value = resource
            .attributes
            .iter()
            .chain(&record.attributes)
            .find(|attribute| attribute.key == key)
            .and_then(|found| found.value.clone()?.value);
        assert!(
            matches!(&value, Some(any_value::Value::StringValue(text)) if text.starts_with(start)),
            "{key}: {value:?}"
        );
    }
}

#[tokio::test]
#[ignore = "needs prometheus-alertmanager"]
async fn alertmanager_shows_an_alert_firing_and_then_resolved() {
    let (port, receiver) = (free_port(), Downstream::answering(200).await);
    let mut gate = Gate::start(&format!(
        "[sinks.am]\ntype = 'alertmanager'\nurl = 'http://127.0.0.1:{port}'\nlabels.team = 'web'\nresend = '500ms'\n{QUICK}"
    ))
    .await;
    let route = json!({ "receiver": "r", "group_wait": "1s", "group_interval": "1s" });
    gate.write(
        "alertmanager.yml",
        json!({ "route": route, "receivers": [{ "name": "r", "webhook_configs": [{ "url": receiver.url }] }] })
            .to_string(),
    );
    let flags = [
        "--config.file=alertmanager.yml",
        "--storage.path=am",
        "--cluster.listen-address=",
        &format!("--web.listen-address=127.0.0.1:{port}"),
    ];
    let mut command = Command::new("prometheus-alertmanager");
    let alertmanager = Process::start(command.args(flags).current_dir(gate.path("")).stderr(Stdio::null()));

    // The second is more severe, and the resolve has no environment.
    for name in ["event_alert.triggered", "error.created"] {
        gate.send("sentry", Fixture::named(&format!("sentry/{name}.json")).text).await;
    }
    gate.wait_for_sink("am", "delivered", 2).await;
    let alerts = answer(gate.client.get(format!("http://127.0.0.1:{port}/api/v2/alerts"))).await.1;
    assert_eq!((alerts.as_array().unwrap().len(), &alerts[0]["labels"]["team"]), (1, &json!("web")));
    assert_eq!(receiver.wait_for_taken(1).await[0]["status"], "firing");

    // Alertmanager forgets the alert when it restarts, and is told of it again.
    drop(alertmanager);
    gate.restart().await;
    let _alertmanager = Process::start(&mut command);
    wait_for_port(port).await;
    wait_until("the alert to be back", async || {
        answer(gate.client.get(format!("http://127.0.0.1:{port}/api/v2/alerts"))).await.1[0]["labels"]
            == alerts[0]["labels"]
    })
    .await;
    wait_until("its second notification", async || receiver.taken().len() >= 2).await;
    gate.send("sentry", Fixture::named("sentry/issue.resolved.json").text).await;
    wait_until("the resolve", async || receiver.taken().last().unwrap()["status"] == "resolved").await;
    assert_eq!(answer(gate.client.get(format!("http://127.0.0.1:{port}/api/v2/alerts"))).await.1, json!([]));

    for (item, url) in ODD_LINKS.iter().enumerate() {
        gate.send("rollbar", linked(item, url)).await;
    }
    wait_until("an alert for each odd link", async || {
        let alerts = answer(gate.client.get(format!("http://127.0.0.1:{port}/api/v2/alerts"))).await.1;
        alerts.as_array().unwrap().len() == ODD_LINKS.len()
    })
    .await;
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn promtool_accepts_the_metrics_and_the_rules() {
    let gate = Gate::start(FILE_SINK).await;
    gate.send("rollbar", occurrence(1, "t")).await;
    let metrics = gate.client.get(gate.admin_url("/metrics")).send().await.unwrap().text().await.unwrap();
    gate.write("metrics", &metrics);
    for words in ["check metrics", "check rules deploy/prometheus-rules.yml"] {
        let output = Command::new("promtool")
            .args(words.split(' '))
            .stdin(std::fs::File::open(gate.path("metrics")).unwrap())
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
    }
    let rules = std::fs::read_to_string("deploy/prometheus-rules.yml").unwrap();
    for name in rules.split(|c: char| !c.is_ascii_lowercase() && c != '_').filter(|word| word.starts_with("faultgate_"))
    {
        assert_has(&metrics, &format!("\n{name}"));
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn behind_nginx_the_clients_own_address_counts() {
    let fenced = format!(
        "trusted_proxies = ['127.0.0.1']\n[sources.fenced]\nvendor = 'rollbar'\ntoken = '{TOKEN}'\nallow_ips = ['127.0.0.2']"
    );
    let (gate, port, certificate) = (Gate::start(&fenced).await, free_port(), Certificate::new());
    let folder = gate.path("").display().to_string();
    certificate.write_to(&gate.path(""));
    let site = std::fs::read_to_string("deploy/nginx.conf")
        .unwrap()
        .replace("127.0.0.1:8080", &format!("127.0.0.1:{}", gate.port()));
    let site = site
        .replace("listen 443", &format!("listen 127.0.0.1:{port}"))
        .replace("/etc/faultgate/tls/", &folder)
        .replace("/var/log/nginx/", &folder);
    let scratch = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {folder}{kind};"))
        .concat();
    gate.write("nginx.conf", format!("daemon off; master_process off; pid {folder}nginx.pid; events {{}} http {{ access_log off; {scratch} {site} }}"));
    let _nginx = Process::start(Command::new("nginx").args(["-e", "stderr", "-c"]).arg(gate.path("nginx.conf")));
    wait_for_port(port).await;

    let mut large = occurrence(1, "t");
    large["padding"] = "x".repeat(3_000_000).into();
    let from = |host: u8, path: &str| {
        let client = client_builder(Some(&certificate))
            .local_address(std::net::IpAddr::from([127, 0, 0, host]))
            .build()
            .unwrap();
        answer(
            client
                .post(format!("https://localhost:{port}{path}"))
                .header("x-forwarded-for", "127.0.0.2")
                .body(if host == 2 { large.to_string() } else { String::new() }),
        )
    };
    let path = format!("/webhooks/fenced/{TOKEN}?auth={TOKEN}");
    assert_eq!([from(2, &path).await.0, from(3, &path).await.0, from(3, "/readyz").await.0], [202, 403, 404]);
    assert_has(gate.log(), "address=127.0.0.3");
    wait_until("the access log", async || gate.read("faultgate.log").contains("/webhooks/fenced 403")).await;
    assert!(!gate.read("faultgate.log").contains(TOKEN));
}
