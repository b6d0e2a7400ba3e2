//! The list of events, and one event's page.

use fantoccini::Locator;
use serde_json::json;

use super::{Browser, TITLES};
use crate::support::*;

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn an_operator_follows_an_event_by_keyboard_and_its_markup_is_inert() {
    let service = Downstream::answering(422).await;
    let gate = Gate::start(&service.sink("backend", "http", "match.kind = 'error.*'")).await;
    let browser = Browser::open(&gate, (1280, 900), false).await;
    browser.sign_in("wrong").await;
    browser.shows("The config has no such token", true).await;
    browser.sign_in(TOKEN).await;
    browser.shows("/webhooks/rollbar?auth=****", true).await;

    browser.activate(Locator::LinkText("Events")).await;
    browser.shows("No events yet", true).await;
    let markup = "<img src=x onerror=\"document.title='pwned'\"><b>bold</b>";
    let mut hostile = Fixture::named("bugsnag/firstException.json").json().unwrap();
    hostile["error"]["message"] = markup.into();
    hostile["error"]["url"] = "javascript:alert(1)".into();
    let id = gate.send("bugsnag", hostile).await;
    gate.send("rollbar", Fixture::named("rollbar/deploy.json").text).await;
    browser.shows(markup, true).await;
    browser.shows("Deployed 9f2c41d", true).await;

    browser.press(Locator::Css("[name=q]"), "locktimeout").await;
    browser.shows("Deployed 9f2c41d", false).await;
    assert_eq!(browser.page.current_url().await.unwrap().fragment(), Some("/events?q=locktimeout"));
    browser.page.refresh().await.unwrap();
    browser.shows(markup, true).await;
    browser.shows("Deployed 9f2c41d", false).await;

    browser.activate(Locator::Css("td a")).await;
    for text in [
        "reserveFunds src/ledger/transfer.ts:74:19",
        "\"authorization\": \"[redacted]\"",
        "HTTP 422",
        "(this one)",
        markup,
    ] {
        browser.shows(text, true).await;
    }
    assert_eq!(
        browser.script("return document.querySelectorAll('main img, main b, [href^=javascript]').length").await,
        0
    );
    assert_eq!(browser.page.title().await.unwrap(), "Event · faultgate");

    service.switch(200);
    browser.activate(Locator::LinkText("Dead letters")).await;
    browser.shows("Gave up", true).await;
    browser.activate(Locator::Css("td button")).await;
    browser.shows("There are no dead letters", true).await;
    assert_eq!(each(&service.wait_for_taken(1).await, "id"), [id]);
    browser.activate(Locator::Id("sign-out")).await;
    browser.shows("Token", true).await;
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn the_list_folds_repeats_and_clamps_long_titles() {
    let gate = Gate::start(FILE_SINK).await;
    let long = "W".repeat(300);
    gate.tell_all([1, 2, 1, 1].map(|issue| alert(issue, json!({})))).await;
    gate.tell(alert(3, json!({ "title": long }))).await;
    let browser = Browser::signed_in(&gate).await;
    browser.visit(&gate, "events").await;
    browser.shows("+2 earlier", true).await;
    browser.lists(TITLES, &[&long, "Failure 1", "Failure 2"]).await;
    let heights = browser
        .script(&format!("return [...document.querySelectorAll('{TITLES}')].map(title => title.offsetHeight)"))
        .await;
    assert_eq!(heights[0], heights[1]);

    browser.activate(Locator::LinkText("+2 earlier")).await;
    browser.lists(TITLES, &["Failure 1"; 3]).await;
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn an_event_shows_its_context_and_the_rule_that_decided_at_each_sink() {
    let chat = Downstream::answering(200).await;
    let sinks = [
        chat.sink("calm", "slack", "digest = { after = 0, every = '1h' }"),
        chat.sink("hushed", "slack", ""),
        chat.sink("staging", "http", "match.environment = 'staging'"),
    ];
    let gate = Gate::start(&sinks.concat()).await;
    let mute = json!({ "match": { "project": "ledger" }, "for": "1h", "sinks": ["hushed"], "reason": "Known fault" });
    assert_eq!(gate.act("mutes", mute).await.0, 200);
    gate.tell_all([release("ledger", "4.2.0", 250, json!({})), incident("created", "7", json!({}))]).await;
    gate.tell(alert(1, json!({ "environment": "production" }))).await;
    let id = gate.tell(issue("unresolved", 1)).await;

    let browser = Browser::signed_in(&gate).await;
    browser.visit(&gate, &format!("events/{id}")).await;
    browser.lists("td.rest + td", &["digested", "muted", "skipped"]).await;
    for text in ["4 minutes after release 4.2.0", "Linked by time", "During incident: Outage 7", "production inherited"]
    {
        browser.shows(text, true).await;
    }
    let stored = gate.api(&format!("events/{id}")).await;
    let deliveries = stored["deliveries"].as_array().unwrap();
    let reasons: Vec<&str> = deliveries.iter().map(|delivery| delivery["reason"].as_str().unwrap()).collect();
    browser.lists("td.rest small", &reasons).await;
    browser.shows("mute 1: Known fault", true).await;

    browser.activate(Locator::LinkText("See its subject")).await;
    browser.shows("from sentry, last seen", true).await;
}
