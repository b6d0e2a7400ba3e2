//! A page follows its subject through reloads, renames and a full store, and can be ended by hand or by time.

use serde_json::{Value, json};

use crate::support::*;

fn pager_named(name: &str, pager: &Downstream, more: &str) -> String {
    pager.sink(name, "pagerduty", &format!("routing_key = 'key'\nrate_limit = '1000/s'\n{more}"))
}

/// What the pager has taken, once that is this many requests: sorted by subject, and else in order.
async fn told(pager: &Downstream, count: usize) -> Vec<String> {
    let words = |message: &Value| {
        let subject = message["dedup_key"].as_str().unwrap().rsplit('/').next().unwrap().to_owned();
        (subject, message["event_action"].as_str().unwrap().to_owned())
    };
    let mut told: Vec<_> = pager.wait_for_taken(count).await.iter().map(words).collect();
    told.sort_by(|a, b| a.0.cmp(&b.0));
    told.into_iter().map(|(subject, action)| format!("{action} {subject}")).collect()
}

/// About 10 KB that do not compress.
fn bulky(issue: usize) -> Hook {
    alert(issue, json!({ "extra": std::iter::repeat_with(fastrand::alphanumeric).take(10_000).collect::<String>() }))
}

async fn events_carry_their_subjects_state(store: &str) {
    let gate = Gate::start(store).await;
    let mut standings = Vec::new();
    let old = alert(1, json!({ "datetime": seconds_ago(600), "timestamp": null }));
    for hook in [alert(1, json!({})), issue("resolved", 1), old, issue("unresolved", 1)] {
        let event = gate.stored(hook).await;
        standings.push(json!([event["subject_status"], event["episode"], event["late"]]));
    }
    let wanted = json!([["open", 1, null], ["resolved", 1, null], ["resolved", null, true], ["open", 2, null]]);
    assert_eq!(Value::from(standings), wanted);
}

async fn a_person_resolves_a_subject_and_newer_trouble_opens_it_again(store: &str) {
    let pager = Downstream::answering(202).await;
    let gate = Gate::start(&format!("{store}{FILE_SINK}{}", pager_named("pager", &pager, ""))).await;
    gate.tell_all([alert(1, json!({ "environment": "production" })), incident("created", "7", json!({}))]).await;
    told(&pager, 2).await;

    let refused = gate.run("subjects resolve sentry/error:1 sentry/error:404 --reason Done").await;
    assert_eq!(refused.code, 1);
    assert_has(refused.err, "sentry/error:404");
    assert_has(
        gate.run("subjects resolve sentry/error:1 --reason Done").await.err,
        "Nothing has changed at the vendor",
    );
    let (status, answer) =
        gate.act("subjects/resolve", json!({ "subjects": ["error:1", "incident:7"], "reason": "Over" })).await;
    assert_eq!((status, &answer["subjects"][0]["event"]), (200, &Value::Null));
    let event = gate.event(answer["subjects"][1]["event"].as_str().unwrap()).await;
    assert_eq!(
        json!([event["kind"], event["message"], event["title"]]),
        json!(["incident.resolved", "Over", "Outage 7"])
    );
    assert_eq!(gate.events()[2]["environment"], "production");
    assert_eq!(gate.api("sources").await["sources"][3]["accepted"], 1);

    gate.tell(alert(1, json!({}))).await;
    let wanted = ["trigger error:1", "resolve error:1", "trigger error:1", "trigger incident:7", "resolve incident:7"];
    assert_eq!(told(&pager, 5).await, wanted);
    assert_has(gate.run("replay --sink out --since 1h --reparse").await.out, "Queued 5");
    wait_until("the replay", async || gate.events().len() == 10).await;
    assert_eq!(gate.events().iter().filter(|event| event["details"]["resolved_by"] == "hand").count(), 4);
}

async fn quiet_errors_are_resolved_also_once_their_events_have_expired(store: &str) {
    let pager = Downstream::answering(202).await;
    let mut gate = Gate::configured(&format!("{store}retention = '1s'\n{}", pager_named("pager", &pager, "")));
    gate.restart().await;
    gate.tell_all([alert(1, json!({})), incident("created", "7", json!({}))]).await;
    wait_until("the events to expire", async || gate.api("events").await["events"] == json!([])).await;
    assert_eq!(each(gate.api("subjects").await["subjects"].as_array().unwrap(), "title"), ["Outage 7"]);

    let config = gate
        .read("faultgate.toml")
        .replace("sentry.secret", "sentry.resolve_after = '1s'\nrootly.resolve_after = '1s'\nsentry.secret");
    gate.write("faultgate.toml", config);
    gate.restart().await;
    gate.tell(alert(2, json!({}))).await;
    let wanted = ["trigger error:1", "resolve error:1", "trigger error:2", "resolve error:2", "trigger incident:7"];
    assert_eq!(told(&pager, 5).await, wanted);
}

