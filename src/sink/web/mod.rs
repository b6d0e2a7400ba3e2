//! What all HTTP sinks share: the client, the meaning of answers, and keeping secrets out of errors.
//!
//! An [`Endpoint`] is a [`Service`] together with its URL and credentials. The URL is itself a secret, since chat
//! services put their key in it.

mod answer;
mod call;
mod mask;
mod oauth2;
mod options;
mod request;
mod service;

use std::{
    io::Write,
    path::PathBuf,
    sync::{Arc, OnceLock},
    time::Duration,
};

use bytes::Bytes;
use flate2::write::GzEncoder;
use reqwest::{
    Client, RequestBuilder, Url,
    header::{AUTHORIZATION, HeaderMap},
};

pub(super) use self::{
    answer::{Answer, REDIRECT_ADVICE, seconds},
    call::Call,
    options::{Compression, Headers, Options},
    request::{Request, without_nulls},
    service::{Diagnosis, Service},
};
use self::{
    mask::Mask,
    oauth2::{Issuer, Token},
};
use super::{Delivery, Purpose, SendReport, Sink, SinkError, SinkInstance, async_trait};
use crate::support::{
    secret::{MASK, Secret},
    text::with_causes,
    tls,
};

/// An HTTP sink.
pub(crate) struct Endpoint {
    service: Box<dyn Service>,
    pub(super) url: Url,
    /// The headers from the config. They replace the service's own.
    headers: HeaderMap,
    /// The password for Basic authentication. It is kept only to mask it in answers.
    password: Option<Secret>,
    /// Where its tokens come from, with `oauth2`.
    issuer: Option<Issuer>,
    gzip: bool,
    ca_file: Option<PathBuf>,
    identity: Option<tls::Identity>,
    /// Made at the first send, as reading the system's authorities would slow down every command.
    client: OnceLock<Result<Client, String>>,
}

impl Endpoint {
    pub(super) fn build(self, concurrency: usize) -> SinkInstance {
        let endpoint = Arc::new(self);
        SinkInstance { endpoint: Some(endpoint.clone()), ..SinkInstance::new(endpoint, concurrency) }
    }

    pub(super) async fn deliver(&self, batch: &[Delivery]) -> SendReport {
        self.run(&mut Call::new(self), batch).await
    }

    pub fn sends_original(&self) -> bool {
        self.service.sends_original()
    }

    pub(super) fn compresses(&self) -> bool {
        self.gzip
    }

    /// The request as text, uncompressed and with its secrets masked.
    pub fn preview(&self, batch: &[Delivery]) -> Result<String, SinkError> {
        let mut request = self.service.request(first(batch)?, batch)?;
        request.headers.extend(self.headers.clone());
        if self.sends_original() {
            request.body = format!("{MASK} ({} bytes as they arrived, not redacted)", request.body.len()).into();
        }
        Ok(self.mask(&[]).request(&self.url, &request))
    }

    /// Sends a batch, and describes the answer if all of it was taken.
    pub async fn probe(&self, batch: &[Delivery]) -> Result<String, SinkError> {
        let mut call = Call::new(self);
        call.transcript = Some(Vec::new());
        self.run(&mut call, batch).await.into_result()?;
        Ok(call.transcript.unwrap_or_default().join("\n"))
    }

    async fn run(&self, call: &mut Call<'_>, batch: &[Delivery]) -> SendReport {
        let outcome = match first(batch) {
            Ok(Delivery { purpose: Purpose::UpdateOnly, thread: None, .. }) => Ok(()),
            Ok(first) => self.service.deliver(call, first, batch).await,
            Err(error) => Err(error),
        };
        SendReport { outcome, ..std::mem::replace(&mut call.report, Ok(()).into()) }
    }

    fn mask(&self, tokens: &[Arc<Token>]) -> Mask {
        let mut keys = self.service.secrets();
        keys.extend(tokens.iter().map(|token| token.secret.clone()));
        Mask::new(&self.url, &self.headers, self.password.as_ref(), keys)
    }

    fn client(&self) -> Result<&Client, SinkError> {
        self.client.get_or_init(|| self.new_client()).as_ref().map_err(SinkError::misconfigured)
    }

    /// Gives a service's request its URL, the configured headers and the token, and compresses it.
    fn prepare(&self, mut request: Request, token: Option<&Arc<Token>>) -> Result<RequestBuilder, SinkError> {
        let url = request.url(&self.url);
        request.headers.extend(self.headers.clone());
        if let Some(token) = token {
            request.headers.insert(AUTHORIZATION, token.header.clone());
        }
        let body = if self.gzip { gzip(&request.body).map_err(SinkError::retry)? } else { request.body };
        Ok(self.client()?.request(request.method, url).headers(request.headers).body(body))
    }

    /// The client honours the proxy variables. It follows no redirects, since one could send a signed request anywhere.
    fn new_client(&self) -> Result<Client, String> {
        Client::builder()
            .tls_backend_preconfigured(tls::client_with_identity(self.ca_file.as_deref(), self.identity.as_ref())?)
            .redirect(reqwest::redirect::Policy::none())
            .user_agent(concat!("faultgate/", env!("CARGO_PKG_VERSION")))
            .pool_idle_timeout(Duration::from_secs(30))
            .build()
            .map_err(|error| with_causes(&error))
    }
}

#[async_trait]
impl Sink for Endpoint {
    async fn send(&self, batch: &[Delivery]) -> Result<(), SinkError> {
        self.deliver(batch).await.into_result()
    }

    fn max_batch(&self) -> usize {
        self.service.max_batch()
    }
}

fn first(batch: &[Delivery]) -> Result<&Delivery, SinkError> {
    batch.first().ok_or_else(|| SinkError::rejected("there is nothing to send"))
}

fn gzip(body: &[u8]) -> std::io::Result<Bytes> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(body)?;
    encoder.finish().map(Into::into)
}
