//! How sinks show the deploy and the incident that an event is linked to.

use faultgate::event::Time;
use serde_json::{Value, json};

use super::rules::*;
use crate::support::*;

/// Sends a deploy four minutes ago, an incident, and an error that is linked to both. Gives each sink's last request.
async fn shown(
    release: &str,
    incident_title: &str,
    path: &str,
    error: impl Fn(&mut Value),
) -> Vec<(&'static str, Seen)> {
    let others: [(&str, &str, Check); 4] = [
        ("pagerduty", "routing_key = 'key'", pagerduty),
        ("alertmanager", "", alertmanager),
        ("otlp", "", otlp),
        ("elasticsearch", "", elasticsearch),
    ];
    let (mut config, mut services) = (String::new(), Vec::new());
    for (kind, more, check) in CHATS.into_iter().chain(others) {
        let service = stand_in(check, if kind == "pagerduty" { 202 } else { 200 }).await;
        config += &service.sink(kind, kind, &format!("match.kind = 'error.*'\n{more}"));
        services.push((kind, service));
    }
    let gate = Gate::start(&config).await;
    let now = Time::now();
    let project = json!({ "id": "p", "name": "shop" });
    let released = json!({
        "id": "r",
        "version": release,
        "releaseTime": Time::from_millis(now.millis() - 250_000),
        "url": format!("https://deploys.example/{path}"),
    });
    gate.send("bugsnag", json!({ "project": project, "trigger": { "type": "release" }, "release": released })).await;
    let url = format!("https://incidents.example/{path}");
    let mut incident = rootly(
        "incident.created",
        0,
        json!({ "id": "i", "title": incident_title, "status": "started", "url": url, "services": [{ "name": "shop" }] }),
    );
    incident["event"]["issued_at"] = json!(now);
    gate.send("rootly", incident).await;
    let fields = json!({ "errorId": "e", "exceptionClass": "Boom", "receivedAt": now });
    let mut body = json!({ "project": project, "trigger": { "type": "exception" }, "error": fields });
    error(&mut body["error"]);
    gate.send("bugsnag", body).await;

    let mut shown = Vec::new();
    for (kind, service) in services {
        let seen = service.wait_for_requests(1).await.remove(0);
        assert!(seen.was_taken, "{kind}: {}", seen.text);
        shown.push((kind, seen));
    }
    shown
}

#[tokio::test]
async fn every_sink_names_and_links_the_deploy_and_the_incident() {
    for (kind, seen) in shown("4.2.0", "Checkout down", "7", |_| {}).await {
        let parts = match kind {
            "otlp" => [
                r#""faultgate.deploy.release","value":{"stringValue":"4.2.0"}"#,
                r#""faultgate.incident.title","value":{"stringValue":"Checkout down"}"#,
            ],
            "elasticsearch" => [r#""release":"4.2.0""#, r#""title":"Checkout down""#],
            _ => ["4 minutes after release 4.2.0", "During incident: Checkout down"],
        };
        for part in parts.into_iter().chain(["https://deploys.example/7", "https://incidents.example/7"]) {
            assert_has(&seen.text, part);
        }
    }
}

#[tokio::test]
async fn hostile_or_huge_context_stays_text_and_within_limits() {
    for text in [HOSTILE.to_owned(), "😀".repeat(1000), "&*\"".repeat(400)] {
        let fill = |error: &mut Value| {
            error["message"] = text.repeat(2).into();
            error["context"] = text.as_str().into();
            error["url"] = format!("https://a.example/{}", "x".repeat(2000)).into();
            error["stackTrace"] = json!(vec![json!({ "file": text, "method": text }); 6]);
        };
        for (kind, seen) in shown(&text, &text, &format!("(x)?{}", "&".repeat(560)), fill).await {
            assert_has(
                &seen.text,
                if matches!(kind, "otlp" | "elasticsearch") { "incident:i" } else { "During incident" },
            );
        }
    }
}

#[tokio::test]
async fn a_spike_without_a_link_shows_its_items_number_and_an_activity_pages_nobody() {
    let (chat, pager) = (Downstream::answering(200).await, Downstream::answering(202).await);
    let gate =
        Gate::start(&(chat.sink("chat", "slack", "") + &pager.sink("pager", "pagerduty", "routing_key = 'key'"))).await;
    let mut activity = issue("unresolved", 1).body;
    activity["action"] = "triggered".into();
    activity["data"]["activity"] = json!({ "type": "seer_root_cause_completed" });
    let news = gate.send("sentry", activity).await;
    gate.send(
        "rollbar",
        json!({ "event_name": "item_velocity", "data": { "item": { "id": 9, "counter": 417, "title": "Slow" } } }),
    )
    .await;

    assert_has(Value::from(chat.wait_for_taken(2).await), "#417");
    assert_eq!(pager.wait_for_taken(1).await[0]["payload"]["custom_details"]["Item"], "#417");
    gate.wait_for_sink("pager", "backlog", 0).await;
    let news = gate.api(&format!("events/{news}")).await;
    assert_eq!(json!([news["kind"], news["deliveries"][1]["state"]]), json!(["error.alerted", "skipped"]));
}
