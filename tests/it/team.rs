//! A server that several teams share: finding their subjects, what a responder sees, and who may do what.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

pub const USERS: &str = "users = { kim = { token = 'token-of-kim-0123456', role = 'operator' }, \
    wall = { token = ['an-old-token-0123456', 'token-of-wall-0123456'], role = 'viewer' } }";

/// Starts a server whose `[admin]` has these keys in place of its token.
pub async fn with_admin(keys: &str, config: &str) -> Gate {
    let mut gate = Gate::configured(config);
    gate.write("faultgate.toml", gate.read("faultgate.toml").replacen(&format!("token = '{TOKEN}'"), keys, 1));
    gate.restart().await;
    gate
}

async fn call(gate: &Gate, user: &str, method: Method, path: &str, body: Value) -> (u16, Value) {
    let request = gate.client.request(method, gate.admin_url(&format!("/api/v1/{path}")));
    answer(
        request
            .header("content-type", "application/json")
            .bearer_auth(format!("token-of-{user}-0123456"))
            .body(body.to_string()),
    )
    .await
}

async fn shown(gate: &Gate, subject: &str) -> Value {
    gate.run(&format!("subjects show {subject}")).await.lines().pop().unwrap_or_default()
}

async fn subjects_are_found_by_project_environment_and_text(store: &str) {
    let gate = Gate::start(store).await;
    gate.tell_all([
        alert_in("shop", 1, json!({ "environment": "production", "title": "Größe is 100% wrong" })),
        alert_in("shop", 2, json!({ "environment": "staging", "title": "production is mentioned" })),
        alert_in("shop-admin", 3, json!({ "environment": "production", "title": "100 wrong" })),
        incident("created", "7", json!({ "services": [{ "name": "Shop" }] })),
    ])
    .await;
    for (filters, wanted) in [
        ("--project SHOP", &["error:1", "error:2", "incident:7"][..]),
        ("--environment production --source sentry", &["error:1", "error:3"]),
        ("--project shop --environment staging", &["error:2"]),
        ("--search GRÖ", &["error:1"]),
        ("--search 100%", &["error:1"]),
        ("--search last_seen", &[]),
    ] {
        wait_until(filters, async || {
            let mut found = each(&gate.run(&format!("subjects list --json {filters}")).await.lines(), "subject");
            found.sort();
            found == wanted
        })
        .await;
    }
    let first = gate.api("subjects?project=shop&source=sentry&limit=1").await;
    let cursor = first["next_cursor"].as_str().unwrap();
    let second = gate.api(&format!("subjects?project=shop&source=sentry&limit=1&cursor={cursor}")).await;
    assert_eq!(each([&first["subjects"][0], &second["subjects"][0]], "subject"), ["error:2", "error:1"]);
    assert!(second["next_cursor"].is_null());
}

async fn a_history_is_whole_and_folds_its_repeats_also_across_a_crash(store: &str) {
    let mut gate = Gate::start(store).await;
    gate.tell_all((0..70).flat_map(|_| [1, 2]).map(|issue| alert(issue, json!({})))).await;
    gate.kill();
    gate.restart().await;
    gate.tell_all([issue("resolved", 1), issue("unresolved", 1)]).await;
    gate.tell_all((0..3).map(|_| alert(1, json!({})))).await;
    let subject =
        wait_for("all events", async || Some(shown(&gate, "error:1").await).filter(|it| it["events"] == 75)).await;
    let listed = gate.run("events list --json --subject error:1").await.lines();
    let (mut history, mut listed) = (each(subject["history"].as_array().unwrap(), "id"), each(&listed, "id"));
    history.sort();
    listed.sort();
    assert_eq!(history, listed);
    let runs = subject["runs"].as_array().unwrap().iter();
    let runs = Vec::from_iter(runs.map(|run| (run["kind"].as_str().unwrap(), run["events"].as_u64().unwrap())));
    assert_eq!(runs, [("error.alerted", 3), ("error.reopened", 1), ("error.resolved", 1), ("error.alerted", 70)]);
}

async fn a_deploy_lists_what_is_new_or_came_back_with_it(store: &str) {
    let gate = Gate::start(&format!("{store}{FILE_SINK}")).await;
    let (old, new) = (json!({ "release": "4.1.0" }), json!({ "release": "4.2.0" }));
    gate.tell_all([alert(1, old.clone()), alert(2, old.clone()), issue("resolved", 2)]).await;
    let deploy = gate.stored(release("ledger", "4.2.0", 0, json!({}))).await;
    gate.tell_all([1, 2, 3].map(|issue| alert(issue, new.clone()))).await;
    // Only the alerts that follow tell which release these two began with.
    gate.tell_all([issue("created", 4), alert(4, new), issue("created", 5), alert(5, old)]).await;
    wait_until("the deploy's errors", async || {
        let errors = shown(&gate, deploy["subject"].as_str().unwrap()).await["errors"].take();
        let mut errors = each(errors.as_array().into_iter().flatten(), "subject");
        errors.sort();
        errors == ["error:2", "error:3", "error:4"]
    })
    .await;
}

