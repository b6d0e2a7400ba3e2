//! What a simulation knows of each subject. The latest are in memory, and the rest in a temporary file.
//!
//! A subject may be written and read for each of its events, so the file has postcard's compact format.

use std::collections::{HashMap, hash_map::Entry};

use rusqlite::{Connection, OptionalExtension, params};
use serde::{Deserialize, Serialize};

use super::packing::{as_json, as_tuple};
use crate::{
    deliver::route::{Cause, Mutes},
    event::Severity,
    store::{
        Result, StoreError,
        progress::{
            memory::{Held, SubjectMemory},
            queue::STAND_IN,
        },
    },
    subject::{State, SubjectRecord},
    support::time::Time,
};

/// How many tallies are in memory, over all sinks.
const IN_MEMORY: usize = if cfg!(test) { 4 } else { 16_384 };

/// SQLite makes the file only once its cache of 64 MiB is full, and removes it by itself.
const SCHEMA: &str = "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -65536;
    CREATE TABLE subjects (key INTEGER PRIMARY KEY, record BLOB NOT NULL);
    CREATE TABLE held (mute INTEGER, seq INTEGER, lane TEXT, PRIMARY KEY (mute, seq)) WITHOUT ROWID;
    BEGIN";

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Subject {
    pub lane: String,
    /// Kept only for events without a stored standing.
    #[serde(with = "as_json")]
    pub state: Option<State>,
    #[serde(with = "as_json")]
    pub incident: Option<Box<SubjectRecord>>,
    /// One for each sink.
    pub tallies: Vec<Tally>,
}

/// One subject at one sink.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Tally {
    #[serde(with = "as_tuple")]
    pub memory: Option<Box<SubjectMemory>>,
    pub noise: Noise,
    pub simulated: Hearing,
    pub recorded: Hearing,
    /// While the record shows a page open: its episode or 0, and when its latest event was sent.
    pub recorded_page: Option<(u64, Time)>,
}

/// How many events were sent, how many passed the filters, and the seq of the first of those.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Noise(pub u64, pub u64, pub i64);

/// Whether a sink has heard of a subject.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) enum Hearing {
    #[default]
    No,
    /// It may have, in a way that cannot be compared: the throttle shows that it had before, say.
    Perhaps,
    Yes(Heard),
}

/// The worst event by which it has: whether that pages, its severity and seq, and the number of the simulated rule.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Heard(pub bool, pub Severity, pub i64, pub usize);

impl Hearing {
    pub fn add(&mut self, new: Self) {
        *self = match (*self, new) {
            (Self::Yes(old), Self::Yes(heard)) if (heard.0, heard.1) > (old.0, old.1) => new,
            (Self::No, _) | (Self::Perhaps, Self::Yes(_)) => new,
            (old, _) => old,
        };
    }

    /// The event that was heard of here, if nothing was on the other side.
    pub fn beyond(self, other: Self) -> Option<Heard> {
        if let (Self::Yes(heard), Self::No) = (self, other) { Some(heard) } else { None }
    }
}

impl Tally {
    pub fn held(&self) -> impl Iterator<Item = &Held> {
        self.memory.iter().flat_map(|memory| &memory.held)
    }

    /// The held event that is to be routed next: those whose mute has ended in the log's order, and then stand-ins.
    pub fn next_free(&self, mutes: &Mutes) -> Option<(i64, Cause)> {
        let free =
            self.held().filter_map(|held| Some((held.mute().filter(|id| mutes.has_ended(*id))? == STAND_IN, held.seq)));
        free.min().map(|(stands_in, seq)| (seq, if stands_in { Cause::StandIn } else { Cause::MuteEnd }))
    }

    pub fn let_go(&mut self, seq: i64) {
        self.memory.iter_mut().for_each(|memory| memory.held.retain(|held| held.seq != seq));
    }
}

pub(super) struct Ledger {
    /// By 64 bits of a hash of the lane, which SQLite finds much faster than the text.
    latest: HashMap<i64, Subject>,
    file: Connection,
    sinks: usize,
}

fn failed(error: impl std::fmt::Display) -> StoreError {
    StoreError::new(format!("cannot use a temporary file: {error}; set TMPDIR to a writable folder that has room"))
}

impl Ledger {
    pub fn new(sinks: usize) -> Result<Self> {
        let file = Connection::open("").and_then(|file| file.execute_batch(SCHEMA).map(|()| file)).map_err(failed)?;
        Ok(Self { latest: HashMap::new(), file, sinks })
    }

