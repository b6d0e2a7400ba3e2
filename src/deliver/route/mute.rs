//! Mutes: which events they hold back, and which one each subject sends when its mute ends.

use super::{Candidate, Cause, Outcome, Routed, paging::is_before};
use crate::{
    config::{SinkConfig, condition},
    event::{Filter, Fit, Rule, Status},
    sink::Paging,
    store::progress::{
        memory::{Mark, MutedEvent, SubjectMemory},
        mutes::{ENDED_KEPT, Mute, StoredMute},
    },
    support::time::Time,
};

/// The fields that are the same in all events of a subject.
const SUBJECT_FIELDS: [&str; 5] = ["source", "vendor", "subject", "project", "project_id"];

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

    /// Whether one of them has ended, or become too old to keep, since they were read.
    pub fn is_outdated(&self, now: Time) -> bool {
        let mut times = self.all.iter().flat_map(|(stored, _)| [stored.mute.ends_at, stored.mute.ends_at + ENDED_KEPT]);
        times.any(|time| self.as_of < time && time <= now)
    }

    fn get(&self, id: i64) -> Option<&Mute> {
        self.all.iter().map(|(stored, _)| &stored.mute).find(|mute| mute.id == id)
    }

    pub fn has_ended(&self, id: i64) -> bool {
        self.get(id).is_none_or(|mute| mute.ends_at <= self.as_of)
    }

    pub fn reason(&self, id: i64) -> &str {
        self.get(id).map_or("", |mute| &mute.reason)
    }

    /// Whether an event that mute `new` holds may replace one of its subject that mute `old` holds. It may not if that
    /// could delay the page, as when warnings are muted for a month and everything for an hour.
    fn may_replace(&self, old: i64, new: i64) -> bool {
        let Some(new) = self.get(new) else { return false };
        let holds_both = new.r#match.keys().all(|field| SUBJECT_FIELDS.contains(&field.as_str()));
        holds_both || self.get(old).is_some_and(|old| new.ends_at <= old.ends_at)
    }

    fn of_sink(&self, sink: &SinkConfig) -> impl Iterator<Item = &(StoredMute, Filter)> {
        self.all.iter().filter(move |(stored, _)| match &stored.mute.sinks[..] {
            [] => sink.is_for_people(),
            named => named.contains(&sink.name),
        })
    }

    pub fn concern(&self, sink: &SinkConfig) -> bool {
        self.of_sink(sink).next().is_some()
    }

    /// The id of the mute that holds the event back longest. For a new event, what counts is when it arrived, not when
    /// the sink came to it.
    pub(super) fn holding(&self, sink: &SinkConfig, candidate: &Candidate<'_>, now: Time) -> Option<i64> {
        let is_in_force = |StoredMute { mute, after_seq, is_scheduled, .. }: &StoredMute| {
            let covers = |time: Time| time < mute.ends_at && (!is_scheduled || time >= mute.starts_at);
            match candidate.cause {
                Cause::Arrival => candidate.seq > *after_seq && covers(candidate.event.received_at),
                Cause::MuteEnd => covers(now.max(self.as_of)),
                Cause::Request => false,
            }
        };
        let fits = |filter: &Filter| filter.fitting_rule(candidate.event, Fit::AllEnvironments).is_some();
        self.of_sink(sink)
            .filter(|(stored, filter)| is_in_force(stored) && fits(filter))
            .max_by_key(|(stored, _)| stored.mute.ends_at)
            .map(|(stored, _)| stored.mute.id)
    }
}

/// Keeps track of the one event that the subject sends when its mute ends: its latest that left it open.
pub(super) fn update_hold(
    sink: &SinkConfig,
    mutes: &Mutes,
    candidate: &Candidate<'_>,
    outcome: Outcome,
    memory: &mut SubjectMemory,
) -> Routed {
    let (event, held) = (candidate.event, memory.muted);
    let severity = event.reports_trouble().then_some(event.severity);
    let is_newer = held.is_none_or(|held| !is_before(candidate, held.mark));
    let mute = if let Outcome::Muted(id) = outcome { Some(id) } else { None };
    let is_muted = mute.is_some();
    let (mut is_held, mut drops_held) = (false, false);
    match candidate.cause {
        Cause::Request => {}
        Cause::MuteEnd => (is_held, memory.muted) = (is_muted, held.filter(|_| is_muted)),
        Cause::Arrival if Paging::closes(event) => {
            drops_held = is_newer;
            // A pager has noted the close already. Other sinks must too, or a late retry would be sent as still open.
            if sink.paging().is_none() && (is_muted || held.is_some()) && is_newer {
                memory.closed = Some(Mark { seq: candidate.seq, at: event.happened_at() });
            }
        }
        Cause::Arrival if is_muted => {
            let is_open = (severity.is_some() || event.status == Some(Status::Open))
                && !memory.closed.is_some_and(|closed| is_before(candidate, closed));
            // An assignment or a comment does not take the place of the trouble itself.
            let is_as_telling = severity.is_some() || held.is_none_or(|held| held.severity.is_none());
            let is_in_time = held.zip(mute).is_none_or(|(held, mute)| mutes.may_replace(held.mute, mute));
            is_held = is_open && is_newer && is_as_telling && is_in_time;
            drops_held = is_held;
        }
        // People have now heard of the subject, and as badly as the held event would tell them.
        Cause::Arrival if matches!(outcome, Outcome::Send | Outcome::Digested) => {
            drops_held = held.is_some_and(|held| severity >= held.severity);
        }
        Cause::Arrival => {}
    }
    let unheld = memory.muted.take_if(|_| drops_held).map(|held| held.mark.seq);
    if let Some(mute) = mute.filter(|_| is_held) {
        memory.muted = Some(MutedEvent { mute, mark: Mark { seq: candidate.seq, at: event.happened_at() }, severity });
    }
    Routed { outcome, is_held, unheld }
}
