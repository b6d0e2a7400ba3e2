//! Counting stored events again, into drafts of their subjects' records.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use super::{
    STEP,
    rewrite::{self, Rewritten},
    survey::{Arrival, Survey, Trouble},
};
use crate::{
    config::Config,
    event::{Document, Event, Incident, Kind, Resolver},
    store::{
        Connection, RawBody, Result, Store,
        db::sql::record,
        log::{
            duplicates::{self, Duplicate},
            events,
            loader::{EventLoader, Read, Reading},
        },
        progress::memory,
        subjects::{Counter, Links, list},
        unless_key_missing,
        writer::append_recovered,
    },
    subject::{SubjectKey, SubjectRecord, context, duplicate::changes_records, subject_key},
};

/// A subject's record as far as its events have been counted again.
#[derive(Clone)]
pub(super) struct Draft {
    record: SubjectRecord,
    /// The seqs of those events, in the order of their arrival.
    seqs: Vec<i64>,
}

pub(super) type Drafts = BTreeMap<SubjectKey, Draft>;

/// What one transaction has done.
#[derive(Default)]
pub(super) struct Done {
    pub drafts: Drafts,
    /// The seqs of the events that it has added to the log.
    pub added: Vec<i64>,
    /// The subjects whose drafts have become their records.
    pub replaced: Vec<SubjectKey>,
}

/// An arrival, with its event as it is stored and as it is read now.
pub(super) struct Loaded {
    arrival: Arrival,
    stored: Event,
    reading: Reading,
}

pub(super) struct Recount {
    pub config: Arc<Config>,
    pub survey: Arc<Survey>,
}

/// The drafts before any event is counted. They are made from the old records and readings, which this run replaces, so
/// they are stored for the case that it is interrupted.
pub(super) async fn first_drafts(store: &Store, survey: &Survey, arrivals: &[Arrival]) -> Result<Drafts> {
    let mut stored: HashMap<SubjectKey, Vec<&Arrival>> = HashMap::new();
    for arrival in arrivals.iter().filter(|arrival| arrival.duplicate.is_none()) {
        if let Some(key) = arrival.location.key() {
            stored.entry(key).or_default().push(arrival);
        }
    }
    let mut drafts = Drafts::new();
    for keys in Vec::from_iter(survey.subjects.iter().cloned()).chunks(STEP) {
        let firsts = keys.iter().map(|key| Some((stored.get(key)?.first()?.location.clone(), stored.get(key)?.len())));
        let (firsts, keys) = (Vec::from_iter(firsts), keys.to_vec());
        let step = store.write(move |sql| {
            let (mut reader, mut rows) = (events::Reader::default(), Vec::new());
            for ((key, old), first) in keys.iter().zip(list::find_each(sql, &keys)?).zip(&firsts) {
                let mut start = old.unwrap_or_default();
                if let Some((location, count)) = first {
                    let json = reader.json(sql, location)?.unwrap_or_default();
                    start = start.before(location.seq, Document::from_json(location.id, json).event(), *count as u64);
                }
                rows.push(params![&key.0, &key.1, record(&start)]);
            }
            sql.write_each("INSERT INTO recounts VALUES ($1, $2, $3) ON CONFLICT DO NOTHING", &rows)?;
            let lookups = Vec::from_iter(keys.iter().map(|(source, subject)| params![source, subject]));
            let found = sql.query_each("SELECT record FROM recounts WHERE source = $1 AND subject = $2", &lookups)?;
            let records = found.iter().map(|rows| rows.first().and_then(|row| row.record(0)).unwrap_or_default());
            Ok(Vec::from_iter(keys.iter().cloned().zip(records.map(|record| Draft { record, seqs: Vec::new() }))))
        });
        drafts.extend(step.await?);
    }
    Ok(drafts)
}

impl Recount {
    /// Loads the events, and reads those anew that have changed or came as duplicates.
    pub fn read(&self, sql: &mut dyn Connection, arrivals: &[Arrival]) -> Result<Vec<Loaded>> {
        let (mut loader, mut loaded) = (EventLoader::new(&self.config), Vec::new());
        for arrival in arrivals.iter().cloned() {
            let location = &arrival.location;
            let Some(stored) = loader.event(sql, location)?.map(Document::into_event) else { continue };
            let is_changed = self.survey.changed.contains_key(&location.seq);
            let reading = if let Some(duplicate) = arrival.duplicate {
                let reading = unless_key_missing(loader.reread_duplicate(sql, location, &stored, duplicate))?;
                let Some(reading) = reading.flatten() else { continue };
                reading
            } else if is_changed && let Some(reading) = loader.reread(sql, location, &stored)? {
                reading
            } else {
                let stated = loader.stated(sql, location, &stored)?;
                let event = Read { event: stored.clone().without_context(), stated, is_timeless: false };
                Reading { event, further: Vec::new(), raw_body: RawBody::default() }
            };
            loaded.push(Loaded { arrival, stored, reading });
        }
        Ok(loaded)
    }

