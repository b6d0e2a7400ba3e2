//! The writer's view of the subjects: how far the log is counted into the records, and when the records are written.
//!
//! With several nodes, every commit reads and writes what it needs, and nothing stays in memory. Otherwise the memory is
//! changed in place, so it must be [reset](Subjects::reset) when a transaction fails.

use std::time::{Duration, Instant};

use super::{
    backfill,
    cache::MAX_UNWRITTEN_EVENTS,
    counter::{Added, Counter, Links},
    list,
    lookahead::Lookahead,
};
use crate::{
    config::Config,
    event::Event,
    store::db::{
        flight::{Answers, Flight},
        sql::{Connection, Result},
    },
    subject::{LastHeard, Stated, SubjectKey, SubjectRecord, context, subject_key},
    support::time::Time,
};

/// The most uncounted events that a commit first catches up on. More are left to the backfill. On SQLite the limit
/// covers all that a crash can lose. In a shared store it is small, as other nodes wait meanwhile.
const MAX_CATCH_UP: i64 = MAX_UNWRITTEN_EVENTS + 1024;
const MAX_SHARED_CATCH_UP: i64 = 64;

/// How long a commit may search the backfill's events for incidents. Sentry waits only a second for its answer.
const MAX_LOOKAHEAD: Duration = Duration::from_millis(200);

/// Up to which seq the events are counted.
#[derive(Clone, Copy)]
struct Counted {
    in_memory: i64,
    in_store: i64,
}

/// Whether the records know of every incident. The backfill may still hold some of their events.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Incidents {
    #[default]
    Known,
    Missing,
    /// This transaction has searched for them for as long as it may.
    StillMissing,
}

#[derive(Default)]
pub(crate) struct Subjects {
    is_shared: bool,
    counter: Counter,
    /// `None` until the store has been asked.
    counted: Option<Counted>,
    /// `meta.recoveries` as it was when the store was asked.
    recoveries: i64,
    incidents: Incidents,
    lookahead: Lookahead,
}

impl Subjects {
    pub fn new(is_shared: bool) -> Self {
        Self { is_shared, ..Self::default() }
    }

    /// Forgets all that is in memory. What was not written yet is derived from the log again.
    pub fn reset(&mut self) {
        *self = Self::new(self.is_shared);
    }

    /// Forgets what others may have changed.
    fn forget_records(&mut self) {
        *self = Self { lookahead: std::mem::take(&mut self.lookahead), ..Self::new(self.is_shared) };
    }

    /// Forgets the records if a command has appended or reparsed events beside the server.
    pub fn notice_commands(&mut self, sql: &mut dyn Connection) -> Result<()> {
        if let Some(counted) = self.counted
            && let Some(meta) = sql.query_one("SELECT head, recoveries FROM meta", params![])?
            && (counted.in_memory, self.recoveries) != (meta.int(0), meta.int(1))
        {
            self.forget_records();
        }
        Ok(())
    }

