//! Whether a body that has come before is news. Only a body without a time of its own can be: resolving an issue for
//! the second time sends the very same bytes.

use std::collections::HashMap;

use super::{Stated, SubjectKey, SubjectRecord, subject_key};
use crate::{
    event::{Event, Kind},
    vendor::Facts,
};

/// The subject whose changes of state can make an equal body news. A source's events that have no subject, or none that
/// is known yet, share an empty one.
pub(crate) fn watched_subject(event: &Event) -> Option<&str> {
    let may_change_state = event.kind.changes_state() || matches!(event.kind, Kind::Other | Kind::Unparsed);
    event.subject.as_deref().or(may_change_state.then_some(""))
}

/// Whether a stored event makes the earlier bodies of its [watched subject](watched_subject) news again. Assigning an
/// issue to Kim, to Sam and to Kim again is three events, although no record holds the assignee.
pub(crate) fn is_state_change(event: &Event, is_timeless: bool, changes_status: bool) -> bool {
    match event.subject {
        Some(_) => changes_status || event.kind.changes_state(),
        // It may be the resolve of anything, unless it is known to be trouble.
        None => is_timeless && !Facts::of(event).reports_trouble(),
    }
}

/// Whether one request's events would leave any of their subjects other than it is. An incident that goes private,
/// public and private again sends equal bytes twice, and the third body changes its record.
pub(crate) fn changes_records<'a>(
    events: impl Iterator<Item = (&'a Event, Stated)>,
    record_of: impl Fn(&SubjectKey) -> Option<&'a SubjectRecord>,
) -> bool {
    let mut changed: HashMap<SubjectKey, SubjectRecord> = HashMap::new();
    for (event, stated) in events {
        let Some(key) = subject_key(event) else { continue };
        let record = changed.entry(key).or_insert_with_key(|key| record_of(key).cloned().unwrap_or_default());
        record.learn(record.last_seq.saturating_add(1), &stated.marked(event));
    }
    changed.iter().any(|(key, after)| record_of(key).is_none_or(|before| !before.is_routed_like(after)))
}
