//! Every sink, over every fixture and over huge, empty and hostile text. Each stand-in refuses what its service's
//! documentation says that it would.

use serde_json::{Value, json};

use super::rules::*;
use crate::support::*;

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
                if let Some(value) = body.pointer_mut(pointer)
                    && value.is_string()
                {
                    *value = text.as_str().into();
                }
            }
            bodies.push((fixture.vendor.name(), body));
        }
    }
    bodies
}

#[tokio::test]
async fn every_sink_sends_what_its_service_accepts() {
    let sinks: [(&str, &str, u16, Check); 17] = [
        ("http", "include_payload = true", 200, |seen| event(&seen.json)),
        ("http", "format = 'ndjson'", 204, |seen| {
            seen.text.lines().try_for_each(|line| event(&serde_json::from_str(line).unwrap_or_default()))
        }),
        ("http", "format = 'cloudevents'", 200, cloud_event),
        ("http", r#"template = '{"a": "{{ title }} at {{ project }}", "b": {{ message }}}'"#, 200, |seen| {
            seen.json["a"].as_str().map(drop).ok_or(seen.text.clone())
        }),
        ("http", "format = 'array'\ncompression = 'gzip'", 200, |seen| {
            seen.json.as_array().unwrap().iter().try_for_each(event)
        }),
        ("http", "batch_template = '{% for e in events %}{{ e }}{% endfor %}'", 200, |seen| {
            seen.values().iter().try_for_each(event)
        }),
        ("otlp", "", 200, otlp),
        ("elasticsearch", "include_payload = true", 200, elasticsearch),
        ("telegram", "include_private = true\ntoken = '1:key'\nchat_id = 1", 200, telegram),
        ("mattermost", "include_private = true", 200, mattermost),
        ("slack", "include_private = true\ntoken = 'key'\nchannel = 'c'", 200, slack),
        ("discord", "include_private = true\nforum = true", 200, discord),
        ("slack", "include_private = true", 200, slack),
        ("discord", "include_private = true", 200, discord),
        ("teams", "include_private = true", 202, teams),
        ("pagerduty", "routing_key = 'key'", 202, pagerduty),
        ("alertmanager", "", 200, alertmanager),
    ];
    let mut config = format!("{FILE_SINK}[sinks.log]\ntype = 'stdout'\n");
    for (number, (kind, more, success, check)) in sinks.into_iter().enumerate() {
        let service = stand_in(check, success).await;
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
    let gate = Gate::configured(&CHATS.map(|(kind, more, _)| service.sink(kind, kind, more)).concat());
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
        for (sink, ..) in CHATS {
            let shown = gate.run(&format!("sinks preview {sink} body")).await.out;
            for part in parts {
                assert_has(&shown, part);
            }
            assert!(!shown.contains("node_modules"), "only the application's own frames");
        }
    }
}

#[tokio::test]
async fn mattermosts_notifications_show_the_title_as_it_is() {
    let service = stand_in(mattermost, 200).await;
    let gate = Gate::start(&service.sink("s", "mattermost", "")).await;
    let title = "KeyError: 'user_id' in <module> [a*b] & kim@example.com";
    gate.send("rollbar", occurrence(1, title)).await;
    let post = &service.wait_for_taken(1).await[0];
    // The desktop would show a `text` instead of the fallback, and a phone both.
    assert_eq!(post["text"], Value::Null);
    assert_eq!(post["attachments"][0]["fallback"], format!("🔴 Error occurred · error: {title}"));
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

#[tokio::test]
async fn a_digest_leads_with_its_count_and_keeps_to_each_services_rules() {
    let (mut config, mut services) = (String::new(), Vec::new());
    for (kind, more, check) in CHATS {
        let service = stand_in(check, 200).await;
        config += &service.sink(
            kind,
            kind,
            &format!("rate_limit = '1000/s'\ndigest = {{ after = 0, every = '2s' }}\n{more}"),
        );
        services.push((kind, service));
    }
    let gate = Gate::start(&config).await;
    let titles = [HOSTILE.to_owned(), "😀".repeat(300), "&*\"".repeat(100)];
    let sends = (0..15).map(|item| {
        let mut body = occurrence(item, &titles[item % 3]);
        body["data"]["url"] = format!("https://a.example/({item})?{}", "a=b&".repeat(140)).into();
        gate.send("rollbar", body)
    });
    futures_util::future::join_all(sends).await;

    let first_line = regex::Regex::new(r"Digest of (\d+) event").unwrap();
    for (kind, service) in services {
        // On a slow machine, the events may be spread over several digests.
        let count = |seen: &Seen| first_line.captures(&seen.text).unwrap()[1].parse::<u32>().unwrap();
        wait_until("all events in digests", async || service.requests().iter().map(count).sum::<u32>() == 15).await;
        let requests = service.requests();
        assert!(requests.iter().all(|seen| seen.was_taken), "{kind}: {}", gate.api("dead").await);
        assert_has(&requests[0].text, "1 event · ");
        assert!(requests[0].text.contains("https://a.example/"), "{kind}: {}", requests[0].text);
    }
}
