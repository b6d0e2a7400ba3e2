//! The mute button, and the page of mutes.

use fantoccini::{Locator, key::Key};
use serde_json::json;

use super::{Browser, TITLES};
use crate::support::*;

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn the_button_mutes_only_its_own_subject_whatever_its_name() {
    let chat = Downstream::answering(200).await;
    let gate = Gate::start(&chat.sink("chat", "slack", "rate_limit = '20/s'")).await;
    let [odd, plain] = [("a*{b,c}/?", "Odd"), ("axb/y", "Plain")]
        .map(|(id, title)| move |action| incident(action, id, json!({ "title": title, "summary": action })));
    gate.tell_all([odd("created"), plain("created")]).await;
    let browser = Browser::signed_in(&gate).await;
    browser.activate(Locator::Css("[aria-label='Mute Odd']")).await;

    // A refusal leaves the form as it was filled in.
    browser.press(Locator::Css("[name=for]"), "x").await;
    browser.press(Locator::Css("[name=reason]"), &format!("Known fault{}", Key::Enter)).await;
    browser.shows("for: ", true).await;
    browser.press(Locator::Css("[name=for]"), &format!("{}{}{}", Key::End, Key::Backspace, Key::Enter)).await;
    browser.lists(&format!("{TITLES}:has(+ * .chip[title='Known fault'])"), &["Odd"]).await;
    browser.shows("Muted until", true).await;
    assert_eq!(browser.focus().await, "Unmute Odd");

    gate.tell_all([odd("mitigated"), plain("mitigated")]).await;
    gate.wait_for_sink("chat", "delivered", 3).await;
    gate.wait_for_sink("chat", "muted", 1).await;
    browser.activate(Locator::LinkText("Overview")).await;
    browser.lists("[data-label=Muted]", &["1"]).await;

    browser.activate(Locator::LinkText("Mutes")).await;
    browser.activate(Locator::LinkText("See the subject")).await;
    browser.activate(Locator::Css("[aria-label='Unmute Odd']")).await;
    browser.lists("main button", &["Mute", "Resolve"]).await;
    gate.wait_for_sink("chat", "delivered", 4).await;
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn a_subject_shows_as_muted_only_if_a_mute_covers_all_of_its_events() {
    let gate = Gate::start(FILE_SINK).await;
    gate.tell_all([11, 12, 23, 34, 45].map(|issue| alert(issue, json!({})))).await;
    for (reason, conditions) in [
        ("class", json!({ "source": "sen*", "subject": "error:1[!2]" })),
        ("either", json!({ "subject": ["error:{2,3}?", "error:4."] })),
        ("other source", json!({ "source": "rollbar", "subject": "error:12" })),
        ("some events", json!({ "subject": "error:45", "environment": "staging" })),
    ] {
        assert_eq!(gate.act("mutes", json!({ "match": conditions, "for": "1h", "reason": reason })).await.0, 200);
    }
    let browser = Browser::signed_in(&gate).await;
    browser.lists(&format!("{TITLES}:has(+ * .chip)"), &["Failure 34", "Failure 23", "Failure 11"]).await;
    browser.shows(": class", true).await;
    browser.shows("Unmute", false).await;
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn the_page_adds_lists_and_ends_mutes_and_a_refresh_keeps_its_form() {
    let gate = Gate::start(FILE_SINK).await;
    let browser = Browser::signed_in(&gate).await;
    browser.activate(Locator::LinkText("Mutes")).await;
    browser.shows("There are no mutes", true).await;
    let tab = Key::Tab.to_string();
    browser.press(Locator::Css("[name=field]"), &format!("project{tab}shop-*")).await;
    browser.activate(Locator::XPath("//button[.='Add a field']")).await;
    browser.press(Locator::Css(":focus"), &format!("environment{tab}staging")).await;
    browser.press(Locator::Css("[name=sink]"), " ").await;
    browser.press(Locator::Css("[name=reason]"), "Load ").await;

    gate.act("mutes", json!({ "match": { "source": "*" }, "for": "1h", "reason": "From elsewhere" })).await;
    browser.shows("From elsewhere", true).await;
    // The browser and the server need not be in one time zone.
    let choose_start = "const start = new Date(); start.setDate(start.getDate() + 2); start.setHours(12, 0, 0, 0);
        const local = new Date(start - start.getTimezoneOffset() * 60000);
        document.querySelector('[name=at]').value = local.toISOString().slice(0, 16); return start.toISOString()";
    let start = browser.script(choose_start).await;
    browser.press(Locator::Css(":focus"), &format!("test{}", Key::Enter)).await;
    browser.lists("td strong", &["From elsewhere", "Load test"]).await;
    browser.lists("td .badge", &["active", "scheduled"]).await;
    let added = &gate.api("mutes").await["mutes"][1];
    assert_eq!(added["match"], json!({ "project": ["shop-*"], "environment": ["staging"] }));
    assert_eq!((&added["sinks"], &added["starts_at"]), (&json!(["out"]), &start));

    browser.activate(Locator::Css("[aria-label='End mute 1']")).await;
    browser.page.accept_alert().await.unwrap();
    browser.lists("td strong", &["Load test"]).await;
}