async fn a_viewer_changes_nothing_and_each_change_has_its_author(store: &str) {
    let gate = with_admin(USERS, &format!("{store}{FILE_SINK}")).await;
    let id = gate.tell(alert(1, json!({ "extra": { "note": "only in the payload" } }))).await;
    let changes = [
        (Method::POST, "mutes", json!({ "match": { "project": "shop" }, "for": "1h", "reason": "Work" })),
        (Method::DELETE, "mutes/1", Value::Null),
        (Method::POST, "subjects/resolve", json!({ "subjects": ["sentry/error:1"], "reason": "Fixed" })),
        (Method::POST, "dead/retry", json!({ "all": true })),
        (Method::POST, "dead/discard", json!({ "all": true })),
        (Method::POST, "replay", json!({ "sink": "out", "since": "1h" })),
    ];
    let mut answers = Vec::new();
    for (method, path, body) in changes {
        assert_eq!(call(&gate, "nobody", method.clone(), path, body.clone()).await.0, 401);
        let (status, refusal) = call(&gate, "wall", method.clone(), path, body.clone()).await;
        assert_eq!(status, 403);
        assert_has(&refusal["error"], "`wall` is a viewer");
        answers.push(call(&gate, "kim", method, path, body).await);
    }
    assert!(answers.iter().all(|(status, _)| *status == 200), "{answers:?}");
    assert_eq!(answers[0].1["by"], "kim");
    assert_eq!(gate.event(answers[2].1["subjects"][0]["event"].as_str().unwrap()).await["actor"]["name"], "kim");
    assert_eq!(gate.log().matches("by=\"kim\"").count(), 6);

    for (user, sees_payload) in [("wall", false), ("kim", true)] {
        let (status, event) = call(&gate, user, Method::GET, &format!("events/{id}"), Value::Null).await;
        assert_eq!((status, event.to_string().contains("only in the payload")), (200, sees_payload));
    }

    gate.run("mute add --match project=shop --for 1h --reason Deploy").await;
    let account = String::from_utf8(std::process::Command::new("id").arg("-un").output().unwrap().stdout).unwrap();
    assert_eq!(each(&gate.run("mute list --json").await.lines(), "by"), [account.trim()]);
    wait_until("the command's change in the log", async || gate.log().contains("added mute 2")).await;
}

async fn a_viewer_gets_nothing_private_and_no_quote_by_any_route(store: &str) {
    let echo = Downstream::with(|seen| Reply::json(400, seen.json["payload"]["data"]["event"]["extra"].clone())).await;
    let gate = with_admin(USERS, &format!("{store}{}", echo.sink("echo", "http", "include_payload = true"))).await;
    let hushed = gate.tell(incident("created", "7", json!({ "title": "Hushed", "severity": "sev0" }))).await;
    let linked = gate.tell(alert(1, json!({ "extra": { "note": "Quoted" } }))).await;
    gate.tell(incident("updated", "7", json!({ "title": "Hushed", "private": true }))).await;
    let get = async |user: &str, path: &str| call(&gate, user, Method::GET, path, Value::Null).await.1;
    wait_until("the dead letters", async || get("kim", "dead").await["dead"].as_array().unwrap().len() == 3).await;
    let mute = json!({ "match": { "subject": "incident:7*" }, "for": "1h", "reason": "Hushed" });
    assert_eq!(call(&gate, "kim", Method::POST, "mutes", mute).await.0, 200);

    let of_events = [&hushed, &linked].map(|id| format!("events/{id}"));
    let lists = ["events", "subjects", "subjects/sentry/error:1", "dead", "mutes"];
    for path in of_events.iter().map(String::as_str).chain(lists) {
        assert_has(get("kim", path).await, "Hushed");
        let seen = get("wall", path).await.to_string();
        assert!(["Hushed", "incident:7", "Quoted"].iter().all(|word| !seen.contains(word)), "{path}: {seen}");
    }
    assert_has(get("kim", "dead").await, "Quoted");
    assert_eq!(get("wall", "dead").await["dead"][0]["error"], "HTTP 400 Bad Request; an operator can see why");
    assert_has(&get("wall", "sinks").await["sinks"][0]["last_error"], "an operator can see why");
    assert_has(get("wall", "subjects/rootly/incident:7").await, "there is no subject");
    for list in ["events", "subjects"] {
        let search = async |text: &str| get("wall", &format!("{list}?limit=1&q={text}")).await;
        assert_eq!(search("hushed").await, search("absent").await);
    }
    assert_eq!(each(get("wall", "events?limit=1").await["events"].as_array().unwrap(), "id"), [linked]);
    let sum = |counts: &Value| counts.as_object().unwrap().values().map(|count| count.as_u64().unwrap()).sum::<u64>();
    for (user, open, arrived) in [("kim", 2, 3), ("wall", 1, 1)] {
        assert_eq!(sum(&get(user, "subjects").await["open"]), open);
        let chart = get(user, "activity").await;
        assert_eq!(
            chart["buckets"].as_array().unwrap().iter().map(|bucket| sum(&bucket["events"])).sum::<u64>(),
            arrived
        );
    }
}

