//! The part of an HTTP sink that differs between services: how to build a request, and how to read the answer.

use std::time::Duration;

use super::{Answer, Call, Request};
use crate::{
    sink::{Delivery, Fault, SinkError, async_trait},
    support::secret::Secret,
};

#[async_trait]
pub(in crate::sink) trait Service: Send + Sync + 'static {
    /// The request for a batch, which has one delivery unless `max_batch` allows more.
    fn request(&self, first: &Delivery, batch: &[Delivery]) -> Result<Request, SinkError>;

    /// Delivers a batch. A service overrides this if it makes several requests, or has more to put in the report.
    async fn deliver(&self, call: &mut Call<'_>, first: &Delivery, batch: &[Delivery]) -> Result<(), SinkError> {
        call.send(self.request(first, batch)?).await.map(drop)
    }

    /// Whether the status means success.
    fn accepts(&self, status: u16) -> bool {
        (200..300).contains(&status)
    }

    /// Whether the status means that the event is bad, and will be however often it is sent.
    fn rejects(&self, status: u16) -> bool {
        status == 400
    }

    /// Recognises a failure that the status hides or misstates, such as an error inside a 200, or a 400 for a wrong
    /// key. It is asked first, and overrules `accepts` and `rejects`.
    fn diagnose(&self, _: &Answer) -> Option<Diagnosis> {
        None
    }

    /// Whether the body of a successful answer matters. If it does not, only its start is read.
    fn needs_whole_answer(&self) -> bool {
        false
    }

    /// Whether its bodies are the vendors' own, which are not redacted.
    fn sends_original(&self) -> bool {
        false
    }

    fn max_batch(&self) -> usize {
        1
    }

    /// How long the answer asks us to wait, other than by `Retry-After`.
    fn wait(&self, _: &Answer) -> Option<Duration> {
        None
    }

    /// What must be masked besides the URL and the configured headers.
    fn secrets(&self) -> Vec<Secret> {
        Vec::new()
    }
}

/// What a failed answer means.
pub(in crate::sink) struct Diagnosis {
    pub fault: Fault,
    /// The cause and its fix in our own words. It is shown after the service's answer, and is not masked.
    pub advice: Option<String>,
}

impl Diagnosis {
    pub fn new(fault: Fault, advice: impl Into<String>) -> Self {
        Self { fault, advice: Some(advice.into()) }
    }

    /// The sink is set up wrongly, so it keeps its events until someone follows the advice.
    pub fn misconfigured(advice: impl Into<String>) -> Self {
        Self::new(Fault::Misconfigured, advice)
    }
}

impl From<Fault> for Diagnosis {
    fn from(fault: Fault) -> Self {
        Self { fault, advice: None }
    }
}
