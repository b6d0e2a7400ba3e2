//! Telling a new event from one that the store already has.

use std::collections::{HashMap, HashSet};

use uuid::Uuid;

use super::{Appended, NewEvent};
use crate::{
    event::{Event, Kind},
    store::{
        db::{
            flight::{Answers, Flight, Ticket},
            sql::{Connection, Result, Row},
        },
        log::fingerprints::{Fingerprint, Fingerprints, prefix},
    },
    subject::SubjectKey,
    support::time::Time,
};

/// An event that a new one is compared with.
#[derive(Clone, Copy)]
struct Earlier {
    seq: i64,
    id: Uuid,
    received_at: Time,
}

/// What one batch is compared with: the store's events, and those of the batch that were accepted so far.
pub(super) struct Duplicates {
    /// The newest event that has each of the batch's fingerprints.
    by_fingerprint: HashMap<Fingerprint, Earlier>,
    ids: HashSet<Uuid>,
    /// The latest state change of the subjects that need it.
    state_changes: HashMap<SubjectKey, Earlier>,
}

/// The lookups for a batch, on their way.
pub(super) struct Asked {
    by_fingerprint: Ticket,
    ids: Ticket,
    state_changes: Ticket,
}

/// Whose changes of state can make an equal body news. A source's events that have no subject, or none that is known
/// yet, share an empty one.
fn changed_subject(event: &Event) -> Option<&str> {
    let may_change_state = event.kind.changes_state() || matches!(event.kind, Kind::Other | Kind::Unparsed);
    event.subject.as_deref().or(may_change_state.then_some(""))
}

fn changed_key(event: &Event) -> Option<SubjectKey> {
    Some((event.source.clone(), changed_subject(event)?.to_owned()))
}

impl Duplicates {
    pub fn ask<'a>(flight: &mut Flight<'a>, index: &Fingerprints, batch: &'a [NewEvent]) -> Asked {
        let prefixes = batch.iter().filter_map(|new| new.origin.fingerprint).map(|fingerprint| prefix(&fingerprint));
        let retried = batch.iter().filter(|new| new.may_be_stored);
        let timeless = batch.iter().filter(|new| new.origin.dedupe_window.is_some()).map(|new| &new.event);
        Asked {
            by_fingerprint: flight.ask_each(
                "SELECT fingerprint, seq, id, received_at FROM events WHERE seq = COALESCE($1, (SELECT seq FROM fingerprints WHERE prefix = $2))",
                prefixes.map(|prefix| params![index.gathered(prefix), prefix]).collect(),
            ),
            ids: flight.ask_each(
                "SELECT id FROM events WHERE id = $1",
                retried.map(|new| params![&new.event.id.as_bytes()[..]]).collect(),
            ),
            state_changes: flight.ask_each(
                "SELECT source, subject, seq, (SELECT id FROM events WHERE events.seq = subjects.seq), at FROM subjects
                    WHERE source = $1 AND subject = $2",
                timeless.filter_map(|event| Some(params![&event.source, changed_subject(event)?])).collect(),
            ),
        }
    }

    pub fn new(asked: Asked, answers: &mut Answers) -> Self {
        let earlier = |row: &Row, at| Earlier { seq: row.int(at), id: row.id(at + 1), received_at: row.time(at + 2) };
        let by_fingerprint = |row: Row| Some((row.blob(0).try_into().ok()?, earlier(&row, 1)));
        let by_subject = |mut row: Row| Some(((row.take_text(0)?, row.take_text(1)?), earlier(&row, 2)));
        Self {
            by_fingerprint: answers.rows(asked.by_fingerprint).into_iter().filter_map(by_fingerprint).collect(),
            ids: answers.rows(asked.ids).iter().map(|row| row.id(0)).collect(),
            state_changes: answers.rows(asked.state_changes).into_iter().filter_map(by_subject).collect(),
        }
    }

    /// The answer for an event that must not be stored again, or `None` for a new one.
    pub fn check(&self, new: &NewEvent) -> Option<Appended> {
        if self.ids.contains(&new.event.id) {
            return Some(Appended::Stored(new.event.id));
        }
        let earlier = self.by_fingerprint.get(&new.origin.fingerprint?)?;
        self.repeats(new, earlier).then_some(Appended::Duplicate(earlier.id))
    }

    /// Whether an event with the same fingerprint as an earlier one is its duplicate. A body without a time of its
    /// own can be real again: after its window, or after another change of its subject's state.
    fn repeats(&self, new: &NewEvent, earlier: &Earlier) -> bool {
        let (event, Some(window)) = (&new.event, new.origin.dedupe_window) else { return true };
        let change = changed_key(event).and_then(|key| self.state_changes.get(&key));
        // Ids follow the order of arrival. If a retried event is older than the latest change, it would undo that.
        event.received_at.since(earlier.received_at) < window
            && change.is_none_or(|change| change.seq <= earlier.seq || (new.may_be_stored && change.id > event.id))
    }

    /// Notes that the event is stored as `seq`. An occurrence that reopens its subject is a change of state too.
    pub fn add(&mut self, seq: i64, new: &NewEvent, changes_status: bool) {
        let event = &new.event;
        let stored = Earlier { seq, id: event.id, received_at: event.received_at };
        self.ids.insert(event.id);
        self.by_fingerprint.extend(new.origin.fingerprint.map(|fingerprint| (fingerprint, stored)));
        let is_change = match event.subject {
            Some(_) => changes_status || event.kind.changes_state(),
            // It may be the resolve of anything, unless it is known to be trouble.
            None => new.origin.dedupe_window.is_some() && !event.reports_trouble(),
        };
        if is_change {
            self.state_changes.extend(changed_key(event).map(|key| (key, stored)));
        }
    }

    /// Saves the state changes, and gives the index entries of the events after `head`.
    pub fn save(self, sql: &mut dyn Connection, head: i64) -> Result<Vec<(i64, i64)>> {
        let changes = self.state_changes.into_iter().filter(|(_, change)| change.seq > head);
        sql.write_each(
            "INSERT INTO subjects VALUES ($1, $2, $3, $4) ON CONFLICT (source, subject) DO UPDATE SET seq = excluded.seq, at = excluded.at",
            &changes.map(|((source, subject), change)| params![source, subject, change.seq, change.received_at]).collect::<Vec<_>>(),
        )?;
        let added = self.by_fingerprint.iter().filter(|(_, event)| event.seq > head);
        Ok(added.map(|(fingerprint, event)| (prefix(fingerprint), event.seq)).collect())
    }
}
