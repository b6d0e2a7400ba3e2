//! Which of a subject's events is the newest, in whatever order they are counted.
//!
//! The newest is the last to arrive that is not a late retry. A late retry is an event that, by the vendor's clock,
//! happened before one that arrived ahead of it.

use serde::{Deserialize, Serialize};

use crate::{event::Event, support::time::Time};

/// The most events that a [`Newest`] keeps.
const MAX_CANDIDATES: usize = 8;

/// An event's place in its subject's history: its seq, the latest time at which it or a rival happened, and
/// [its own latest possible time](Event::happened_by).
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Stamp(i64, Time, Option<Time>);

impl Stamp {
    pub fn of(seq: i64, event: &Event) -> Self {
        Self(seq, event.happened_at(), event.happened_by())
    }

    pub fn seq(self) -> i64 {
        self.0
    }

    /// The place of an event that arrived as `seq`, and counts as having happened together with this one.
    pub fn followed_by(self, seq: i64) -> Self {
        Self(seq, self.1, None)
    }

    pub fn no_earlier_than(self, other: Self) -> Self {
        Self(self.0, self.1.max(other.1), self.2)
    }

    pub fn no_later_than(self, other: Self) -> Self {
        Self(self.0, self.1.min(other.1), self.2)
    }

    /// The same place, which is taken for a late retry only where `other` would be too.
    pub fn no_surer_than(self, other: Self) -> Self {
        Self(self.0, self.1, self.2.zip(other.2).map(|(own, other)| own.max(other)))
    }

    /// Whether this is a late retry, if `other` arrived ahead of it.
    fn predates(self, other: Self) -> bool {
        self.2.is_some_and(|by| by < other.1)
    }

    pub fn is_newer_than(self, other: Self) -> bool {
        if self.0 > other.0 { !self.predates(other) } else { self.0 < other.0 && other.predates(self) }
    }

    /// Whether this is newer than `newest`, or is that event read anew. If it is, it takes its place.
    pub fn advance(self, newest: &mut Option<Self>) -> bool {
        let is_newer = newest.is_none_or(|old| self.0 == old.0 || self.is_newer_than(old));
        let old = newest.unwrap_or(self);
        *newest = Some(if is_newer { self.no_earlier_than(old) } else { old.no_earlier_than(self) });
        is_newer
    }
}

/// The value that the newest event gave.
///
/// An older event that is counted later can show that the newest was a late retry. So this also keeps the few events
/// that could then take its place, in the order of their arrival.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Newest<T>(Vec<(Stamp, T)>);

impl<T> Default for Newest<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Copy> Newest<T> {
    pub fn get(&self) -> Option<(Stamp, T)> {
        self.0.last().copied()
    }

    /// Adding an event twice changes nothing.
    pub fn add(&mut self, new: Stamp, value: T) {
        let candidates = &mut self.0;
        if candidates.last().is_some_and(|(last, _)| last.0 < new.0 && new.predates(*last)) {
            return;
        }
        let latest = candidates.last().map_or(new.1, |(last, _)| last.1.max(new.1));
        // Whether `a` is a late retry whenever `b` is, and so can never take its place.
        let yields = |a: Stamp, b: Stamp| a.0 <= b.0 && b.2.is_none_or(|by| a.2.is_some_and(|own| own <= by));
        candidates.retain(|(old, _)| !yields(*old, new) && (old.0 < new.0 || !old.predates(new)));
        if !candidates.iter().any(|(old, _)| yields(new, *old)) {
            candidates.insert(candidates.partition_point(|(old, _)| old.0 < new.0), (new, value));
        }
        if candidates.len() > MAX_CANDIDATES {
            candidates.remove(0);
        }
        for (stamp, _) in candidates {
            stamp.1 = latest;
        }
    }
}
