//! Finding what a reparse must count again.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use uuid::Uuid;

use crate::{
    config::Config,
    store::{
        Connection, Result, Store,
        log::{
            duplicates::{self, Duplicate},
            events::{self, EventLocation},
            loader::{EventLoader, Reading},
            search::{self, Filter, Start},
        },
        subjects::list,
    },
    subject::{SubjectKey, subject_key},
};

/// How many events are read at a time.
const STEP: usize = if cfg!(test) { 4 } else { 1000 };

/// The most errors and alerts of one incident whose links to it are mended.
const MOST_LINKED: usize = 10_000;

#[derive(Default)]
pub(super) struct Survey {
    /// The seqs of the events that the filter selects, in order.
    pub selected: Vec<i64>,
    /// The events whose reading has changed, by their seqs.
    pub changed: HashMap<i64, Trouble>,
    /// The subjects to count again.
    pub subjects: BTreeSet<SubjectKey>,
    /// Their sources, and those of the changed events.
    sources: BTreeSet<String>,
}

/// Where the trouble that a stored event reported is under the new reading. A resolve by hand or by time goes with it.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) enum Trouble {
    #[default]
    Stayed,
    MovedTo(String),
    /// The trouble has no subject now, or it cannot be told which of its request's events it has become.
    Lost,
}

/// One time that a stored event came in.
#[derive(Clone)]
pub(super) struct Arrival {
    pub location: EventLocation,
    /// The seq at which it counts. That is the event's own, unless an earlier reparse has added the event to the log.
    pub place: i64,
    /// Set if it came as a duplicate, which was not stored.
    pub duplicate: Option<Duplicate>,
    /// What has become of the event before it in its subject.
    pub earlier: Trouble,
}

impl Survey {
    pub async fn take(store: &Store, filter: &Filter, config: &Arc<Config>) -> Result<Self> {
        let mut survey = Self::default();
        let (head, mut after) = (store.read(events::head).await?, Some(0));
        while let Some(seq) = after {
            let (filter, config) = (filter.clone(), config.clone());
            let step = store.read(move |sql| {
                let found = search::search(sql, &filter, Start::After(seq), STEP)?;
                let (mut step, mut loader) = (Self::default(), EventLoader::new(&config));
                for location in found.locations.iter().filter(|location| location.seq <= head) {
                    step.selected.push(location.seq);
                    step.compare(sql, &mut loader, location)?;
                }
                Ok((step, Some(found.reached).filter(|reached| found.more && *reached < head)))
            });
            let (step, next) = step.await?;
            survey.selected.extend(step.selected);
            survey.changed.extend(step.changed);
            survey.subjects.extend(step.subjects);
            survey.sources.extend(step.sources);
            after = next;
        }
        survey.subjects.extend(store.read(unfinished).await?);
        survey.sources.extend(survey.subjects.iter().map(|(source, _)| source.clone()));
        Ok(survey)
    }

    fn compare(
        &mut self,
        sql: &mut dyn Connection,
        loader: &mut EventLoader<'_>,
        location: &EventLocation,
    ) -> Result<()> {
        let Some(stored) = loader.event(sql, location)?.map(|document| document.into_event()) else { return Ok(()) };
        let Some(Reading { event, further, .. }) = loader.reread(sql, location, &stored)? else { return Ok(()) };
        // A stored event does not tell `private: false` from no word on it, so such events always count as changed.
        let may_state_flags = stored.private || (stored.is_about_incident() && loader.has_rules(&stored.source));
        if further.is_empty() && !may_state_flags && event.event.clone().with_context_of(&stored) == stored {
            return Ok(());
        }
        let now = std::iter::once(&event).chain(&further).map(|read| &read.event);
        self.subjects.extend(now.chain([&stored]).filter_map(subject_key));
        // A request's events are paired with their new readings by position, and a mend may reorder them.
        let is_same_alert = stored.part.is_none()
            || (&stored.title, &stored.environment) == (&event.event.title, &event.event.environment);
        let trouble = match event.event.subject {
            _ if loader.last_body_gives(stored.subject.as_deref()) => Trouble::Stayed,
            Some(subject) if is_same_alert => Trouble::MovedTo(subject),
            _ => Trouble::Lost,
        };
        self.changed.insert(location.seq, trouble);
        if let Some(key) = subject_key(&stored).filter(|_| stored.is_about_incident()) {
            let linked = list::of_incident(sql, &key, MOST_LINKED)?.into_iter().map(|(linked, _)| linked);
            self.subjects.extend(linked.filter(|(source, _)| *source == stored.source));
        }
        self.sources.insert(stored.source);
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.sources.is_empty()
    }

