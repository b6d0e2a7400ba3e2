//! Requests that are signed and unique, made from the fixtures.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use hmac::{Hmac, KeyInit, Mac};
use serde_json::{Value, json};

pub const SECRET: &str = "benchmark-secret-0123456789";

/// The fixtures' id of a delivery, in both of its spellings, and their Sentry issue.
const IDS: [&str; 2] = ["5a3c0de0-0000-4000-8000-000000000000", "5a3c0de0000040008000000000000000"];
const ISSUE: &str = "6204417733";

/// The sizes in KB of twenty Sentry alerts. As in public captures, the median is 4 and one in ten is over 17.
const SIZES: [usize; 20] = [4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 5, 6, 7, 8, 10, 12, 16, 20, 40];

/// A body, and the places in it that change with each request.
#[derive(Clone)]
pub struct Template {
    source: &'static str,
    body: Vec<u8>,
    ids: Vec<usize>,
    issues: Vec<usize>,
    /// How many Sentry issues the requests are spread over.
    subjects: u32,
    key: Hmac<sha2::Sha256>,
}

impl Template {
    fn new(source: &'static str, text: &str) -> Result<Self> {
        let text =
            if text.starts_with('{') { serde_json::from_str::<Value>(text)?.to_string() } else { text.to_owned() };
        let text = text.replace(IDS[0], IDS[1]);
        let places = |mark: &str| text.match_indices(mark).map(|(at, _)| at).collect();
        let key = Hmac::new_from_slice(SECRET.as_bytes())?;
        Ok(Self { source, ids: places(IDS[1]), issues: places(ISSUE), subjects: 500, body: text.into_bytes(), key })
    }

    /// A 4 KB Sentry alert, or one that is padded by `bytes` with breadcrumbs that differ from each other.
    pub fn sentry(bytes: usize) -> Result<Self> {
        Self::new("sentry", &alert(bytes)?.to_string())
    }

    /// Sentry alerts of varied sizes, each with a title of its own. A quarter of the padding is stack frames.
    pub fn varied() -> Result<Vec<Self>> {
        let frame = |line| json!({ "filename": format!("app/{:016x}.js", fastrand::u64(..)), "function": "load", "lineno": line, "in_app": true });
        let template = |(index, kilobytes): (usize, usize)| {
            let padding = (kilobytes - 4) * 1000;
            let mut alert = alert(padding / 4 * 3)?;
            let event = &mut alert["data"]["event"];
            event["title"] = format!("TypeError: cabin {index} of flight {:x} is undefined", fastrand::u64(..)).into();
            let frames = event.pointer_mut("/exception/values/0/stacktrace/frames").and_then(Value::as_array_mut);
            frames.context("the fixture has no stack")?.extend((0..padding / 4 / 82).map(frame));
            Self::new("sentry", &alert.to_string())
        };
        SIZES.into_iter().enumerate().map(template).collect()
    }

    pub fn over(self, subjects: u32) -> Self {
        Self { subjects, ..self }
    }

    pub fn mix() -> Result<Vec<Self>> {
        Ok(vec![
            Self::sentry(0)?,
            Self::new("rollbar", include_str!("../../fixtures/rollbar/occurrence.json"))?,
            Self::new("rollbar", include_str!("../../fixtures/rollbar/new_item.xml"))?,
            Self::new("bugsnag", include_str!("../../fixtures/bugsnag/exception.json"))?,
            Self::new("rootly", include_str!("../../fixtures/rootly/incident.updated.json"))?,
        ])
    }

    /// Writes a whole HTTP request.
    pub fn request(&mut self, out: &mut Vec<u8>) {
        let (id, issue) =
            (format!("{:032x}", fastrand::u128(..)), (1_000_000_000 + fastrand::u32(..self.subjects)).to_string());
        for (places, text) in [(&self.ids, id), (&self.issues, issue)] {
            for at in places {
                self.body[*at..at + text.len()].copy_from_slice(text.as_bytes());
            }
        }
        let sign = |prefix: &str| {
            hex::encode(self.key.clone().chain_update(prefix).chain_update(&self.body).finalize().into_bytes())
        };
        let credentials = match self.source {
            "sentry" => format!("Sentry-Hook-Resource: event_alert\r\nSentry-Hook-Signature: {}", sign("")),
            "rootly" => {
                let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().to_string();
                format!("X-Rootly-Signature: t={now},v1={}", sign(&now))
            }
            _ => format!("Authorization: Bearer {SECRET}"),
        };
        let (source, length) = (self.source, self.body.len());
        let head = format!(
            "POST /webhooks/{source} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: {length}\r\n{credentials}\r\n\r\n"
        );
        out.clear();
        out.extend_from_slice(head.as_bytes());
        out.extend_from_slice(&self.body);
    }
}

fn alert(padding: usize) -> Result<Value> {
    let mut alert: Value = serde_json::from_str(include_str!("../../fixtures/sentry/event_alert.triggered.json"))?;
    let crumb = |_| json!({ "category": "query", "level": "info", "message": format!("select seats of flight {:032x}", fastrand::u128(..)) });
    if padding > 0 {
        alert["data"]["event"]["breadcrumbs"]["values"] = (0..padding / 104).map(crumb).collect();
    }
    Ok(alert)
}
