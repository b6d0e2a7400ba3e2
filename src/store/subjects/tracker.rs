//! The writer's view of the subjects: it adds context to each new event, and keeps the records up to date.
//!
//! Writing a record for every event of a storm would cost more than storing the events. So a server that has the store
//! to itself keeps the records in memory, and writes them late. With several nodes, every commit reads and writes them.
//!
//! The memory is changed in place, so it must be [reset](Subjects::reset) when a transaction fails.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use super::{backfill, deploys::Deploys, list, lookahead::Lookahead};
use crate::{
    config::Config,
    event::Event,
    store::{
        db::sql::{Connection, Result},
        log::events,
    },
    subject::{Standing, Stated, SubjectKey, SubjectRecord, context, parent_key, subject_key},
    support::time::Time,
};

/// The most records that stay in memory once they are written.
const CACHED: usize = 4096;

/// A commit with this many events is part of a storm, as are those within this time after it.
const STORM_EVENTS: usize = 4;
const STORM_PAUSE: Duration = Duration::from_millis(20);

/// In a storm, the records are written after this time, after this many events, or when this many have changed.
const MAX_DELAY: Duration = Duration::from_secs(1);
const MAX_UNWRITTEN_EVENTS: i64 = 4096;
const MAX_UNWRITTEN_RECORDS: usize = 1024;

/// The most uncounted events that a commit first catches up on. More are left to the backfill. The first covers all
/// that a crash can lose. The second is small, as other nodes wait meanwhile.
const MAX_CATCH_UP: i64 = MAX_UNWRITTEN_EVENTS + 1024;
const MAX_SHARED_CATCH_UP: i64 = 64;

/// How long a commit may search the backfill's events for incidents. Sentry waits only a second for its answer.
const MAX_LOOKAHEAD: Duration = Duration::from_millis(200);

/// What was decided of a new event.
pub(crate) struct Added {
    /// Whether it has inherited anything, or was linked.
    pub has_context: bool,
    pub standing: Standing,
    pub changes_status: bool,
}

#[derive(Default)]
pub(crate) struct Subjects {
    is_shared: bool,
    records: HashMap<SubjectKey, SubjectRecord>,
    unwritten: HashSet<SubjectKey>,
    /// Up to which seq the events are counted in memory, if that is known, and in the database.
    counted_to: Option<i64>,
    written_to: i64,
    written_at: Option<Instant>,
    storm_at: Option<Instant>,
    /// Whether this transaction has written a record ahead of `written_to`, and so must end by writing all.
    must_write: bool,
    /// Whether the backfill may hold events of incidents that the records do not know of yet.
    may_miss_incidents: bool,
    /// Whether this transaction has searched for those.
    has_looked_ahead: bool,
    lookahead: Lookahead,
    deploys: Deploys,
    open_incidents: Option<Vec<(SubjectKey, SubjectRecord)>>,
}

impl Subjects {
    pub fn new(is_shared: bool) -> Self {
        Self { is_shared, ..Self::default() }
    }

    /// Forgets all that is in memory. What was not written yet is derived from the log again.
    pub fn reset(&mut self) {
        *self = Self::new(self.is_shared);
    }

    /// Forgets what other nodes may have changed.
    fn forget_records(&mut self) {
        *self = Self { lookahead: std::mem::take(&mut self.lookahead), ..Self::new(self.is_shared) };
    }

    /// Forgets the records if a command has appended an event beside the server. That has written them all.
    pub fn notice_commands(&mut self, sql: &mut dyn Connection) -> Result<()> {
        if self.counted_to.is_some() && self.counted_to != Some(events::head(sql)?) {
            self.forget_records();
        }
        Ok(())
    }

    /// Gets ready for a transaction: counts the events up to `head` that a crash or an older node left uncounted.
    pub fn begin(&mut self, sql: &mut dyn Connection, head: i64, config: &Config) -> Result<()> {
        if self.counted_to == Some(head) {
            return Ok(());
        }
        self.forget_records();
        let meta = sql.query_one("SELECT subjects_to, (SELECT COUNT(*) FROM backfill) FROM meta", params![])?;
        (self.written_to, self.may_miss_incidents) = meta.map(|row| (row.int(0), row.int(1) > 0)).unwrap_or_default();
        self.counted_to = Some(head);
        if head.saturating_sub(self.written_to) > if self.is_shared { MAX_SHARED_CATCH_UP } else { MAX_CATCH_UP } {
            backfill::schedule(sql, head)?;
            (self.written_to, self.may_miss_incidents) = (head, true);
        } else if self.written_to < head {
            let events = backfill::load(sql, self.written_to, head, config)?;
            self.add_stored(sql, &Vec::from_iter(&events))?;
        }
        Ok(())
    }