    /// Gets ready for these events and for the subjects in `other_keys`, and gives the log's head. What they need is read with the caller's flight. Events
    /// that a crash or a migration left uncounted are counted first.
    pub fn begin<'a>(
        &mut self,
        sql: &mut dyn Connection,
        flight: Flight<'_>,
        events: impl Iterator<Item = &'a Event> + Clone,
        other_keys: Vec<SubjectKey>,
        config: &Config,
    ) -> Result<(i64, Answers)> {
        let (missing, mut flight) = (self.counter.cache.missing(events.clone(), other_keys), flight);
        let meta = "SELECT head, subjects_to, (SELECT COUNT(*) FROM backfill), (SELECT MAX(seq) FROM deploys),
            recoveries FROM meta";
        let meta = self.counted.is_none().then(|| flight.ask(meta, params![]));
        let records = list::ask_each(&mut flight, &missing);
        // Only a shared store asks for incidents and deploys ahead, to save round trips. SQLite keeps them in memory.
        let is_shared = self.is_shared;
        let linked = events.filter(move |event| is_shared && context::takes_links(event));
        let open = linked.clone().next().map(|_| list::ask_open_incidents(&mut flight));
        let deploys = self.counter.deploys.ask(&mut flight, linked.clone());
        let mut answers = flight.send(sql)?;

        self.counter.cache.add(missing, &answers.each(records));
        self.counter.deploys.take(deploys, &mut answers);
        if let Some(open) = open {
            self.counter.open_incidents = Some(list::keyed(answers.rows(open)));
        }
        let meta = meta.and_then(|meta| answers.rows(meta).pop());
        self.counter.deploys.has_any |= meta.as_ref().is_some_and(|meta| meta.maybe_int(3).is_some());
        // What an event inherits can lead to other deploys. One more round trip serves all such events.
        let heirs = Vec::from_iter(
            linked.filter(|_| self.counter.deploys.has_any).filter_map(|event| self.counter.heir(event)),
        );
        self.counter.deploys.prefetch(sql, heirs.iter())?;
        if let Some(meta) = meta {
            self.recoveries = meta.int(4);
            self.incidents = if meta.int(2) > 0 { Incidents::Missing } else { Incidents::Known };
            self.count_up_to(sql, Counted { in_memory: meta.int(0), in_store: meta.int(1) }, config)?;
        }
        Ok((self.counted.map_or(0, |counted| counted.in_memory), answers))
    }

    fn count_up_to(&mut self, sql: &mut dyn Connection, counted: Counted, config: &Config) -> Result<()> {
        let (head, uncounted) = (counted.in_memory, counted.in_memory.saturating_sub(counted.in_store));
        self.counted = Some(counted);
        let limit = if self.is_shared { MAX_SHARED_CATCH_UP } else { MAX_CATCH_UP };
        if uncounted > limit {
            self.counted = Some(Counted { in_store: head, ..counted });
            self.incidents = Incidents::Missing;
            backfill::schedule(sql, head)?;
        } else if uncounted > 0 {
            let events = backfill::load(sql, counted.in_store, head, config)?;
            self.add_stored(sql, &Vec::from_iter(&events))?;
        }
        Ok(())
    }

    /// The record of a subject whose event was passed to [`Subjects::begin`].
    pub fn record(&self, key: &SubjectKey) -> Option<&SubjectRecord> {
        self.counter.cache.get(key)
    }

    /// The last that was heard of this event's subject.
    pub fn last_heard(&self, event: &Event) -> LastHeard {
        subject_key(event)
            .and_then(|key| self.counter.cache.get(&key))
            .map(SubjectRecord::last_heard)
            .unwrap_or_default()
    }

    pub fn add_duplicate(&mut self, event: &Event) {
        self.counter.add_duplicate(event);
    }

    /// Gives an event that was passed to [`Subjects::begin`] its context, and counts the event as `seq`.
    pub fn add_new(
        &mut self,
        sql: &mut dyn Connection,
        seq: i64,
        event: &mut Event,
        stated: Stated,
        config: &Config,
    ) -> Result<Added> {
        if self.incidents == Incidents::Missing && self.counter.depends_on_incidents(sql, event)? {
            self.incidents = Incidents::StillMissing;
            self.look_ahead(sql, config, MAX_LOOKAHEAD)?;
        }
        if let Some(counted) = &mut self.counted {
            counted.in_memory = seq;
        }
        let links = if self.incidents == Incidents::Known { Links::All } else { Links::OnlyDeploy };
        self.counter.add_new(sql, seq, event, stated, links, config)
    }

    /// Learns from the incidents' events that the backfill has yet to count, for one step and then until the time is
    /// up. It says whether there may be more.
    pub fn look_ahead(&mut self, sql: &mut dyn Connection, config: &Config, time: Duration) -> Result<bool> {
        let began = Instant::now();
        while let Some(events) = self.lookahead.next_step(sql, config)? {
            self.learn(sql, &Vec::from_iter(&events))?;
            if began.elapsed() >= time {
                return Ok(true);
            }
        }
        self.incidents = Incidents::Known;
        Ok(false)
    }

    /// Takes what these stored events say, without counting them. Doing so twice changes nothing.
    fn learn(&mut self, sql: &mut dyn Connection, events: &[&(i64, Event)]) -> Result<()> {
        if events.is_empty() {
            return Ok(());
        }
        self.counter.prefetch(sql, events.iter().map(|(_, event)| event))?;
        for (seq, event) in events {
            if let Some(record) = subject_key(event).and_then(|key| self.counter.cache.change(&key)) {
                record.learn(*seq, event);
            }
        }
        // The open incidents are read from the database, and the next event may need them.
        self.counter.open_incidents = None;
        self.counter.must_write = true;
        self.counter.cache.write(sql)
    }

    /// Counts events that are in the log already. The transaction then ends by writing the records.
    pub fn add_stored(&mut self, sql: &mut dyn Connection, events: &[&(i64, Event)]) -> Result<()> {
        self.counter.must_write = true;
        self.counter.prefetch(sql, events.iter().map(|(_, event)| event))?;
        for (seq, event) in events {
            self.counter.count(sql, *seq, subject_key(event), event)?;
        }
        Ok(())
    }

    /// Ends a transaction that has appended this many events. It writes the records, unless that can wait.
    pub fn end(&mut self, sql: &mut dyn Connection, appended: usize) -> Result<()> {
        let unwritten = self.counted.map_or(0, |counted| counted.in_memory - counted.in_store);
        let can_wait = self.counter.cache.can_wait(appended, unwritten) && !self.is_shared;
        if self.counter.must_write || (appended > 0 && !can_wait) {
            self.write(sql)?;
        }
        if self.incidents == Incidents::StillMissing {
            self.incidents = Incidents::Missing;
        }
        if self.is_shared {
            self.forget_records();
        }
        self.counter.cache.trim();
        Ok(())
    }

    /// Writes every record that has changed.
    pub fn write(&mut self, sql: &mut dyn Connection) -> Result<()> {
        self.counter.cache.write(sql)?;
        self.counter.must_write = false;
        match self.counted.as_mut().filter(|counted| counted.in_store != counted.in_memory) {
            Some(counted) => {
                counted.in_store = counted.in_memory;
                sql.write("UPDATE meta SET subjects_to = $1", params![counted.in_store])
            }
            None => Ok(()),
        }
    }

    /// Counts and writes all that the log holds.
    pub fn catch_up(&mut self, sql: &mut dyn Connection, config: &Config) -> Result<()> {
        self.begin(sql, Flight::default(), std::iter::empty(), Vec::new(), config)?;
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
        if self.counter.must_write || self.counted.is_some_and(|counted| until > counted.in_store) {
            self.write(sql)?;
        }
        self.counter.deploys.expire(sql, after, until)?;
        let is_last =
            |(seq, key): &(i64, SubjectKey)| self.counter.cache.get(key).is_none_or(|record| record.last_seq <= *seq);
        let candidates: Vec<_> = removed.into_iter().filter(is_last).collect();
        for key in list::expire(sql, &candidates, Time::now())? {
            self.counter.forget(&key);
        }
        Ok(())
    }
}
