//! Giving events their context, and counting them into the records that are in memory.

use std::time::Duration;

use super::{
    cache::Cache,
    deploys::Deploys,
    list::{self, MAX_OPEN_INCIDENTS},
};
use crate::{
    config::Config,
    event::Event,
    store::db::{
        flight::Flight,
        sql::{Connection, Result},
    },
    subject::{Standing, Stated, SubjectKey, SubjectRecord, context, parent_key, subject_key},
};

/// What was decided of a new event.
pub(crate) struct Added {
    /// Whether the event has inherited anything, or was linked.
    pub has_context: bool,
    pub standing: Standing,
    pub changes_status: bool,
}

/// Which links a new error or alert is given.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Links {
    All,
    /// An incident that seems open may have been resolved or made private by an event that is not counted yet.
    OnlyDeploy,
    /// The event comes with the links that it was given when it arrived.
    Kept,
}

#[derive(Default)]
pub(crate) struct Counter {
    pub cache: Cache,
    pub(super) deploys: Deploys,
    /// `None` until they are needed.
    pub open_incidents: Option<Vec<(SubjectKey, SubjectRecord)>>,
    /// Whether a record has changed in a way that sinks read: its standing, or what is private. The records must then
    /// be written with this transaction.
    pub must_write: bool,
    /// Whether the records are drafts, which nobody else may see.
    has_drafts: bool,
}

impl Counter {
    pub fn for_drafts() -> Self {
        let mut this = Self { has_drafts: true, ..Self::default() };
        this.deploys.has_any = true;
        this
    }

