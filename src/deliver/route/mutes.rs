//! Which mutes fit an event.

use std::cmp::Reverse;

use super::candidate::{Candidate, Cause};
use crate::{
    config::{SinkConfig, condition},
    filter::{Filter, Fit, Rule},
    store::progress::{
        entry::MutedBy,
        mutes::{ENDED_KEPT, Mute, StoredMute},
    },
    support::time::Time,
};

/// Whether a mute can affect the sink's events, now or when it ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::deliver) enum Muting {
    #[default]
    None,
    Possible,
}

/// The mutes as they were at one moment.
#[derive(Default)]
pub(in crate::deliver) struct Mutes {
    all: Vec<(StoredMute, Filter)>,
    /// That moment, and the head of the log just after it.
    as_of: Time,
    pub head: i64,
}

impl Mutes {
    /// A mute that only a later version can read is left out, so that it cannot cost a page.
    pub fn new(stored: Vec<StoredMute>, as_of: Time, head: i64) -> Self {
        let compile = |stored: StoredMute| {
            let conditions = stored.mute.r#match.iter().map(|(path, globs)| condition(path, globs.clone()).ok());
            let rule = Rule { conditions: conditions.collect::<Option<_>>()? };
            Some((stored, Filter { rules: vec![rule] }))
        };
        let is_kept = |stored: &StoredMute| as_of < stored.mute.ends_at + ENDED_KEPT;
        Self { all: stored.into_iter().filter(is_kept).filter_map(compile).collect(), as_of, head }
    }

    /// Whether a mute has ended, or has become too old to keep, since the mutes were read.
    pub fn is_outdated(&self, now: Time) -> bool {
        let mut times = self.all.iter().flat_map(|(stored, _)| [stored.mute.ends_at, stored.mute.ends_at + ENDED_KEPT]);
        times.any(|time| self.as_of < time && time <= now)
    }

    fn get(&self, id: i64) -> Option<&Mute> {
        self.all.iter().map(|(stored, _)| &stored.mute).find(|mute| mute.id == id)
    }

    pub fn has_ended(&self, muted_by: MutedBy) -> bool {
        match muted_by {
            MutedBy::Nothing => true,
            MutedBy::Mute(id) => self.get(id).is_none_or(|mute| mute.ends_at <= self.as_of),
        }
    }

    pub fn reason(&self, id: i64) -> &str {
        self.get(id).map_or("", |mute| &mute.reason)
    }

    fn of_sink(&self, sink: &SinkConfig) -> impl Iterator<Item = &(StoredMute, Filter)> {
        self.all.iter().filter(move |(stored, _)| match &stored.mute.sinks[..] {
            [] => sink.is_for_people(),
            named => named.contains(&sink.name),
        })
    }

    pub fn muting(&self, sink: &SinkConfig) -> Muting {
        if self.of_sink(sink).next().is_some() { Muting::Possible } else { Muting::None }
    }

    /// The ids of the mutes that fit the event, the longest first. For a new event, what counts is when it arrived, and
    /// not when the sink came to it.
    pub(super) fn fitting(&self, sink: &SinkConfig, candidate: &Candidate<'_>, now: Time) -> Vec<i64> {
        let is_in_force = |StoredMute { mute, after_seq, is_scheduled, .. }: &StoredMute| {
            let covers = |time: Time| time < mute.ends_at && (!is_scheduled || time >= mute.starts_at);
            match candidate.cause {
                Cause::Arrival => candidate.seq > *after_seq && covers(candidate.event.received_at),
                Cause::MuteEnd | Cause::Handover => covers(now.max(self.as_of)),
                Cause::Request => false,
            }
        };
        let fits = |filter: &Filter| filter.fitting_rule(candidate.event, Fit::AllEnvironments).is_some();
        let fitting = self.of_sink(sink).filter(|(stored, filter)| is_in_force(stored) && fits(filter));
        let mut fitting: Vec<&Mute> = fitting.map(|(stored, _)| &stored.mute).collect();
        fitting.sort_by_key(|mute| Reverse((mute.ends_at, mute.id)));
        fitting.iter().map(|mute| mute.id).collect()
    }
}
