//! An event that is ready to be appended to the log, and the outcome of appending it.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{
    config::Config,
    event::Event,
    store::{
        db::sql::record,
        log::{
            block::{self, Frames, RawBody},
            fingerprints::Fingerprint,
            search,
        },
        subjects::Stated,
    },
    vendor::Normalized,
};

/// An event on its way into the store. The request prepares it, so that the one writer has little left to do.
#[derive(Clone)]
pub(crate) struct NewEvent {
    pub(in crate::store) event: Event,
    pub(super) json: String,
    /// Once context has been added: the JSON from before, in case the commit fails.
    without_context: Option<String>,
    pub(super) search: String,
    pub(super) raw_body: RawBody,
    pub(in crate::store) origin: Origin,
    /// The config under which it is stored.
    pub(super) config: Arc<Config>,
    /// Set it if an earlier try may have stored it, or later events, unnoticed. The store then compares ids first.
    pub may_be_stored: bool,
}

/// What is known of an event's delivery beyond the event itself.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::store) struct Origin {
    pub fingerprint: Option<Fingerprint>,
    /// For a body without a time of its own: how long an equal one counts as a duplicate.
    pub dedupe_window: Option<Duration>,
    /// The fingerprint of the redaction rules that were applied to it.
    pub rules: i64,
    pub stated: Stated,
}

impl NewEvent {
    pub fn new(normalized: Normalized, raw_body: RawBody, dedupe_window: Duration, config: Arc<Config>) -> Self {
        let origin = Origin {
            fingerprint: normalized.fingerprint,
            dedupe_window: normalized.timeless.then_some(dedupe_window),
            rules: config.redactor.fingerprint(),
            stated: Stated { private: normalized.states_private, test: normalized.states_test },
        };
        Self::from_parts(normalized.event, raw_body, origin, config)
    }

    fn from_parts(event: Event, raw_body: RawBody, origin: Origin, config: Arc<Config>) -> Self {
        let (json, search) = (event.to_json(), search::searchable(&event));
        Self { event, json, without_context: None, search, raw_body, origin, config, may_be_stored: false }
    }

    /// Brings the texts up to date after context was added to the event.
    pub(super) fn context_added(&mut self) {
        self.without_context = Some(std::mem::replace(&mut self.json, self.event.to_json()));
        self.search = search::searchable(&self.event);
    }

    /// Undoes that, since the next try may find another context.
    pub(super) fn remove_context(&mut self) {
        if let Some(json) = self.without_context.take()
            && let Ok(event) = serde_json::from_str(&json)
        {
            (self.search, self.event, self.json) = (search::searchable(&event), event, json);
        }
    }

    pub fn size(&self) -> usize {
        self.json.len() + self.raw_body.body.len()
    }

    /// The event in the format of a block, for keeping it outside the store.
    pub fn to_bytes(&self) -> Vec<u8> {
        let origin = record(&self.origin);
        block::pack(self.raw_body.frames().into_iter().chain([self.json.as_bytes(), origin.as_bytes()]))
    }

    /// Reads what [`NewEvent::to_bytes`] wrote, unless it is damaged.
    pub fn from_bytes(bytes: &[u8], config: Arc<Config>) -> Option<Self> {
        let frames = Frames::unpack(bytes);
        let event = serde_json::from_slice(frames.get(RawBody::FRAMES)?).ok()?;
        let origin = serde_json::from_slice(frames.get(RawBody::FRAMES + 1)?).ok()?;
        Some(Self::from_parts(event, RawBody::from_frames(&frames, 0)?, origin, config))
    }
}

/// What became of a [`NewEvent`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Appended {
    Stored(Uuid),
    /// With the id of the first one.
    Duplicate(Uuid),
}
