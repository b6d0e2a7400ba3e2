//! One thread a subject, in Slack and in Discord.

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::support::*;

/// Slack's Web API. A message's `ts` is the number of its request.
struct Slack {
    service: Downstream,
    /// Error codes, each for the next request whose [`summary`] starts with the given text.
    refusals: Arc<Mutex<Vec<(&'static str, &'static str)>>>,
    seen: usize,
}

impl Slack {
    async fn start() -> Self {
        let refusals = Arc::new(Mutex::new(Vec::<(&str, &str)>::new()));
        let (pending, mut count) = (refusals.clone(), 0);
        let service = Downstream::with(move |seen| {
            count += 1;
            let mut pending = pending.lock();
            match pending.iter().position(|(start, _)| summary(seen).starts_with(start)).map(|at| pending.remove(at)) {
                Some((_, "hang")) => Reply::Hang,
                Some((_, code)) => Reply::json(200, json!({ "ok": false, "error": code })),
                // Slack's answer repeats the message, so it can be long.
                None => Reply::json(
                    200,
                    json!({ "message": "x".repeat(30_000), "ok": true, "channel": "C1", "ts": format!("{count}.0") }),
                ),
            }
        })
        .await;
        Self { service, refusals, seen: 0 }
    }

    fn sink(&self, more: &str) -> String {
        self.service.sink(
            "chat",
            "slack",
            &format!("token = 'bot'\nchannel = '#errors'\nrate_limit = '1000/s'\n{more}"),
        )
    }

    /// Sends a Rollbar event, and gives the requests that it led to.
    async fn after(&mut self, gate: &Gate, body: Value) -> Vec<String> {
        gate.send("rollbar", body).await;
        gate.wait_for_sink("chat", "backlog", 0).await;
        let all = self.service.requests();
        all[std::mem::replace(&mut self.seen, all.len())..].iter().map(summary).collect()
    }
}

fn summary(seen: &Seen) -> String {
    let field = |name: &str| seen.json[name].as_str().unwrap_or_default();
    match (seen.uri.rsplit('/').next().unwrap(), field("thread_ts")) {
        ("chat.update", _) => format!("update {} {} {}", field("channel"), field("ts"), field("text")),
        (_, "") => format!("post {}", field("channel")),
        (_, thread) if seen.json["reply_broadcast"] == true => format!("broadcast {thread}"),
        (_, thread) => format!("reply {thread}"),
    }
}

fn item(name: &str, level: &str) -> Value {
    let mut body = rollbar(name, 1, if name == "new_item" { "First" } else { "Later" });
    body["data"]["item"]["level"] = level.into();
    body["data"]["item"]["last_occurrence"]["level"] = level.into();
    body
}

#[tokio::test]
async fn later_events_reply_and_the_first_message_shows_the_state() {
    let mut slack = Slack::start().await;
    let mut gate = Gate::start(&slack.sink("")).await;
    assert_eq!(slack.after(&gate, item("new_item", "warning")).await, ["post #errors"]);
    gate.restart().await;
    assert_eq!(slack.after(&gate, item("occurrence", "warning")).await, ["reply 1.0"]);
    assert_eq!(
        slack.after(&gate, item("occurrence", "critical")).await,
        ["update C1 1.0 🚨 Error occurred · critical: First", "broadcast 1.0"]
    );
    assert_eq!(
        slack.after(&gate, item("resolved_item", "critical")).await,
        ["update C1 1.0 ✅ Error resolved: First", "reply 1.0"]
    );
    assert_eq!(
        slack.after(&gate, item("reactivated_item", "error")).await,
        ["update C1 1.0 🔴 Error reopened · error: First", "broadcast 1.0"]
    );
    assert_eq!(slack.after(&gate, occurrence(2, "Other")).await, ["post #errors"]);

    let requests = slack.service.requests();
    let [first, update] = [0, 4].map(|number| requests[number].json["blocks"].as_array().unwrap());
    assert_eq!(first[1..], update[1..], "only the headline changes");
    assert_eq!(
        (&requests[4].json["parse"], requests[4].headers["authorization"].to_str().unwrap()),
        (&json!("none"), "Bearer bot")
    );
}

#[tokio::test]
async fn a_failed_or_unanswered_update_never_repeats_the_reply() {
    let mut slack = Slack::start().await;
    let gate = Gate::start(&slack.sink("timeout = '3s'")).await;
    slack.after(&gate, item("new_item", "error")).await;
    let verbs = |requests: Vec<String>| {
        requests.iter().map(|request| request.split(' ').next().unwrap().to_owned()).collect::<Vec<_>>()
    };

    slack.refusals.lock().extend([("update", "internal_error"); 2]);
    assert_eq!(
        verbs(slack.after(&gate, item("resolved_item", "error")).await),
        ["update", "reply", "update", "update"]
    );
    slack.refusals.lock().extend([("update", "hang"), ("broadcast", "ratelimited")]);
    let requests = verbs(slack.after(&gate, item("reactivated_item", "error")).await);
    assert_eq!(requests, ["update", "update", "broadcast", "broadcast"]);
}

