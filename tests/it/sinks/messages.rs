//! What makes a message fit to act on: where and when, the sink's own fields and note, and whom it calls.

use serde_json::{Value, json};

use super::rules::*;
use crate::support::*;

const EXTRAS: &str = "fields = ['tags.plan', 'tags.absent', 'user.email']\n\
    note = 'Runbook: https://wiki.example.com/{{ event.project }} for {{ tags.team }}'";

/// Each chat's ids, what a mention of them looks like, an id of the wrong form, and how a time is shown.
const FORMS: [(&str, &str, &str, &str, &str); 5] = [
    (
        "slack",
        "['U0123ABCD', 'S0123ABCD', 'here']",
        "<@U0123ABCD> <!subteam^S0123ABCD> <!here>",
        "@kim",
        "<!date^1766642400^",
    ),
    ("discord", "['user:1', 'role:4711']", r#""users":["1"],"roles":["4711"]"#, "4711", "<t:1766642400:f>"),
    ("teams", "'kim@example.com'", "<at>kim@example.com</at>", "here", "{{TIME(2025-12-25T06:00:00Z)}}"),
    ("telegram", "['@kim_b', '42']", "@kim_b <a href=\\\"tg://user?id=42", "here", "25 Dec 2025, 06:00 UTC"),
    ("mattermost", "['kim', '@here']", r#""text":"@kim @here "#, "Kim B", "25 Dec 2025, 06:"),
];

fn chat(service: &Downstream, kind: &str, more: &str) -> String {
    let (_, needed, _) = CHATS.into_iter().find(|(name, ..)| *name == kind).unwrap();
    service.sink(kind, kind, &format!("rate_limit = '1000/s'\n{needed}\n{more}"))
}

fn fatal(issue: usize) -> Hook {
    alert(issue, json!({ "level": "fatal" }))
}

#[tokio::test]
async fn every_message_and_page_says_where_and_when_and_has_the_sinks_own_facts() {
    let (mut config, mut services) = (String::new(), Vec::new());
    for (kind, who, mention, _, time) in FORMS {
        let service = Downstream::answering(200).await;
        config += &chat(&service, kind, &format!("{EXTRAS}\nmention.who = {who}"));
        services.push((service, mention, time));
    }
    for (kind, more, status) in [("pagerduty", "routing_key = 'key'", 202), ("alertmanager", "", 200)] {
        let service = Downstream::answering(status).await;
        config += &service.sink(kind, kind, &format!("{more}\n{EXTRAS}"));
        services.push((service, "", "25 Dec 2025, 06:00 UTC"));
    }
    let gate = Gate::start(&config).await;
    let tags = json!([["server_name", "web17"], ["plan", "Enterprise"], ["team", "<!channel> <at>x</at>"]]);
    gate.tell(alert(1, json!({ "tags": tags, "datetime": "2025-12-25T06:00:00Z", "timestamp": 1_766_642_400 }))).await;
    for (service, mention, time) in services {
        let text = service.wait_for_requests(1).await[0].text.clone();
        for part in ["web17", "Enterprise", "https://wiki.example.com/ledger", mention, time] {
            assert_has(&text, part);
        }
        assert!(!text.contains("absent"), "{text}");
        assert!(mention.is_empty() || !text.contains(" <at>x"), "{text}");
    }
    let preview = gate.run("sinks preview slack").await.out;
    assert!(preview.contains("<!here>") && preview.contains("wiki.example.com"), "{preview}");
}

#[tokio::test]
async fn the_longest_fields_and_notes_keep_to_each_services_rules() {
    let fields = Vec::from_iter((0..10).map(|number| format!("tags.{}{number}", "long_".repeat(9))));
    let note = "{{ title }} https://a.example/{{ title }} {{ message }} ".repeat(6);
    let (mut config, mut services) = (String::new(), Vec::new());
    for (kind, _, check) in CHATS {
        let service = stand_in(check, 200).await;
        config += &chat(&service, kind, &format!("fields = {fields:?}\nnote = '{note}'"));
        services.push(service);
    }
    let gate = Gate::start(&config).await;
    let texts = [HOSTILE.repeat(30), "😀".repeat(3000), "&*\"".repeat(3000)];
    for (issue, text) in texts.iter().enumerate() {
        let tags = Vec::from_iter(fields.iter().map(|path| [&path[5..], text]));
        gate.tell(alert(
            issue,
            json!({ "title": text, "message": text, "culprit": text, "release": text, "tags": tags }),
        ))
        .await;
    }
    for service in services {
        let requests = service.wait_for_requests(texts.len()).await;
        assert!(requests.iter().all(|seen| seen.was_taken), "{}", gate.api("dead").await);
    }
}

#[tokio::test]
async fn a_note_that_fails_costs_no_message() {
    let service = Downstream::answering(200).await;
    let gate = Gate::start(&chat(&service, "slack", "note = '{{ title + 1 }}'")).await;
    gate.tell(fatal(1)).await;
    assert_has(&service.wait_for_taken(1).await[0], "Failure 1");
    assert_has(gate.log(), "without its sink's note");
}

#[tokio::test]
async fn check_refuses_an_id_of_the_wrong_form_and_a_path_that_no_event_has() {
    let service = Downstream::answering(200).await;
    let ids = FORMS.map(|(kind, _, _, wrong, _)| (kind, format!("mention.who = '{wrong}'"), "cannot be mentioned; "));
    let others = [
        ("slack", "fields = ['usr.email']".to_owned(), "did you mean `user`"),
        ("slack", "fields = ['payload.a']".to_owned(), "include_payload"),
        ("slack", "note = '{{ titel }}'".to_owned(), "did you mean `title`"),
    ];
    for (kind, keys, error) in ids.into_iter().chain(others) {
        assert_has(Gate::configured(&chat(&service, kind, &keys)).run("check").await.err, error);
    }
}

const MENTION: &str = "mention = { who = 'here', min_severity = 'critical' }";

/// For each message so far, `!` if it calls people and `.` if not.
async fn calls(gate: &Gate, service: &Downstream) -> String {
    gate.wait_for_sink("slack", "backlog", 0).await;
    let posts = service.requests().into_iter().filter(|seen| seen.was_taken && !seen.uri.ends_with("update"));
    posts.map(|seen| if seen.text.contains("<!here>") { '!' } else { '.' }).collect()
}

async fn people_are_called_once_in_an_episode_also_within_a_thread(store: &str) {
    let service = Downstream::with(|_| Reply::json(200, json!({ "ok": true, "channel": "C1", "ts": "1.1" }))).await;
    let mut gate = Gate::start(
        &(store.to_owned() + &chat(&service, "slack", &format!("token = 'key'\nchannel = 'c'\n{MENTION}"))),
    )
    .await;
    gate.tell_all([alert(1, json!({})), fatal(1), fatal(1), alert(1, json!({}))]).await;
    assert_eq!(calls(&gate, &service).await, ".!..");
    gate.stop_with("TERM").await;
    gate.restart().await;
    gate.tell_all([fatal(1), issue("resolved", 1), issue("unresolved", 1)]).await;
    gate.tell(fatal(1)).await;
    assert_eq!(calls(&gate, &service).await, ".!.....!");
    gate.run("sinks test slack").await;
    gate.run("replay --sink slack --since 1h").await;
    assert_eq!(calls(&gate, &service).await.matches('!').count(), 2);
    for seen in service.requests().iter().filter(|seen| seen.text.contains("<!here>")) {
        assert!(seen.uri.ends_with("postMessage") && seen.json["reply_broadcast"] == true, "{}", seen.text);
    }
}

on_both_stores! { people_are_called_once_in_an_episode_also_within_a_thread }

#[tokio::test]
async fn a_call_waits_for_a_mute_and_outlasts_a_refusal_and_an_incident_may_rise_again() {
    let service = Downstream::answering(400).await;
    let gate = Gate::start(&chat(&service, "slack", MENTION)).await;
    gate.tell(fatal(1)).await;
    gate.wait_for_sink("slack", "dead", 1).await;
    service.switch(200);
    gate.run("mute add --match subject=error:2 --for 1h --reason Work").await;
    gate.tell_all([fatal(1), fatal(2)]).await;
    assert_eq!(calls(&gate, &service).await, "!");
    gate.run("mute remove 1").await;
    service.wait_for_taken(2).await;
    let graded = |severity: &str| incident("updated", "7", json!({ "severity": { "severity": severity } }));
    gate.tell_all(["critical", "critical", "low", "critical"].map(graded)).await;
    assert_eq!(calls(&gate, &service).await, "!!!..!");
}

#[tokio::test]
async fn a_digest_calls_people_in_place_of_its_events() {
    let service = Downstream::answering(200).await;
    let gate =
        Gate::start(&chat(&service, "slack", "mention.who = 'here'\ndigest = { after = 0, every = '200ms' }")).await;
    for count in 1..=2 {
        gate.tell(alert(1, Value::Object(Default::default()))).await;
        assert_has(&service.wait_for_taken(count).await[count - 1], "Digest of");
    }
    assert_eq!(calls(&gate, &service).await, "!.");
}