    /// Reads what these events will need, in few round trips.
    pub fn prefetch<'a>(
        &mut self,
        sql: &mut dyn Connection,
        events: impl Iterator<Item = &'a Event> + Clone,
    ) -> Result<()> {
        let keys = events.clone().filter_map(subject_key).chain(events.clone().filter_map(parent_key));
        let missing: HashSet<_> = keys.filter(|key| !self.records.contains_key(key)).collect();
        let missing = Vec::from_iter(missing);
        let found = list::find_each(sql, &missing)?;
        self.records.extend(missing.into_iter().zip(found.into_iter().map(Option::unwrap_or_default)));
        if self.is_shared {
            self.deploys.prefetch(sql, events.filter(|event| context::takes_links(event)))
        } else {
            Ok(())
        }
    }

    /// The seq of the last event of a prefetched event's subject, or 0.
    pub fn last_seq(&self, event: &Event) -> i64 {
        subject_key(event).and_then(|key| self.records.get(&key)).map_or(0, |record| record.last_seq)
    }

    /// Gives a prefetched event its context, and counts it as `seq`.
    pub fn add_new(
        &mut self,
        sql: &mut dyn Connection,
        seq: i64,
        event: &mut Event,
        stated: Stated,
        config: &Config,
    ) -> Result<Added> {
        if self.may_miss_incidents && !self.has_looked_ahead && self.depends_on_incidents(sql, event)? {
            self.has_looked_ahead = true;
            self.look_ahead(sql, config, MAX_LOOKAHEAD)?;
        }
        let key = subject_key(event);
        let record = key.as_ref().and_then(|key| self.records.get(key));
        let mut has_changed = record.is_some_and(|record| context::inherit(event, stated, record));
        if let Some(incident) = parent_key(event).and_then(|key| self.records.get(&key)) {
            has_changed |= context::inherit_flags(event, stated, incident);
        }
        if context::takes_links(event) {
            event.deploy = context::link_deploy(event, &self.deploys.candidates(sql, event)?, config.context.deploy);
            // An incident that seems open may have been resolved or made private by an event that is not counted yet.
            let open = if self.may_miss_incidents { &[] } else { self.open_incidents(sql)? };
            event.incident = context::link_incident(event, open, config.context.incident);
            has_changed |= event.deploy.is_some() || event.incident.is_some();
        }
        if has_changed {
            // The records may be older than the redaction rules.
            event.finish_context(&config.redactor);
        }
        self.counted_to = Some(seq);
        let mut marked = event.is_about_incident().then(|| event.clone());
        marked.iter_mut().for_each(|event| stated.mark_unstated(event));
        let (before, standing) = self.count(sql, seq, key, marked.as_ref().unwrap_or(event))?;
        Ok(Added {
            has_context: has_changed,
            standing,
            changes_status: before.status.is_some() && before.status != standing.status,
        })
    }

    fn depends_on_incidents(&mut self, sql: &mut dyn Connection, event: &Event) -> Result<bool> {
        if context::takes_links(event) {
            return Ok(context::link_incident(event, self.open_incidents(sql)?, Duration::MAX).is_some());
        }
        Ok(event.is_about_incident() || parent_key(event).is_some())
    }

    /// Learns from the incidents' events that the backfill has yet to count, for one step and then until the time is
    /// up. It says whether there may be more.
    pub fn look_ahead(&mut self, sql: &mut dyn Connection, config: &Config, time: Duration) -> Result<bool> {
        let began = Instant::now();
        while let Some(events) = self.lookahead.next_step(sql, config)? {
            self.prefetch(sql, events.iter().map(|(_, event)| event))?;
            events.iter().for_each(|(seq, event)| self.learn(*seq, event));
            if !events.is_empty() {
                // The open incidents are read from the database, and the next event may need them.
                list::save(sql, self.unwritten.iter().filter_map(|key| self.records.get_key_value(key)))?;
                (self.open_incidents, self.must_write) = (None, true);
            }
            if began.elapsed() >= time {
                return Ok(true);
            }
        }
        self.may_miss_incidents = false;
        Ok(false)
    }

    /// Counts events that are in the log already. The transaction then ends by writing the records.
    pub fn add_stored(&mut self, sql: &mut dyn Connection, events: &[&(i64, Event)]) -> Result<()> {
        self.must_write = true;
        self.prefetch(sql, events.iter().map(|(_, event)| event))?;
        events.iter().try_for_each(|(seq, event)| self.count(sql, *seq, subject_key(event), event).map(drop))
    }

    /// Counts stored events that had no subject until they were normalized anew. Doing so twice changes nothing.
    pub fn recover(&mut self, sql: &mut dyn Connection, events: &[(i64, Event)], config: &Config) -> Result<()> {
        self.catch_up(sql, config)?;
        self.prefetch(sql, events.iter().map(|(_, event)| event))?;
        let (new, earlier): (Vec<_>, Vec<_>) = events.iter().partition(|(seq, event)| self.last_seq(event) < *seq);
        earlier.into_iter().for_each(|(seq, event)| self.learn(*seq, event));
        self.add_stored(sql, &new)
    }

    fn learn(&mut self, seq: i64, event: &Event) {
        if let Some(key) = subject_key(event) {
            self.records.entry(key.clone()).or_default().learn(seq, event);
            self.unwritten.insert(key);
        }
    }

    /// Gives the subject's standing before the event, and the event's.
    fn count(
        &mut self,
        sql: &mut dyn Connection,
        seq: i64,
        key: Option<SubjectKey>,
        event: &Event,
    ) -> Result<(Standing, Standing)> {
        self.deploys.add(sql, seq, event)?;
        let Some((record, key)) = key.and_then(|key| Some((self.records.get_mut(&key)?, key))) else {
            return Ok(Default::default());
        };
        let (before, took_errors) = (record.standing(), record.takes_errors());
        if let Some(incident) = event.incident.as_ref().filter(|incident| Some(*incident) != record.incident.as_ref()) {
            list::link_to_incident(sql, incident, &key)?;
        }
        let standing = record.add(seq, event);
        // Sinks read the records to learn what has ended or is private, so that must not be written late.
        let is_news = if before.status.is_some() { before != record.standing() } else { standing.is_closed() };
        self.must_write |= is_news || event.is_about_incident();
        if took_errors || record.takes_errors() {
            // The open incidents are read from the database, and the next event may need them.
            list::save(sql, [(&key, &*record)].into_iter())?;
            (self.open_incidents, self.must_write) = (None, true);
        }
        self.unwritten.insert(key);
        Ok((before, standing))
    }

    fn open_incidents(&mut self, sql: &mut dyn Connection) -> Result<&[(SubjectKey, SubjectRecord)]> {
        if self.open_incidents.is_none() {
            self.open_incidents = Some(list::open_incidents(sql)?);
        }
        Ok(self.open_incidents.as_deref().unwrap_or_default())
    }

    /// Ends a transaction that has appended this many events. It writes the records, unless that can wait.
    pub fn end(&mut self, sql: &mut dyn Connection, appended: usize) -> Result<()> {
        if appended >= STORM_EVENTS {
            self.storm_at = Some(Instant::now());
        }
        let can_wait = !self.is_shared
            && self.storm_at.is_some_and(|at| at.elapsed() < STORM_PAUSE)
            && self.written_at.is_some_and(|at| at.elapsed() < MAX_DELAY)
            && self.counted_to.is_some_and(|seq| seq - self.written_to < MAX_UNWRITTEN_EVENTS)
            && self.unwritten.len() < MAX_UNWRITTEN_RECORDS;
        if self.must_write || (appended > 0 && !can_wait) {
            self.write(sql)?;
        }
        self.has_looked_ahead = false;
        if self.is_shared {
            self.forget_records();
        } else if self.records.len() > CACHED {
            self.records.retain(|key, _| self.unwritten.contains(key));
        }
        Ok(())
    }

    /// Writes every record that has changed.
    pub fn write(&mut self, sql: &mut dyn Connection) -> Result<()> {
        let mut changed = Vec::from_iter(self.unwritten.drain());
        // In the order of the index, neighbours share a page.
        changed.sort_unstable();
        list::save(sql, changed.iter().filter_map(|key| self.records.get_key_value(key)))?;
        if let Some(seq) = self.counted_to.filter(|seq| *seq != self.written_to) {
            sql.execute("UPDATE meta SET subjects_to = $1", params![seq])?;
            self.written_to = seq;
        }
        (self.written_at, self.must_write) = (Some(Instant::now()), false);
        Ok(())
    }

    /// Counts and writes all that the log holds.
    pub fn catch_up(&mut self, sql: &mut dyn Connection, config: &Config) -> Result<()> {
        let head = events::head(sql)?;
        self.begin(sql, head, config)?;
        self.write(sql)
    }

    /// Follows the removal of events within `after < seq <= until`, given as their seqs and subjects. A subject whose
    /// last event is among them keeps only what routing needs.
    pub fn expire(
        &mut self,
        sql: &mut dyn Connection,
        after: i64,
        until: i64,
        removed: Vec<(i64, SubjectKey)>,
    ) -> Result<()> {
        // The backfill may have changed records in this transaction, however old their events are.
        if until > self.written_to || self.must_write {
            self.write(sql)?;
        }
        self.deploys.expire(sql, after, until)?;
        let is_last =
            |(seq, key): &(i64, SubjectKey)| self.records.get(key).is_none_or(|record| record.last_seq <= *seq);
        let candidates: Vec<_> = removed.into_iter().filter(is_last).collect();
        for key in list::expire(sql, &candidates, Time::now())? {
            self.records.remove(&key);
            self.open_incidents.take_if(|open| open.iter().any(|(incident, _)| *incident == key));
        }
        Ok(())
    }
}
