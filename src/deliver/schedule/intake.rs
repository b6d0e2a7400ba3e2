//! What to read from the store, and putting it into lanes. Memory stays bounded however long the backlog is.

use std::{collections::HashMap, sync::Arc};

use super::{Schedule, add_attempt, attempt};
use crate::{
    deliver::{
        fetch::{Fetched, LoadedEvent, ReadPlan},
        lanes::{Item, Origin, Usage},
        route::{SubjectMemory, route, takes_all},
    },
    event::Event,
    store::progress::queue::{Decision, Entry, MAX_DECISIONS, Record, State},
    support::time::Time,
};

/// What memory holds from each [`Origin`].
const WINDOW: Usage = Usage { events: if cfg!(test) { 8 } else { 1024 }, bytes: 4 << 20 };

/// How much of one lane memory holds, unless batches are larger. A busy subject must not fill the window.
const LANE_DEPTH: usize = if cfg!(test) { 3 } else { 128 };

/// With this many subjects waiting, the log is left unread until some get through.
const MOST_LANES: usize = 20_000;

/// With this much unsaved, as on a full disk, no more is taken in.
const MOST_UNSAVED: usize = 4096;

impl Schedule {
    /// Tells it that the log may have grown.
    pub fn look_at_log(&mut self) {
        self.log_has_more = true;
    }

    /// Tells it that an operator may have asked for something.
    pub fn look_at_requests(&mut self) {
        self.requests_have_more = true;
    }

    /// Whether so much is unsaved that a save should come before more is read.
    pub fn is_overdue(&self) -> bool {
        self.lanes.unsaved_rows().max(self.memory.len()) >= MOST_UNSAVED
            || self.decisions.len() + WINDOW.events > MAX_DECISIONS
    }

    /// What there is room for. The queue may be read only in a state that has been saved.
    pub fn read_plan(&self, now: Time) -> ReadPlan {
        let takes_more = self.lanes.len() < MOST_LANES;
        let mut plan = ReadPlan {
            log: self.room(Origin::Log).filter(|_| takes_more && self.log_has_more).map(|room| (self.cursor, room)),
            requests: self.room(Origin::Request).filter(|_| takes_more && self.requests_have_more),
            ..ReadPlan::default()
        };
        if let Some(room) = self.room(Origin::Queue) {
            let due: Vec<_> = self.lanes.due(now).take((room.events / 4).max(1)).collect();
            let share = (room.events / due.len().max(1)).min(self.lane_depth());
            // Only the front of a failing lane is read: it will probably fail again.
            plan.lanes =
                due.into_iter().map(|(key, has_failed)| (key.clone(), if has_failed { 1 } else { share })).collect();
            plan.lane_bytes = room.bytes;
        }
        plan
    }

    /// When a parked lane will next be wanted.
    pub fn next_refill(&self) -> Option<Time> {
        self.room(Origin::Queue).and(self.lanes.next_due())
    }

    /// The free part of a window, once that is at least half of it: fewer, larger reads cost less.
    fn room(&self, origin: Origin) -> Option<Usage> {
        // New events queue behind the replayed ones that are in memory, so those are few.
        let events = if origin == Origin::Request {
            (2 * self.sink.concurrency() * self.sink.max_batch()).clamp(8, WINDOW.events)
        } else {
            WINDOW.events
        };
        let used = self.lanes.load(origin);
        (used.events <= events / 2 && used.bytes <= WINDOW.bytes / 2)
            .then(|| Usage { events: events - used.events, bytes: WINDOW.bytes - used.bytes })
    }

    fn lane_depth(&self) -> usize {
        LANE_DEPTH.max(2 * self.sink.max_batch())
    }

    /// Says that these wants are being read, so that only news from now on calls for another read.
    pub fn reading(&mut self, plan: &ReadPlan) {
        self.log_has_more &= plan.log.is_none();
        self.requests_have_more &= plan.requests.is_none();
    }

