//! The subjects as they are now, for a sink that must decide on an event some time after the store did.

use std::collections::HashMap;

use super::{Standing, SubjectKey, SubjectRecord, parent_key, subject_key};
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

    /// That one, and the one that it is linked to.
    pub fn incidents_of(event: &Event) -> impl Iterator<Item = SubjectKey> {
        Self::incident_of(event).into_iter().chain(link_key(event))
    }

    fn record(&self, key: Option<SubjectKey>) -> Option<&SubjectRecord> {
        self.0.get(&key?)
    }

    /// Where the event would stand if it came only now.
    pub fn standing_now(&self, seq: i64, event: &Event) -> Standing {
        self.record(subject_key(event)).map_or_else(|| Standing::of(event), |record| record.state().add(seq, event))
    }

    /// Where its subject stands, for an event that was never in the log and so has no say in that.
    pub fn standing_of_subject(&self, event: &Event) -> Standing {
        self.record(subject_key(event)).map_or_else(|| Standing::of(event), SubjectRecord::standing)
    }

    /// Where the event stood when it came.
    ///
    /// If the store did not note that, the subject's record tells, unless a later event has given it its status. The
    /// event is then taken at its word, since the sink will come to that later one too.
    pub fn standing_then(&self, seq: i64, event: &Event) -> Standing {
        Standing::stored(event).unwrap_or_else(|| match self.record(subject_key(event)) {
            Some(record) if record.status_seq() > seq => Standing::of(event),
            _ => self.standing_now(seq, event),
        })
    }

    pub fn privacy(&self, event: &Event) -> Privacy {
        let incident = self.record(Self::incident_of(event));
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
        let is_marked = !event.private && self.privacy(event) == Privacy::Private;
        let is_unlinked = self.record(link_key(event)).is_some_and(|incident| incident.private);
        (is_marked || is_unlinked).then(|| {
            let mut event = event.clone();
            event.incident.take_if(|_| is_unlinked);
            event.private |= is_marked;
            event.inherited.extend(is_marked.then(|| "private".to_owned()));
            event
        })
    }
}
