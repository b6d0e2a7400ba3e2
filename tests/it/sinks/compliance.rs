//! Every sink, over every fixture and over huge, empty and hostile text. Each stand-in refuses what its service's
//! documentation says that it would.

use serde_json::{Value, json};

use crate::support::*;

const HOSTILE: &str = "<!channel> @everyone <@U1> <https://evil.example|x> [x](https://evil.example) *bold* ``` \0\x1b\u{202e} {{ 1 }} \"\\";

type Check = fn(&Seen) -> Result<(), String>;

macro_rules! need {
    ($condition:expr) => {
        if !$condition {
            return Err(stringify!($condition).to_owned());
        }
    };
}

/// In UTF-16 units, the strictest way to count.
fn length(text: &Value) -> usize {
    text.as_str().map_or(0, |text| text.encode_utf16().count())
}

fn fits(text: &Value, limit: usize) -> bool {
    text.as_str().is_some_and(|text| !text.trim().is_empty()) && length(text) <= limit
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn objects<'a>(json: &'a Value, kind: &str) -> Vec<&'a Value> {
    pointers(json).iter().filter_map(|pointer| json.pointer(pointer)).filter(|value| value["type"] == kind).collect()
}

fn event(json: &Value) -> Result<(), String> {
    serde_json::from_value::<faultgate::Event>(json.clone()).map(drop).map_err(|error| error.to_string())
}

fn slack(seen: &Seen) -> Result<(), String> {
    let blocks = items(&seen.json["blocks"]);
    need!((1..=50).contains(&blocks.len()) && fits(&seen.json["text"], 4000));
    for block in blocks {
        need!(
            block["text"].is_null() || fits(&block["text"]["text"], if block["type"] == "header" { 150 } else { 3000 })
        );
        need!(
            items(&block["fields"]).len() <= 10
                && items(&block["fields"]).iter().all(|field| fits(&field["text"], 2000))
        );
    }
    need!(!seen.text.contains("<!"));
    let markup = objects(&seen.json, "mrkdwn");
    need!(markup.iter().all(|text| text["verbatim"] == true && fits(&text["text"], 3000)));
    for text in each(markup, "text").iter().chain(&each([&seen.json], "text")) {
        need!(
            !["<!", "<@", "<https://evil", "@everyone"].iter().any(|live| text.contains(live))
                && text.matches("```").count() % 2 == 0
        );
        need!(text.split('&').skip(1).all(|rest| ["amp;", "lt;", "gt;"].iter().any(|entity| rest.starts_with(entity))));
    }
    Ok(())
}

fn discord(seen: &Seen) -> Result<(), String> {
    let embed = &seen.json["embeds"][0];
    let fields = items(&embed["fields"]);
    need!(seen.uri.ends_with("?wait=true") && seen.json["allowed_mentions"] == json!({ "parse": [] }));
    need!(fits(&embed["title"], 256) && (embed["description"].is_null() || fits(&embed["description"], 4096)));
    need!(fields.len() <= 25 && fields.iter().all(|field| fits(&field["name"], 256) && fits(&field["value"], 1024)));
    let texts = [&embed["title"], &embed["description"], &embed["author"]["name"]].into_iter();
    let texts: Vec<&Value> = texts.chain(fields.iter().flat_map(|field| [&field["name"], &field["value"]])).collect();
    need!(texts.iter().copied().map(length).sum::<usize>() <= 6000);
    for text in texts.iter().filter_map(|text| text.as_str()) {
        let outside_code: String = text.split("```").step_by(2).collect();
        need!(!["[x](", "https://evil", "*bold*", "@everyone", "<@U1"].iter().any(|live| outside_code.contains(live)));
    }
    Ok(())
}

fn teams(seen: &Seen) -> Result<(), String> {
    let attachment = &seen.json["attachments"][0];
    need!(seen.text.len() < 20_000 && !seen.headers.contains_key("authorization") && seen.json["type"] == "message");
    need!(
        attachment["contentType"] == "application/vnd.microsoft.card.adaptive"
            && attachment["content"]["version"] == "1.2"
    );
    need!(each(objects(&seen.json, "TextBlock"), "text").iter().all(|text| !text.contains(['*', '(', '<'])));
    Ok(())
}

