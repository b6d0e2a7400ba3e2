//! Telling a new event from one that the store already has.

use std::collections::{HashMap, HashSet};

use uuid::Uuid;

use super::{Appended, NewEvent};
use crate::{
    store::{
        db::sql::{Connection, Result},
        log::fingerprints::{Fingerprint, Fingerprints, prefix},
    },
    subject::{SubjectKey, subject_key},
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
    /// The latest state change in the batch, by source and subject.
    state_changes: HashMap<SubjectKey, Earlier>,
}

impl Duplicates {
    pub fn look_up(sql: &mut dyn Connection, index: &Fingerprints, batch: &[NewEvent]) -> Result<Self> {
        let prefixes = batch.iter().filter_map(|new| new.origin.fingerprint).map(|fingerprint| prefix(&fingerprint));
        let found = sql.query_each(
            "SELECT fingerprint, seq, id, received_at FROM events WHERE seq = COALESCE($1, (SELECT seq FROM fingerprints WHERE prefix = $2))",
            &prefixes.map(|prefix| params![index.gathered(prefix), prefix]).collect::<Vec<_>>(),
        )?;
        let by_fingerprint = found.iter().flatten().filter_map(|row| {
            Some((row.blob(0).try_into().ok()?, Earlier { seq: row.int(1), id: row.id(2), received_at: row.time(3) }))
        });

        let retried: Vec<_> =
            batch.iter().filter(|new| new.may_be_stored).map(|new| params![&new.event.id.as_bytes()[..]]).collect();
        let stored = if retried.is_empty() {
            Vec::new()
        } else {
            sql.query_each("SELECT id FROM events WHERE id = $1", &retried)?
        };
        let ids = stored.iter().flatten().map(|row| row.id(0)).collect();
        Ok(Self { by_fingerprint: by_fingerprint.collect(), ids, state_changes: HashMap::new() })
    }

    /// The answer for an event that must not be stored again, or `None` for a new one.
    pub fn check(&self, sql: &mut dyn Connection, new: &NewEvent) -> Result<Option<Appended>> {
        if self.ids.contains(&new.event.id) {
            return Ok(Some(Appended::Stored(new.event.id)));
        }
        let Some(earlier) = new.origin.fingerprint.and_then(|fingerprint| self.by_fingerprint.get(&fingerprint)) else {
            return Ok(None);
        };
        Ok(self.repeats(sql, new, earlier)?.then_some(Appended::Duplicate(earlier.id)))
    }

    /// Whether an event with the same fingerprint as an earlier one is its duplicate. A body without a time of its
    /// own can be real again: after its window, or after another change of its subject's state.
    fn repeats(&self, sql: &mut dyn Connection, new: &NewEvent, earlier: &Earlier) -> Result<bool> {
        let (event, Some(window)) = (&new.event, new.origin.dedupe_window) else { return Ok(true) };
        if event.received_at.since(earlier.received_at) >= window {
            return Ok(false);
        }
        let Some(key) = subject_key(event) else { return Ok(true) };
        let Some(change) = self.latest_state_change(sql, &key)? else { return Ok(true) };
        // Ids follow the order of arrival. If a retried event is older than the latest change, it would undo that.
        Ok(change.seq <= earlier.seq || (new.may_be_stored && change.id > event.id))
    }

    fn latest_state_change(&self, sql: &mut dyn Connection, key: &SubjectKey) -> Result<Option<Earlier>> {
        if let Some(change) = self.state_changes.get(key) {
            return Ok(Some(*change));
        }
        let select = "SELECT seq, (SELECT id FROM events WHERE events.seq = subjects.seq), at FROM subjects
            WHERE source = $1 AND subject = $2";
        let row = sql.query_one(select, params![&key.0, &key.1])?;
        Ok(row.map(|row| Earlier { seq: row.int(0), id: row.id(1), received_at: row.time(2) }))
    }

    /// Notes that the event is stored as `seq`. An occurrence that reopens its subject is a change of state too.
    pub fn add(&mut self, seq: i64, new: &NewEvent, changes_status: bool) {
        let event = &new.event;
        let stored = Earlier { seq, id: event.id, received_at: event.received_at };
        self.ids.insert(event.id);
        self.by_fingerprint.extend(new.origin.fingerprint.map(|fingerprint| (fingerprint, stored)));
        if changes_status || event.kind.changes_state() {
            self.state_changes.extend(subject_key(event).map(|key| (key, stored)));
        }
    }

    /// Saves the state changes, and gives the index entries of the events after `head`.
    pub fn save(self, sql: &mut dyn Connection, head: i64) -> Result<Vec<(i64, i64)>> {
        let changes = self.state_changes.into_iter();
        sql.execute_each(
            "INSERT INTO subjects VALUES ($1, $2, $3, $4) ON CONFLICT (source, subject) DO UPDATE SET seq = excluded.seq, at = excluded.at",
            &changes.map(|((source, subject), change)| params![source, subject, change.seq, change.received_at]).collect::<Vec<_>>(),
        )?;
        let added = self.by_fingerprint.iter().filter(|(_, event)| event.seq > head);
        Ok(added.map(|(fingerprint, event)| (prefix(fingerprint), event.seq)).collect())
    }
}
