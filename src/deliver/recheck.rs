//! The last look at a batch before it goes. What has waited meets today's filters, and what is private today.

use std::{collections::HashMap, mem::take, sync::Arc};

use super::{
    route::{Outcome, hides_private},
    schedule::Batch,
};
use crate::{
    config::{Config, SinkConfig},
    event::{Document, Event},
    sink::{Delivery, Digest, DigestRow, Purpose},
    store::{
        Connection, Result,
        log::{events, loader::EventLoader},
        subjects::list,
        unless_key_missing,
    },
    subject::{Present, Privacy, SubjectKey, key_of_lane},
    vendor::Facts,
};

/// What must be read from the store for that.
#[derive(Default)]
pub(super) struct Needs {
    subjects: Vec<SubjectKey>,
    /// The seqs of events that are counted in a digest.
    samples: Vec<i64>,
}

#[derive(Default)]
pub(super) struct Recheck {
    present: Present,
    samples: HashMap<i64, Event>,
}

/// A sink without filters need not parse the events that name no incident.
fn may_name_incident(document: &Document) -> bool {
    document.json().contains("\"incident")
}

impl Needs {
    /// `None` if the store has nothing to add.
    pub fn of(batch: &Batch) -> Option<Self> {
        let mut needs = Self::default();
        for delivery in batch.deliveries.iter().filter(|_| batch.has_waited) {
            if let Purpose::Digest(digest) = &delivery.purpose {
                needs.subjects.extend(digest.rows().filter_map(|row| key_of_lane(&row.key)));
                needs.samples.extend(digest.rows().flat_map(|row| &row.samples).map(|sample| sample.seq));
            } else if may_name_incident(&delivery.document) {
                needs.subjects.extend(Present::incidents_of(delivery.event()));
            }
        }
        (!needs.subjects.is_empty() || !needs.samples.is_empty()).then_some(needs)
    }

    pub fn read(&self, sql: &mut dyn Connection, config: &Config, sink: &SinkConfig) -> Result<Recheck> {
        let (mut loader, mut samples) = (EventLoader::new(config), HashMap::new());
        let mut seqs = self.samples.clone();
        // In the log's order, each block is unpacked once.
        seqs.sort_unstable();
        for location in events::locate_each(sql, seqs.into_iter())? {
            let Some(mut document) = loader.event(sql, &location)? else { continue };
            if sink.filters_payload() {
                let Some(whole) = unless_key_missing(loader.with_payload(sql, &location, &document))? else { continue };
                document = whole.unwrap_or(document);
            }
            samples.insert(location.seq, document.into_event());
        }
        let keys = self.subjects.iter().cloned().chain(samples.values().flat_map(Present::incidents_of));
        Ok(Recheck { present: list::present(sql, keys)?, samples })
    }
}

impl Recheck {
    /// Brings the deliveries up to date, and takes those out of the batch that the sink no longer wants.
    pub fn apply(&self, sink: &SinkConfig, batch: &mut Batch) {
        if batch.has_waited {
            batch.skip(|delivery| self.update(sink, delivery));
        }
    }

    /// Says why the delivery is skipped, if it is.
    fn update(&self, sink: &SinkConfig, delivery: &mut Delivery) -> Option<Outcome> {
        if let Purpose::Digest(digest) = &mut delivery.purpose {
            return self.update_digest(sink, Arc::make_mut(digest));
        }
        let may_be_private = may_name_incident(&delivery.document);
        if may_be_private && let Some(event) = self.present.with_privacy(delivery.event()) {
            delivery.document = Arc::new(event.into());
        }
        let closes_page = delivery.page.as_ref().is_some_and(|page| page.closes);
        let meets_filters = sink.filters() && matches!(delivery.purpose, Purpose::Event) && !closes_page;
        let mismatch = meets_filters.then(|| sink.mismatch(delivery.event())).flatten();
        mismatch
            .map(Outcome::Filtered)
            .or_else(|| (hides_private(sink) && delivery.event().private).then_some(Outcome::Private))
    }

    /// A digest is skipped once none of its events is left.
    fn update_digest(&self, sink: &SinkConfig, digest: &mut Digest) -> Option<Outcome> {
        let mut outcome = None;
        for mut row in take(&mut digest.top).into_iter().chain(take(&mut digest.reserve)) {
            let events = row.events;
            let skip = self.update_row(sink, &mut row);
            digest.events = digest.events.saturating_sub(events - if skip.is_some() { 0 } else { row.events });
            digest.subjects = digest.subjects.saturating_sub(skip.is_some().into());
            outcome = skip.or(outcome);
            // One from the reserve whose events have expired can only be counted.
            if skip.is_none() && !row.title.is_empty() {
                digest.add_row(row);
            }
        }
        outcome.filter(|_| digest.events == 0)
    }

    /// Takes from the row what the filters now leave out. If that is all, it says why.
    fn update_row(&self, sink: &SinkConfig, row: &mut DigestRow) -> Option<Outcome> {
        let record = key_of_lane(&row.key).and_then(|key| self.present.0.get(&key));
        row.status = record.and_then(|record| record.status).or(row.status);
        let (mut kept, mut mismatch, mut is_private) = (Vec::new(), None, record.is_some_and(|record| record.private));
        for sample in &row.samples {
            let Some(event) = self.samples.get(&sample.seq) else { continue };
            is_private |= self.present.privacy(event) == Privacy::Private;
            match sink.mismatch(self.present.with_privacy(event).as_ref().unwrap_or(event)) {
                Some(found) => (mismatch, row.events) = (Some(found), row.events.saturating_sub(sample.events)),
                None => kept.push(event),
            }
        }
        if is_private && hides_private(sink) {
            return Some(Outcome::Private);
        }
        let Some(worst) = kept.iter().map(|event| event.severity).max() else { return mismatch.map(Outcome::Filtered) };
        if mismatch.is_some() {
            row.severity = worst;
        }
        if mismatch.is_some() || row.title.is_empty() {
            row.name_after(kept.iter().find(|event| Facts::of(event).reports_trouble()).or(kept.first())?);
        }
        None
    }
}
