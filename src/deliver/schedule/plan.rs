//! What to read next. Memory stays bounded however long the backlog is.

use std::{sync::Arc, time::Duration};

use super::{
    Key, Schedule, Usage,
    lanes::{Order, Origin, Rank, Shelf},
};
use crate::{
    deliver::route::{Mutes, Muting, digest},
    store::progress::entry::MutedBy,
    support::time::Time,
};

/// What memory holds from each [`Origin`].
pub(super) const WINDOW: Usage = Usage { events: if cfg!(test) { 8 } else { 1024 }, bytes: 4 << 20 };

/// How much of one lane memory holds, unless batches are larger. A busy subject must not fill the window.
const LANE_DEPTH: usize = if cfg!(test) { 3 } else { 128 };

/// With `priority`: how many of the lanes that are next in line are read ahead, and how much of each.
const READ_AHEAD_LANES: usize = if cfg!(test) { 2 } else { 16 };
const READ_AHEAD_DEPTH: usize = if cfg!(test) { 2 } else { 16 };

/// With this many lanes in memory, which takes thousands that each wait for a retry, the log is left unread.
const MAX_LANES: usize = 25_000;

/// The least time between two readings of the list of lanes, which can take long.
const LIST_EVERY: Duration = Duration::from_secs(1);

/// What to read, and how much of each there is room for.
#[derive(Debug, Default)]
pub(in crate::deliver) struct ReadPlan {
    /// The log from the cursor up to this seq.
    pub log: Option<(i64, Usage)>,
    pub requests: Option<Usage>,
    /// The muted events whose wait is over.
    pub unmuted: Option<(MutedBy, Usage)>,
    /// Lanes to refill, each with its number of entries, and the bytes for all of them.
    pub lanes: Vec<(Key, usize)>,
    pub lane_bytes: usize,
    /// Whether to read the list of lanes.
    pub lists_lanes: bool,
    /// The pages to send again that come after this lane.
    pub pages_after: Option<Key>,
    pub muting: Muting,
    /// Events up to this seq arrived before the sink was put back into the config.
    pub returned_seq: i64,
}

impl ReadPlan {
    /// Whether the plan reads what the sink itself has saved. A save must then come first.
    pub fn reads_own_state(&self) -> bool {
        self.requests.is_some()
            || self.unmuted.is_some()
            || !self.lanes.is_empty()
            || self.lists_lanes
            || self.pages_after.is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.log.is_none() && !self.reads_own_state()
    }

    /// The part that needs no save.
    pub fn log_only(self) -> Self {
        Self { log: self.log, muting: self.muting, returned_seq: self.returned_seq, ..Self::default() }
    }
}

impl Schedule {
    /// Tells the schedule how far the log may be read, and what the mutes were at that point.
    pub fn follow(&mut self, head: i64, mutes: &Arc<Mutes>) {
        (self.head, self.mutes) = (head, mutes.clone());
    }

    /// Tells the schedule that an operator has asked for something.
    pub fn look_at_requests(&mut self) {
        self.may_have_requests = true;
    }

    pub fn read_plan(&mut self, now: Time) -> ReadPlan {
        self.lanes.end_backoffs(now);
        let takes_more = self.lanes.len() < MAX_LANES;
        // To find the worst event, the whole log must be read. What does not fit into memory goes to the queue.
        let log_room =
            if self.sink().has_priority() { Some(WINDOW) } else { self.room(Origin::Log) }.filter(|_| takes_more);
        // The sink must first have seen every close that came before the mute's end.
        let ended =
            self.muted_by.iter().find(|id| self.mutes.has_ended(**id) && self.checkpoint.cursor >= self.mutes.head);
        let unmuted = ended.copied().zip(log_room);
        let (lanes, lane_bytes) =
            if self.sink().has_priority() { self.lanes_next_in_line() } else { self.oldest_lanes() };
        ReadPlan {
            log: log_room.filter(|_| self.head > self.checkpoint.cursor).map(|room| (self.head, room)),
            requests: self.room(Origin::Request).filter(|_| takes_more && self.may_have_requests),
            unmuted,
            lanes,
            lane_bytes,
            lists_lanes: self.next_listing().is_some_and(|at| at <= now),
            pages_after: self.pages_to_read(now),
            muting: if self.muted_by.is_empty() { self.mutes.muting(self.sink()) } else { Muting::Possible },
            returned_seq: self.progress.returned_seq,
        }
    }

