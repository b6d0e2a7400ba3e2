//! Subjects: the one judge of whether a subject is open, an event is late and an incident is private. No I/O.
//!
//! The store judges each new event once, and keeps the result in the event. A sink that decides later asks
//! [`Standing::of`].

pub(crate) mod context;
pub(crate) mod duplicate;
mod history;
mod opening;
mod order;
mod present;
mod record;
mod standing;
mod state;

pub(crate) use self::{
    context::Stated,
    history::History,
    opening::CameWith,
    present::{Present, Privacy},
    record::{LastHeard, SubjectRecord},
    standing::Asked,
    state::{Standing, State, claimed_status},
};
use crate::event::{Event, Kind};

/// A subject's source and name.
pub(crate) type SubjectKey = (String, String);

pub(crate) fn subject_key(event: &Event) -> Option<SubjectKey> {
    Some((event.source.clone(), event.subject.clone()?))
}

/// For a workflow run, which is a subject of its own: the incident that it ran for.
pub(crate) fn parent_key(event: &Event) -> Option<SubjectKey> {
    use Kind::{WorkflowCancelled, WorkflowCompleted, WorkflowFailed, WorkflowQueued, WorkflowStarted};
    if !matches!(event.kind, WorkflowQueued | WorkflowStarted | WorkflowCompleted | WorkflowFailed | WorkflowCancelled)
    {
        return None;
    }
    Some((event.source.clone(), format!("incident:{}", event.details.get("incident_id")?.as_str()?.trim())))
}

/// Whether the event's title and status are its subject's. A comment's or a timeline entry's are its own.
pub(crate) fn describes_subject(event: &Event) -> bool {
    let family = if event.kind.family() == "maintenance" { "incident" } else { event.kind.family() };
    event.kind != Kind::ErrorCommented && event.subject.as_ref().is_none_or(|subject| subject.starts_with(family))
}

/// The subject that a sink's lane is for. A source's name has no slash.
pub(crate) fn key_of_lane(lane: &str) -> Option<SubjectKey> {
    lane.split_once('/').map(|(source, subject)| (source.to_owned(), subject.to_owned()))
}
