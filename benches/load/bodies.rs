//! Requests that are signed and unique, made from the fixtures.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::Result;
use hmac::{Hmac, KeyInit, Mac};

pub const SECRET: &str = "benchmark-secret-0123456789";

/// The fixtures' id of a delivery, in both of its spellings, and their Sentry issue.
const IDS: [&str; 2] = ["5a3c0de0-0000-4000-8000-000000000000", "5a3c0de0000040008000000000000000"];
const ISSUE: &str = "6204417733";
const ISSUES: u32 = 500;

/// A body, and the places in it that change with each request.
#[derive(Clone)]
pub struct Template {
    source: &'static str,
    body: Vec<u8>,
    ids: Vec<usize>,
    issues: Vec<usize>,
    key: Hmac<sha2::Sha256>,
}

impl Template {
    fn new(source: &'static str, text: &str) -> Result<Self> {
        let text = if text.starts_with('{') {
            serde_json::from_str::<serde_json::Value>(text)?.to_string()
        } else {
            text.to_owned()
        };
        let text = text.replace(IDS[0], IDS[1]);
        let places = |mark: &str| text.match_indices(mark).map(|(at, _)| at).collect();
        let key = Hmac::new_from_slice(SECRET.as_bytes())?;
        Ok(Self { source, ids: places(IDS[1]), issues: places(ISSUE), body: text.into_bytes(), key })
    }

    /// A 4 KB Sentry alert, or one that is padded to `bytes` with breadcrumbs that differ from each other.
    pub fn sentry(bytes: usize) -> Result<Self> {
        let mut alert: serde_json::Value =
            serde_json::from_str(include_str!("../../fixtures/sentry/event_alert.triggered.json"))?;
        let crumb = |_| serde_json::json!({ "category": "query", "level": "info", "message": format!("select seats of flight {:032x}", fastrand::u128(..)) });
        if bytes > 0 {
            alert["data"]["event"]["breadcrumbs"]["values"] = (0..bytes / 104).map(crumb).collect();
        }
        Self::new("sentry", &alert.to_string())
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
            (format!("{:032x}", fastrand::u128(..)), (1_000_000_000 + fastrand::u32(..ISSUES)).to_string());
        for (places, text) in [(&self.ids, id), (&self.issues, issue)] {
            places.iter().for_each(|at| self.body[*at..at + text.len()].copy_from_slice(text.as_bytes()));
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