    /// Counts the events into the drafts, and stores them as they are then.
    pub fn count(&self, sql: &mut dyn Connection, loaded: &[Loaded], drafts: &Drafts) -> Result<Done> {
        let mut step = Step { config: &self.config, drafts, counter: Counter::for_drafts(), done: Done::default() };
        step.load_drafts(sql, loaded)?;
        let mut rewritten = Vec::new();
        for Loaded { arrival, stored, reading } in loaded {
            if let Some(duplicate) = arrival.duplicate {
                step.count_duplicate(sql, arrival, duplicate, reading)?;
                continue;
            }
            let (seq, mut read) = (arrival.location.seq, reading.event.clone());
            if let Some(by) = Resolver::of(stored) {
                read.event = step.resolve_again(read.event, by, arrival);
            }
            if self.survey.changed.contains_key(&seq) {
                rewrite::forget_deploys(sql, seq)?;
            }
            // Links depend on what was deployed and open at the time, which only the stored links still tell.
            let keeps_links = context::is_linked_alike(&read.event.clone().with_context_of(stored), stored);
            if keeps_links {
                (read.event.deploy, read.event.incident) = (stored.deploy.clone(), step.mended_link(stored));
            }
            let event = step.count(sql, arrival.place, read, if keeps_links { Links::Kept } else { Links::All })?;
            step.list(seq, &event);
            if event != *stored {
                rewritten.push(Rewritten { location: &arrival.location, before: stored, event });
            }
            step.add(sql, arrival.place, reading.further.clone(), &reading.raw_body)?;
        }
        rewrite::store(sql, &rewritten, &self.config)?;
        Ok(step.finish())
    }

    /// Counts what has arrived after the seq `reached`, and replaces some of the records by their drafts.
    pub fn replace(&self, sql: &mut dyn Connection, mut reached: i64, added: &[i64], drafts: &Drafts) -> Result<Done> {
        let (head, mut arrivals) = (events::head(sql)?, Vec::new());
        while reached < head {
            let step;
            (step, reached) = self.survey.next_arrivals(sql, reached, head)?;
            arrivals.extend(step);
        }
        let has_draft = |location: &events::EventLocation| location.key().is_some_and(|key| drafts.contains_key(&key));
        arrivals.retain(|arrival| has_draft(&arrival.location) && added.binary_search(&arrival.location.seq).is_err());
        self.survey.put_in_order(&mut arrivals);
        let loaded = self.read(sql, &arrivals)?;
        let mut done = self.count(sql, &loaded, drafts)?;

        done.replaced = drafts.keys().take(STEP).cloned().collect();
        let finished = done.replaced.iter().filter_map(|key| {
            let Draft { mut record, seqs } = done.drafts.get(key).or(drafts.get(key))?.clone();
            // A subject that all of its events have left was itself the mistake.
            let has_events = !seqs.is_empty();
            record.list_events(seqs);
            record.was_recounted = true;
            Some((key, has_events.then_some(record)))
        });
        let finished = Vec::from_iter(finished);
        let episodes = finished.iter().filter_map(|(key, record)| Some((*key, record.as_ref()?.standing().episode?)));
        memory::renumber_episodes(sql, &Vec::from_iter(episodes))?;
        list::replace(sql, &finished)?;
        let keys = Vec::from_iter(done.replaced.iter().map(|(source, subject)| params![source, subject]));
        sql.write_each("DELETE FROM recounts WHERE source = $1 AND subject = $2", &keys)?;
        Ok(done)
    }
}

/// The counting within one transaction.
struct Step<'a> {
    config: &'a Arc<Config>,
    /// As they were before the transaction.
    drafts: &'a Drafts,
    counter: Counter,
    done: Done,
}

