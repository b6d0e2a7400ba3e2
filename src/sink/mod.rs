//! Where events go. A [`Sink`] only formats and sends them.
//! The gateway takes care of order, retries, pacing and dead letters.

mod card;
mod chat;
mod delivery;
mod digest;
mod logs;
mod paging;
mod template;
mod web;

use std::{fmt, sync::Arc, time::Duration};

pub use async_trait::async_trait;
use schemars::{Schema, SchemaGenerator};

pub use self::delivery::Delivery;
pub(crate) use self::{
    chat::thread::Thread,
    delivery::{Purpose, SendReport},
    digest::{Digest, DigestDeploy, DigestRow},
    paging::page::{Page, Paging},
    web::Endpoint,
};
use crate::{
    event::Severity,
    settings::{Problem, RateLimit, Table},
};

/// The built-in sinks.
pub(crate) const TYPES: &[Type] = &[
    logs::stdout::TYPE,
    logs::file::TYPE,
    logs::http::TYPE,
    chat::slack::TYPE,
    chat::discord::TYPE,
    chat::teams::TYPE,
    chat::telegram::TYPE,
    chat::mattermost::TYPE,
    paging::pagerduty::TYPE,
    paging::alertmanager::TYPE,
    logs::otlp::TYPE,
    logs::elasticsearch::TYPE,
];

/// A destination for events.
///
/// Each event comes at least once, and those of one subject come in order. Calls for different subjects may run at
/// the same time. A call that panics or outlasts the sink's `timeout` counts as a failure that is retried.
#[async_trait]
pub trait Sink: Send + Sync + 'static {
    /// Sends all of the deliveries, in order, or fails for all of them. There is always at least one.
    async fn send(&self, batch: &[Delivery]) -> Result<(), SinkError>;

    /// The most deliveries that one call may get.
    fn max_batch(&self) -> usize {
        1
    }

    /// How long to wait before the next call, if the service asked for a pause. It is read after each call.
    fn pause(&self) -> Option<Duration> {
        None
    }
}

/// Why a send failed, and so what to do next. The message is logged and stored: keep secrets out of it.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct SinkError {
    pub(crate) message: String,
    pub(crate) fault: Fault,
    pub(crate) retry_after: Option<Duration>,
}

/// The class of a [`SinkError`]. Its constructors say what each class leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    Unknown,
    Unavailable,
    Misconfigured,
    Rejected,
}

impl SinkError {
    fn new(fault: Fault, message: impl fmt::Display) -> Self {
        Self { message: message.to_string(), fault, retry_after: None }
    }

    /// It may work next time. Only this event's subject waits, unless other events fail too.
    pub fn retry(message: impl fmt::Display) -> Self {
        Self::new(Fault::Unknown, message)
    }

    /// No event would have got through. The whole sink backs off.
    pub fn unavailable(message: impl fmt::Display) -> Self {
        Self::new(Fault::Unavailable, message)
    }

    /// The service refuses the sink's address or credentials. The whole sink waits at its longest delay.
    pub fn misconfigured(message: impl fmt::Display) -> Self {
        Self::new(Fault::Misconfigured, message)
    }

    /// The service will never take this event, so it becomes a dead letter. A batch is first split to find it.
    pub fn rejected(message: impl fmt::Display) -> Self {
        Self::new(Fault::Rejected, message)
    }

    /// Waits at least this long, up to an hour, before the next try.
    #[must_use]
    pub fn after(self, delay: Duration) -> Self {
        Self { retry_after: Some(delay), ..self }
    }
}

/// A value of `type` in a sink's config.
pub(crate) struct Type {
    pub name: &'static str,
    /// Builds the sink, and takes the keys of this type out of its config table.
    pub build: fn(&mut Table<'_>) -> Result<SinkInstance, Problem>,
    /// The schemas of those keys.
    pub schemas: &'static [fn(&mut SchemaGenerator) -> Schema],
}

/// A configured sink, with its type's role and its defaults for pace and concurrency.
#[derive(Clone)]
pub(crate) struct SinkInstance {
    pub sink: Arc<dyn Sink>,
    /// The same sink, if it speaks HTTP.
    pub endpoint: Option<Arc<Endpoint>>,
    pub role: Role,
    pub pace: Option<RateLimit>,
    pub concurrency: usize,
    /// Settings that are valid but probably mistakes. `faultgate check` prints them.
    pub warnings: Vec<Problem>,
}

impl SinkInstance {
    /// Hands a batch to the sink. Only an HTTP sink can report more than success or failure and a pause.
    pub async fn deliver(&self, batch: &[Delivery]) -> SendReport {
        if let Some(endpoint) = &self.endpoint {
            return endpoint.deliver(batch).await;
        }
        let outcome = self.sink.send(batch).await;
        SendReport { pause: self.sink.pause(), ..outcome.into() }
    }

    pub fn new(sink: Arc<dyn Sink>, concurrency: usize) -> Self {
        Self { sink, endpoint: None, role: Role::Plain, pace: None, concurrency, warnings: Vec::new() }
    }
}

/// What a sink is for. Chat and paging sinks have routing rules of their own, on top of `match` and `exclude`.
#[derive(Clone, Debug)]
pub(crate) enum Role {
    Plain,
    Chat(Chat),
    Pager(Paging),
}

/// How a chat sink differs from the others.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Chat {
    /// Many people read a channel, so private incidents stay out unless this is set.
    pub include_private: bool,
    /// If the sink keeps a [`Thread`] for each subject: how long a silent one is kept.
    pub thread_for: Option<Duration>,
    /// If the sink has a `mention`: the least severity at which it calls people.
    pub mention_from: Option<Severity>,
}

/// The events as JSON Lines.
fn json_lines(batch: &[Delivery]) -> String {
    let mut lines = String::with_capacity(batch.iter().map(|delivery| delivery.document.json().len() + 1).sum());
    for delivery in batch {
        lines.extend([delivery.document.json(), "\n"]);
    }
    lines
}