    /// The next time at which there is more to read or to queue, if nothing else happens.
    pub fn next_timer(&self) -> Option<Time> {
        let digest = digest::due_at(self.sink().digest, &self.progress.digest).filter(|_| !self.has_digest_waiting());
        [self.lanes.next_due(), self.next_listing(), self.next_resend(), digest].into_iter().flatten().min()
    }

    fn next_listing(&self) -> Option<Time> {
        self.lanes.needs_listing().then(|| self.listed_at + LIST_EVERY)
    }

    fn oldest_lanes(&self) -> (Vec<(Key, usize)>, usize) {
        let Some(room) = self.room(Origin::Queue) else { return (Vec::new(), 0) };
        let lanes = Shelf::leading(&[self.lanes.in_store()], Order::OldestFirst, (room.events / 4).max(1));
        let share = (room.events / lanes.len().max(1)).min(self.lane_depth());
        (self.refills(lanes, share), room.bytes)
    }

    /// Of the lanes that would be sent next, those that are in the store. Others are put back to make room for them.
    fn lanes_next_in_line(&mut self) -> (Vec<(Key, usize)>, usize) {
        if self.lanes.in_store().is_empty() {
            return (Vec::new(), 0);
        }
        // While the sink is down, a lane that has failed once stays in memory, and must not keep all others from a probe.
        let shelves = [self.lanes.in_store(), self.lanes.ready(true)];
        let mut next = Shelf::leading(&shelves, Order::WorstFirst, READ_AHEAD_LANES);
        let oldest = Shelf::leading(&shelves, Order::OldestFirst, READ_AHEAD_LANES / 2);
        next.extend(oldest.into_iter().filter(|rank| !next.contains(rank)).collect::<Vec<_>>());

        let is_spare = |rank: &Rank| self.lanes.was_refilled(&rank.key) && !next.contains(rank);
        let is_crowded = self.room(Origin::Queue).is_none();
        let untried = self.lanes.ready(true).all().filter(|_| is_crowded);
        for Rank { key, .. } in untried.filter(is_spare).collect::<Vec<_>>() {
            self.lanes.park(key);
            self.mark_unsaved();
        }
        // A lane that has failed is not put back, as it would be due again at once. So only a few are read when crowded.
        let takes_failed = !is_crowded || self.lanes.ready(false).all().nth(READ_AHEAD_LANES - 1).is_none();
        next.retain(|Rank { key, .. }| !self.lanes.is_loaded(key) && (takes_failed || !self.lanes.has_failed(key)));
        (self.refills(next, READ_AHEAD_DEPTH.max(self.sink().max_batch())), WINDOW.bytes / 2)
    }

    /// Only the front of a lane that has failed is read, since it will probably fail again.
    fn refills(&self, lanes: Vec<Rank>, share: usize) -> Vec<(Key, usize)> {
        lanes
            .into_iter()
            .map(|Rank { key, .. }| (key.clone(), if self.lanes.has_failed(&key) { 1 } else { share }))
            .collect()
    }

    /// The free part of a window, once that is at least half of it: fewer, larger reads cost less.
    fn room(&self, origin: Origin) -> Option<Usage> {
        // New events queue behind the replayed ones that are in memory, so those are kept few.
        let events = if origin == Origin::Request {
            (2 * self.sink().concurrency() * self.sink().max_batch()).clamp(8, WINDOW.events)
        } else {
            WINDOW.events
        };
        let used = self.lanes.usage(origin);
        (used.events <= events / 2 && used.bytes <= WINDOW.bytes / 2)
            .then(|| Usage { events: events - used.events, bytes: WINDOW.bytes - used.bytes })
    }

    pub(super) fn lane_depth(&self) -> usize {
        LANE_DEPTH.max(2 * self.sink().max_batch())
    }
}
