//! The first page, and the pages of subjects and incidents.

use std::time::Duration;

use fantoccini::{Locator, key::Key};
use faultgate::event::Time;
use serde_json::json;

use super::{Browser, TITLES};
use crate::{
    support::*,
    team::{USERS, with_admin},
};

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn the_first_page_lists_what_is_open_and_leads_to_its_deploy_and_incident() {
    let gate = Gate::start(FILE_SINK).await;
    let markup = "<img src=x><b>bold</b>";
    gate.tell_all([
        release("ledger", "4.2.0", 250, json!({})),
        incident("created", "7", json!({ "title": markup, "severity": { "severity": "critical" } })),
        alert(1, json!({ "release": "4.2.0" })),
        alert(1, json!({ "release": "4.2.0" })),
        alert_in("shop", 2, json!({ "level": "warning" })),
        alert(3, json!({})),
        issue("resolved", 3),
    ])
    .await;
    let browser = Browser::signed_in(&gate).await;
    browser.lists(TITLES, &[markup, "Failure 1", "Failure 2"]).await;
    browser.lists("td.number", &["1", "2", "1"]).await;
    browser.lists(".chip", &["4 minutes after release 4.2.0", &format!("Incident: {markup}")]).await;
    let plot = browser.script("return document.querySelectorAll('.rate')[1].textContent").await;
    assert!(plot.as_str().unwrap().starts_with("2 events in the last 24 hours"), "{plot}");
    browser.lists(".notice, main img, main b", &[]).await;

    // The focus stays with its subject when a new one pushes that down.
    browser.press(Locator::Css(TITLES), &Key::Down.to_string()).await;
    assert_eq!(browser.focus().await, "Failure 1");
    gate.tell(alert_in("shop", 4, json!({}))).await;
    browser.lists(TITLES, &[markup, "Failure 4", "Failure 1", "Failure 2"]).await;
    assert_eq!(browser.focus().await, "Failure 1");

    browser.activate(Locator::LinkText("Failure 1")).await;
    for text in ["4 minutes after release 4.2.0", "Linked by release", "All events of this subject"] {
        browser.shows(text, true).await;
    }
    browser.shows("error.alerted × 2", true).await;
    browser.shows("Who has been told", true).await;
    browser.activate(Locator::LinkText(&format!("During incident: {markup}"))).await;
    browser.lists("h1", &[markup]).await;
    browser.lists(TITLES, &["Failure 1", "Failure 3"]).await;
    browser.lists("main img, main b", &[]).await;

    browser.visit(&gate, "subject?source=sentry&subject=error:99").await;
    browser.shows("there is no subject `sentry/error:99`", true).await;
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn a_deploy_is_not_blamed_for_an_error_that_is_older() {
    let gate = Gate::start(FILE_SINK).await;
    gate.tell(alert(1, json!({}))).await;
    // Times within one second count as the same.
    let later = Time::now() + Duration::from_secs(1);
    let browser = Browser::signed_in(&gate).await;
    wait_until("the next second", async || Time::now() > later).await;
    gate.tell(release("ledger", "4.2.0", 0, json!({}))).await;
    gate.tell_all([1, 2].map(|issue| alert(issue, json!({ "release": "4.2.0" })))).await;
    browser.lists(".chip", &["Less than a minute after release 4.2.0", "First seen before release 4.2.0"]).await;
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn the_first_page_pages_on_and_keeps_its_filters_in_the_url() {
    let gate = Gate::start(FILE_SINK).await;
    gate.tell(alert(0, json!({ "level": "warning" }))).await;
    gate.tell_all((1..=50).map(|issue| alert(issue, json!({})))).await;
    gate.tell_all([alert(51, json!({})), issue("resolved", 51)]).await;
    gate.send("rollbar", occurrence(1, "From Rollbar")).await;
    let browser = Browser::signed_in(&gate).await;
    browser.activate(Locator::XPath("//button[.='Next page']")).await;
    browser.lists(TITLES, &["Failure 1", "Failure 0"]).await;

    browser.press(Locator::Css("[name=min_severity]"), "critical").await;
    browser.shows("No subject matches", true).await;
    assert_eq!(browser.fragment().await, "/?min_severity=critical");

    browser.visit(&gate, "?source=rollbar").await;
    browser.lists(TITLES, &["From Rollbar"]).await;
    browser.visit(&gate, "?source=sentry").await;
    browser.shows("Failure 50", true).await;
    browser.press(Locator::Css("[name=status]"), "Resolved").await;
    browser.lists(TITLES, &["Failure 51"]).await;
    assert_eq!(browser.fragment().await, "/?status=resolved&source=sentry");
    browser.page.refresh().await.unwrap();
    browser.lists(TITLES, &["Failure 51"]).await;
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn a_sink_whose_events_were_all_refused_does_not_look_healthy() {
    let service = Downstream::answering(422).await;
    let gate = Gate::start(&service.sink("backend", "http", "")).await;
    gate.tell_all((0..20).map(|issue| alert(issue, json!({})))).await;
    gate.wait_for_sink("backend", "health", "rejecting").await;
    let browser = Browser::signed_in(&gate).await;
    browser.lists(".notice.error .badge", &["rejecting"]).await;
    browser.shows("20 dead letters", true).await;
    browser.activate(Locator::LinkText("backend")).await;
    browser.lists("td .badge.error", &["rejecting"]).await;

    // Once it takes events again, its dead letters still ask for a decision.
    service.switch(200);
    gate.tell(alert(20, json!({}))).await;
    browser.activate(Locator::LinkText("Open now")).await;
    browser.shows("The sink backend gave up on some events", true).await;
    browser.activate(Locator::LinkText("20 dead letters")).await;
    browser.shows("Dead letters of backend", true).await;
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn the_overview_shows_the_heartbeat_and_leads_to_an_open_notice() {
    let monitor = Downstream::answering(404).await;
    let source = format!("[sources.quiet]\nvendor = 'rollbar'\ntoken = '{TOKEN}'\nsilent_after = '1s'");
    let gate = Gate::start(&format!("[watch]\nheartbeat.url = '{}'\n{source}", monitor.url)).await;
    let browser = Browser::signed_in(&gate).await;
    browser.visit(&gate, "overview").await;
    browser.shows("the answer was 404 Not Found", true).await;
    browser.activate(Locator::LinkText("The source quiet has had no delivery for 1s")).await;
    browser.shows("alert.triggered", true).await;
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn a_viewer_keeps_their_teams_filters_and_sees_nothing_to_change() {
    let gate = with_admin(USERS, FILE_SINK).await;
    let id = gate.tell(alert_in("shop", 1, json!({}))).await;
    gate.tell(alert(2, json!({}))).await;
    let browser = Browser::open(&gate, (1280, 900), false).await;
    browser.sign_in("token-of-wall-0123456").await;
    browser.press(Locator::Css("[name=project]"), "shop").await;
    browser.lists(TITLES, &["Failure 1"]).await;

    let event = format!("events/{id}");
    for (page, text) in [
        (&*event, "All events of"),
        ("subject?source=sentry&subject=error:1", "History"),
        ("mutes", "There are no mutes"),
    ] {
        browser.visit(&gate, page).await;
        browser.shows(text, true).await;
        browser.lists("main button", &[]).await;
        browser.shows("Payload", false).await;
    }
    browser.activate(Locator::LinkText("Open now")).await;
    browser.lists(TITLES, &["Failure 1"]).await;
    assert_eq!(browser.fragment().await, "/?project=shop");
    browser.shows("Mute\n", false).await;
}