    /// What has arrived for the subjects after a seq, in order, and the head of the log up to which that is all.
    pub async fn arrivals(self: &Arc<Self>, store: &Store, mut after: i64) -> Result<(Vec<Arrival>, i64)> {
        let (head, mut arrivals) = (store.read(events::head).await?, Vec::new());
        while after < head {
            let survey = self.clone();
            let (step, reached) = store.read(move |sql| survey.next_arrivals(sql, after, head)).await?;
            arrivals.extend(step);
            after = reached;
        }
        self.put_in_order(&mut arrivals);
        Ok((arrivals, head))
    }

    /// The first arrivals within `after < seq <= until`, and the seq up to which those are all.
    pub fn next_arrivals(&self, sql: &mut dyn Connection, after: i64, until: i64) -> Result<(Vec<Arrival>, i64)> {
        let mut locations = events::between(sql, after, until, STEP)?;
        let reached = locations.last().filter(|_| locations.len() == STEP).map_or(until, |last| last.seq);
        locations.retain(|location| self.concerns(location));
        events::together(sql, locations.iter_mut());
        let duplicates = duplicates::of_each(sql, locations.iter().map(|location| location.seq))?;
        let (mut reader, mut arrivals) = (events::Reader::default(), Vec::new());
        for (location, duplicates) in locations.into_iter().zip(duplicates) {
            reader.json(sql, &location)?;
            let place = reader.trailer().place.unwrap_or(location.seq);
            let arrival = Arrival { location, place, duplicate: None, earlier: Trouble::Stayed };
            for duplicate in duplicates {
                arrivals.push(Arrival { place: duplicate.after_seq, duplicate: Some(duplicate), ..arrival.clone() });
            }
            arrivals.push(arrival);
        }
        Ok((arrivals, reached))
    }

    fn concerns(&self, location: &EventLocation) -> bool {
        self.sources.contains(&location.source)
            && (self.changed.contains_key(&location.seq)
                || location.key().is_some_and(|key| self.subjects.contains(&key)))
    }

    pub fn put_in_order(&self, arrivals: &mut [Arrival]) {
        // A duplicate or an added event at place 7 came after the event with the seq 7. Ids follow the order of arrival.
        let order = |arrival: &Arrival| -> (i64, bool, Uuid) {
            let id = arrival.duplicate.map_or(arrival.location.id, |duplicate| duplicate.id);
            (arrival.place, arrival.duplicate.is_some() || arrival.place != arrival.location.seq, id)
        };
        arrivals.sort_by_key(order);
        let mut latest: HashMap<SubjectKey, Trouble> = HashMap::new();
        for arrival in arrivals.iter_mut().filter(|arrival| arrival.duplicate.is_none()) {
            let Some(key) = arrival.location.key() else { continue };
            let own = self.changed.get(&arrival.location.seq).cloned().unwrap_or_default();
            arrival.earlier = latest.insert(key, own).unwrap_or_default();
        }
    }
}

/// The subjects that an interrupted run has left to be counted again.
fn unfinished(sql: &mut dyn Connection) -> Result<Vec<SubjectKey>> {
    let rows = sql.query("SELECT source, subject FROM recounts", params![])?;
    Ok(rows.iter().map(|row| (row.text(0).to_owned(), row.text(1).to_owned())).collect())
}
