//! What a service answered, and what that means for the next try.

use std::time::Duration;

use reqwest::{Response, StatusCode, header::HeaderMap};

use super::{Mask, Service};
use crate::{
    sink::SinkError,
    support::{
        text::{cut, one_line},
        time::Time,
    },
};

/// How much of an answer is read, and for how long.
const MAX_BYTES: usize = 16 << 10;
const MAX_TIME: Duration = Duration::from_secs(1);

pub(in crate::sink) struct Answer {
    status: StatusCode,
    headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Answer {
    /// Reads the start of the body. A body that is endless, stalls or breaks off is no error, since the status decides.
    pub(super) async fn read(mut response: Response) -> Self {
        let mut body = Vec::new();
        let read = async {
            while body.len() < MAX_BYTES
                && let Ok(Some(chunk)) = response.chunk().await
            {
                body.extend_from_slice(&chunk[..chunk.len().min(MAX_BYTES - body.len())]);
            }
        };
        let _ = tokio::time::timeout(MAX_TIME, read).await;
        Self { status: response.status(), headers: std::mem::take(response.headers_mut()), body }
    }

    pub fn status(&self) -> u16 {
        self.status.as_u16()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok().map(str::trim)
    }

    pub(super) fn describe(&self, mask: &Mask, limit: usize) -> String {
        let body = mask.text(&String::from_utf8_lossy(&self.body));
        match cut(&one_line(&body), limit).as_ref() {
            "" => format!("HTTP {}", self.status),
            body => format!("HTTP {}: {body}", self.status),
        }
    }

    pub(super) fn into_error(self, service: &dyn Service, mask: &Mask) -> SinkError {
        let (text, wait) = (self.describe(mask, 200), self.retry_after());
        let error = match self.status() {
            401 | 403 | 404 | 410 => SinkError::misconfigured(format!("{text}; check the sink's URL and credentials")),
            status if service.rejects(status) => SinkError::rejected(text),
            300..=399 => {
                SinkError::retry(format!("{text}; redirects are not followed, so set `url` to where this one leads"))
            }
            429 => SinkError::unavailable(text),
            503 if wait.is_some() => SinkError::unavailable(text),
            _ => SinkError::retry(text),
        };
        SinkError { retry_after: wait.max(service.wait(&self)), ..error }
    }

    fn retry_after(&self) -> Option<Duration> {
        let value = self.header("retry-after")?;
        let date = || {
            Some(
                Time::from_millis(jiff::fmt::rfc2822::parse(value).ok()?.timestamp().as_millisecond())
                    .since(Time::now()),
            )
        };
        value.parse().ok().and_then(seconds).or_else(date)
    }
}

/// Converts a number of seconds from a service, which may be negative or huge.
pub(in crate::sink) fn seconds(seconds: f64) -> Option<Duration> {
    Duration::try_from_secs_f64(seconds.clamp(0.0, 1e9)).ok()
}
