//! Order, isolation, dead letters, throttles, replays and retention.

use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn a_bad_event_holds_up_only_its_subject_and_a_hanging_sink_nothing() {
    let picky = Downstream::with(|seen| Reply::Status(if seen.json["title"] == "stuck" { 500 } else { 200 })).await;
    let hanging = Downstream::with(|_| Reply::Hang).await;
    let mut gate = Gate::start(
        &(picky.sink("picky", "http", "") + &hanging.sink("hanging", "http", "timeout = '1h'\nconcurrency = 2")),
    )
    .await;
    let mut blocked = vec![gate.send("rollbar", occurrence(0, "stuck")).await];
    // More than memory holds of one subject, so that the rest waits in the store.
    for number in 0..200 {
        blocked.push(gate.send("rollbar", occurrence(0, "behind it")).await);
        gate.send("rollbar", occurrence(1 + number % 3, "free")).await;
    }
    assert_eq!(each(&picky.wait_for_taken(200).await, "title"), ["free"; 200]);
    assert_eq!(hanging.wait_for_requests(2).await.len(), 2);

    gate.wait_for_sink("picky", "backlog", 201).await;
    gate.restart().await;
    picky.switch(200);
    assert_eq!(each(&picky.wait_for_taken(401).await[200..], "id"), blocked);
}

#[tokio::test]
async fn dead_letters_are_kept_retried_and_discarded() {
    let (refusing, failing) = (Downstream::answering(422).await, Downstream::answering(500).await);
    let impatient = "retry = { initial = '1ms', max = '5ms', give_up_after = '4s' }\nmatch.title = 'first'";
    let mut gate =
        Gate::start(&(refusing.sink("refusing", "http", "") + &failing.sink("failing", "http", impatient))).await;
    let [first, second] =
        [gate.send("rollbar", occurrence(1, "first")).await, gate.send("rollbar", occurrence(1, "second")).await];
    gate.wait_for_sink("refusing", "dead", 2).await;
    gate.wait_for_sink("failing", "dead", 1).await;
    gate.stop_with("TERM").await;

    let letters = gate.run("dead list --json --sink failing").await.lines();
    assert_eq!(letters[0]["tries"].as_array().unwrap().len(), failing.requests().len().min(10));
    assert_has(&letters[0]["error"], "HTTP 500");
    assert_eq!(each(&gate.run("dead list --json").await.lines(), "id"), [second.clone(), first.clone(), first.clone()]);
    assert_eq!(gate.run("dead retry").await.code, 2);
    assert_eq!(gate.run(&format!("dead retry {second} --sink failing")).await.code, 1);
    assert_has(gate.run("dead discard --all --sink failing").await.out, "Discarded 1 dead letter");
    assert_has(gate.run(&format!("dead retry {second} {first}")).await.out, "Queued 2 dead letters");

    refusing.switch(200);
    gate.restart().await;
    assert_eq!(each(&refusing.wait_for_taken(2).await, "id"), [first.clone(), second]);
    gate.wait_for_sink("refusing", "backlog", 0).await;
    assert_eq!(
        each(gate.api(&format!("events/{first}")).await["deliveries"].as_array().unwrap(), "state"),
        ["discarded", "delivered"]
    );
}

#[tokio::test]
async fn a_refused_batch_is_split_until_the_bad_event_stands_alone() {
    let service = Downstream::with(|seen| Reply::Status(if seen.text.contains("poison") { 413 } else { 200 })).await;
    let gate = Gate::start("").await;
    let titles: Vec<String> =
        (0..20).map(|number| if number == 13 { "poison".to_owned() } else { number.to_string() }).collect();
    for title in &titles {
        gate.send("rollbar", occurrence(1, title)).await;
    }
    gate.reload(&service.sink("batches", "http", "format = 'ndjson'")).await;
    gate.act("replay", json!({ "sink": "batches", "since": "1h" })).await;
    gate.wait_for_sink("batches", "delivered", 19).await;
    let requests = service.requests();
    let lines = requests.iter().filter(|seen| seen.was_taken).flat_map(|seen| seen.text.lines());
    assert_eq!(requests[0].text.lines().count(), 20);
    assert_eq!(
        each(&lines.map(|line| serde_json::from_str(line).unwrap()).collect::<Vec<Value>>(), "title"),
        [&titles[..13], &titles[14..]].concat()
    );
    assert_eq!(gate.api("dead").await["dead"][0]["title"], "poison");
}

