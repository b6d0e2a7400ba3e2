//! The part of an HTTP sink that differs between services: how to build a request, and how to read the answer.
//!
//! A [`Service`] makes its requests through a [`Call`], which asks the service what each answer means. The two types
//! need each other, so they share this file.

use std::{sync::Arc, time::Duration};

use reqwest::Url;

use super::{
    answer::{Answer, REDIRECT_ADVICE},
    diagnosis::Diagnosis,
    mask::{Mask, QUOTE},
    oauth2::Token,
    request::Request,
    transport::Transport,
};
use crate::{
    sink::{Delivery, Fault, SendReport, SinkError, async_trait},
    support::text::with_causes,
    toolkit::secret::Secret,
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

    /// Whether the requests' bodies are the vendors' own, which are not redacted.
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

/// One call to an HTTP sink: the requests that are made for a batch, and the report that they add up to.
pub(in crate::sink) struct Call<'a> {
    service: &'a dyn Service,
    transport: &'a Transport,
    /// The service adds to the report whatever it learns beyond success or failure.
    pub report: SendReport,
    /// Set for `sinks test`: a description of each answer so far.
    pub(super) transcript: Option<Vec<String>>,
    /// The `oauth2` tokens that the call has sent, the latest last. All are masked, as an answer may quote any.
    tokens: Vec<Arc<Token>>,
}

impl<'a> Call<'a> {
    pub(super) fn new(service: &'a dyn Service, transport: &'a Transport) -> Self {
        Self { service, transport, report: Ok(()).into(), transcript: None, tokens: Vec::new() }
    }

    /// The sink's URL, which is a secret.
    pub fn url(&self) -> &Url {
        &self.transport.url
    }

    /// Makes a request, and returns the answer if it was a success.
    pub async fn send(&mut self, request: Request) -> Result<Answer, SinkError> {
        let answer = self.exchange(request).await?;
        self.check(&answer).map(|()| answer)
    }

    /// Makes a request, and returns the answer whatever it says. If its token is refused, it is made once more with a
    /// new one.
    pub async fn exchange(&mut self, request: Request) -> Result<Answer, SinkError> {
        let transport = self.transport;
        let Some(issuer) = &transport.issuer else { return self.round_trip(request).await };
        self.tokens.push(issuer.token(transport.client()?, None).await?);
        let answer = self.round_trip(request.clone()).await?;
        if answer.status() != 401 {
            return Ok(answer);
        }
        let renewed = issuer.token(transport.client()?, self.tokens.last()).await?;
        self.tokens.push(renewed);
        self.round_trip(request).await
    }

    async fn round_trip(&mut self, request: Request) -> Result<Answer, SinkError> {
        let (service, transport) = (self.service, self.transport);
        let response = transport.prepare(request, self.tokens.last())?.send().await.map_err(|error| {
            let failed = if error.is_connect() { SinkError::unavailable } else { SinkError::retry };
            failed(self.mask().text(&with_causes(&error.without_url())))
        })?;
        let is_needed = service.needs_whole_answer() && response.status().is_success();
        let answer = if is_needed { Answer::read_whole(response).await } else { Answer::read_start(response).await };
        self.report.pause = service.wait(&answer);
        if let Some(transcript) = &mut self.transcript {
            transcript.push(answer.describe(&transport.mask(service.secrets(), &self.tokens), 2000));
        }
        Ok(answer)
    }

    /// Turns an answer that is a failure into its error.
    pub fn check(&self, answer: &Answer) -> Result<(), SinkError> {
        let service = self.service;
        let Some(diagnosis) = diagnose(service, answer) else { return Ok(()) };
        // An answer may repeat the refused body, so an unredacted body is quoted only if it is a test's sample.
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
        self.transport.mask(self.service.secrets(), &self.tokens)
    }
}

/// What kind of failure the answer is, or `None` for a success.
fn diagnose(service: &dyn Service, answer: &Answer) -> Option<Diagnosis> {
    if let Some(diagnosis) = answer.connection_fault().or_else(|| service.diagnose(answer)) {
        return Some(diagnosis);
    }
    Some(match answer.status() {
        status if service.accepts(status) => return None,
        401 | 403 | 404 | 410 => Diagnosis::misconfigured("check the sink's URL and credentials"),
        407 => Diagnosis::misconfigured("check the credentials in `proxy`, or in the proxy variables"),
        300..=399 => Diagnosis::new(Fault::Unknown, REDIRECT_ADVICE),
        status if service.rejects(status) => Fault::Rejected.into(),
        429 => Fault::Unavailable.into(),
        503 if answer.retry_after().is_some() => Fault::Unavailable.into(),
        _ => Fault::Unknown.into(),
    })
}
