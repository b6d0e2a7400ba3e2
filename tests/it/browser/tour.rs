//! A tour of all pages. With `SCREENSHOTS=FOLDER`, it saves a picture of each.

use serde_json::json;

use super::Browser;
use crate::support::*;

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn every_page_fits_a_desktop_and_a_phone() {
    let backend = Downstream::with(|seen| {
        if seen.json["kind"] == "error.occurred" {
            Reply::With(422, Vec::new(), "unknown project".to_owned())
        } else {
            Reply::Status(200)
        }
    })
    .await;
    let down = Downstream::answering(503).await;
    let silent = format!(
        "public_url = 'https://hooks.example.com'\n[sources.rollbar-mobile]\nvendor = 'rollbar'\ntoken = '{TOKEN}'\n"
    );
    let gate = Gate::start(
        &(silent
            + FILE_SINK
            + &backend.sink("backend", "http", "")
            + &down.sink("chat", "slack", "min_severity = 'error'\nrate_limit = '20/s'")),
    )
    .await;
    let (mut fixtures, mut id) = (Fixture::all(), String::new());
    fastrand::Rng::with_seed(4).shuffle(&mut fixtures);
    for fixture in fixtures.into_iter().filter(|fixture| !fixture.name.contains("deleted")) {
        let sent = gate.offer(fixture.vendor.name(), fixture.text).await.1;
        if fixture.name == "error.created.json" {
            id = sent["id"].as_str().unwrap().to_owned();
        }
    }
    for path in ["sentry", "rolbar", "bugsnag?auth=old"] {
        answer(gate.post(&format!("/webhooks/{path}"), "{}")).await;
    }
    let long = "W".repeat(300);
    gate.tell_all([
        release("ledger", &long, 60, json!({})),
        incident("created", "7", json!({ "title": long })),
        alert(1, json!({ "title": long, "environment": long })),
        alert(2, json!({ "title": long })),
    ])
    .await;
    let mute = json!({ "match": { "subject": ["error:2", long] }, "for": "1h", "reason": long });
    assert_eq!(gate.act("mutes", mute).await.0, 200);
    gate.wait_for_sink("chat", "health", "down").await;

    for (name, screen, is_dark) in
        [("light", (1280, 900), false), ("dark", (1280, 1500), true), ("phone", (375, 1500), false)]
    {
        let browser = Browser::open(&gate, screen, is_dark).await;
        browser.sign_in(TOKEN).await;
        browser.shows("Sign out", true).await;
        let event = format!("events/{id}");
        for (picture, page, text) in [
            ("open", "", "Waiting for a first delivery"),
            ("subject", "subject?source=sentry&subject=error:2", "During incident"),
            ("incident", "subject?source=rootly&subject=incident:7", "alerts during it"),
            ("mutes", "mutes", "Mute 1"),
            ("overview", "overview", "Waiting for a first delivery"),
            ("events", "events", "live"),
            ("event", &event, "All events of"),
            ("rejections", "rejections", "Fix:"),
            ("dead", "dead", "HTTP 422"),
        ] {
            browser.visit(&gate, page).await;
            browser.shows(text, true).await;
            browser.shows("Searching", false).await;
            let overflows = "return [document.documentElement, ...document.querySelectorAll('.panel')].some(box => box.scrollWidth > box.clientWidth)";
            if let Some(folder) = std::env::var_os("SCREENSHOTS") {
                let file = format!("{name}-{picture}.png");
                std::fs::write(std::path::Path::new(&folder).join(file), browser.page.screenshot().await.unwrap())
                    .unwrap();
            }
            assert_eq!(browser.script(overflows).await, false, "{name}: {page}");
        }
    }
}
