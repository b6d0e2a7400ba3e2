//! The subject records that the writer has in memory, and when it must write them.
//!
//! Writing a record for every event of a storm would cost more than storing the events. So a server that has the store
//! to itself writes them late.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use super::{history, list};
use crate::{
    event::Event,
    store::db::sql::{Connection, Result, Row},
    subject::{SubjectKey, SubjectRecord, parent_key, subject_key},
};

/// The most records that stay in memory once they are written.
const CACHED: usize = 4096;

/// A commit with this many events is part of a storm, as are those within this time after it.
const STORM_EVENTS: usize = 4;
const STORM_PAUSE: Duration = Duration::from_millis(20);

/// In a storm, the records are written after this time, after this many events, or when this many have changed.
const MAX_DELAY: Duration = Duration::from_secs(1);
pub(super) const MAX_UNWRITTEN_EVENTS: i64 = 8192;
const MAX_UNWRITTEN_RECORDS: usize = 1024;

/// The records are also written once this many have had to be read. Where most events are about another subject, waiting
/// saves no write, and only makes one commit slow.
const MAX_READ_RECORDS: usize = 48;

#[derive(Default)]
pub(crate) struct Cache {
    records: HashMap<SubjectKey, SubjectRecord>,
    unwritten: HashSet<SubjectKey>,
    /// How many have been read since the last write.
    read: usize,
    written_at: Option<Instant>,
    storm_at: Option<Instant>,
}

impl Cache {
    pub fn get(&self, key: &SubjectKey) -> Option<&SubjectRecord> {
        self.records.get(key)
    }

    /// A record that is about to change.
    pub fn change(&mut self, key: &SubjectKey) -> Option<&mut SubjectRecord> {
        if !self.unwritten.contains(key) {
            self.unwritten.insert(key.clone());
        }
        self.records.get_mut(key)
    }

    pub fn insert(&mut self, key: SubjectKey, record: SubjectRecord) {
        self.records.insert(key, record);
    }

    pub fn remove(&mut self, key: &SubjectKey) {
        self.records.remove(key);
    }

    /// The subjects that are not here, among `more` and those that the events need.
    pub fn missing<'a>(&self, events: impl Iterator<Item = &'a Event>, more: Vec<SubjectKey>) -> Vec<SubjectKey> {
        let keys = events.flat_map(|event| subject_key(event).into_iter().chain(parent_key(event)));
        Vec::from_iter(keys.chain(more).filter(|key| !self.records.contains_key(key)).collect::<HashSet<_>>())
    }

    /// Takes the answer to [`list::ask_each`].
    pub fn add(&mut self, keys: Vec<SubjectKey>, found: &[Vec<Row>]) {
        self.read += keys.len();
        let records = found.iter().map(|rows| rows.first().and_then(|row| row.record(0)).unwrap_or_default());
        self.records.extend(keys.into_iter().zip(records));
    }

    /// Notes that a commit has appended some events, and says whether writing the records can wait.
    pub fn can_wait(&mut self, appended: usize, unwritten_events: i64) -> bool {
        if appended >= STORM_EVENTS {
            self.storm_at = Some(Instant::now());
        }
        self.storm_at.is_some_and(|at| at.elapsed() < STORM_PAUSE)
            && self.written_at.is_some_and(|at| at.elapsed() < MAX_DELAY)
            && unwritten_events < MAX_UNWRITTEN_EVENTS
            && self.unwritten.len() < MAX_UNWRITTEN_RECORDS
            && self.read < MAX_READ_RECORDS
    }

    /// Writes every record that has changed.
    pub fn write(&mut self, sql: &mut dyn Connection) -> Result<()> {
        let mut changed = Vec::from_iter(self.unwritten.drain());
        // In the order of the index, neighbours share a page.
        changed.sort_unstable();
        (self.written_at, self.read) = (Some(Instant::now()), 0);
        let parts =
            changed.iter().filter_map(|key| history::take_part(key, self.records.get_mut(key)?.history.as_mut()?));
        history::save(sql, &Vec::from_iter(parts))?;
        list::save(sql, changed.iter().filter_map(|key| self.records.get_key_value(key)))
    }

    pub fn trim(&mut self) {
        if self.records.len() > CACHED {
            self.records.retain(|key, _| self.unwritten.contains(key));
        }
    }
}
