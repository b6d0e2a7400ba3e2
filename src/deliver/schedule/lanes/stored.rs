//! The lanes that are all in the store: when they are due, and reading them back.
//!
//! A backlog may have any number of subjects. So of each severity only the oldest lanes are listed in memory, and the
//! list is read again when those run out.

use super::{Filed, Item, Key, LEVELS, Lane, Lanes, Origin, Rank, Shelf};
use crate::{store::progress::queue::LaneSummary, support::time::Time};

/// How many lanes of each severity are listed.
pub(in crate::deliver) const LISTED_LANES: usize = if cfg!(test) { 2 } else { 3000 };

impl Lanes {
    /// Takes a list of the lanes in the store, as of the latest save.
    pub fn list(&mut self, summaries: Vec<LaneSummary>) {
        self.has_unlisted = Default::default();
        for LaneSummary { lane: key, front_place, due_at, last_places, is_cut_off } in summaries {
            let listed = || Lane { spilled: true, front_place, due: due_at, ..Lane::default() };
            let lane = self.lanes.entry(key.clone()).or_insert_with(listed);
            if lane.items.is_empty() {
                lane.front_place = lane.front_place.min(front_place);
            }
            for (known, listed) in lane.last_places.iter_mut().zip(last_places) {
                *known = listed.max(*known);
            }
            self.has_unlisted[last_places.iter().rposition(|place| *place > 0).unwrap_or_default()] |= is_cut_off;
            if lane.busy == 0 {
                self.file(key);
            }
        }
    }

    /// Whether the listed lanes of some severity are running out, and the store has more.
    pub fn needs_listing(&self) -> bool {
        (0..LEVELS).any(|level| self.has_unlisted[level] && self.in_store.len_of(level) * 4 <= LISTED_LANES)
    }

    /// Forgets the newest lanes of each severity that has too many. This must not happen while a list is being read.
    pub fn trim(&mut self) {
        for level in 0..LEVELS {
            let excess = self.in_store.len_of(level).saturating_sub(LISTED_LANES + 1);
            // A lane that has failed stays. Listed anew, it would get back a backoff that `wake` has ended.
            let newest = self.in_store.level(level).rev().filter(|rank| !self.has_failed(&rank.key));
            for Rank { key, .. } in newest.take(excess).collect::<Vec<_>>() {
                self.unlist(&key, level);
            }
        }
    }

    /// Forgets a lane that has just begun if older ones of its severity are unlisted, or it would overtake them.
    pub fn trim_new(&mut self, key: &Key, place: i64) {
        let filed = self.lanes.get(key).and_then(|lane| lane.filed.as_ref());
        if let Some((Filed::InStore, rank)) =
            filed.filter(|(_, rank)| rank.place == place && self.has_unlisted[rank.level])
        {
            self.unlist(key, rank.level);
        }
    }

    fn unlist(&mut self, key: &Key, level: usize) {
        self.unfile(key);
        self.lanes.remove(key);
        self.has_unlisted[level] = true;
    }

    /// The lanes that may be read back now.
    pub fn in_store(&self) -> &Shelf {
        &self.in_store
    }

    /// Whether the front of a lane in the store has failed before.
    pub fn has_failed(&self, key: &Key) -> bool {
        self.lanes.get(key).is_some_and(|lane| lane.due > Time::default())
    }

    /// Whether the lane's front was read back from the store.
    pub fn was_refilled(&self, key: &Key) -> bool {
        self.upcoming(key).is_some_and(|item| item.origin == Origin::Queue)
    }

    pub fn next_due(&self) -> Option<Time> {
        self.backoff.first().map(|(due, _)| *due)
    }

    /// Ends the backoff of the lanes that are due.
    pub fn end_backoffs(&mut self, now: Time) {
        while let Some((_, key)) = self.backoff.first().filter(|(due, _)| *due <= now).cloned() {
            self.file_as(key, Filed::InStore);
        }
    }

    /// Ends the backoff of at most `limit` lanes early, of those that began to fail at or after `since`.
    pub fn wake(&mut self, since: Time, limit: usize) {
        let is_woken =
            |key: &&Key| self.lanes.get(*key).is_some_and(|lane| lane.failing_since.is_none_or(|began| began >= since));
        let woken: Vec<Key> = self.backoff.iter().map(|(_, key)| key).filter(is_woken).take(limit).cloned().collect();
        for key in woken {
            self.file_as(key, Filed::InStore);
        }
    }

    /// Gives a lane its front, as read from the store.
    pub fn refill(&mut self, key: Key, items: Vec<Item>, more: bool) {
        let Some(lane) = self.lanes.get_mut(&key) else { return };
        if !more {
            lane.last_places = Default::default();
        }
        for item in &items {
            self.usage[item.origin as usize].add(item);
            let last_place = &mut lane.last_places[item.severity as usize];
            *last_place = item.entry.place.max(*last_place);
        }
        (lane.items, lane.spilled, lane.due, lane.failing_since) = (items.into(), more, Time::default(), None);
        self.file(key);
    }
}
