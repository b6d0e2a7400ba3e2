//! A sink's unfinished deliveries, in one lane for each subject.
//!
//! - A lane's entries go out in order, and only its front is ever under way.
//! - Memory holds the front of a lane. The rest, and all of a lane that waits for a retry, is in the store's queue.
//! - [`Lanes::take_changes`] covers every unfinished entry, so the cursor can be saved past all that was read.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    sync::Arc,
};

use crate::{
    event::Document,
    store::progress::queue::{Entry, State},
    support::time::Time,
};

pub(super) type Key = Arc<str>;
pub(super) type RowChanges = HashMap<(i64, i64), Option<(State, Entry)>>;

/// Where an item was read from. Each has its own share of memory, so that none can starve the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    Log,
    Queue,
    Request,
}

/// A number of events, and their size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Usage {
    pub events: usize,
    pub bytes: usize,
}

pub(super) struct Item {
    pub entry: Entry,
    pub document: Arc<Document>,
    pub bytes: usize,
    pub origin: Origin,
    /// Whether the store has, or is about to have, a row for it.
    pub has_row: bool,
    /// Whether that row is up to date.
    pub is_saved: bool,
    /// The largest batch that it may be in.
    pub batch_limit: usize,
}

#[derive(Default)]
struct Lane {
    items: VecDeque<Item>,
    /// How many at the front are under way.
    busy: usize,
    /// Whether more follow in the store.
    spilled: bool,
    /// While it waits for a retry: until when, and when its front first failed, if that is known.
    due: Time,
    failing_since: Option<Time>,
}

#[derive(Default)]
pub(super) struct Lanes {
    lanes: HashMap<Key, Lane>,
    /// Idle lanes by the place of their front, which has never been tried, or has.
    untried: BTreeMap<i64, Key>,
    retried: BTreeMap<i64, Key>,
    /// Lanes that are all in the store, by when they are due.
    parked: BTreeSet<(Time, Key)>,
    loads: [Usage; 3],
    changes: RowChanges,
}

impl Lanes {
    pub fn new(stored: Vec<(String, Time)>) -> Self {
        let mut this = Self::default();
        for (key, due) in stored {
            let key = Key::from(key);
            this.lanes.insert(key.clone(), Lane { spilled: true, due, ..Lane::default() });
            this.list(key);
        }
        this
    }

    pub fn len(&self) -> usize {
        self.lanes.len()
    }

    pub fn load(&self, origin: Origin) -> Usage {
        self.loads[origin as usize]
    }

    pub fn unsaved_rows(&self) -> usize {
        self.changes.len()
    }

    /// Adds an item at the end of its lane, which keeps at most `depth` in memory.
    pub fn push(&mut self, item: Item, depth: usize) {
        let key = self
            .lanes
            .get_key_value(item.entry.lane.as_str())
            .map_or_else(|| item.entry.lane.as_str().into(), |(key, _)| key.clone());
        let lane = self.lanes.entry(key.clone()).or_default();
        if lane.spilled || lane.items.len() >= depth {
            lane.spilled = true;
            return self.write(State::Waiting, item.entry);
        }
        self.loads[item.origin as usize].add(&item);
        lane.items.push_back(item);
        if lane.items.len() == 1 {
            self.list(key);
        }
    }

    /// The parked lanes that are due, each with whether its front has failed before.
    pub fn due(&self, now: Time) -> impl Iterator<Item = (&Key, bool)> {
        self.parked.iter().take_while(move |(due, _)| *due <= now).map(|(due, key)| (key, *due > Time::default()))
    }

    pub fn next_due(&self) -> Option<Time> {
        self.parked.first().map(|(due, _)| *due)
    }

    /// Gives a parked lane its front, as read from the store.
    pub fn refill(&mut self, key: Key, items: Vec<Item>, more: bool) {
        let Some(lane) = self.lanes.get_mut(&key) else { return };
        self.parked.remove(&(lane.due, key.clone()));
        items.iter().for_each(|item| self.loads[item.origin as usize].add(item));
        *lane = Lane { items: items.into(), spilled: more, ..Lane::default() };
        self.list(key);
    }

    /// Makes due the parked lanes whose trouble began at or after `since`, at most `limit` of them.
    pub fn wake(&mut self, since: Time, limit: usize, now: Time) {
        let is_woken =
            |key: &Key| self.lanes.get(key).is_some_and(|lane| lane.failing_since.is_none_or(|began| began >= since));
        let woken: Vec<_> =
            self.parked.iter().filter(|(due, key)| *due > now && is_woken(key)).take(limit).cloned().collect();
        for (due, key) in woken {
            self.parked.remove(&(due, key.clone()));
            self.lanes.entry(key.clone()).and_modify(|lane| lane.due = now);
            self.parked.insert((now, key));
        }
    }