fn pagerduty(seen: &Seen) -> Result<(), String> {
    let (json, payload) = (&seen.json, &seen.json["payload"]);
    need!(seen.text.len() <= 512_000 && json["routing_key"] == "key");
    need!(
        json["event_action"] == "resolve" || (fits(&payload["summary"], 1024) && fits(&payload["source"], usize::MAX))
    );
    if !seen.uri.ends_with("/v2/change/enqueue") {
        need!(seen.uri.ends_with("/v2/enqueue") && fits(&json["dedup_key"], 255));
        need!(
            json["event_action"] == "resolve"
                || ["critical", "error", "warning", "info"].iter().any(|level| payload["severity"] == *level)
        );
    }
    Ok(())
}

fn alertmanager(seen: &Seen) -> Result<(), String> {
    let alert = &seen.json[0];
    need!(
        seen.uri.ends_with("/api/v2/alerts")
            && alert["startsAt"].is_string()
            && alert["startsAt"].as_str() <= alert["endsAt"].as_str()
    );
    need!(
        ["labels", "annotations"]
            .iter()
            .all(|set| alert[set].as_object().is_some_and(|set| set.values().all(|text| length(text) > 0)))
    );
    Ok(())
}

fn otlp(seen: &Seen) -> Result<(), String> {
    need!(seen.uri.ends_with("/v1/logs"));
    let decoded =
        serde_json::from_str::<opentelemetry_proto::tonic::collector::logs::v1::ExportLogsServiceRequest>(&seen.text);
    decoded.map(drop).map_err(|error| error.to_string())
}

fn cloud_event(seen: &Seen) -> Result<(), String> {
    need!(seen.headers["content-type"] == "application/cloudevents+json");
    for (name, value) in seen.json.as_object().unwrap().iter().filter(|(name, _)| *name != "data") {
        need!(
            name.bytes().all(|byte| byte.is_ascii_lowercase())
                && value.as_str().is_some_and(|text| !text.contains(char::is_control))
        );
    }
    serde_json::from_str::<cloudevents::Event>(&seen.text).map_err(|error| error.to_string())?;
    event(&seen.json["data"])
}

/// Each vendor's richest bodies with all of their text replaced.
fn odd_bodies() -> Vec<(&'static str, Value)> {
    let names = [
        "rollbar/occurrence",
        "rollbar/deploy",
        "bugsnag/exception",
        "sentry/event_alert.triggered",
        "rootly/incident.mitigated",
    ];
    let texts = [
        String::new(),
        " \n".to_owned(),
        HOSTILE.to_owned(),
        "😀".repeat(3000),
        "&*\"".repeat(3000),
        format!("https://a.example/{}", "&".repeat(2000)),
    ];
    let mut bodies = Vec::new();
    for fixture in names.map(|name| Fixture::named(&format!("{name}.json"))) {
        for text in &texts {
            let mut body = fixture.json().unwrap();
            for pointer in pointers(&body).iter().filter(|pointer| {
                !["/event_name", "/trigger/type", "/action", "/event/type"].contains(&pointer.as_str())
            }) {
                body.pointer_mut(pointer)
                    .into_iter()
                    .filter(|value| value.is_string())
                    .for_each(|value| *value = text.as_str().into());
            }
            bodies.push((fixture.vendor.name(), body));
        }
    }
    bodies
}