on_both_stores! {
    a_viewer_gets_nothing_private_and_no_quote_by_any_route
    subjects_are_found_by_project_environment_and_text
    a_history_is_whole_and_folds_its_repeats_also_across_a_crash
    a_deploy_lists_what_is_new_or_came_back_with_it
    a_viewer_changes_nothing_and_each_change_has_its_author
}

#[tokio::test]
async fn a_token_belongs_to_one_user() {
    for (keys, error) in [
        ("", "nobody could sign in"),
        (
            "token = 'the-same-token'\nusers.kim = { token = 'the-same-token', role = 'viewer' }",
            "same token as `admin`",
        ),
        ("users.kim = { token = 'the-same-token', role = 'boss' }", "operator"),
    ] {
        let gate = Gate::bare();
        gate.write("faultgate.toml", format!("[admin]\n{keys}"));
        let checked = gate.run("check").await;
        assert_has(&checked.err, error);
        assert!(checked.code == 2 && !checked.err.contains("the-same-token"));
    }
}

#[tokio::test]
async fn a_subject_says_who_has_been_told_and_each_message_leads_back_to_it() {
    let mut services = Vec::new();
    let mut sinks = String::new();
    for (kind, status, keys) in [
        ("alertmanager", 200, ""),
        ("discord", 200, ""),
        ("mattermost", 200, ""),
        ("pagerduty", 202, "routing_key = 'key'"),
        ("slack", 200, ""),
        ("teams", 202, ""),
        ("telegram", 200, "token = '1:key'\nchat_id = 1"),
    ] {
        services.push(Downstream::answering(status).await);
        sinks += &services.last().unwrap().sink(kind, kind, keys);
    }
    let gate = with_admin(&format!("token = '{TOKEN}', public_url = 'https://ops.example.com/faults/'"), &sinks).await;
    gate.tell(alert(1, json!({}))).await;
    for service in &services {
        let sent = service.wait_for_requests(1).await[0].text.replace("&amp;", "&");
        assert_has(sent, "https://ops.example.com/faults/#/subject?source=sentry&subject=error%3A1");
    }

    gate.act("mutes", json!({ "match": { "project": "*" }, "for": "1h", "reason": "Work", "sinks": ["slack"] })).await;
    gate.tell(alert(1, json!({}))).await;
    wait_until("the page and the mute", async || {
        let told = shown(&gate, "error:1").await["sinks"].take();
        let of = |name: &str| told.as_array().unwrap().iter().find(|told| told["sink"] == name).unwrap().clone();
        of("pagerduty")["page"] == "open" && of("slack")["held_by"] == json!(["mute 1: Work"])
    })
    .await;
}

#[tokio::test]
async fn the_demo_tells_one_story_however_often_it_is_sent() {
    let gate = Gate::start(FILE_SINK).await;
    for _ in 0..2 {
        let sent = gate.run(&format!("send --demo --url {}", gate.url(""))).await;
        assert_eq!((sent.code, sent.out.lines().count()), (0, 8), "{}", sent.err);
    }
    let open = wait_for("the story's end", async || {
        Some(gate.run("subjects list --status open --json").await.lines()).filter(|open| open.len() == 4)
    })
    .await;
    assert!(each(&open, "title").iter().all(|title| title.contains("(made up)")));
    let errors = Vec::from_iter(open.iter().filter(|subject| subject["source"] != "rootly"));
    assert_eq!(each(errors.iter().map(|error| &error["deploy"]), "release"), ["4.2.0-demo"; 3]);
    assert_eq!(each(errors.iter().map(|error| &error["incident"]), "subject"), ["incident:demo"; 3]);
    assert_eq!(gate.run("subjects list --status resolved --json").await.lines().len(), 1);
}