async fn a_renamed_sink_keeps_its_pages_its_dead_letters_and_its_mutes(store: &str) {
    let pager = Downstream::with(|seen| Reply::Status(if seen.text.contains("error:2") { 400 } else { 202 })).await;
    let gate = Gate::start(&format!("{store}{}", pager_named("pager", &pager, ""))).await;
    gate.run("mute add --match subject=error:3 --sink pager --for 1h --reason Work").await;
    gate.tell_all([1, 2, 3].map(|issue| alert(issue, json!({})))).await;
    gate.wait_for_sink("pager", "dead", 1).await;

    gate.reload(&format!("{store}{}", pager_named("oncall", &pager, "renamed_from = 'pager'"))).await;
    gate.tell(issue("resolved", 1)).await;
    assert_eq!(told(&pager, 2).await, ["trigger error:1", "resolve error:1"]);
    assert_eq!(each(gate.api("sinks").await["sinks"].as_array().unwrap(), "name"), ["oncall"]);
    assert_eq!(each(&gate.run("dead list --json").await.lines(), "sink"), ["oncall"]);
    assert_eq!(gate.api("mutes").await["mutes"][0]["sinks"], json!(["oncall"]));
    gate.run("mute remove 1").await;
    assert_eq!(told(&pager, 3).await[2], "trigger error:3");
}

async fn a_rename_that_is_rolled_back_keeps_the_pages(store: &str) {
    let pager = Downstream::answering(202).await;
    let before = format!("{store}{}", pager_named("pager", &pager, ""));
    let mut gate = Gate::start(&before).await;
    gate.tell(alert(1, json!({}))).await;
    gate.reload(&format!("{store}{}", pager_named("oncall", &pager, "renamed_from = 'pager'"))).await;
    gate.tell(alert(2, json!({}))).await;
    gate.wait_for_sink("oncall", "open_pages", 2).await;
    gate.stop_with("TERM").await;

    gate.configure(&before);
    gate.restart().await;
    gate.tell_all([issue("resolved", 1), issue("resolved", 2)]).await;
    assert_eq!(told(&pager, 4).await, ["trigger error:1", "resolve error:1", "trigger error:2", "resolve error:2"]);
    assert_eq!(each(gate.api("sinks").await["sinks"].as_array().unwrap(), "name"), ["pager"]);
}

async fn subjects_do_not_fill_the_store_and_an_open_page_outlasts_them(store: &str) {
    let pager = Downstream::answering(202).await;
    let sinks = pager_named("pager", &pager, "min_severity = 'critical'") + FILE_SINK + "throttle = '1d'";
    let gate = Gate::start(&format!("{store}max_size = '1MiB'\n{sinks}")).await;
    gate.tell_all([alert(0, json!({ "level": "fatal" })), incident("created", "7", json!({}))]).await;
    let mut last = Vec::new();
    for issue in 1..2500 {
        let body = alert(issue, json!({})).body;
        last.push(
            wait_for("room", async || gate.offer("sentry", &body).await.1["id"].as_str().map(str::to_owned)).await,
        );
    }
    wait_until("old subjects to go", async || gate.run("subjects show sentry/error:1").await.code == 1).await;
    assert_eq!(gate.api(&format!("events/{}", last[2450])).await["incident"]["title"], "Outage 7");
    wait_until("room", async || gate.offer("sentry", issue("resolved", 0).body).await.0 == 202).await;
    assert_eq!(told(&pager, 2).await, ["trigger error:0", "resolve error:0"]);
}

async fn a_full_store_remembers_what_is_private_and_what_a_mute_holds(store: &str) {
    let chat = Downstream::answering(200).await;
    let sink = chat.sink("chat", "slack", "rate_limit = '1000/s'\nmatch.subject = 'error:0'");
    let gate = Gate::start(&format!("{store}max_size = '1MiB'\n{sink}")).await;
    gate.run("mute add --match subject=error:0 --for 1h --reason Work").await;
    let [worst, least] = ["fatal", "warning"].map(|level| alert(0, json!({ "level": level })));
    let hidden = incident("resolved", "7", json!({ "private": true }));
    gate.tell_all([incident("created", "7", json!({})), worst, least, hidden]).await;
    for issue in 1..2500 {
        let body = alert(issue, json!({})).body;
        wait_until("room", async || gate.offer("sentry", &body).await.0 == 202).await;
    }
    wait_until("old subjects to go", async || gate.run("subjects show sentry/error:1").await.code == 1).await;
    gate.run("mute remove 1").await;
    let posted = chat.wait_for_taken(1).await[0].to_string();
    assert!(posted.to_lowercase().contains("critical") && !posted.contains("Outage"), "{posted}");
}

