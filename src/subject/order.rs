//! Which of a subject's events is the newest, in whatever order they are counted.
//!
//! The newest is the last to arrive that is not a late retry. A late retry is an event that, by the vendor's clock,
//! happened before an event that arrived ahead of it.

use serde::{Deserialize, Serialize};

use crate::{event::Event, support::time::Time};

/// The most events that a [`Newest`] keeps.
const MAX_CANDIDATES: usize = 8;

/// An event's place in its subject's history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "StoredStamp", into = "StoredStamp")]
pub(super) struct Stamp {
    pub seq: i64,
    /// When the event happened, or the latest of the events that it was compared with. A later arrival that happened
    /// before this time is a late retry.
    reached: Time,
    /// [The latest time at which the event can have happened](Event::happened_by). Without one, the event is never late.
    happened_by: Option<Time>,
}

type StoredStamp = (i64, Time, Option<Time>);

impl From<StoredStamp> for Stamp {
    fn from((seq, reached, happened_by): StoredStamp) -> Self {
        Self { seq, reached, happened_by }
    }
}

impl From<Stamp> for StoredStamp {
    fn from(stamp: Stamp) -> Self {
        (stamp.seq, stamp.reached, stamp.happened_by)
    }
}

impl Stamp {
    pub fn of(seq: i64, event: &Event) -> Self {
        Self { seq, reached: event.happened_at(), happened_by: event.happened_by() }
    }

    /// The stamp of an event that arrived as `seq`, and counts as having happened together with this event.
    pub fn followed_by(self, seq: i64) -> Self {
        Self { seq, reached: self.reached, happened_by: None }
    }

    pub fn no_earlier_than(self, other: Self) -> Self {
        Self { reached: self.reached.max(other.reached), ..self }
    }

    pub fn no_later_than(self, other: Self) -> Self {
        Self { reached: self.reached.min(other.reached), ..self }
    }

    /// The stamp of a status that a second event has confirmed. A close undoes the status only if it shows both events
    /// to be late. Alert of 10:00, assignment without a time: a resolve of 10:05 that arrived first leaves it open.
    pub fn backed_by(self, other: Self) -> Self {
        Self { happened_by: self.happened_by.zip(other.happened_by).map(|(own, other)| own.max(other)), ..self }
    }

    /// Whether this event is a late retry, if `other` arrived ahead of it.
    fn predates(self, other: Self) -> bool {
        self.happened_by.is_some_and(|time| time < other.reached)
    }

    pub fn is_newer_than(self, other: Self) -> bool {
        if self.seq > other.seq { !self.predates(other) } else { self.seq < other.seq && other.predates(self) }
    }

    /// Whether this event can never be newer than `other`: it arrived no later, and is late whenever `other` is.
    fn yields_to(self, other: Self) -> bool {
        self.seq <= other.seq && other.happened_by.is_none_or(|time| self.happened_by.is_some_and(|own| own <= time))
    }

    /// Whether this event is newer than `newest`, or is the same event counted again. If so, it takes that place.
    pub fn advance(self, newest: &mut Option<Self>) -> bool {
        let old = newest.unwrap_or(self);
        let is_newer = self.seq == old.seq || self.is_newer_than(old);
        *newest = Some(if is_newer { self.no_earlier_than(old) } else { old.no_earlier_than(self) });
        is_newer
    }
}

/// The value that the newest event gave.
///
/// An older event that is counted later can show that the newest was a late retry. So this type also keeps the few
/// events that could then become the newest, in the order of their arrival.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Newest<T>(Vec<(Stamp, T)>);

impl<T> Default for Newest<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Copy> Newest<T> {
    pub fn get(&self) -> Option<T> {
        self.0.last().map(|(_, value)| *value)
    }

    /// Adding an event twice changes nothing.
    pub fn add(&mut self, new: Stamp, value: T) {
        let candidates = &mut self.0;
        let newest = candidates.last().map_or(new, |(stamp, _)| *stamp);
        if newest.seq < new.seq && new.predates(newest) {
            return;
        }
        let is_shown_late = |old: Stamp| old.seq >= new.seq && old.predates(new);
        candidates.retain(|(old, _)| !old.yields_to(new) && !is_shown_late(*old));
        if !candidates.iter().any(|(old, _)| new.yields_to(*old)) {
            candidates.insert(candidates.partition_point(|(old, _)| old.seq < new.seq), (new, value));
        }
        if candidates.len() > MAX_CANDIDATES {
            candidates.remove(0);
        }
        for (stamp, _) in candidates {
            stamp.reached = newest.reached.max(new.reached);
        }
    }
}