impl Step<'_> {
    fn load_drafts(&mut self, sql: &mut dyn Connection, loaded: &[Loaded]) -> Result<()> {
        let events = loaded.iter().flat_map(|loaded| loaded.reading.events()).map(|read| &read.event);
        let mut followed = Vec::new();
        for Loaded { arrival, stored, .. } in loaded {
            if let Trouble::MovedTo(subject) = &arrival.earlier {
                followed.push((stored.source.clone(), subject.clone()));
            }
            followed.extend(stored.incident.clone().map(|incident| (incident.source, incident.subject)));
        }
        let draft_of = |key: &SubjectKey| self.drafts.get(key).map(|draft| draft.record.clone());
        let open_incidents =
            self.drafts.iter().filter(|(_, draft)| draft.record.takes_errors()).map(|(key, _)| key.clone());
        self.counter.load_drafts(sql, events, followed.into_iter().chain(open_incidents).collect(), draft_of)
    }

    /// Gives the event its context and its standing, as the writer does for a new one.
    fn count(&mut self, sql: &mut dyn Connection, place: i64, read: Read, links: Links) -> Result<Event> {
        let Read { mut event, stated, .. } = read;
        let standing = self.counter.add_new(sql, place, &mut event, stated, links, self.config)?.standing;
        (event.subject_status, event.episode, event.late) = (standing.status, standing.episode, standing.late);
        Ok(event)
    }

    /// Lists a counted event in its subject's draft.
    fn list(&mut self, seq: i64, event: &Event) {
        if let Some(draft) = subject_key(event).and_then(|key| self.draft(key)) {
            draft.seqs.push(seq);
        }
    }

    /// A draft that this transaction changes.
    fn draft(&mut self, key: SubjectKey) -> Option<&mut Draft> {
        let before = self.drafts.get(&key)?;
        Some(self.done.drafts.entry(key).or_insert_with(|| before.clone()))
    }

    /// Adds events to the log that a body has turned out to hold. They count at the body's place.
    fn add(&mut self, sql: &mut dyn Connection, place: i64, reads: Vec<Read>, raw_body: &RawBody) -> Result<()> {
        if reads.is_empty() {
            return Ok(());
        }
        let (head, mut events) = (events::head(sql)?, Vec::new());
        for (read, seq) in reads.into_iter().zip(head.saturating_add(1)..) {
            let event = self.count(sql, place, read, Links::All)?;
            self.list(seq, &event);
            self.done.added.push(seq);
            events.push(event);
        }
        append_recovered(sql, head, place, events, raw_body.clone(), self.config.clone())
    }

    /// Asks again whether a duplicate was news, and stores it if so.
    fn count_duplicate(
        &mut self,
        sql: &mut dyn Connection,
        arrival: &Arrival,
        duplicate: Duplicate,
        reading: &Reading,
    ) -> Result<()> {
        let is_drafted = |read: &&Read| subject_key(&read.event).is_some_and(|key| self.drafts.contains_key(&key));
        let reads = Vec::from_iter(reading.events().filter(is_drafted).cloned());
        let timeless = reads.iter().filter(|read| read.is_timeless).map(|read| (&read.event, read.stated));
        if changes_records(timeless, |key| self.counter.cache.get(key)) {
            duplicates::remove(sql, arrival.location.seq, duplicate.id)?;
            return self.add(sql, arrival.place, reads, &reading.raw_body);
        }
        for read in reads {
            self.counter.add_duplicate(&read.event);
            if let Some(key) = subject_key(&read.event) {
                // Only the drafts that were asked for get their new records in `finish`.
                self.draft(key);
            }
        }
        Ok(())
    }

    /// A resolve by hand or by time was of the trouble that came before it, so it goes where that trouble has gone.
    fn resolve_again(&self, old: Event, by: Resolver, arrival: &Arrival) -> Event {
        let void = Event { kind: Kind::Other, subject: None, status: None, ..old.clone() };
        let subject = match &arrival.earlier {
            Trouble::Stayed => old.subject.clone(),
            Trouble::MovedTo(subject) => Some(subject.clone()),
            Trouble::Lost => None,
        };
        let Some(key) = subject.map(|subject| (old.source.clone(), subject)) else { return void };
        let record = self.counter.cache.get(&key);
        // The subject may have gained events, and then was not quiet.
        let after = self.config.sources.get(&old.source).and_then(|source| source.resolve_after);
        let was_busy =
            after.zip(record).is_some_and(|(after, record)| record.last_heard().at + after > old.received_at);
        if by == Resolver::Time && was_busy {
            return void;
        }
        match record.and_then(|record| record.resolve(&key, by, old.message.clone().unwrap_or_default())) {
            Some(new) => {
                Event { kind: new.kind, subject: new.subject, title: new.title, severity: new.severity, ..old }
            }
            None if arrival.earlier == Trouble::Stayed => old,
            None => void,
        }
    }

    /// An event's link to its incident, as the incident stood at the time under the new reading.
    fn mended_link(&self, stored: &Event) -> Option<Incident> {
        let link = stored.incident.clone()?;
        let key = (link.source.clone(), link.subject.clone());
        if !self.drafts.contains_key(&key) {
            return Some(link);
        }
        context::link_to(&key, self.counter.cache.get(&key).filter(|incident| incident.takes_errors())?)
    }

    fn finish(mut self) -> Done {
        for (key, draft) in &mut self.done.drafts {
            if let Some(record) = self.counter.cache.get(key) {
                draft.record.clone_from(record);
            }
        }
        self.done
    }
}