async fn a_full_store_drops_dead_letters_and_then_backlog_but_no_page(store: &str) {
    let (pager, refusing, down) =
        (Downstream::answering(503).await, Downstream::answering(400).await, Downstream::answering(503).await);
    let sinks = pager_named("pager", &pager, "min_severity = 'critical'")
        + &refusing.sink("refusing", "http", "")
        + &down.sink("down", "http", "");
    let gate = Gate::start(&format!("{store}max_size = '1MiB'\nwhen_full = 'drop'\n{sinks}")).await;
    gate.tell(alert(0, json!({ "level": "fatal" }))).await;
    gate.tell_all((0..200).map(|_| bulky(1))).await;
    for sink in ["refusing", "down"] {
        wait_until("a drop", async || gate.sink(sink).await["dropped"].as_u64() > Some(50)).await;
    }
    wait_until("the warning", async || gate.log().contains("the store is full, so it has dropped")).await;

    let last = gate.tell(bulky(1)).await;
    pager.switch(202);
    down.switch(202);
    assert_eq!(told(&pager, 1).await, ["trigger error:0"]);
    wait_until("the rest", async || each(&down.taken(), "id").contains(&last)).await;
    gate.wait_for_sink("down", "backlog", 0).await;
    assert_eq!(gate.sink("down").await["dead"], 0);
}

on_both_stores! {
    events_carry_their_subjects_state
    a_person_resolves_a_subject_and_newer_trouble_opens_it_again
    quiet_errors_are_resolved_also_once_their_events_have_expired
    a_renamed_sink_keeps_its_pages_its_dead_letters_and_its_mutes
    a_rename_that_is_rolled_back_keeps_the_pages
    subjects_do_not_fill_the_store_and_an_open_page_outlasts_them
    a_full_store_remembers_what_is_private_and_what_a_mute_holds
    a_full_store_drops_dead_letters_and_then_backlog_but_no_page
}

#[tokio::test]
async fn a_pager_that_is_put_back_closes_what_was_resolved_and_wakes_nobody_for_what_is_over() {
    let pager = Downstream::answering(202).await;
    let gate = Gate::start(&pager_named("pager", &pager, "")).await;
    gate.tell_all([1, 2].map(|issue| alert(issue, json!({})))).await;
    told(&pager, 2).await;
    gate.reload("[store]\nretention = '1s'").await;
    wait_until("the warning", async || gate.log().contains("2 open pages")).await;
    assert_has(gate.run("status").await.out, "removed, 2 open pages");

    let resolve = gate.tell(issue("resolved", 1)).await;
    wait_until("the resolve to expire", async || gate.run(&format!("events show {resolve}")).await.code == 1).await;
    gate.reload("").await;
    gate.tell_all([alert(3, json!({})), issue("resolved", 3), alert(4, json!({}))]).await;
    gate.reload(&pager_named("pager", &pager, "")).await;
    assert_eq!(told(&pager, 4).await, ["trigger error:1", "resolve error:1", "trigger error:2", "trigger error:4"]);
}

#[tokio::test]
async fn a_full_store_drops_nothing_of_a_pager_that_has_left_the_config() {
    let (pager, down) = (Downstream::answering(503).await, Downstream::answering(503).await);
    let without = format!("[store]\nmax_size = '1MiB'\nwhen_full = 'drop'\n{}", down.sink("down", "http", ""));
    let with = without.clone() + &pager_named("pager", &pager, "min_severity = 'critical'");
    let gate = Gate::start(&with).await;
    gate.tell(alert(0, json!({ "level": "fatal" }))).await;
    gate.wait_for_sink("pager", "backlog", 1).await;
    gate.reload(&without).await;
    wait_until("the warning", async || gate.log().contains("no longer in the config")).await;
    gate.tell_all((0..200).map(|_| bulky(1))).await;
    wait_until("a drop", async || gate.sink("down").await["dropped"].as_u64() > Some(50)).await;
    pager.switch(202);
    gate.reload(&with).await;
    assert_eq!(told(&pager, 1).await, ["trigger error:0"]);
}