    /// Reads the records that these events need, those of `more` and the open incidents. A draft stands in for a record.
    pub fn load_drafts<'a>(
        &mut self,
        sql: &mut dyn Connection,
        events: impl Iterator<Item = &'a Event>,
        mut more: Vec<SubjectKey>,
        draft_of: impl Fn(&SubjectKey) -> Option<SubjectRecord>,
    ) -> Result<()> {
        more.extend(self.open_incidents(sql)?.iter().map(|(key, _)| key.clone()));
        let (keys, mut open) = (self.cache.missing(events, more), Vec::new());
        for (key, stored) in keys.iter().zip(list::find_each(sql, &keys)?) {
            let record = draft_of(key).or(stored).unwrap_or_default();
            if record.takes_errors() {
                open.push((key.clone(), record.clone()));
            }
            self.cache.insert(key.clone(), record);
        }
        self.open_incidents = Some(open);
        Ok(())
    }

    /// Reads the records that these events need.
    pub fn prefetch<'a>(&mut self, sql: &mut dyn Connection, events: impl Iterator<Item = &'a Event>) -> Result<()> {
        let (missing, mut flight) = (self.cache.missing(events, Vec::new()), Flight::default());
        let records = list::ask_each(&mut flight, &missing);
        let found = flight.send(sql)?.each(records);
        self.cache.add(missing, &found);
        Ok(())
    }

    /// The event with what it would inherit, if that could matter for its deploy.
    pub fn heir(&self, event: &Event) -> Option<Event> {
        if event.environment.is_some() && event.project.is_some() && event.project_id.is_some() {
            return None;
        }
        let record = self.cache.get(&subject_key(event)?)?;
        let mut heir = event.clone();
        context::inherit(&mut heir, Stated::default(), record).then_some(heir)
    }

    /// Whether the event's context would be wrong if an incident's record were out of date.
    pub fn depends_on_incidents(&mut self, sql: &mut dyn Connection, event: &Event) -> Result<bool> {
        if context::takes_links(event) {
            return Ok(context::link_incident(event, self.open_incidents(sql)?, Duration::MAX).is_some());
        }
        Ok(event.is_about_incident() || parent_key(event).is_some())
    }

    /// Gives an event its context, and counts it as `seq`. Its records must have been read.
    pub fn add_new(
        &mut self,
        sql: &mut dyn Connection,
        seq: i64,
        event: &mut Event,
        stated: Stated,
        links: Links,
        config: &Config,
    ) -> Result<Added> {
        let key = subject_key(event);
        let (mut has_context, mut status_before) = (false, None);
        if let Some(record) = key.as_ref().and_then(|key| self.cache.get(key)) {
            has_context |= context::inherit(event, stated, record);
            status_before = record.status;
        }
        if let Some(incident) = parent_key(event).and_then(|key| self.cache.get(&key)) {
            has_context |= context::inherit_flags(event, stated, incident);
        }
        if context::takes_links(event) && links != Links::Kept {
            event.deploy = context::link_deploy(event, &self.deploys.candidates(sql, event)?, config.context.deploy);
            if links == Links::All {
                event.incident = context::link_incident(event, self.open_incidents(sql)?, config.context.incident);
            }
            has_context |= event.deploy.is_some() || event.incident.is_some();
        }
        if has_context {
            // The records may be older than the redaction rules.
            event.finish_context(&config.redactor);
        }
        let standing = self.count(sql, seq, key, &stated.marked(event))?;
        Ok(Added { has_context, standing, changes_status: status_before.is_some() && status_before != standing.status })
    }

    /// Notes that a body has come again. For a monitor, that means that its alert still fires.
    pub fn add_duplicate(&mut self, event: &Event) {
        let is_open = |key: &SubjectKey| self.cache.get(key).is_some_and(|record| record.standing().is_open());
        if let Some(record) = subject_key(event).filter(is_open).and_then(|key| self.cache.change(&key)) {
            record.add_duplicate(event.received_at);
        }
    }

    /// Counts an event that has its context into the record of the subject `key`, and gives the event's standing.
    pub fn count(
        &mut self,
        sql: &mut dyn Connection,
        seq: i64,
        key: Option<SubjectKey>,
        event: &Event,
    ) -> Result<Standing> {
        self.deploys.add(sql, seq, event)?;
        let Some(key) = key else { return Ok(Standing::default()) };
        let Some(record) = self.cache.change(&key) else { return Ok(Standing::default()) };
        let (before, took_errors, is_last) = (record.standing(), record.takes_errors(), seq > record.last_seq);
        if let Some(incident) = event.incident.as_ref().filter(|incident| Some(*incident) != record.incident.as_ref()) {
            list::link_to_incident(sql, incident, &key)?;
        }
        let standing = record.add(seq, event);
        if is_last && let Some(came_with) = record.came_with(seq, event, before) {
            list::link_to_deploy(sql, &came_with, &key)?;
        }
        // Without a record, a sink goes by the event's own standing. So a first opening can be written late.
        let has_moved = if before.status.is_some() { before != record.standing() } else { standing.is_closed() };
        self.must_write |= has_moved || event.is_about_incident();
        if took_errors || record.takes_errors() {
            let record = record.clone();
            self.update_open_incidents(sql, key, record)?;
        }
        Ok(standing)
    }

    fn update_open_incidents(
        &mut self,
        sql: &mut dyn Connection,
        key: SubjectKey,
        record: SubjectRecord,
    ) -> Result<()> {
        // The list may be read from the database later in this transaction.
        if !self.has_drafts {
            list::save(sql, [(&key, &record)].into_iter())?;
        }
        match &mut self.open_incidents {
            // A full list may leave out an incident that now belongs in it.
            Some(open) if open.len() >= MAX_OPEN_INCIDENTS && !self.has_drafts => self.open_incidents = None,
            Some(open) => {
                open.retain(|(other, _)| *other != key);
                if record.takes_errors() {
                    open.push((key, record));
                }
            }
            None => {}
        }
        Ok(())
    }

    fn open_incidents(&mut self, sql: &mut dyn Connection) -> Result<&[(SubjectKey, SubjectRecord)]> {
        if self.open_incidents.is_none() {
            let mut flight = Flight::default();
            let open = list::ask_open_incidents(&mut flight);
            self.open_incidents = Some(list::keyed(flight.send(sql)?.rows(open)));
        }
        Ok(self.open_incidents.as_deref().unwrap_or_default())
    }

    /// Forgets a record that has been changed in the database.
    pub fn forget(&mut self, key: &SubjectKey) {
        self.cache.remove(key);
        if self.open_incidents.iter().flatten().any(|(incident, _)| incident == key) {
            self.open_incidents = None;
        }
    }
}