#[tokio::test]
async fn a_throttle_counts_what_it_holds_and_a_state_change_resets_it() {
    let quiet = Downstream::answering(200).await;
    let mut gate = Gate::start(&quiet.sink("quiet", "http", "throttle = '1h'\nexclude.kind = 'error.resolved'")).await;
    gate.send("rollbar", occurrence(1, "first")).await;
    let held = gate.send("rollbar", occurrence(1, "held")).await;
    gate.wait_for_sink("quiet", "backlog", 0).await;
    gate.restart().await;
    gate.send("rollbar", occurrence(1, "held after a restart")).await;
    let skipped = gate.send("rollbar", rollbar("resolved_item", 1, "not matched")).await;
    gate.send("rollbar", occurrence(1, "regression")).await;
    gate.send("rollbar", occurrence(1, "held again")).await;
    gate.wait_for_sink("quiet", "backlog", 0).await;

    let seen: Vec<Value> = quiet.taken().iter().map(|event| json!([event["title"], event["held_back"]])).collect();
    assert_eq!(seen, [json!(["first", null]), json!(["regression", 2])]);
    assert_eq!(gate.sink("quiet").await["held_back"], 3);
    for (id, state) in [(held, "held_back"), (skipped, "skipped")] {
        assert_eq!(gate.api(&format!("events/{id}")).await["deliveries"][0]["state"], state);
    }
}

#[tokio::test]
async fn a_later_sink_starts_with_new_events_and_can_be_sent_the_old() {
    let wrong = format!("[sources.web]\nvendor = 'bugsnag'\ntoken = '{TOKEN}'\n");
    let gate = Gate::start(&wrong).await;
    let (old, misread) =
        (gate.send("rollbar", occurrence(1, "old")).await, gate.send("web", occurrence(1, "misread")).await);
    gate.send("rollbar", rollbar("resolved_item", 1, "not matched")).await;

    let later = Downstream::answering(200).await;
    gate.reload(
        &(wrong.replace("bugsnag", "rollbar")
            + &later.sink("later", "http", "match.kind = 'error.occurred'\nconcurrency = 1")),
    )
    .await;
    let new = gate.send("rollbar", occurrence(1, "new")).await;
    assert_eq!(each(&later.wait_for_taken(1).await, "id"), std::slice::from_ref(&new));
    assert_has(gate.run("replay --sink later --since 1h --reparse").await.out, "Queued 3 events");
    assert_eq!(each(&later.wait_for_taken(4).await[1..], "id"), [old, misread, new.clone()]);
    let key = later.requests()[3].headers["webhook-id"].to_str().unwrap().to_owned();
    assert!(key.starts_with(&new) && key != new && !key.contains('.'), "{key}");
}

#[tokio::test]
async fn a_removed_sink_keeps_its_backlog_until_it_is_back_or_forgotten() {
    let down = Downstream::answering(503).await;
    let gate = Gate::start(&(down.sink("back", "http", "") + &down.sink("gone", "http", "") + FILE_SINK)).await;
    let owed = gate.send("rollbar", occurrence(1, "owed")).await;
    gate.wait_for_sink("out", "backlog", 0).await;
    gate.reload("").await;
    wait_until("both warnings", async || {
        ["back", "gone"].iter().all(|name| gate.log().contains(&format!("faultgate sinks forget {name}")))
    })
    .await;
    wait_until("the idle sink to go", async || gate.sink("out").await.is_null()).await;
    assert_has(gate.run("status").await.out, "removed");

    assert_eq!(gate.run("sinks forget gone").await.code, 0);
    down.switch(200);
    gate.reload(&down.sink("back", "http", "")).await;
    assert_eq!(each(&down.wait_for_taken(1).await, "id"), [owed]);
    assert_eq!(each(gate.api("sinks").await["sinks"].as_array().unwrap(), "name"), ["back"]);
}

#[tokio::test]
async fn retention_frees_the_disk_but_spares_what_is_owed() {
    let down = Downstream::answering(503).await;
    let sink = down.sink("down", "http", "match.title = 'owed'");
    let gate = Gate::start(&sink).await;
    let owed = gate.send("rollbar", occurrence(1, "owed")).await;
    for _ in 0..30 {
        let mut bulky = occurrence(2, "bulky");
        bulky["noise"] = std::iter::repeat_with(fastrand::alphanumeric).take(300_000).collect::<String>().into();
        gate.send("rollbar", bulky).await;
    }
    let size = || gate.path("faultgate.db").metadata().unwrap().len();
    assert!(size() > 4_000_000);
    gate.reload(&format!("[store]\nretention = '1s'\n{sink}")).await;
    wait_until("the old events to go", async || {
        each(gate.api("events").await["events"].as_array().unwrap(), "id") == [owed.clone()]
    })
    .await;
    wait_until("the file to shrink", async || size() < 1_000_000).await;
    down.switch(200);
    wait_until("the last event to go", async || gate.api("events").await["events"] == json!([])).await;
    assert_eq!(each(&down.taken(), "id"), [owed]);
}