#[tokio::test]
async fn a_filter_that_is_added_during_a_mute_leaves_the_page_to_another_kind_of_event() {
    let pager = Downstream::answering(202).await;
    let gate = Gate::start(&pager_named("pager", &pager, "")).await;
    gate.run("mute add --match source=sentry --for 1h --reason Work").await;
    gate.tell_all([issue("created", 1), alert(1, json!({}))]).await;
    gate.wait_for_sink("pager", "muted", 2).await;
    gate.reload(&pager_named("pager", &pager, "exclude.kind = 'error.alerted'")).await;
    gate.run("mute remove 1").await;
    assert_eq!(told(&pager, 1).await, ["trigger error:1"]);
}

#[tokio::test]
async fn retrying_the_dead_close_of_an_earlier_page_leaves_the_present_one_open() {
    let pager =
        Downstream::with(|seen| Reply::Status(if seen.json["event_action"] == "resolve" { 400 } else { 202 })).await;
    let gate = Gate::start(&pager_named("pager", &pager, "min_severity = 'error'")).await;
    for (name, level, activated_at) in
        [("new_item", 40, 1000), ("reactivated_item", 30, 2000), ("occurrence", 50, 2000)]
    {
        let mut body = rollbar(name, 1, "Down");
        body["data"]["item"]["level"] = level.into();
        body["data"]["item"]["last_activated_timestamp"] = (1_700_000_000 + activated_at).into();
        gate.send("rollbar", body).await;
    }
    gate.wait_for_sink("pager", "dead", 1).await;
    told(&pager, 2).await;
    assert_has(gate.run("dead retry --all").await.out, "Queued 1");
    gate.wait_for_sink("pager", "backlog", 0).await;
    assert_eq!(pager.requests().len(), 3);
    gate.wait_for_sink("pager", "open_pages", 1).await;
}

#[tokio::test]
async fn a_rename_that_is_declared_late_is_merged() {
    let pager = Downstream::answering(202).await;
    let gate = Gate::start(&pager_named("pager", &pager, "")).await;
    gate.tell_all([1, 2].map(|issue| alert(issue, json!({})))).await;
    told(&pager, 2).await;
    gate.reload(&pager_named("oncall", &pager, "")).await;
    gate.tell_all([issue("resolved", 1), alert(3, json!({}))]).await;
    told(&pager, 3).await;

    gate.reload(&pager_named("oncall", &pager, "renamed_from = 'pager'")).await;
    assert_eq!(told(&pager, 4).await[..2], ["trigger error:1", "resolve error:1"]);
    gate.wait_for_sink("oncall", "open_pages", 2).await;
}

#[tokio::test]
async fn a_backlog_meets_the_present_filters_and_privacy() {
    let (chat, service) = (Downstream::answering(503).await, Downstream::answering(503).await);
    let sinks = |more: &str| {
        chat.sink("chat", "slack", &format!("rate_limit = '1000/s'\n{more}")) + &service.sink("service", "http", "")
    };
    let gate = Gate::start(&sinks("")).await;
    let run = from_rootly(
        "genius_workflow_run.completed",
        json!({ "id": "w", "incident_id": "8", "status_message": "Outage 8" }),
    );
    gate.tell_all([incident("created", "7", json!({})), alert(1, json!({})), run]).await;
    let excluded = gate.tell(alert_in("blog", 2, json!({}))).await;
    gate.wait_for_sink("chat", "backlog", 3).await;
    gate.tell(incident("updated", "7", json!({ "private": true }))).await;
    gate.reload(&sinks("exclude.project = 'blog'")).await;
    // A request that was already on its way may still show the title, and is refused.
    for waiting in [&chat, &service] {
        waiting.wait_for_requests(waiting.requests().len() + 17).await;
        waiting.switch(200);
    }

    gate.wait_for_sink("chat", "backlog", 0).await;
    let posted = Value::from(chat.taken()).to_string();
    assert!(posted.contains("Failure 1") && !posted.contains("Outage") && !posted.contains("Failure 2"), "{posted}");
    let delivery = &gate.api(&format!("events/{excluded}")).await["deliveries"][0];
    assert_eq!(
        json!([delivery["state"], delivery["reason"]]),
        json!(["skipped", "exclude.project: it has project = blog"])
    );
    let events = service.wait_for_taken(5).await;
    assert!(events.iter().all(|event| event["incident"].is_null()));
    assert_eq!(events.iter().filter(|event| event["private"] == true).count(), 2);
}