#[tokio::test]
async fn a_lost_message_thread_or_channel_does_not_hold_up_a_subject() {
    let mut slack = Slack::start().await;
    let gate = Gate::start(&slack.sink("")).await;
    slack.after(&gate, item("new_item", "error")).await;
    slack.refusals.lock().push(("update", "message_not_found"));
    assert_eq!(slack.after(&gate, item("resolved_item", "error")).await[1..], ["broadcast 1.0"]);

    slack.refusals.lock().extend([("update", "is_archived"), ("broadcast", "is_archived")]);
    assert_eq!(slack.after(&gate, item("reactivated_item", "error")).await[1..], ["broadcast 1.0", "post #errors"]);
    assert_eq!(slack.after(&gate, item("occurrence", "error")).await, ["reply 6.0"]);

    gate.reload(&slack.sink("").replace("#errors", "#other")).await;
    assert_eq!(slack.after(&gate, item("occurrence", "error")).await, ["post #other"]);
}

#[tokio::test]
async fn a_silent_thread_gives_way_to_a_new_one() {
    let mut slack = Slack::start().await;
    let mut gate = Gate::start(&slack.sink("thread_for = '1ms'")).await;
    slack.after(&gate, item("new_item", "error")).await;
    gate.restart().await;
    assert_eq!(slack.after(&gate, item("occurrence", "error")).await, ["post #errors"]);
}

#[tokio::test]
async fn a_muted_resolve_updates_the_first_message_and_posts_nothing() {
    let mut slack = Slack::start().await;
    let gate = Gate::start(&slack.sink("")).await;
    slack.after(&gate, item("new_item", "error")).await;
    assert_eq!(gate.run("mute add --match source=rollbar --for 1h --reason Quiet").await.code, 0);
    gate.send("rollbar", rollbar("resolved_item", 2, "Has no thread")).await;
    gate.send("rollbar", item("resolved_item", "error")).await;
    let requests = slack.service.wait_for_requests(2).await;
    assert_eq!(requests[1..].iter().map(summary).collect::<Vec<_>>(), ["update C1 1.0 ✅ Error resolved: First"]);

    gate.wait_for_sink("chat", "backlog", 0).await;
    gate.send("rollbar", item("occurrence", "error")).await;
    let reopened = summary(&slack.service.wait_for_requests(3).await[2]);
    assert!(reopened.starts_with("update C1 1.0") && !reopened.contains("resolved"), "{reopened}");
}

#[tokio::test]
async fn discord_edits_the_first_message_and_keeps_one_forum_post() {
    for (more, expected) in [
        ("", &["POST ?wait=true", "POST ?wait=true"][..]),
        ("update = true", &["POST ?wait=true", "PATCH /messages/7", "POST ?wait=true"]),
        ("forum = true", &["POST ?wait=true", "POST ?wait=true&thread_id=8"]),
        (
            "forum = true\nupdate = true",
            &["POST ?wait=true", "PATCH /messages/7?thread_id=8", "POST ?wait=true&thread_id=8"],
        ),
    ] {
        let discord = Downstream::with(|_| Reply::json(200, json!({ "id": "7", "channel_id": "8" }))).await;
        let gate =
            Gate::start(&discord.sink("chat", "discord", more).replace("planted-path", "api/webhooks/1/key")).await;
        gate.send("rollbar", item("new_item", "error")).await;
        gate.send("rollbar", item("resolved_item", "error")).await;
        gate.wait_for_sink("chat", "delivered", 2).await;

        let requests = discord.requests();
        let line =
            |seen: &Seen| format!("{} {}", seen.method, seen.uri.strip_prefix("/api/v10/webhooks/1/key").unwrap());
        assert_eq!(requests.iter().map(line).collect::<Vec<_>>(), expected);
        let names: Vec<_> = requests.iter().filter_map(|seen| seen.json["thread_name"].as_str()).collect();
        assert_eq!(names, Vec::from_iter(more.contains("forum").then_some("First")));
        for edit in requests.iter().filter(|seen| seen.method == "PATCH") {
            assert_eq!(
                [&edit.json["embeds"][0]["author"]["name"], &edit.json["embeds"][0]["title"]],
                ["✅ Error resolved", "First"]
            );
            assert_eq!(edit.json["allowed_mentions"], json!({ "parse": [] }));
        }
    }
}
