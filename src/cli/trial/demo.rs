//! The story that `faultgate send --demo` tells: a release breaks a shop, and three vendors each see a part of it.
//!
//! Its subjects are the same each time, so repeating it leaves no more of them open. Its project and its release are
//! named so that no real event is linked to them.

use std::time::Duration;

use serde_json::{Value, json};
use uuid::Uuid;

use crate::event::Time;

pub(super) const PROJECT: &str = "demo-shop";
const RELEASE: &str = "4.2.0-demo";

/// One webhook of the story.
pub(super) struct Step {
    pub vendor: &'static str,
    /// The vendor's type of event.
    pub event: &'static str,
    /// What it tells, in a few words.
    pub summary: &'static str,
    pub body: Value,
}

pub(super) fn story() -> Vec<Step> {
    let now = Time::now();
    let step = |vendor, event, summary, body| Step { vendor, event, summary, body };
    let timeout = ("GatewayTimeout", "the card network did not answer in 8 s", "shop/payments.py");
    let locale = ("KeyError", "'locale' is missing from the receipt", "shop/receipts.py");
    vec![
        step("bugsnag", "release", "a deploy", deploy(now.minus(Duration::from_mins(4)))),
        step("sentry", "event_alert.triggered", "an error after it", sentry_error(now)),
        step("rootly", "incident.created", "an incident", incident(now)),
        step("sentry", "event_alert.triggered", "the same error again", sentry_error(now)),
        step("rollbar", "new_item", "a second error", rollbar_item("new_item", 1, timeout, now)),
        step("bugsnag", "firstException", "a third", bugsnag_error(now)),
        step("rollbar", "new_item", "a fourth", rollbar_item("new_item", 2, locale, now)),
        step("rollbar", "resolved_item", "which is resolved", rollbar_item("resolved_item", 2, locale, now)),
    ]
}

fn made_up(text: &str) -> String {
    format!("{text} (made up)")
}

fn bugsnag_project() -> Value {
    json!({ "id": "demo", "name": PROJECT })
}

fn deploy(at: Time) -> Value {
    json!({
        "project": bugsnag_project(),
        "trigger": { "type": "release", "message": made_up("New release") },
        "release": { "id": "demo", "version": RELEASE, "releaseStage": "production", "releaseTime": at },
    })
}

fn sentry_error(at: Time) -> Value {
    let (class, message) = ("TypeError", made_up("basket.total.currency is undefined"));
    let frame = |file, function, line, code| json!({ "filename": file, "function": function, "lineno": line, "context_line": code, "in_app": true });
    let frames = [
        frame("src/pages/checkout.tsx", "CheckoutPage", 64, "const price = formatPrice(basket);"),
        frame("src/money/format.ts", "formatPrice", 17, "const { symbol } = basket.total.currency;"),
    ];
    let event = json!({
        "event_id": Uuid::now_v7().simple().to_string(),
        "issue_id": "demo-1",
        "level": "fatal",
        "title": format!("{class}: {message}"),
        "environment": "production",
        "release": RELEASE,
        "datetime": at,
        "exception": { "values": [{ "type": class, "value": message, "stacktrace": { "frames": frames } }] },
        "url": format!("https://sentry.example.com/api/0/projects/demo/{PROJECT}/events/1/"),
        "web_url": "https://sentry.example.com/issues/demo-1/",
    });
    json!({ "action": "triggered", "data": { "event": event, "triggered_rule": "Errors in production" } })
}

fn incident(at: Time) -> Value {
    json!({
        "event": { "id": Uuid::now_v7(), "type": "incident.created", "issued_at": at },
        "data": {
            "id": "demo",
            "title": made_up("Checkout fails"),
            "status": "started",
            "private": false,
            "severity": { "name": "SEV1", "severity": "critical" },
            "services": [{ "name": PROJECT }],
            "environments": [{ "name": "production" }],
            "started_at": at,
        },
    })
}

fn rollbar_item(event: &str, number: u32, (class, message, file): (&str, &str, &str), at: Time) -> Value {
    let (message, frames) = (made_up(message), [json!({ "filename": file, "lineno": 88, "method": "send" })]);
    let occurrence = json!({
        "uuid": Uuid::now_v7(),
        "timestamp": at.seconds(),
        "code_version": RELEASE,
        "body": { "trace": { "exception": { "class": class, "message": message }, "frames": frames } },
    });
    let item = json!({
        "id": format!("demo-{number}"),
        "title": format!("{class}: {message}"),
        "level": "error",
        "environment": "production",
        "last_activated_timestamp": at.seconds(),
        "last_occurrence_timestamp": at.seconds(),
        "last_occurrence": occurrence,
    });
    let url = format!("https://rollbar.example.com/demo/{PROJECT}/items/{number}/");
    json!({ "event_name": event, "data": { "url": url, "item": item } })
}

fn bugsnag_error(at: Time) -> Value {
    let (class, message) = ("LockTimeout", made_up("the order's row stayed locked"));
    let frames = [json!({ "file": "src/orders/reserve.ts", "lineNumber": 52, "method": "reserve", "inProject": true })];
    json!({
        "project": bugsnag_project(),
        "trigger": { "type": "firstException", "message": "New error" },
        "error": {
            "id": Uuid::now_v7().simple().to_string(),
            "errorId": "demo-1",
            "exceptionClass": class,
            "message": message,
            "receivedAt": at,
            "severity": "warning",
            "status": "open",
            "app": { "version": RELEASE, "releaseStage": "production" },
            "exceptions": [{ "errorClass": class, "message": message, "stacktrace": frames }],
        },
    })
}
