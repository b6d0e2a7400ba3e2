//! An event that is ready to be appended to the log, and the outcome of appending it.

use std::time::Duration;

use uuid::Uuid;

use super::{block::RawBody, fingerprints::Fingerprint, search};
use crate::{
    event::{Kind, Severity},
    support::time::Time,
    vendor::Normalized,
};

/// An event on its way into the store, prepared by the request so that the writer has little left to do.
pub(crate) struct NewEvent {
    pub(super) id: Uuid,
    pub(super) received_at: Time,
    pub(super) source: String,
    pub(super) kind: Kind,
    pub(super) severity: Severity,
    pub(super) subject: Option<String>,
    pub(super) project: Option<String>,
    pub(super) environment: Option<String>,
    pub(super) search: String,
    pub(super) fingerprint: Option<Fingerprint>,
    /// For a body without a time of its own: how long an equal one counts as a duplicate.
    pub(super) window: Option<Duration>,
    pub(super) document: String,
    pub(super) raw_body: RawBody,
}

impl NewEvent {
    pub fn new(normalized: Normalized, raw_body: RawBody, dedupe_window: Duration) -> Self {
        let Normalized { event, fingerprint, timeless, .. } = normalized;
        Self {
            document: event.to_json(),
            search: search::searchable(&event),
            id: event.id,
            received_at: event.received_at,
            source: event.source,
            kind: event.kind,
            severity: event.severity,
            subject: event.subject,
            project: event.project,
            environment: event.environment,
            fingerprint,
            window: timeless.then_some(dedupe_window),
            raw_body,
        }
    }

    pub(crate) fn size(&self) -> usize {
        self.document.len() + self.raw_body.body.len()
    }
}

/// What became of a [`NewEvent`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Appended {
    Stored(Uuid),
    /// With the id of the first one.
    Duplicate(Uuid),
}
