//! An HTTP sink as the rest of the gateway sees it: a service, joined with the transport that reaches the service.

use std::sync::Arc;

use reqwest::Url;

use super::{
    service::{Call, Service},
    transport::Transport,
};
use crate::{
    sink::{Delivery, Purpose, SendReport, Sink, SinkError, SinkInstance, async_trait},
    toolkit::secret::MASK,
};

/// An HTTP sink.
pub(crate) struct Endpoint {
    pub(super) service: Box<dyn Service>,
    pub(super) transport: Transport,
}

impl Endpoint {
    pub(in crate::sink) fn build(self, concurrency: usize) -> SinkInstance {
        let endpoint = Arc::new(self);
        SinkInstance { endpoint: Some(endpoint.clone()), ..SinkInstance::new(endpoint, concurrency) }
    }

    pub(in crate::sink) async fn deliver(&self, batch: &[Delivery]) -> SendReport {
        self.run(&mut self.call(), batch).await
    }

    pub fn sends_original(&self) -> bool {
        self.service.sends_original()
    }

    pub(in crate::sink) fn compresses(&self) -> bool {
        self.transport.gzip
    }

    /// The sink's URL, which is a secret.
    pub(in crate::sink) fn url(&self) -> &Url {
        &self.transport.url
    }

    pub(in crate::sink) fn url_mut(&mut self) -> &mut Url {
        &mut self.transport.url
    }

    /// The request as text, uncompressed and with its secrets masked.
    pub fn preview(&self, batch: &[Delivery]) -> Result<String, SinkError> {
        let mut request = self.service.request(first(batch)?, batch)?;
        request.headers.extend(self.transport.headers.clone());
        if self.sends_original() {
            request.body = format!("{MASK} ({} bytes as they arrived, not redacted)", request.body.len()).into();
        }
        Ok(self.transport.mask(self.service.secrets(), &[]).request(self.url(), &request))
    }

    /// Sends a batch, and describes the answer if all of it was taken.
    pub async fn probe(&self, batch: &[Delivery]) -> Result<String, SinkError> {
        let mut call = self.call();
        call.transcript = Some(Vec::new());
        self.run(&mut call, batch).await.into_result()?;
        Ok(call.transcript.unwrap_or_default().join("\n"))
    }

    fn call(&self) -> Call<'_> {
        Call::new(&*self.service, &self.transport)
    }

    async fn run(&self, call: &mut Call<'_>, batch: &[Delivery]) -> SendReport {
        let outcome = match first(batch) {
            Ok(Delivery { purpose: Purpose::UpdateOnly, thread: None, .. }) => Ok(()),
            Ok(first) => self.service.deliver(call, first, batch).await,
            Err(error) => Err(error),
        };
        SendReport { outcome, ..std::mem::replace(&mut call.report, Ok(()).into()) }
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
