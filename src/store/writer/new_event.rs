//! An event that is ready to be appended to the log, and the outcome of appending it.

use std::{ops::Range, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{
    config::Config,
    event::Event,
    store::{
        db::sql::{Result, record},
        log::{
            block::{self, Frames, RawBody},
            fingerprints::Fingerprint,
            search,
        },
    },
    subject::{Standing, Stated},
    vendor::Normalized,
};

/// An event on its way into the store. The request prepares it, so that the one writer has little left to do.
#[derive(Clone)]
pub(crate) struct NewEvent {
    /// The event without its exceptions and tags. The writer needs neither, and freeing their many small parts on
    /// another thread is slow.
    pub(in crate::store) event: Event,
    /// The whole event, and where those two fields stand in it.
    pub(super) json: String,
    bulk: Range<usize>,
    /// Once context has been added: the JSON from before, in case the commit fails. Likewise its length before the
    /// standing was added.
    without_context: Option<String>,
    without_standing: Option<usize>,
    pub(super) search: String,
    pub(super) raw_body: RawBody,
    /// In its place, for an event from the spool whose key is missing: the `bodies` of a block of this one event.
    pub(super) encrypted_body: Option<Vec<u8>>,
    pub(in crate::store) origin: Origin,
    /// The config under which it is stored.
    pub(super) config: Arc<Config>,
    /// Set it if an earlier try may have stored it, or later events, unnoticed. The store then compares ids first.
    pub may_be_stored: bool,
    /// If set, it is stored only while this is the seq of its subject's last event, or 0 for none.
    pub(super) follows: Option<i64>,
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

    /// An event that faultgate makes itself. It has no body, and is no delivery to its source.
    pub fn own(mut event: Event, config: Arc<Config>) -> Self {
        event.finish(&config.redactor);
        let origin = Origin { rules: config.redactor.fingerprint(), ..Origin::default() };
        Self::from_parts(event, RawBody::default(), origin, config)
    }

    /// Has it stored only if its subject has had no event since this seq. What it was made from is then still true,
    /// and of several nodes that make it, one succeeds.
    pub fn following(self, seq: i64) -> Self {
        Self { follows: Some(seq), ..self }
    }

    pub(super) fn is_delivery(&self) -> bool {
        self.encrypted_body.is_some() || self.raw_body.is_of_vendor(&self.event)
    }

    fn from_parts(mut event: Event, raw_body: RawBody, origin: Origin, config: Arc<Config>) -> Self {
        let bulk = take_bulk(&mut event);
        let ((json, bulk), search) = (json_with(&event, &bulk), search::searchable(&event));
        Self {
            event,
            json,
            bulk,
            without_context: None,
            without_standing: None,
            search,
            raw_body,
            encrypted_body: None,
            origin,
            config,
            may_be_stored: false,
            follows: None,
        }
    }

    /// Brings the texts up to date after context was added to the event.
    pub(super) fn context_added(&mut self) {
        let (json, bulk) = json_with(&self.event, self.json.get(self.bulk.clone()).unwrap_or_default());
        (self.without_context, self.bulk) = (Some(std::mem::replace(&mut self.json, json)), bulk);
        self.search = search::searchable(&self.event);
    }

    /// Adds the standing's fields, which come last. Nearly every event gets them, so the JSON is not written anew.
    pub(super) fn add_standing(&mut self, standing: Standing) {
        if standing.status.is_some() && self.json.pop().is_some() {
            self.without_standing = Some(self.json.len());
            self.json.extend([",", record(&standing).trim_start_matches('{')]);
        }
    }

    /// Undoes those two, since the next try may find another context.
    pub(super) fn remove_context(&mut self) {
        if let Some(length) = self.without_standing.take() {
            self.json.truncate(length);
            self.json.push('}');
        }
        if let Some(json) = self.without_context.take()
            && let Ok(event) = serde_json::from_str(&json)
        {
            let anew = Self::from_parts(event, std::mem::take(&mut self.raw_body), self.origin, self.config.clone());
            let encrypted_body = self.encrypted_body.take();
            *self = Self { encrypted_body, may_be_stored: self.may_be_stored, follows: self.follows, ..anew };
        }
    }

    pub fn size(&self) -> usize {
        self.json.len() + self.raw_body.body.len()
    }

    /// The event in the format of a block, for keeping it outside the store. An encrypted body is a last frame, and
    /// leaves its own frames empty.
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let (origin, keys, none) = (record(&self.origin), &self.config.keys, RawBody::default());
        let encrypted =
            (!keys.is_empty()).then(|| block::pack_bodies([&self.raw_body].into_iter(), keys)).transpose()?;
        let plain = if encrypted.is_some() { &none } else { &self.raw_body };
        let frames = plain.frames().into_iter().chain([self.json.as_bytes(), origin.as_bytes()]);
        Ok(block::pack(frames.chain(encrypted.as_deref())))
    }

    /// Reads what [`NewEvent::to_bytes`] wrote into the spool, unless it is damaged.
    pub fn from_bytes(bytes: &[u8], config: Arc<Config>) -> Option<Self> {
        let frames = Frames::unpack(bytes);
        let mut event: Event = serde_json::from_slice(frames.get(RawBody::FRAMES)?).ok()?;
        event.mark_spooled();
        let origin = serde_json::from_slice(frames.get(RawBody::FRAMES + 1)?).ok()?;
        let encrypted = frames.get(RawBody::FRAMES + 2);
        let decrypted = encrypted.and_then(|blob| Frames::decrypt(blob, &config.keys).ok());
        let encrypted_body = encrypted.filter(|_| decrypted.is_none()).map(<[u8]>::to_vec);
        let raw_body = RawBody::from_frames(decrypted.as_ref().unwrap_or(&frames), 0)?;
        Some(Self { encrypted_body, ..Self::from_parts(event, raw_body, origin, config) })
    }
}

/// Takes the exceptions and the tags out of an event, as JSON fields that each begin with a comma.
fn take_bulk(event: &mut Event) -> String {
    let (exceptions, tags) = (std::mem::take(&mut event.exceptions), std::mem::take(&mut event.tags));
    let mut fields = Vec::with_capacity(1024);
    // Writing these types to memory cannot fail.
    if !exceptions.is_empty() {
        fields.extend_from_slice(br#","exceptions":"#);
        let _ = serde_json::to_writer(&mut fields, &exceptions);
    }
    if !tags.is_empty() {
        fields.extend_from_slice(br#","tags":"#);
        let _ = serde_json::to_writer(&mut fields, &tags);
    }
    String::from_utf8(fields).unwrap_or_default()
}

/// The event's JSON with those fields put back in before `details`, and their place in it.
fn json_with(event: &Event, bulk: &str) -> (String, Range<usize>) {
    let mut json = event.to_json();
    // No text can hold this, since its quotes would be escaped, and no object before `details` has such a key.
    let start = json.find(r#","details":"#).unwrap_or(json.len().saturating_sub(1));
    json.insert_str(start, bulk);
    (json, start..start + bulk.len())
}

/// What became of a [`NewEvent`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Appended {
    Stored(Uuid),
    /// With the id of the first one.
    Duplicate(Uuid),
    /// It was to [follow](NewEvent::following) an event that is no longer the last of its subject.
    Overtaken,
}
