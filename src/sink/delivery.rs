//! What a sink is handed for one request, and what it reports back.

use std::{sync::Arc, time::Duration};

use super::{Digest, Page, SinkError, Thread};
use crate::{
    event::{Document, Event},
    source::Original,
    subject::Standing,
    support::time::Time,
};

/// One event on its way to one sink.
#[derive(Clone, Debug)]
pub struct Delivery {
    pub(crate) document: Arc<Document>,
    /// The number of the replay that this belongs to, if any.
    pub(crate) replay: Option<i64>,
    pub(crate) purpose: Purpose,
    /// For a chat sink with a `mention`: whether the message calls people.
    pub(crate) mentions: bool,
    /// For a paging sink: the page that this opens, repeats or closes.
    pub(crate) page: Option<Page>,
    /// For a sink with threads: the subject's thread, unless it has none or that has been silent for too long.
    pub(crate) thread: Option<Thread>,
    /// Where the event stands, if the event itself does not tell.
    pub(crate) standing: Option<Standing>,
    /// The event that began that thread, if the store still has it.
    pub(crate) first_event: Option<Arc<Document>>,
    /// For a sink with `format = "original"`: the vendor's request, signed for this try.
    pub(crate) original: Option<Box<Original>>,
    /// The console's address, from `admin.public_url`.
    pub(crate) console_url: Option<Arc<str>>,
}

/// What a delivery asks of the sink. A program's own sink only ever gets [`Purpose::Event`].
#[derive(Clone, Debug)]
pub(crate) enum Purpose {
    /// Send the event.
    Event,
    /// Post nothing, but update the thread's first message. The event was muted or is in a digest.
    UpdateOnly,
    /// Post this digest. The delivery's event is a placeholder that gives it an id and a title.
    Digest(Arc<Digest>),
    /// Repeat a page that was already sent. Its latest event was sent at this time.
    Resend(Time),
}

impl Delivery {
    /// A first delivery of this event, for testing a sink.
    pub fn new(event: Event) -> Self {
        Self::of(Arc::new(event.into()))
    }

    pub(crate) fn of(document: Arc<Document>) -> Self {
        Self {
            document,
            replay: None,
            purpose: Purpose::Event,
            mentions: false,
            page: None,
            thread: None,
            standing: None,
            first_event: None,
            original: None,
            console_url: None,
        }
    }

    /// The event, redacted.
    pub fn event(&self) -> &Event {
        self.document.event()
    }

    pub(crate) fn standing(&self) -> Standing {
        self.standing.unwrap_or_else(|| Standing::without_record(self.event()))
    }

    /// A key by which a receiver can drop repeats: the event's id, with a suffix in a replay.
    pub fn key(&self) -> String {
        match self.replay {
            None => self.document.id().to_string(),
            Some(number) => format!("{}_r{number}", self.document.id()),
        }
    }
}

/// The result of one call to a sink.
#[derive(Debug)]
pub(crate) struct SendReport {
    /// How the request as a whole went.
    pub outcome: Result<(), SinkError>,
    /// After a success: the deliveries that failed all the same, by their index in the batch. One that is `rejected`
    /// becomes a dead letter, and any other is tried again.
    pub failures: Vec<(usize, SinkError)>,
    /// After a success: how many events the service dropped without saying which, and its reason.
    pub dropped: Option<(u64, String)>,
    /// The subject's thread as it now stands. It is kept after a failure too, so that a retry does not post twice.
    pub thread: Option<Thread>,
    /// How long the service has asked us to wait before the next request.
    pub pause: Option<Duration>,
}

impl SendReport {
    /// The first failure, whether of the request or of one delivery.
    pub fn into_result(self) -> Result<(), SinkError> {
        self.outcome?;
        self.failures.into_iter().next().map_or(Ok(()), |(_, error)| Err(error))
    }
}

impl From<Result<(), SinkError>> for SendReport {
    fn from(outcome: Result<(), SinkError>) -> Self {
        Self { outcome, failures: Vec::new(), dropped: None, thread: None, pause: None }
    }
}