#[tokio::test]
async fn every_sink_sends_what_its_service_accepts() {
    let sinks: [(&str, &str, u16, Check); 10] = [
        ("http", "include_payload = true", 200, |seen| event(&seen.json)),
        ("http", "format = 'ndjson'", 204, |seen| {
            seen.text.lines().try_for_each(|line| event(&serde_json::from_str(line).unwrap_or_default()))
        }),
        ("http", "format = 'cloudevents'", 200, cloud_event),
        ("http", r#"template = '{"a": "{{ title }} at {{ project }}", "b": {{ message }}}'"#, 200, |seen| {
            seen.json["a"].as_str().map(drop).ok_or(seen.text.clone())
        }),
        ("otlp", "", 200, otlp),
        ("slack", "include_private = true", 200, slack),
        ("discord", "include_private = true", 200, discord),
        ("teams", "include_private = true", 202, teams),
        ("pagerduty", "routing_key = 'key'", 202, pagerduty),
        ("alertmanager", "", 200, alertmanager),
    ];
    let mut config = format!("{FILE_SINK}[sinks.log]\ntype = 'stdout'\n");
    for (number, (kind, more, success, check)) in sinks.into_iter().enumerate() {
        let service = Downstream::with(move |seen| {
            check(seen).map_or_else(|fault| Reply::With(400, Vec::new(), fault), |()| Reply::Status(success))
        })
        .await;
        config += &service.sink(&format!("{kind}-{number}"), kind, &format!("rate_limit = '1000/s'\n{more}"));
    }
    let gate = Gate::start(&config).await;
    let fixtures = Fixture::all().into_iter().map(|fixture| (fixture.vendor.name(), fixture.text));
    let bodies: Vec<_> = fixtures
        .chain(odd_bodies().into_iter().map(|(vendor, body)| (vendor, body.to_string())))
        .chain([("rollbar", "?".to_owned())])
        .collect();
    let mut stored = 0;
    for (vendor, body) in bodies {
        stored += u64::from(gate.offer(vendor, body).await.0 == 202);
    }

    assert!(stored > 100);
    for name in each(gate.api("sinks").await["sinks"].as_array().unwrap(), "name") {
        gate.wait_for_sink(&name, "backlog", 0).await;
        let sink = gate.sink(&name).await;
        let is_pager = name.starts_with("pagerduty") || name.starts_with("alertmanager");
        assert!(
            sink["failed"] == 0 && sink["delivered"].as_u64().unwrap() >= if is_pager { 30 } else { stored },
            "{sink}"
        );
    }
    assert_eq!(
        gate.read("stdout").lines().map(|line| serde_json::from_str(line).unwrap()).collect::<Vec<Value>>(),
        gate.events()
    );
}

#[tokio::test]
async fn chat_messages_say_what_happened() {
    let service = Downstream::answering(200).await;
    let gate = Gate::configured(&["slack", "discord", "teams"].map(|kind| service.sink(kind, kind, "")).concat());
    for (fixture, parts) in [
        (
            "bugsnag/firstException",
            &[
                "New error · error",
                "LockTimeout",
                "payouts",
                "production",
                "reserveFunds (src/ledger",
                "https://app.bugsnag.com",
            ][..],
        ),
        ("rollbar/item_velocity", &["Error spiking", "250 occurrences in 10 minutes"]),
        ("rollbar/deploy", &["Deployed 9f2c41d to production by release-bot", "Price baskets"]),
        (
            "rootly/incident.resolved",
            &["✅ Incident resolved", "Example Engineer", "The first acquirer is back", "SEV1", "Checkout"],
        ),
        ("bugsnag/exception-test-button", &["[TEST]"]),
    ] {
        gate.write("body", Fixture::named(&format!("{fixture}.json")).text);
        for sink in ["slack", "discord", "teams"] {
            let shown = gate.run(&format!("sinks preview {sink} body")).await.out;
            parts.iter().for_each(|part| assert_has(&shown, part));
            assert!(!shown.contains("node_modules"), "only the application's own frames");
        }
    }
}

#[tokio::test]
async fn private_incidents_stay_out_of_chat() {
    let (chat, team) = (Downstream::answering(200).await, Downstream::answering(200).await);
    let mut gate = Gate::start(
        &(chat.sink("chat", "discord", "match.kind = 'timeline.*'")
            + &team.sink("team", "discord", "include_private = true")),
    )
    .await;
    gate.send("rootly", rootly("incident.created", 1, json!({ "id": "open" }))).await;
    gate.send("rootly", rootly("incident.updated", 5, json!({ "id": "secret", "private": true }))).await;
    gate.send("rootly", rootly("incident.created", 1, json!({ "id": "secret", "private": false }))).await;
    gate.wait_for_sink("chat", "backlog", 0).await;
    gate.wait_for_sink("team", "backlog", 0).await;
    gate.restart().await;
    for incident in ["secret", "unknown", "open"] {
        gate.send(
            "rootly",
            rootly("incident_event.created", 9, json!({ "incident_id": incident, "event_raw": incident })),
        )
        .await;
    }
    gate.wait_for_sink("chat", "backlog", 0).await;
    assert_eq!(each(chat.taken().iter().map(|message| &message["embeds"][0]), "title"), ["open"]);
    team.wait_for_taken(6).await;
}
