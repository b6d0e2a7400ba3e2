//! What a simulation knows of each subject. The latest are in memory, and the rest in a temporary file.
//!
//! A subject may be written and read for each of its events, so the file has postcard's compact format.

use std::collections::{HashMap, hash_map::Entry};

use rusqlite::{Connection, OptionalExtension, params};
use serde::{Deserialize, Serialize};

use super::packing::{as_json, as_tuple};
use crate::{
    deliver::route::{Mutes, paging::OpenPage},
    event::Severity,
    store::{
        Result, StoreError,
        progress::{
            entry::MutedBy,
            memory::{MutedEvent, SubjectMemory},
        },
    },
    subject::{State, SubjectRecord},
};

/// How many tallies are in memory, over all sinks.
const IN_MEMORY: usize = if cfg!(test) { 4 } else { 16_384 };

/// SQLite makes the file only once its cache of 64 MiB is full, and removes it by itself.
const SCHEMA: &str = "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -65536;
    CREATE TABLE subjects (key INTEGER PRIMARY KEY, record BLOB NOT NULL);
    CREATE TABLE muted (mute INTEGER, seq INTEGER, lane TEXT, PRIMARY KEY (mute, seq)) WITHOUT ROWID;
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
    /// A pager's episodes are compared one by one. This is the episode that those two are about, and the first page that
    /// an earlier episode lost and gained.
    episode: Option<u64>,
    lost_before: Option<Heard>,
    gained_before: Option<Heard>,
    /// The page that was really open.
    pub recorded_page: Option<OpenPage>,
}

/// How loud a subject is at a sink.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Noise {
    pub sent: u64,
    /// How many events passed the filters, and the seq of the first.
    pub events: u64,
    pub first_seq: i64,
}

/// Whether a sink has heard of a subject.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) enum Hearing {
    #[default]
    No,
    /// The sink may have heard of it in a way that cannot be compared. A throttled event, say, shows an earlier one.
    Perhaps,
    Yes(Heard),
}

/// The worst event by which a sink has heard of a subject.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Heard {
    pub is_page: bool,
    pub severity: Severity,
    pub seq: i64,
    /// The index of the simulated rule that would keep the event from the sink.
    pub rule: usize,
}

impl Heard {
    /// Pages rank highest, and then the most severe events.
    pub fn rank(self) -> (bool, Severity) {
        (self.is_page, self.severity)
    }
}

impl Hearing {
    pub fn add(&mut self, new: Self) {
        *self = match (*self, new) {
            (Self::Yes(old), Self::Yes(heard)) if heard.rank() > old.rank() => new,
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
    /// The worst event by which the sink really heard of the subject, if in the simulation it does not.
    pub fn lost(&self) -> Option<Heard> {
        self.lost_before.or(self.recorded.beyond(self.simulated))
    }

    pub fn gained(&self) -> Option<Heard> {
        self.gained_before.or(self.simulated.beyond(self.recorded))
    }

    /// Begins a new comparison if a later episode has begun.
    pub fn follow_episode(&mut self, episode: Option<u64>) {
        if episode > self.episode {
            (self.lost_before, self.gained_before) = (self.lost(), self.gained());
            (self.episode, self.simulated, self.recorded) = (episode, Hearing::No, Hearing::No);
        }
    }

    pub fn muted(&self) -> impl Iterator<Item = &MutedEvent> {
        self.memory.iter().flat_map(|memory| &memory.muted)
    }

    /// The seq of the muted event that is to be routed next. Events that have been replaced once come last.
    pub fn next_free(&self, mutes: &Mutes) -> Option<i64> {
        let free = self.muted().filter(|muted| muted.muted_by().is_some_and(|muted_by| mutes.has_ended(muted_by)));
        free.min_by_key(|muted| (muted.muted_by() == Some(MutedBy::Nothing), muted.seq)).map(|muted| muted.seq)
    }

    pub fn let_go(&mut self, seq: i64) {
        if let Some(memory) = &mut self.memory {
            memory.muted.retain(|muted| muted.seq != seq);
        }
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
        for (key, subject) in subjects {
            let record = postcard::to_extend(&subject, Vec::with_capacity(512));
            let record = record.map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))?;
            insert.execute(params![key, &record[..]])?;
        }
        Ok(())
    }

    /// Notes that a subject has an event that waits for a mute to end.
    pub fn add_muted(&mut self, mute: i64, seq: i64, lane: &str) -> Result<()> {
        let insert = self.file.prepare_cached("INSERT OR IGNORE INTO muted VALUES (?1, ?2, ?3)");
        insert.and_then(|mut insert| insert.execute(params![mute, seq, lane])).map(drop).map_err(failed)
    }

    /// Takes the next lanes that have an event waiting for the mute, the earliest first.
    pub fn take_muted(&mut self, mute: i64, limit: usize) -> Result<Vec<String>> {
        let take = || {
            let next = format!("SELECT seq FROM muted WHERE mute = ?1 ORDER BY seq LIMIT {limit}");
            let delete = format!("DELETE FROM muted WHERE mute = ?1 AND seq IN ({next}) RETURNING seq, lane");
            let mut delete = self.file.prepare_cached(&delete)?;
            delete.query_map([mute], |row| Ok((row.get(0)?, row.get(1)?)))?.collect::<rusqlite::Result<_>>()
        };
        let mut muted: Vec<(i64, String)> = take().map_err(failed)?;
        muted.sort_unstable();
        Ok(muted.into_iter().map(|(_, lane)| lane).collect())
    }

    pub fn visit_all(mut self, mut visit: impl FnMut(Subject)) -> Result<()> {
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
            tally.memory.get_or_insert_default().throttled += 1;
            tally.recorded.add(Hearing::Yes(Heard { is_page: true, severity: Severity::Error, seq, rule: 0 }));
            assert!(ledger.latest.len() <= IN_MEMORY);
        }
        let mut firsts = Vec::new();
        let visit = |subject: Subject| {
            let Heard { seq, .. } = subject.tallies[1].recorded.beyond(subject.tallies[0].recorded).unwrap();
            assert_eq!(
                (subject.tallies[1].memory.as_ref().unwrap().throttled, subject.lane),
                (3, format!("a/error:{seq}"))
            );
            firsts.push(seq);
        };
        ledger.visit_all(visit).unwrap();
        assert_eq!(firsts.len(), 100);
    }
}
