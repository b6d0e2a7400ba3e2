//! What a service answered, and what that means for the next try.

use std::{borrow::Cow, sync::OnceLock, time::Duration};

use reqwest::{Response, StatusCode, header::HeaderMap};
use serde_json::Value;

use super::{diagnosis::Diagnosis, mask::Mask};
use crate::support::time::Time;

/// How much of a body is read when the status decides the outcome, and for how long.
const START_BYTES: usize = 16 << 10;
const START_TIME: Duration = Duration::from_secs(1);

/// How much is read when the body decides the outcome. The sink's `timeout` limits the time.
const WHOLE_BYTES: usize = 4 << 20;

/// The 400s with which Go's servers and nginx refuse a connection that is set up wrongly, and the fix for each.
const CONNECTION_FAULTS: [(&str, &str); 4] = [
    ("Client sent an HTTP request to an HTTPS server", "start `url` with https://"),
    ("<title>400 The plain HTTP request was sent to HTTPS port", "start `url` with https://"),
    ("<title>400 No required SSL certificate was sent", "set `cert_file` and `key_file`"),
    ("<title>400 The SSL certificate error", "the server does not accept the certificate in `cert_file`"),
];

pub(in crate::sink) struct Answer {
    status: StatusCode,
    headers: HeaderMap,
    body: Vec<u8>,
    json: OnceLock<Value>,
}

impl Answer {
    /// Reads the start of the body. A body that is endless, stalls or breaks off is no error, since the status decides.
    pub(super) async fn read_start(mut response: Response) -> Self {
        let mut answer = Self::without_body(&mut response);
        let _ = tokio::time::timeout(START_TIME, answer.read_body(response, START_BYTES)).await;
        answer
    }

    /// Reads all of the body. One that is too long or breaks off is left incomplete, so it is not valid JSON.
    pub(super) async fn read_whole(mut response: Response) -> Self {
        let mut answer = Self::without_body(&mut response);
        answer.read_body(response, WHOLE_BYTES).await;
        answer
    }

    fn without_body(response: &mut Response) -> Self {
        let headers = std::mem::take(response.headers_mut());
        Self { status: response.status(), headers, body: Vec::new(), json: OnceLock::new() }
    }

    async fn read_body(&mut self, mut response: Response, limit: usize) {
        while self.body.len() < limit
            && let Ok(Some(chunk)) = response.chunk().await
        {
            self.body.extend_from_slice(&chunk[..chunk.len().min(limit - self.body.len())]);
        }
    }

    pub fn status(&self) -> u16 {
        self.status.as_u16()
    }

    pub fn is_success(&self) -> bool {
        self.status.is_success()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok().map(str::trim)
    }

    /// The start of the body as text.
    pub fn text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.body[..self.body.len().min(START_BYTES)])
    }

    /// The body as JSON, or null if it is not JSON.
    pub fn json(&self) -> &Value {
        self.json.get_or_init(|| serde_json::from_slice(&self.body).unwrap_or_default())
    }

    pub(super) fn describe(&self, mask: &Mask, limit: usize) -> String {
        match mask.quote(&self.text(), limit).as_str() {
            "" => format!("HTTP {}", self.status),
            body => format!("HTTP {}: {body}", self.status),
        }
    }

    pub(super) fn connection_fault(&self) -> Option<Diagnosis> {
        let text = (self.status() == 400).then(|| self.text())?;
        // A service may quote the event that it refuses, and an event's own message may be one of these.
        let page = text.trim_start().trim_start_matches("<html>").trim_start().trim_start_matches("<head>");
        let (_, advice) = CONNECTION_FAULTS.iter().find(|(start, _)| page.starts_with(start))?;
        Some(Diagnosis::misconfigured(*advice))
    }

    pub(super) fn retry_after(&self) -> Option<Duration> {
        let value = self.header("retry-after")?;
        let until_date = || {
            let date = jiff::fmt::rfc2822::parse(value).ok()?;
            Some(Time::from_millis(date.timestamp().as_millisecond()).since(Time::now()))
        };
        value.parse().ok().and_then(seconds).or_else(until_date)
    }
}

pub(in crate::sink) const REDIRECT_ADVICE: &str = "redirects are not followed, so set `url` to where this one leads";

/// Converts a number of seconds from a service, which may be negative or huge.
pub(in crate::sink) fn seconds(seconds: f64) -> Option<Duration> {
    Duration::try_from_secs_f64(seconds.clamp(0.0, 1e9)).ok()
}
