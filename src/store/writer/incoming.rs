//! The events of one request on their way into the store, and the outcome of appending them.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::new_event::{NewEvent, Origin};
use crate::{
    config::Config,
    event::{Event, Kind},
    store::{
        db::sql::{Result, record},
        log::block::{self, Frames, RawBody},
    },
    subject::{LastHeard, Stated},
    support::time::Time,
    vendor::Normalized,
};

/// The events of one request, or one event that faultgate makes itself. All of them are stored, in one block, or none.
#[derive(Clone)]
pub(crate) struct Incoming {
    pub(in crate::store) first: NewEvent,
    pub(in crate::store) others: Vec<NewEvent>,
    pub(super) raw_body: RawBody,
    /// In its place, for a spooled request whose key is missing: the `bodies` of a block of just these events.
    pub(super) encrypted_body: Option<Vec<u8>>,
    /// The config under which it is stored.
    pub(super) config: Arc<Config>,
    /// Set it if an earlier try may have stored it, or later events, unnoticed. The store then compares ids first.
    pub may_be_stored: bool,
    /// If set, it is stored only while this is still the last that was heard of its subject.
    pub(super) follows: Option<LastHeard>,
    /// See [`block::Trailer::place`].
    pub(super) place: Option<i64>,
}

/// What became of an [`Incoming`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Appended {
    /// With the id of its first event.
    Stored(Uuid),
    /// With the ids of the events that the earlier request gave.
    Duplicate(Vec<Uuid>),
    /// It was to [follow](Incoming::following) what is no longer the last news of its subject.
    Overtaken,
}

/// The frame of a spooled request that follows its first event.
#[derive(Serialize, Deserialize)]
struct SpooledRest {
    #[serde(flatten)]
    origin: Origin,
    /// The JSON and the origin of each further event.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    others: Vec<(String, Origin)>,
}

impl Incoming {
    /// `None` if there are no events.
    pub fn new(
        events: Vec<Normalized>,
        raw_body: RawBody,
        dedupe_window: Duration,
        config: Arc<Config>,
    ) -> Option<Self> {
        let rules = config.redactor.fingerprint();
        let mut events = events.into_iter().map(|normalized| {
            let origin = Origin {
                fingerprint: normalized.fingerprint,
                dedupe_window: normalized.timeless.then_some(dedupe_window),
                rules,
                stated: Stated { private: normalized.states_private, test: normalized.states_test },
            };
            let mut new = NewEvent::new(normalized.event, origin);
            new.other_name = normalized.other_name;
            new
        });
        Some(Self::from_parts(events.next()?, events.collect(), raw_body, config))
    }

    /// An event that faultgate makes itself. It has no body, and is no delivery to its source.
    pub fn own(mut event: Event, config: Arc<Config>) -> Self {
        event.finish(&config.redactor);
        let origin = Origin { rules: config.redactor.fingerprint(), ..Origin::default() };
        Self::from_parts(NewEvent::new(event, origin), Vec::new(), RawBody::default(), config)
    }

    /// Events that a reparse has found in a stored body, with their context.
    pub(super) fn recovered(place: i64, events: Vec<Event>, raw_body: RawBody, config: Arc<Config>) -> Option<Self> {
        let origin = Origin { rules: config.redactor.fingerprint(), ..Origin::default() };
        let mut events = events.into_iter().map(|event| {
            let mut new = NewEvent::new(event, origin);
            // Searches and the retention need the log's rows in the order of time. The JSON keeps the true arrival.
            new.event.received_at = Time::now();
            new
        });
        Some(Self { place: Some(place), ..Self::from_parts(events.next()?, events.collect(), raw_body, config) })
    }

    fn from_parts(first: NewEvent, others: Vec<NewEvent>, raw_body: RawBody, config: Arc<Config>) -> Self {
        Self { first, others, raw_body, encrypted_body: None, config, may_be_stored: false, follows: None, place: None }
    }

    /// Has it stored only if nothing more has been heard of its subject. What it was made from is then still true, and
    /// of several nodes that make it, one succeeds.
    pub fn following(self, last_heard: LastHeard) -> Self {
        Self { follows: Some(last_heard), ..self }
    }

    pub(super) fn events(&self) -> impl Iterator<Item = &NewEvent> + Clone {
        std::iter::once(&self.first).chain(&self.others)
    }

    pub(super) fn events_mut(&mut self) -> impl Iterator<Item = &mut NewEvent> {
        std::iter::once(&mut self.first).chain(&mut self.others)
    }

    pub fn ids(&self) -> Vec<Uuid> {
        self.events().map(|new| new.event.id).collect()
    }

    pub(super) fn len(&self) -> usize {
        1 + self.others.len()
    }

    /// A block's body for each event. Only the first holds the bytes.
    pub(super) fn bodies(&self) -> impl Iterator<Item = [&[u8]; RawBody::FRAMES]> + Clone {
        std::iter::once(self.raw_body.frames()).chain(self.others.iter().map(|_| RawBody::SAME_AS_BEFORE))
    }

    pub(super) fn is_delivery(&self) -> bool {
        self.encrypted_body.is_some() || self.raw_body.is_of_vendor(&self.first.event)
    }

    pub(super) fn is_unparsed(&self) -> bool {
        self.events().any(|new| new.event.kind == Kind::Unparsed)
    }

    pub fn size(&self) -> usize {
        self.events().map(|new| new.json.len()).sum::<usize>() + self.raw_body.body.len()
    }

    /// The request in the format of a block, for the spool. An encrypted body is a last frame, and leaves its own
    /// frames empty.
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let others = self.others.iter().map(|new| (new.json.clone(), new.origin)).collect();
        let (rest, keys) = (record(&SpooledRest { origin: self.first.origin, others }), &self.config.keys);
        let encrypted = (!keys.is_empty()).then(|| block::pack_bodies(self.bodies(), keys)).transpose()?;
        let plain = if encrypted.is_some() { Default::default() } else { self.raw_body.frames() };
        let frames = plain.into_iter().chain([self.first.json.as_bytes(), rest.as_bytes()]);
        Ok(block::pack(frames.chain(encrypted.as_deref())))
    }

    /// Reads what [`Incoming::to_bytes`] wrote, unless it is damaged.
    pub fn from_bytes(bytes: &[u8], config: Arc<Config>) -> Option<Self> {
        let spooled = |json: &[u8], origin| {
            let mut event: Event = serde_json::from_slice(json).ok()?;
            event.mark_spooled();
            Some(NewEvent::new(event, origin))
        };
        let frames = Frames::unpack(bytes);
        let rest: SpooledRest = serde_json::from_slice(frames.get(RawBody::FRAMES + 1)?).ok()?;
        let first = spooled(frames.get(RawBody::FRAMES)?, rest.origin)?;
        let others =
            rest.others.iter().map(|(json, origin)| spooled(json.as_bytes(), *origin)).collect::<Option<_>>()?;
        let encrypted = frames.get(RawBody::FRAMES + 2);
        let decrypted = encrypted.and_then(|blob| Frames::decrypt(blob, &config.keys).ok());
        let encrypted_body = encrypted.filter(|_| decrypted.is_none()).map(<[u8]>::to_vec);
        let raw_body = RawBody::from_frames(decrypted.as_ref().unwrap_or(&frames), 0)?;
        Some(Self { encrypted_body, ..Self::from_parts(first, others, raw_body, config) })
    }
}
