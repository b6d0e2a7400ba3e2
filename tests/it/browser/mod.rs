//! The console in headless Chromium.

mod events;
mod mutes;
mod subjects;
mod tour;

use std::{
    os::unix::{fs::MetadataExt, process::CommandExt},
    process::{Command, Stdio},
};

use fantoccini::{Client, ClientBuilder, Locator, key::Key};
use serde_json::{Value, json};

use crate::support::*;

/// The titles in a list of subjects or of events.
const TITLES: &str = ".dense td.wide > a";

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
        if gate.path("").metadata().unwrap().uid() == 0 {
            args.push("--no-sandbox".to_owned());
        }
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

    /// Opens the console on a desktop, and signs in.
    async fn signed_in(gate: &Gate) -> Self {
        let browser = Self::open(gate, (1280, 900), false).await;
        browser.sign_in(TOKEN).await;
        browser.shows("Sign out", true).await;
        browser
    }

    async fn visit(&self, gate: &Gate, page: &str) {
        self.page.goto(&gate.admin_url(&format!("/#/{page}"))).await.unwrap();
    }

    async fn fragment(&self) -> String {
        self.page.current_url().await.unwrap().fragment().unwrap_or_default().to_owned()
    }

    /// Waits until the elements that a selector finds have exactly these texts.
    async fn lists(&self, selector: &str, wanted: &[&str]) {
        let script = format!("return [...document.querySelectorAll({selector:?})].map(found => found.textContent)");
        wait_until(&format!("`{selector}` to be {wanted:?}"), async || self.script(&script).await == json!(wanted))
            .await;
    }

    /// The accessible name of what has the keyboard's focus.
    async fn focus(&self) -> Value {
        self.script("return document.activeElement.ariaLabel ?? document.activeElement.textContent").await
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
