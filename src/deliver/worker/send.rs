//! One call to a sink, guarded against all that can go wrong with it.

use std::{future::poll_fn, panic::AssertUnwindSafe, pin::pin, sync::Arc, task::Poll, time::Duration};

use futures_util::FutureExt;
use tokio::time::timeout;

use crate::{
    config::Config,
    deliver::{leases::LeaseGuard, recheck, route::Interest, schedule::Batch},
    event::{Event, Kind, Redactor},
    sink::{Delivery, Digest, Purpose, SendReport, SinkError},
    source::Original,
    store::{
        self, Store,
        log::{
            events::{self, Reader},
            loader::EventLoader,
        },
        subjects::list,
    },
    subject::{Present, SubjectKey},
    support::time::describe_span,
    vendor::Vendor,
};

/// How long a message waits for the store to give its thread's first event.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);

/// What a send needs of its node.
pub(super) struct Sender {
    pub store: Store,
    pub config: Arc<Config>,
    pub interest: Interest,
    pub guard: LeaseGuard,
}

impl Sender {
    /// Gives the batch back whatever the sink does, even if it hangs or panics.
    pub async fn send(self, mut batch: Batch) -> (Batch, SendReport) {
        match self.present(recheck::records_needed(&batch)).await {
            Ok(present) => recheck::apply(&self.interest, &present, &mut batch),
            Err(error) => return (batch, failed(format!("cannot ask the store what is private: {error}"))),
        }
        if batch.deliveries.is_empty() {
            return (batch, Ok(()).into());
        }
        for delivery in &mut batch.deliveries {
            self.complete(delivery).await;
            if self.interest.sink().sends_original() {
                match self.original(delivery).await {
                    Ok(original) => delivery.original = Some(Box::new(original)),
                    Err(error) => return (batch, Err(error).into()),
                }
            }
        }
        let attempt = AssertUnwindSafe(self.attempt(&batch.deliveries)).catch_unwind().await;
        (batch, attempt.unwrap_or_else(|_| failed("the sink panicked")))
    }

    async fn present(&self, keys: Vec<SubjectKey>) -> store::Result<Present> {
        if keys.is_empty() {
            return Ok(Present::default());
        }
        self.store.read(move |sql| list::present(sql, keys.clone())).await
    }

    async fn attempt(&self, deliveries: &[Delivery]) -> SendReport {
        let Some(instance) = &self.interest.sink().instance else {
            return Err(SinkError::misconfigured("no program supplies this custom sink")).into();
        };
        // The guard is asked before every step, so that a node which was frozen while connecting does not go on to send.
        let mut call = pin!(instance.deliver(deliveries));
        let guarded = poll_fn(|context| {
            if !self.guard.is_open() {
                return Poll::Ready(failed("the node lost touch with the database"));
            }
            call.as_mut().poll(context)
        });
        let late = |_| failed(format!("timed out: no answer within {}", describe_span(self.interest.sink().timeout)));
        timeout(self.interest.sink().timeout, guarded).await.unwrap_or_else(late)
    }

    /// Adds what must come from today's config or from the store.
    async fn complete(&self, delivery: &mut Delivery) {
        if let Purpose::Digest(digest) = &mut delivery.purpose {
            redact(Arc::make_mut(digest), &self.config.redactor);
        }
        delivery.console_url = self.config.admin.as_ref().and_then(|admin| admin.public_url.clone());
        let Some(id) = delivery.thread.as_ref().map(|thread| thread.first_event) else { return };
        let (config, include_payload) = (self.config.clone(), self.interest.sink().include_payload);
        let read = self.store.read(move |sql| {
            let Some(location) = events::find(sql, id)? else { return Ok(None) };
            let mut loader = EventLoader::new(&config);
            let Some(mut first) = loader.event(sql, &location)? else { return Ok(None) };
            if include_payload {
                first = loader.with_payload(sql, &location, &first)?.unwrap_or(first);
            }
            let present = list::present(sql, Present::incidents_of(first.event()))?;
            Ok(Some(present.with_privacy(first.event()).map_or(first, Into::into)))
        });
        // Without the first event, an update of the first message shows this event's facts instead.
        delivery.first_event = timeout(LOOKUP_TIMEOUT, read).await.ok().and_then(Result::ok).flatten().map(Arc::new);
    }

    /// The vendor's request, signed with the secret that its source has today.
    async fn original(&self, delivery: &Delivery) -> Result<Original, SinkError> {
        let (event, id, config) = (delivery.event(), delivery.document.id(), self.config.clone());
        let read = self.store.read(move |sql| match events::find(sql, id)? {
            Some(location) => Reader::default().raw_body(sql, &location, &config.keys),
            None => Ok(None),
        });
        let raw = read.await.map_err(|error| {
            if error.is_missing_key() {
                SinkError::rejected(error)
            } else {
                SinkError::retry(format!("cannot read the vendor's body: {error}"))
            }
        })?;
        let raw = raw.filter(|raw| raw.is_of_vendor(event));
        let raw = raw.ok_or_else(|| SinkError::rejected("the vendor's body has expired or is damaged"))?;

        // A body may be unparsed because its source had the wrong `vendor`.
        let source = self.config.sources.get(&event.source);
        let source = source.filter(|source| source.vendor.name() == event.vendor || event.kind == Kind::Unparsed);
        // An unsigned request would be refused, and the whole sink would be taken for misconfigured.
        let needs_no_secret = || Vendor::named(&event.vendor).filter(|vendor| !vendor.may_sign());
        let vendor = source.map(|source| source.vendor).or_else(needs_no_secret).ok_or_else(|| {
            SinkError::rejected(format!(
                "it cannot be signed, since the config no longer has the {} source `{}`; add that again, and retry",
                event.vendor, event.source
            ))
        })?;
        let mut original = Original::new(vendor, raw.headers(vendor), raw.body, event, &delivery.key());
        if let Some(source) = source {
            source.sign(&mut original.headers, &original.body);
        }
        Ok(original)
    }
}

fn failed(message: impl std::fmt::Display) -> SendReport {
    Err(SinkError::retry(message)).into()
}

/// The rules may have changed while the digest gathered. Its texts go through them as an event's would.
fn redact(digest: &mut Digest, redactor: &Redactor) {
    for row in &mut digest.top {
        let mut texts =
            Event { url: row.url.take(), project: row.project.take(), ..Event::new(Kind::Other, &row.title) };
        texts.finish(redactor);
        (row.title, row.url, row.project) = (texts.title, texts.url, texts.project);
    }
    if let Some(deploy) = &mut digest.deploy {
        let mut texts = Event { url: deploy.url.take(), release: deploy.release.take(), ..Event::new(Kind::Other, "") };
        texts.finish(redactor);
        (deploy.url, deploy.release) = (texts.url, texts.release);
    }
}