    pub fn subject(&mut self, lane: &str) -> Result<&mut Subject> {
        let key =
            i64::from_le_bytes(blake3::hash(lane.as_bytes()).as_bytes().first_chunk().copied().unwrap_or_default());
        if self.latest.len() * self.sinks.max(1) >= IN_MEMORY && !self.latest.contains_key(&key) {
            self.write_out().map_err(failed)?;
        }
        let place = match self.latest.entry(key) {
            Entry::Occupied(known) => return Ok(known.into_mut()),
            Entry::Vacant(place) => place,
        };
        let mut select = self.file.prepare_cached("SELECT record FROM subjects WHERE key = ?1").map_err(failed)?;
        let mut subject = select
            .query_row([key], read)
            .optional()
            .map_err(failed)?
            .unwrap_or_else(|| Subject { lane: lane.to_owned(), ..Subject::default() });
        subject.tallies.resize_with(self.sinks, Tally::default);
        Ok(place.insert(subject))
    }

    fn write_out(&mut self) -> rusqlite::Result<()> {
        let mut subjects = Vec::from_iter(self.latest.drain());
        // In the order of the table, neighbours share a page.
        subjects.sort_unstable_by_key(|(key, _)| *key);
        let insert = "INSERT INTO subjects VALUES (?1, ?2) ON CONFLICT (key) DO UPDATE SET record = excluded.record";
        let mut insert = self.file.prepare_cached(insert)?;
        subjects.into_iter().try_for_each(|(key, subject)| {
            let record = postcard::to_extend(&subject, Vec::with_capacity(512));
            let record = record.map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))?;
            insert.execute(params![key, &record[..]]).map(drop)
        })
    }

    /// Notes that a subject has begun to hold an event for a mute.
    pub fn hold(&mut self, mute: i64, seq: i64, lane: &str) -> Result<()> {
        let insert = self.file.prepare_cached("INSERT OR IGNORE INTO held VALUES (?1, ?2, ?3)");
        insert.and_then(|mut insert| insert.execute(params![mute, seq, lane])).map(drop).map_err(failed)
    }

    /// Takes the next lanes for which that was noted, the earliest first.
    pub fn take_held(&mut self, mute: i64, limit: usize) -> Result<Vec<String>> {
        let take = || {
            let next = format!("SELECT seq FROM held WHERE mute = ?1 ORDER BY seq LIMIT {limit}");
            let delete = format!("DELETE FROM held WHERE mute = ?1 AND seq IN ({next}) RETURNING seq, lane");
            let mut delete = self.file.prepare_cached(&delete)?;
            delete.query_map([mute], |row| Ok((row.get(0)?, row.get(1)?)))?.collect::<rusqlite::Result<_>>()
        };
        let mut held: Vec<(i64, String)> = take().map_err(failed)?;
        held.sort_unstable();
        Ok(held.into_iter().map(|(_, lane)| lane).collect())
    }

    pub fn for_each(mut self, mut visit: impl FnMut(Subject)) -> Result<()> {
        self.write_out().map_err(failed)?;
        let mut select = self.file.prepare("SELECT record FROM subjects").map_err(failed)?;
        let subjects = select.query_map([], read);
        subjects.and_then(|mut subjects| subjects.try_for_each(|subject| subject.map(&mut visit))).map_err(failed)
    }
}

fn read(row: &rusqlite::Row<'_>) -> rusqlite::Result<Subject> {
    postcard::from_bytes(row.get_ref(0)?.as_bytes()?)
        .map_err(|error| rusqlite::Error::FromSqlConversionFailure(0, rusqlite::types::Type::Blob, error.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn subjects_beyond_the_bound_leave_memory_and_come_back_whole() {
        let mut ledger = Ledger::new(2).unwrap();
        for seq in 0..300 {
            let tally = &mut ledger.subject(&format!("a/error:{}", seq % 100)).unwrap().tallies[1];
            tally.memory.get_or_insert_default().held_back += 1;
            tally.recorded.add(Hearing::Yes(Heard(true, Severity::Error, seq, 0)));
            assert!(ledger.latest.len() <= IN_MEMORY);
        }
        let mut firsts = Vec::new();
        let visit = |subject: Subject| {
            let Heard(_, _, seq, _) = subject.tallies[1].recorded.beyond(subject.tallies[0].recorded).unwrap();
            assert_eq!(
                (subject.tallies[1].memory.as_ref().unwrap().held_back, subject.lane),
                (3, format!("a/error:{seq}"))
            );
            firsts.push(seq);
        };
        ledger.for_each(visit).unwrap();
        assert_eq!(firsts.len(), 100);
    }
}
