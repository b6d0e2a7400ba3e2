//! The subjects as they are now, for a sink that must decide on an event some time after the store did.

use std::collections::HashMap;

use super::{SubjectKey, SubjectRecord, parent_key, subject_key};
use crate::event::Event;

/// Whether an event may be shown in a channel that many people read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Privacy {
    Public,
    Private,
    /// It is about an incident that is not known, and does not itself say whether that is private.
    InDoubt,
}

/// The records of some subjects.
#[derive(Debug, Default)]
pub(crate) struct Present(pub HashMap<SubjectKey, SubjectRecord>);

fn link_key(event: &Event) -> Option<SubjectKey> {
    event.incident.as_ref().map(|incident| (incident.source.clone(), incident.subject.clone()))
}

impl Present {
    /// The incident that the event is about, or that its workflow ran for.
    pub fn incident_of(event: &Event) -> Option<SubjectKey> {
        if event.is_about_incident() { subject_key(event) } else { parent_key(event) }
    }

    /// The incident that the event is about, and the incident that it is linked to.
    pub fn incidents_of(event: &Event) -> impl Iterator<Item = SubjectKey> {
        Self::incident_of(event).into_iter().chain(link_key(event))
    }

    pub fn record(&self, key: Option<SubjectKey>) -> Option<&SubjectRecord> {
        self.0.get(&key?)
    }

    pub fn privacy(&self, event: &Event) -> Privacy {
        let incident = self.record(Self::incident_of(event));
        // These kinds never say whether their incident is private.
        let is_silent = matches!(event.kind.family(), "timeline" | "retrospective") || parent_key(event).is_some();
        if event.private || incident.is_some_and(|incident| incident.private) {
            Privacy::Private
        } else if is_silent && incident.is_none_or(|incident| incident.status.is_none()) {
            Privacy::InDoubt
        } else {
            Privacy::Public
        }
    }

    /// The event as it would have been stored, if an incident has been made private since.
    pub fn with_privacy(&self, event: &Event) -> Option<Event> {
        let became_private = !event.private && self.privacy(event) == Privacy::Private;
        let has_private_link = self.record(link_key(event)).is_some_and(|incident| incident.private);
        if !became_private && !has_private_link {
            return None;
        }
        let mut event = event.clone();
        if became_private {
            event.private = true;
            event.inherited.push("private".to_owned());
        }
        if has_private_link {
            event.incident = None;
        }
        Some(event)
    }
}
