//! What a viewer is not shown. A viewer is often a screen on a wall, so it gets nothing private, and none of a service's
//! words, which may quote a payload.

use super::{Ops, Result};
use crate::{
    config::Role,
    event::Event,
    filter::Globs,
    store::{
        self, Connection,
        log::activity::Bucket,
        progress::{entry::Attempt, mutes::Mute},
        subjects::{history, list},
    },
    subject::{Present, Privacy, SubjectKey, SubjectRecord, subject_key},
    support::time::Time,
};

/// The most events of one private subject that are taken out of the chart.
const MOST_EVENTS: usize = 5000;

/// How the errors begin in which a service gave no answer at all.
const NO_ANSWER: &str = "error sending request";

impl Role {
    /// The events that the user may see, without their links to private incidents.
    pub(super) fn visible_events(self, sql: &mut dyn Connection, events: Vec<Event>) -> store::Result<Vec<Event>> {
        if self == Self::Operator {
            return Ok(events);
        }
        let keys = events.iter().flat_map(|event| Present::incidents_of(event).chain(subject_key(event)));
        let present = list::present(sql, keys)?;
        let is_public = |event: &Event| {
            present.privacy(event) == Privacy::Public
                && present.record(subject_key(event)).is_none_or(|record| !record.private)
        };
        Ok(events.into_iter().filter(is_public).map(|event| present.with_privacy(&event).unwrap_or(event)).collect())
    }

    /// The subjects that the user may see, without their links to private incidents.
    pub(super) fn visible_subjects(
        self,
        sql: &mut dyn Connection,
        mut subjects: Vec<(SubjectKey, SubjectRecord)>,
    ) -> store::Result<Vec<(SubjectKey, SubjectRecord)>> {
        if self == Self::Operator {
            return Ok(subjects);
        }
        // An incident has no status if only its timeline is known, and a workflow run's record does not name its incident.
        // Either may be private.
        let is_in_doubt = |name: &str, record: &SubjectRecord| {
            name.starts_with("workflow:") || (name.starts_with("incident:") && record.status.is_none())
        };
        subjects.retain(|((_, name), record)| !record.private && !is_in_doubt(name, record));
        let link = |record: &SubjectRecord| record.incident.clone().map(|incident| (incident.source, incident.subject));
        let incidents = list::present(sql, subjects.iter().filter_map(|(_, record)| link(record)))?;
        for (_, record) in &mut subjects {
            if incidents.record(link(record)).is_some_and(|incident| incident.private) {
                record.incident = None;
            }
        }
        Ok(subjects)
    }

    /// Cuts failed tries down to what the user may see: for a viewer, the HTTP status.
    pub(super) fn withhold_quotes<'a>(self, tries: impl IntoIterator<Item = &'a mut Attempt>) {
        for Attempt { error, .. } in tries {
            if self == Self::Viewer && !error.starts_with(NO_ANSWER) {
                let status = error.split([':', ';']).next().filter(|start| start.starts_with("HTTP "));
                *error = format!("{}; an operator can see why", status.unwrap_or("It failed"));
            }
        }
    }

    /// Cuts `mute 3: REASON` down to `mute 3` for a viewer, since the mute may be about a private incident.
    pub(super) fn withhold_mute_reason(self, text: &mut String) {
        if self == Self::Viewer && text.starts_with("mute ") {
            text.truncate(text.find(':').unwrap_or(text.len()));
        }
    }

    /// Takes the events of private subjects out of the chart, unless the user may see them.
    pub(super) fn leave_out_private(self, sql: &mut dyn Connection, buckets: &mut [Bucket]) -> store::Result<()> {
        let Some(since) = buckets.first().map(|first| first.at).filter(|_| self == Self::Viewer) else { return Ok(()) };
        for (key, record) in list::private(sql, since)? {
            for event in history::latest(sql, &key, &record, MOST_EVENTS)? {
                let Some(bucket) = buckets.iter_mut().rfind(|bucket| bucket.at <= event.location.received_at) else {
                    continue;
                };
                bucket.events.entry(event.severity).and_modify(|count| *count = count.saturating_sub(1));
                bucket.events.retain(|_, count| *count > 0);
            }
        }
        Ok(())
    }
}

impl Ops {
    /// The mutes that the user may see. A viewer gets none that fits a private subject by its name or its title.
    pub(super) async fn visible_mutes(&self, mut mutes: Vec<Mute>) -> Result<Vec<Mute>> {
        let globs = |mute: &Mute| {
            let fields = ["subject", "incident.subject", "title", "incident.title"];
            let written =
                Vec::from_iter(fields.into_iter().filter_map(|field| mute.r#match.get(field)).flatten().cloned());
            Some(written).filter(|written| !written.is_empty()).and_then(|written| Globs::new(written).ok())
        };
        if self.user.role == Role::Viewer && mutes.iter().any(|mute| globs(mute).is_some()) {
            let private = self.store.read(|sql| list::private(sql, Time::default())).await?;
            let texts = Vec::from_iter(
                private.into_iter().flat_map(|((_, name), record)| record.title.into_iter().chain([name])),
            );
            mutes.retain(|mute| globs(mute).is_none_or(|globs| !texts.iter().any(|text| globs.is_match(text))));
        }
        Ok(mutes)
    }
}
