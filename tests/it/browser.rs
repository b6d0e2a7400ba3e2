//! The console in headless Chromium. With `SCREENSHOTS=FOLDER`, the tour saves a picture of every page.

use std::{
    os::unix::{fs::MetadataExt, process::CommandExt},
    process::{Command, Stdio},
};

use fantoccini::{Client, ClientBuilder, Locator, key::Key};
use serde_json::{Value, json};

use crate::support::*;

struct Browser {
    page: Client,
    driver: Process,
}

impl Browser {
    /// Opens the console on a screen of this size, which prefers dark or light.
    async fn open(gate: &Gate, (width, height): (u32, u32), is_dark: bool) -> Self {
        let port = free_port();
        let driver = Process::start(
            Command::new("chromedriver").arg(format!("--port={port}")).process_group(0).stdout(Stdio::null()),
        );
        wait_for_port(port).await;
        let quiet = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync";
        let mut args: Vec<String> = quiet.split(' ').map(str::to_owned).collect();
        args.extend([
            format!("--user-data-dir={}", gate.path(&format!("browser-{port}")).display()),
            format!("--blink-settings=preferredColorScheme={}", u8::from(!is_dark)),
        ]);
        // Chromium's sandbox cannot be used by root.
        args.extend((gate.path("").metadata().unwrap().uid() == 0).then(|| "--no-sandbox".to_owned()));
        let screen = json!({ "deviceMetrics": { "width": width, "height": height, "pixelRatio": 1, "touch": false } });
        let capabilities = [("goog:chromeOptions".to_owned(), json!({ "args": args, "mobileEmulation": screen }))]
            .into_iter()
            .collect();
        let connector = hyper_util::client::legacy::connect::HttpConnector::new();
        let page = ClientBuilder::new(connector)
            .capabilities(capabilities)
            .connect(&format!("http://127.0.0.1:{port}"))
            .await
            .unwrap();
        page.goto(&gate.admin_url("/")).await.unwrap();
        Self { page, driver }
    }

    async fn script(&self, script: &str) -> Value {
        self.page.execute(script, Vec::new()).await.unwrap()
    }

    async fn shows(&self, text: &str, is_wanted: bool) {
        let shown = async || self.script("return document.body.innerText").await.as_str().unwrap().contains(text);
        wait_until(&format!("`{text}` on the page to be {is_wanted}"), async || shown().await == is_wanted).await;
    }

    /// Types into an element. It is looked up again if the page has redrawn it meanwhile.
    async fn press(&self, locator: Locator<'_>, keys: &str) {
        wait_for(&format!("{locator:?}"), async || self.page.find(locator).await.ok()?.send_keys(keys).await.ok())
            .await;
    }

    async fn activate(&self, locator: Locator<'_>) {
        self.press(locator, &Key::Enter.to_string()).await;
    }

    async fn sign_in(&self, token: &str) {
        self.script("document.querySelector('#token').value = ''").await;
        self.press(Locator::Id("token"), &format!("{token}{}", Key::Enter)).await;
    }
}

impl Drop for Browser {
    /// The driver's death alone would leave Chromium running.
    fn drop(&mut self) {
        let _ = Command::new("sh").args(["-c", &format!("kill -s KILL -- -{}", self.driver.0.id())]).status();
    }
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn an_operator_follows_an_event_by_keyboard_and_its_markup_is_inert() {
    let service = Downstream::answering(422).await;
    let gate = Gate::start(&service.sink("backend", "http", "match.kind = 'error.*'")).await;
    let browser = Browser::open(&gate, (1280, 900), false).await;
    browser.sign_in("wrong").await;
    browser.shows("That is not the admin token", true).await;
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
    browser.shows("Admin token", true).await;
}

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
    gate.wait_for_sink("chat", "health", "down").await;

    for (name, screen, is_dark) in
        [("light", (1280, 900), false), ("dark", (1280, 1500), true), ("phone", (375, 1500), false)]
    {
        let browser = Browser::open(&gate, screen, is_dark).await;
        browser.sign_in(TOKEN).await;
        browser.shows("Sign out", true).await;
        let event = format!("events/{id}");
        for (page, text) in [
            ("", "Waiting for a first delivery"),
            ("events", "live"),
            (&event, "All events of"),
            ("rejections", "Fix:"),
            ("dead", "HTTP 422"),
        ] {
            browser.page.goto(&gate.admin_url(&format!("/#/{page}"))).await.unwrap();
            browser.shows(text, true).await;
            browser.shows("Searching", false).await;
            let overflows = "return [document.documentElement, ...document.querySelectorAll('.panel')].some(box => box.scrollWidth > box.clientWidth)";
            if let Some(folder) = std::env::var_os("SCREENSHOTS") {
                let file = format!("{name}-{}.png", page.replace(&format!("s/{id}"), ""));
                std::fs::write(std::path::Path::new(&folder).join(file), browser.page.screenshot().await.unwrap())
                    .unwrap();
            }
            assert_eq!(browser.script(overflows).await, false, "{name}: {page}");
        }
    }
}
