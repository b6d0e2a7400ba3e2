//! What a read of the store brings to a sink.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use super::lanes::Key;
use crate::{
    deliver::route::Screening,
    event::{Document, Event},
    store::{
        log::events::EventLocation,
        progress::{
            entry::{Entry, MutedBy},
            memory::SubjectMemory,
            queue::LaneSummary,
        },
    },
    subject::{Asked, Present},
};

/// An event as it was read from the store. All the sinks that are keeping up share one.
pub(in crate::deliver) struct LoggedEvent {
    pub location: EventLocation,
    pub lane: Key,
    /// `None` if it is damaged or gone, or if its body is needed and cannot be decrypted.
    pub document: Option<Arc<Document>>,
    pub is_key_missing: bool,
    /// Whether a reparse has added the event to the log.
    pub is_recovered: bool,
    /// The event with its payload, once one sink has made the payload for all.
    pub with_payload: Mutex<Option<Arc<Document>>>,
}

impl LoggedEvent {
    pub fn new(location: EventLocation, document: Option<Document>) -> Self {
        let (lane, document) = (location.lane().into(), document.map(Arc::new));
        Self { location, lane, document, is_key_missing: false, is_recovered: false, with_payload: Mutex::default() }
    }

    pub fn without_key(location: EventLocation) -> Self {
        Self { is_key_missing: true, ..Self::new(location, None) }
    }
}

/// An event with what one sink's filters say of it.
#[derive(Clone)]
pub(in crate::deliver) struct Row {
    pub event: Arc<LoggedEvent>,
    /// The event with its payload, which is then what is sent.
    pub with_payload: Option<Arc<Document>>,
    pub screening: Screening,
    /// Why its standing is asked for, unless it has been routed before.
    pub asked: Option<Asked>,
    /// Whether the event is missing for a good reason, and not by damage.
    pub is_dropped: bool,
}

impl Row {
    /// The event, unless it is queued as it is. Only then is the event parsed.
    pub fn to_route(&self) -> Option<(&Event, Asked)> {
        let document = self.event.document.as_ref().filter(|_| self.screening != Screening::AsItIs)?;
        Some((document.event(), self.asked?))
    }
}

/// Some lanes that have a page, each with the page's latest event if the page is to be sent again.
#[derive(Default)]
pub(in crate::deliver) struct Pages {
    pub lanes: Vec<(Key, Option<Arc<Document>>)>,
    /// The lane after which more follow.
    pub next_after: Option<Key>,
}

/// Some entries of the queue with their events, and whether more follow them.
#[derive(Default)]
pub(in crate::deliver) struct Chunk {
    pub rows: Vec<(Entry, Row)>,
    pub more: bool,
}

/// What was read for a [`super::ReadPlan`].
#[derive(Default)]
pub(in crate::deliver) struct Fetched {
    /// The events, and the seq up to which they are all that the log holds.
    pub log: Option<(Vec<Row>, i64)>,
    pub requests: Option<Chunk>,
    pub unmuted: Option<(MutedBy, Chunk)>,
    pub lanes: Vec<(Key, Chunk)>,
    pub lane_list: Option<Vec<LaneSummary>>,
    pub pages: Option<Pages>,
    pub present: Present,
    pub memory: HashMap<Key, SubjectMemory>,
}