    pub fn take_in(&mut self, fetched: Fetched, now: Time) {
        // Lanes come first: what follows may add to their ends.
        for (key, part) in fetched.lanes {
            let items = part.rows.into_iter().filter_map(|(entry, loaded)| match loaded {
                Some(loaded) => Some(item(entry, loaded, Origin::Queue)),
                None => {
                    self.dead_letter_unreadable(entry, now);
                    None
                }
            });
            let items = items.collect();
            self.lanes.refill(key, items, part.more);
        }
        if let Some(part) = fetched.log {
            self.log_has_more |= part.more;
            for (seq, loaded) in part.rows {
                let queued_at = loaded.as_ref().map_or(now, |loaded| loaded.received_at);
                let entry = Entry {
                    seq,
                    run: 0,
                    lane: String::new(),
                    place: 0,
                    queued_at,
                    due_at: Time::default(),
                    record: Record::default(),
                };
                let decision = self.admit(entry, loaded, Origin::Log, &fetched.memory, now);
                // Verdicts are found by their distance from the cursor, which a gap in the log would upset.
                if seq != self.cursor + 1 {
                    self.decisions.clear();
                }
                self.decisions.push(decision as u8);
                self.cursor = seq;
            }
        }
        if let Some(part) = fetched.requests {
            self.requests_have_more |= part.more;
            for (mut entry, loaded) in part.rows {
                (entry.due_at, entry.record.failures, entry.record.first_tried_at) = (Time::default(), 0, None);
                self.admit(entry, loaded, Origin::Request, &fetched.memory, now);
            }
        }
    }

    fn admit(
        &mut self,
        mut entry: Entry,
        loaded: Option<LoadedEvent>,
        origin: Origin,
        recalled: &HashMap<String, SubjectMemory>,
        now: Time,
    ) -> Decision {
        self.is_dirty = true;
        let Some(mut loaded) = loaded else {
            self.dead_letter_unreadable(entry, now);
            return Decision::Send;
        };
        entry.lane = std::mem::take(&mut loaded.lane);
        let decision = if takes_all(&self.sink) {
            Decision::Send
        } else {
            self.route(&mut entry, loaded.document.event(), origin, recalled)
        };
        match decision {
            Decision::Send => {
                self.progress.place += 1;
                entry.place = self.progress.place;
                self.lanes.push(item(entry, loaded, origin), self.lane_depth());
            }
            Decision::Throttle => self.progress.held_back += 1,
            Decision::Skip if origin == Origin::Log => {}
            Decision::Skip if entry.record.history.is_empty() => self.lanes.erase(&entry),
            Decision::Skip => {
                add_attempt(
                    &mut entry,
                    attempt("not sent again: its subject has since been closed, reopened or made private", now),
                );
                self.lanes.write(State::Discarded, entry);
            }
        }
        decision
    }

    fn route(
        &mut self,
        entry: &mut Entry,
        event: &Event,
        origin: Origin,
        recalled: &HashMap<String, SubjectMemory>,
    ) -> Decision {
        let remembers = SubjectMemory::is_used_by(&self.sink, event);
        let before = remembers
            .then(|| self.memory.get(&entry.lane).or(recalled.get(&entry.lane)).cloned())
            .flatten()
            .unwrap_or_default();
        let mut memory = before.clone();
        let decision = route(&self.sink, event, entry.seq, origin == Origin::Request, &mut entry.record, &mut memory);
        if remembers && memory != before {
            self.memory.insert(entry.lane.clone(), memory);
        }
        decision
    }

    fn dead_letter_unreadable(&mut self, mut entry: Entry, now: Time) {
        if self.log.allows(now) {
            tracing::error!(
                sink = self.sink.name,
                seq = entry.seq,
                "a stored event is unreadable, and is set aside as a dead letter"
            );
        }
        add_attempt(
            &mut entry,
            attempt("the stored event is unreadable; restore the store from a backup, or discard it", now),
        );
        self.progress.given_up += 1;
        self.lanes.write(State::Dead, entry);
        self.is_dirty = true;
    }
}

fn item(entry: Entry, loaded: LoadedEvent, origin: Origin) -> Item {
    let LoadedEvent { mut document, bytes, .. } = loaded;
    if entry.record.held_back.is_some() {
        document = document.changed(|event| event.held_back = entry.record.held_back);
    }
    let (has_row, is_saved) = (origin != Origin::Log, origin == Origin::Queue);
    Item { entry, document: Arc::new(document), bytes, origin, has_row, is_saved, batch_limit: usize::MAX }
}
