//! The writer's view of the subjects: it adds context to each new event, and keeps the records up to date.
//!
//! With several nodes, every commit reads and writes what it needs, and nothing stays in memory. Otherwise the memory is
//! changed in place, so it must be [reset](Subjects::reset) when a transaction fails.

use std::time::{Duration, Instant};

use super::{
    backfill,
    cache::{Cache, MAX_UNWRITTEN_EVENTS},
    deploys::Deploys,
    list::{self, MAX_OPEN_INCIDENTS},
    lookahead::Lookahead,
};
use crate::{
    config::Config,
    event::Event,
    store::db::{
        flight::{Answers, Flight},
        sql::{Connection, Result},
    },
    subject::{LastHeard, Standing, Stated, SubjectKey, SubjectRecord, context, parent_key, subject_key},
    support::time::Time,
};

/// The most uncounted events that a commit first catches up on. More are left to the backfill. On SQLite the limit
/// covers all that a crash can lose. In a shared store it is small, as other nodes wait meanwhile.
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
    cache: Cache,
    /// `None` until the store has been asked.
    counted: Option<Counted>,
    /// `meta.recoveries` as it was then.
    recoveries: i64,
    /// Whether this transaction must end by writing the records.
    must_write: bool,
    incidents: Incidents,
    lookahead: Lookahead,
    open_incidents: Option<Vec<(SubjectKey, SubjectRecord)>>,
    deploys: Deploys,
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

    /// Forgets the records if a command has appended or recovered events beside the server. That has written them all.
    pub fn notice_commands(&mut self, sql: &mut dyn Connection) -> Result<()> {
        if let Some(counted) = self.counted
            && let Some(meta) = sql.query_one("SELECT head, recoveries FROM meta", params![])?
            && (counted.in_memory, self.recoveries) != (meta.int(0), meta.int(1))
        {
            self.forget_records();
        }
        Ok(())
    }

    /// Gets ready for these events, and gives the log's head. What they need is read with the caller's flight. Events
    /// that a crash or a migration left uncounted are counted first.
    pub fn begin<'a>(
        &mut self,
        sql: &mut dyn Connection,
        flight: Flight<'_>,
        events: impl Iterator<Item = &'a Event> + Clone,
        config: &Config,
    ) -> Result<(i64, Answers)> {
        let (missing, mut flight) = (self.cache.missing(events.clone()), flight);
        let meta = "SELECT head, subjects_to, (SELECT COUNT(*) FROM backfill), (SELECT MAX(seq) FROM deploys),
            recoveries FROM meta";
        let meta = flight.ask_each(meta, Vec::from_iter(self.counted.is_none().then(Vec::new)));
        let records = list::ask_each(&mut flight, &missing);
        let is_shared = self.is_shared;
        let linked = events.filter(move |event| is_shared && context::takes_links(event));
        let open = linked.clone().next().map(|_| list::ask_open_incidents(&mut flight));
        let deploys = self.deploys.ask(&mut flight, linked.clone());
        let mut answers = flight.send(sql)?;

        self.cache.add(missing, &answers.each(records));
        self.deploys.take(deploys, &mut answers);
        if let Some(open) = open {
            self.open_incidents = Some(list::keyed(answers.rows(open)));
        }
        let meta = answers.rows(meta).pop();
        self.deploys.has_any |= meta.as_ref().is_some_and(|meta| meta.maybe_int(3).is_some());
        // What an event inherits can lead to other deploys. One more round trip serves all such events.
        let heirs = Vec::from_iter(linked.filter(|_| self.deploys.has_any).filter_map(|event| self.heir(event)));
        self.deploys.prefetch(sql, heirs.iter())?;
        if let Some(meta) = meta {
            self.recoveries = meta.int(4);
            self.incidents = if meta.int(2) > 0 { Incidents::Missing } else { Incidents::Known };
            self.count_up_to(sql, Counted { in_memory: meta.int(0), in_store: meta.int(1) }, config)?;
        }
        Ok((self.counted.map_or(0, |counted| counted.in_memory), answers))
    }

    /// The event with what it would inherit, if that could matter for its deploy.
    fn heir(&self, event: &Event) -> Option<Event> {
        let lacks = event.environment.is_none() || event.project.is_none() || event.project_id.is_none();
        let record = self.cache.get(&subject_key(event).filter(|_| lacks)?)?;
        let mut heir = event.clone();
        context::inherit(&mut heir, Stated::default(), record).then_some(heir)
    }

    fn count_up_to(&mut self, sql: &mut dyn Connection, counted: Counted, config: &Config) -> Result<()> {
        let (head, uncounted) = (counted.in_memory, counted.in_memory.saturating_sub(counted.in_store));
        self.counted = Some(counted);
        if uncounted > if self.is_shared { MAX_SHARED_CATCH_UP } else { MAX_CATCH_UP } {
            (self.counted, self.incidents) = (Some(Counted { in_store: head, ..counted }), Incidents::Missing);
            backfill::schedule(sql, head)?;
        } else if uncounted > 0 {
            let events = backfill::load(sql, counted.in_store, head, config)?;
            self.add_stored(sql, &Vec::from_iter(&events))?;
        }
        Ok(())
    }

    fn prefetch<'a>(&mut self, sql: &mut dyn Connection, events: impl Iterator<Item = &'a Event>) -> Result<()> {
        let (missing, mut flight) = (self.cache.missing(events), Flight::default());
        let records = list::ask_each(&mut flight, &missing);
        let found = flight.send(sql)?.each(records);
        self.cache.add(missing, &found);
        Ok(())
    }

    /// The seq of the last event of this one's subject, or 0.
    fn last_seq(&self, event: &Event) -> i64 {
        subject_key(event).and_then(|key| self.cache.get(&key)).map_or(0, |record| record.last_seq)
    }

    /// The record of a subject whose event it has begun for.
    pub fn record(&self, key: &SubjectKey) -> Option<&SubjectRecord> {
        self.cache.get(key)
    }

    /// The last that was heard of this event's subject.
    pub fn last_heard(&self, event: &Event) -> LastHeard {
        subject_key(event).and_then(|key| self.cache.get(&key)).map(SubjectRecord::last_heard).unwrap_or_default()
    }

    /// Notes that a body has come again. For a monitor, that means that its alert still fires.
    pub fn add_duplicate(&mut self, event: &Event) {
        let is_open = |key: &SubjectKey| self.cache.get(key).is_some_and(|record| record.standing().is_open());
        if let Some(record) = subject_key(event).filter(is_open).and_then(|key| self.cache.change(&key)) {
            record.add_duplicate(event.received_at);
        }
    }

    /// Gives one of the events that it has begun for its context, and counts it as `seq`.
    pub fn add_new(
        &mut self,
        sql: &mut dyn Connection,
        seq: i64,
        event: &mut Event,
        stated: Stated,
        config: &Config,
    ) -> Result<Added> {
        if self.incidents == Incidents::Missing && self.depends_on_incidents(sql, event)? {
            self.incidents = Incidents::StillMissing;
            self.look_ahead(sql, config, MAX_LOOKAHEAD)?;
        }
        let key = subject_key(event);
        let record = key.as_ref().and_then(|key| self.cache.get(key));
        let mut has_context = record.is_some_and(|record| context::inherit(event, stated, record));
        if let Some(incident) = parent_key(event).and_then(|key| self.cache.get(&key)) {
            has_context |= context::inherit_flags(event, stated, incident);
        }
        if context::takes_links(event) {
            event.deploy = context::link_deploy(event, &self.deploys.candidates(sql, event)?, config.context.deploy);
            // An incident that seems open may have been resolved or made private by an event that is not counted yet.
            let open = if self.incidents == Incidents::Known { self.open_incidents(sql)? } else { &[] };
            event.incident = context::link_incident(event, open, config.context.incident);
            has_context |= event.deploy.is_some() || event.incident.is_some();
        }
        if has_context {
            // The records may be older than the redaction rules.
            event.finish_context(&config.redactor);
        }
        self.counted.iter_mut().for_each(|counted| counted.in_memory = seq);
        let (before, standing) = self.count(sql, seq, key, &stated.marked(event))?;
        Ok(Added { has_context, standing, changes_status: before.status.is_some() && before.status != standing.status })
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
        self.prefetch(sql, events.iter().map(|(_, event)| event))?;
        for (seq, event) in events {
            if let Some(record) = subject_key(event).and_then(|key| self.cache.change(&key)) {
                record.learn(*seq, event);
            }
        }
        // The open incidents are read from the database, and the next event may need them.
        (self.open_incidents, self.must_write) = (None, true);
        self.cache.write(sql)
    }

    /// Counts events that are in the log already. The transaction then ends by writing the records.
    pub fn add_stored(&mut self, sql: &mut dyn Connection, events: &[&(i64, Event)]) -> Result<()> {
        self.must_write = true;
        self.prefetch(sql, events.iter().map(|(_, event)| event))?;
        events.iter().try_for_each(|(seq, event)| self.count(sql, *seq, subject_key(event), event).map(drop))
    }

    /// Counts stored events that have turned out otherwise when they were normalized anew. Doing so twice changes nothing.
    pub fn recover(&mut self, sql: &mut dyn Connection, events: &[(i64, Event)], config: &Config) -> Result<()> {
        self.catch_up(sql, config)?;
        sql.write("UPDATE meta SET recoveries = recoveries + 1", params![])?;
        self.prefetch(sql, events.iter().map(|(_, event)| event))?;
        let (new, earlier): (Vec<_>, Vec<_>) = events.iter().partition(|(seq, event)| self.last_seq(event) < *seq);
        // By their rows, the retention finds their subjects, and a history finds those that it does not list.
        let rows = Vec::from_iter(earlier.iter().chain(&new).map(|(seq, event)| params![event.subject.as_ref(), *seq]));
        let given =
            sql.query_each("UPDATE events SET subject = $1 WHERE seq = $2 AND subject IS NULL RETURNING 1", &rows)?;
        for ((seq, event), _) in earlier.iter().zip(given).filter(|(_, given)| !given.is_empty()) {
            let history = subject_key(event).and_then(|key| self.cache.change(&key)?.history.as_mut());
            history.into_iter().for_each(|history| history.unlisted_to = history.unlisted_to.max(*seq));
        }
        self.learn(sql, &earlier)?;
        self.add_stored(sql, &new)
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
        let Some((record, key)) = key.and_then(|key| Some((self.cache.change(&key)?, key))) else {
            return Ok(Default::default());
        };
        let (before, took_errors) = (record.standing(), record.takes_errors());
        if let Some(incident) = event.incident.as_ref().filter(|incident| Some(*incident) != record.incident.as_ref()) {
            list::link_to_incident(sql, incident, &key)?;
        }
        let is_new = seq > record.last_seq;
        let standing = record.add(seq, event);
        if let Some(came_with) = is_new.then(|| record.came_with(seq, event, before)).flatten() {
            list::link_to_deploy(sql, &came_with, &key)?;
        }
        // Sinks read the records to learn what has ended or is private, so that must not be written late.
        let is_news = if before.status.is_some() { before != record.standing() } else { standing.is_closed() };
        self.must_write |= is_news || event.is_about_incident();
        if took_errors || record.takes_errors() {
            // A full list is read again, as it may leave some out. So the database must have this one too.
            list::save(sql, [(&key, &*record)].into_iter())?;
            self.open_incidents.take_if(|open| open.len() >= MAX_OPEN_INCIDENTS);
            if let Some(open) = &mut self.open_incidents {
                open.retain(|(other, _)| *other != key);
                open.extend(record.takes_errors().then(|| (key, record.clone())));
            }
        }
        Ok((before, standing))
    }

    fn open_incidents(&mut self, sql: &mut dyn Connection) -> Result<&[(SubjectKey, SubjectRecord)]> {
        if self.open_incidents.is_none() {
            let mut flight = Flight::default();
            let open = list::ask_open_incidents(&mut flight);
            self.open_incidents = Some(list::keyed(flight.send(sql)?.rows(open)));
        }
        Ok(self.open_incidents.as_deref().unwrap_or_default())
    }

    /// Ends a transaction that has appended this many events. It writes the records, unless that can wait.
    pub fn end(&mut self, sql: &mut dyn Connection, appended: usize) -> Result<()> {
        let unwritten = self.counted.map_or(0, |counted| counted.in_memory - counted.in_store);
        let can_wait = self.cache.can_wait(appended, unwritten) && !self.is_shared;
        if self.must_write || (appended > 0 && !can_wait) {
            self.write(sql)?;
        }
        if self.incidents == Incidents::StillMissing {
            self.incidents = Incidents::Missing;
        }
        if self.is_shared {
            self.forget_records();
        }
        self.cache.trim();
        Ok(())
    }

    /// Writes every record that has changed.
    pub fn write(&mut self, sql: &mut dyn Connection) -> Result<()> {
        self.cache.write(sql)?;
        self.must_write = false;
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
        self.begin(sql, Flight::default(), std::iter::empty(), config)?;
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
        if self.must_write || self.counted.is_some_and(|counted| until > counted.in_store) {
            self.write(sql)?;
        }
        self.deploys.expire(sql, after, until)?;
        let is_last = |(seq, key): &(i64, SubjectKey)| self.cache.get(key).is_none_or(|record| record.last_seq <= *seq);
        let candidates: Vec<_> = removed.into_iter().filter(is_last).collect();
        for key in list::expire(sql, &candidates, Time::now())? {
            self.cache.remove(&key);
            self.open_incidents.take_if(|open| open.iter().any(|(incident, _)| *incident == key));
        }
        Ok(())
    }
}
