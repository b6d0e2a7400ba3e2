//! An event that is ready to be appended to the log.

use std::{ops::Range, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{
    event::Event,
    store::{
        db::sql::record,
        log::{fingerprints::Fingerprint, search},
    },
    subject::{Standing, Stated, SubjectKey, subject_key},
};

/// An event on its way into the store. The request prepares it, so that the one writer has little left to do.
#[derive(Clone)]
pub(in crate::store) struct NewEvent {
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
    pub(in crate::store) origin: Origin,
    /// See [`crate::vendor::Normalized::other_name`]. It may hold a secret, so the spool does not keep it.
    pub(super) other_name: Option<String>,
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
    pub(super) fn new(mut event: Event, origin: Origin) -> Self {
        let bulk = take_bulk(&mut event);
        let ((json, bulk), search) = (json_with(&event, &bulk), search::searchable(&event));
        Self { event, json, bulk, without_context: None, without_standing: None, search, origin, other_name: None }
    }

    /// Its subject under the other name.
    pub(super) fn other_key(&self) -> Option<SubjectKey> {
        Some((self.event.source.clone(), self.other_name.clone()?))
    }

    /// Gives the event its subject's other name, if only that one is open. A subject then keeps its name until it closes,
    /// although a new `[redact]` pattern would hide the name, and its resolve still closes its page.
    pub(super) fn keep_open_name(&mut self, is_open: impl Fn(SubjectKey) -> bool) {
        if self.other_key().is_some_and(&is_open) && !subject_key(&self.event).is_some_and(&is_open) {
            self.event.subject = self.other_name.take();
            self.write_json();
        }
    }

    /// Brings the texts up to date after context was added to the event.
    pub(super) fn context_added(&mut self) {
        self.without_context = Some(self.write_json());
        self.search = search::searchable(&self.event);
    }

    /// Writes the event's JSON anew, and gives the old.
    fn write_json(&mut self) -> String {
        let (json, bulk) = json_with(&self.event, self.json.get(self.bulk.clone()).unwrap_or_default());
        self.bulk = bulk;
        std::mem::replace(&mut self.json, json)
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
            *self = Self::new(event, self.origin);
        }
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
