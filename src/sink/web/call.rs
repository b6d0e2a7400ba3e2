//! One call to an HTTP sink: the requests that it makes for a batch, and the report that they add up to.

use std::sync::Arc;

use reqwest::Url;

use super::{Answer, Endpoint, Mask, Request, Token};
use crate::{
    sink::{SendReport, SinkError},
    support::text::with_causes,
};

/// How many characters of a service's own words an error quotes.
pub(super) const QUOTE: usize = 200;

pub(in crate::sink) struct Call<'a> {
    endpoint: &'a Endpoint,
    /// The service adds to this whatever it learns beyond success or failure.
    pub report: SendReport,
    /// Set for `sinks test`: a description of each answer so far.
    pub(super) transcript: Option<Vec<String>>,
    /// The `oauth2` tokens that it has sent, the latest last. An answer may quote them.
    tokens: Vec<Arc<Token>>,
}

impl<'a> Call<'a> {
    pub(super) fn new(endpoint: &'a Endpoint) -> Self {
        Self { endpoint, report: Ok(()).into(), transcript: None, tokens: Vec::new() }
    }

    /// The sink's URL, which is a secret.
    pub fn url(&self) -> &Url {
        &self.endpoint.url
    }

    /// Makes a request, and returns the answer if it was a success.
    pub async fn send(&mut self, request: Request) -> Result<Answer, SinkError> {
        let answer = self.exchange(request).await?;
        self.check(&answer).map(|()| answer)
    }

    /// Makes a request, and returns the answer whatever it says. If its token is refused, it is made once more with a
    /// new one.
    pub async fn exchange(&mut self, request: Request) -> Result<Answer, SinkError> {
        let endpoint = self.endpoint;
        let Some(issuer) = &endpoint.issuer else { return self.round_trip(request).await };
        self.tokens.push(issuer.token(endpoint.client()?, None).await?);
        let answer = self.round_trip(request.clone()).await?;
        if answer.status() != 401 {
            return Ok(answer);
        }
        let renewed = issuer.token(endpoint.client()?, self.tokens.last()).await?;
        self.tokens.push(renewed);
        self.round_trip(request).await
    }

    async fn round_trip(&mut self, request: Request) -> Result<Answer, SinkError> {
        let endpoint = self.endpoint;
        let response = endpoint.prepare(request, self.tokens.last())?.send().await.map_err(|error| {
            let failed = if error.is_connect() { SinkError::unavailable } else { SinkError::retry };
            failed(self.mask().text(&with_causes(&error.without_url())))
        })?;
        let is_needed = endpoint.service.needs_whole_answer() && response.status().is_success();
        let answer = if is_needed { Answer::read_whole(response).await } else { Answer::read_start(response).await };
        self.report.pause = endpoint.service.wait(&answer);
        if let Some(transcript) = &mut self.transcript {
            transcript.push(answer.describe(&endpoint.mask(&self.tokens), 2000));
        }
        Ok(answer)
    }

    /// Turns an answer that is a failure into its error.
    pub fn check(&self, answer: &Answer) -> Result<(), SinkError> {
        let service = &*self.endpoint.service;
        let Some(diagnosis) = answer.diagnose(service) else { return Ok(()) };
        // An answer may repeat the body that it refuses. Only a sample's may then be shown.
        let may_quote = !service.sends_original() || self.transcript.is_some();
        let mut message = answer.describe(&self.mask(), if may_quote { QUOTE } else { 0 });
        if let Some(advice) = diagnosis.advice {
            message = format!("{message}; {advice}");
        }
        Err(SinkError { message, fault: diagnosis.fault, retry_after: answer.retry_after().max(service.wait(answer)) })
    }

    /// Makes a reason that the service gave fit to log and store: masked, short and on one line.
    pub fn quote(&self, reason: &str) -> String {
        self.mask().quote(reason, 2 * QUOTE)
    }

    fn mask(&self) -> Mask {
        self.endpoint.mask(&self.tokens)
    }
}
