//! A set of lanes that can be walked by age or by urgency.

use std::collections::BTreeSet;

use super::Key;
use crate::event::Severity;

pub(super) const LEVELS: usize = Severity::ALL.len();

/// Where a lane stands among the others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::deliver) struct Rank {
    /// The worst severity that waits in it, as an index in [`Severity::ALL`].
    pub level: usize,
    /// The place of its front entry.
    pub place: i64,
    pub key: Key,
}

/// Which lane goes next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::deliver) enum Order {
    OldestFirst,
    /// The most severe, and among those the oldest.
    WorstFirst,
}

impl Order {
    /// Lanes with a lower value go first.
    pub fn of(self, rank: &Rank) -> (usize, i64) {
        (if self == Self::WorstFirst { LEVELS - rank.level } else { 0 }, rank.place)
    }
}

#[derive(Default)]
pub(in crate::deliver) struct Shelf([BTreeSet<(i64, Key)>; LEVELS]);

impl Shelf {
    pub(super) fn insert(&mut self, rank: Rank) {
        self.0[rank.level].insert((rank.place, rank.key));
    }

    pub(super) fn remove(&mut self, rank: Rank) {
        self.0[rank.level].remove(&(rank.place, rank.key));
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(BTreeSet::is_empty)
    }

    pub(super) fn len_of(&self, level: usize) -> usize {
        self.0[level].len()
    }

    /// The lanes of one level, the oldest first.
    pub(super) fn level(&self, level: usize) -> impl DoubleEndedIterator<Item = Rank> {
        self.0[level].iter().map(move |(place, key)| Rank { level, place: *place, key: key.clone() })
    }

    /// All lanes: the least severe first, and among those the oldest.
    pub fn all(&self) -> impl Iterator<Item = Rank> {
        (0..LEVELS).flat_map(|level| self.level(level))
    }

    pub fn first(&self, order: Order) -> Option<Rank> {
        (0..LEVELS).filter_map(|level| self.level(level).next()).min_by_key(|rank| order.of(rank))
    }

    pub fn newest(&self) -> Option<Rank> {
        (0..LEVELS).filter_map(|level| self.level(level).next_back()).max_by_key(|rank| rank.place)
    }

    /// The first `count` lanes of all the shelves together.
    pub fn leading(shelves: &[&Self], order: Order, count: usize) -> Vec<Rank> {
        let levels = shelves.iter().flat_map(|shelf| (0..LEVELS).map(|level| shelf.level(level).take(count)));
        let mut ranks: Vec<Rank> = levels.flatten().collect();
        ranks.sort_unstable_by_key(|rank| order.of(rank));
        ranks.truncate(count);
        ranks
    }
}
