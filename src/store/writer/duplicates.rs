//! Telling a new event from one that the store already has.

use std::collections::{HashMap, HashSet};

use uuid::Uuid;

use super::{Appended, Incoming, new_event::NewEvent};
use crate::{
    event::Event,
    store::{
        db::{
            flight::{Answers, Flight, Ticket},
            sql::{Connection, Result, Row},
        },
        log::{
            duplicates::{self, Duplicate},
            fingerprints::{Fingerprint, Fingerprints, prefix},
        },
        subjects::Subjects,
    },
    subject::{
        SubjectKey,
        duplicate::{changes_records, is_state_change, watched_subject},
    },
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
    /// The batch's duplicates, each with the seq of the event that it repeats.
    found: Vec<(i64, Duplicate)>,
}

/// The lookups for a batch, on their way.
pub(super) struct Asked {
    by_fingerprint: Ticket,
    ids: Ticket,
    state_changes: Ticket,
}

fn watched_key(event: &Event) -> Option<SubjectKey> {
    Some((event.source.clone(), watched_subject(event)?.to_owned()))
}

impl Duplicates {
    pub fn ask<'a>(flight: &mut Flight<'a>, index: &Fingerprints, batch: &'a [Incoming]) -> Asked {
        let events = batch.iter().flat_map(Incoming::events);
        let prefixes = events.clone().filter_map(|new| new.origin.fingerprint).map(|fingerprint| prefix(&fingerprint));
        let retried = batch.iter().filter(|incoming| incoming.may_be_stored).map(|incoming| &incoming.first);
        let timeless = events.filter(|new| new.origin.dedupe_window.is_some()).map(|new| &new.event);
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
                timeless.filter_map(|event| Some(params![&event.source, watched_subject(event)?])).collect(),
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
            found: Vec::new(),
        }
    }

    /// The answer for a request that must not be stored again, or `None` for a new one. A request is a duplicate only
    /// if each of its events is.
    pub fn check(&self, incoming: &Incoming, subjects: &Subjects) -> Option<Appended> {
        let id = incoming.first.event.id;
        if self.ids.contains(&id) {
            return Some(Appended::Stored(id));
        }
        let earlier = incoming.events().map(|new| self.by_fingerprint.get(&new.origin.fingerprint?));
        let earlier: Vec<&Earlier> = earlier.collect::<Option<_>>()?;
        let is_news = self.is_news(incoming, earlier.last()?, subjects);
        (!is_news).then(|| Appended::Duplicate(earlier.iter().map(|event| event.id).collect()))
    }

    /// Whether a request is news although an equal one came before, whose last event is given.
    fn is_news(&self, incoming: &Incoming, earlier: &Earlier, subjects: &Subjects) -> bool {
        let timeless = || incoming.events().filter(|new| new.origin.dedupe_window.is_some());
        let since_earlier = incoming.first.event.received_at.since(earlier.received_at);
        if timeless().any(|new| new.origin.dedupe_window <= Some(since_earlier)) {
            return true;
        }
        let changes = timeless().filter_map(|new| self.state_changes.get(&watched_key(&new.event)?));
        match changes.filter(|change| change.seq > earlier.seq).map(|change| change.id).min() {
            // Ids follow the order of arrival. A request that is tried again must not undo a change that came after it.
            Some(change) => !(incoming.may_be_stored && change > incoming.first.event.id),
            None => changes_records(timeless().map(|new| (&new.event, new.origin.stated)), |key| subjects.record(key)),
        }
    }

    /// Notes that a request was a duplicate, while the log's head was `head`.
    pub fn note(&mut self, incoming: &Incoming, head: i64) {
        for (NewEvent { event, origin, .. }, number) in incoming.events().zip(1..) {
            if let Some(earlier) = origin.fingerprint.and_then(|fingerprint| self.by_fingerprint.get(&fingerprint)) {
                let (id, received_at, was_last) = (event.id, event.received_at, number == incoming.len());
                self.found.push((earlier.seq, Duplicate { after_seq: head, id, received_at, was_last }));
            }
        }
    }

    /// Notes that the event is stored as `seq`. An occurrence that reopens its subject is a change of state too.
    pub fn add(&mut self, seq: i64, new: &NewEvent, changes_status: bool) {
        let event = &new.event;
        let stored = Earlier { seq, id: event.id, received_at: event.received_at };
        self.ids.insert(event.id);
        self.by_fingerprint.extend(new.origin.fingerprint.map(|fingerprint| (fingerprint, stored)));
        if is_state_change(event, new.origin.dedupe_window.is_some(), changes_status) {
            self.state_changes.extend(watched_key(event).map(|key| (key, stored)));
        }
    }

    /// Saves the duplicates and the state changes, and gives the index entries of the events after `head`.
    pub fn save(self, sql: &mut dyn Connection, head: i64) -> Result<Vec<(i64, i64)>> {
        duplicates::save(sql, self.found.into_iter())?;
        let changes = self.state_changes.into_iter().filter(|(_, change)| change.seq > head);
        sql.write_each(
            "INSERT INTO subjects VALUES ($1, $2, $3, $4) ON CONFLICT (source, subject) DO UPDATE SET seq = excluded.seq, at = excluded.at",
            &changes.map(|((source, subject), change)| params![source, subject, change.seq, change.received_at]).collect::<Vec<_>>(),
        )?;
        let added = self.by_fingerprint.iter().filter(|(_, event)| event.seq > head);
        Ok(added.map(|(fingerprint, event)| (prefix(fingerprint), event.seq)).collect())
    }
}