    /// The idle lanes whose front has never been tried, or has, by place.
    pub fn ready(&self, untried: bool) -> &BTreeMap<i64, Key> {
        if untried { &self.untried } else { &self.retried }
    }

    /// The first item of a lane that is not under way.
    pub fn upcoming(&self, key: &Key) -> Option<&Item> {
        self.lanes.get(key).and_then(|lane| lane.items.get(lane.busy))
    }

    /// Marks that item as under way.
    pub fn start(&mut self, key: &Key) {
        let Some(lane) = self.lanes.get_mut(key) else { return };
        if let Some(front) = lane.items.front().filter(|_| lane.busy == 0) {
            if front.entry.record.failures == 0 { &mut self.untried } else { &mut self.retried }
                .remove(&front.entry.place);
        }
        lane.busy += 1;
    }

    /// The items of a lane that are under way.
    pub fn started(&mut self, key: &Key) -> impl Iterator<Item = &mut Item> {
        self.lanes.get_mut(key).into_iter().flat_map(|lane| lane.items.iter_mut().take(lane.busy))
    }

    /// Ends the front item of a lane that is under way. It keeps a row only if there is something to tell of it.
    pub fn finish_front(&mut self, key: &Key, state: State) {
        let Some(lane) = self.lanes.get_mut(key) else { return };
        let Some(item) = lane.items.pop_front() else { return };
        lane.busy = lane.busy.saturating_sub(1);
        self.loads[item.origin as usize].remove(&item);
        if item.entry.run != 0 || !item.entry.record.history.is_empty() {
            self.write(state, item.entry);
        } else if item.has_row {
            self.erase(&item.entry);
        }
    }

    /// Ends a lane's turn, and lets what is left of it go again.
    pub fn release(&mut self, key: Key) {
        self.lanes.entry(key.clone()).and_modify(|lane| lane.busy = 0);
        self.list(key);
    }

    /// Ends a lane's turn, and moves all of it to the store until its front is due.
    pub fn park(&mut self, key: Key) {
        let Some(lane) = self.lanes.get_mut(&key) else { return };
        let items = std::mem::take(&mut lane.items);
        let (due, failing_since) =
            items.front().map(|front| (front.entry.due_at, front.entry.record.first_tried_at)).unwrap_or_default();
        *lane = Lane { spilled: true, due, failing_since, ..Lane::default() };
        for item in items {
            self.loads[item.origin as usize].remove(&item);
            if !item.is_saved {
                self.write(State::Waiting, item.entry);
            }
        }
        self.list(key);
    }

    /// Files an idle lane where it belongs.
    fn list(&mut self, key: Key) {
        let Some(lane) = self.lanes.get(&key) else { return };
        match lane.items.front().map(|front| &front.entry) {
            Some(front) if front.record.failures == 0 => drop(self.untried.insert(front.place, key)),
            Some(front) => drop(self.retried.insert(front.place, key)),
            None if lane.spilled => drop(self.parked.insert((lane.due, key))),
            None => drop(self.lanes.remove(&key)),
        }
    }

    pub fn write(&mut self, state: State, entry: Entry) {
        self.changes.insert((entry.seq, entry.run), Some((state, entry)));
    }

    pub fn erase(&mut self, entry: &Entry) {
        self.changes.insert((entry.seq, entry.run), None);
    }

    /// The rows to save so that the store has every unfinished entry.
    pub fn take_changes(&mut self) -> RowChanges {
        let mut changes = std::mem::take(&mut self.changes);
        for item in self.lanes.values_mut().flat_map(|lane| &mut lane.items).filter(|item| !item.is_saved) {
            (item.has_row, item.is_saved) = (true, true);
            changes.insert((item.entry.seq, item.entry.run), Some((State::Waiting, item.entry.clone())));
        }
        changes
    }

    /// Takes back changes that could not be saved. Those made since are newer.
    pub fn restore(&mut self, mut older: RowChanges) {
        older.extend(std::mem::take(&mut self.changes));
        self.changes = older;
    }
}

impl Usage {
    fn add(&mut self, item: &Item) {
        (self.events, self.bytes) = (self.events + 1, self.bytes + item.bytes);
    }

    fn remove(&mut self, item: &Item) {
        (self.events, self.bytes) = (self.events - 1, self.bytes - item.bytes);
    }
}
