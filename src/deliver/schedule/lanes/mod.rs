//! A sink's unfinished deliveries, in one lane for each subject.
//!
//! - A lane's entries go out in order, and only its front is ever under way.
//! - Memory holds the front of a lane. The rest, and all of a lane that waits for a retry, is in the store's queue.
//! - [`Lanes::take_changes`] covers every unfinished entry, so the cursor can be saved past all that was read.

mod shelf;
mod stored;

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    sync::Arc,
};

use self::shelf::LEVELS;
pub(in crate::deliver) use self::{
    shelf::{Order, Rank, Shelf},
    stored::LISTED_LANES,
};
use crate::{
    event::{Document, Severity},
    store::progress::entry::{Entry, MutedBy, RowChange, RowChanges, Run, State},
    support::time::Time,
};

pub(in crate::deliver) type Key = Arc<str>;

/// Where an item was read from. Each has its own share of memory, so that none can starve the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    Log,
    Queue,
    Request,
}

/// A number of events, and their size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::deliver) struct Usage {
    pub events: usize,
    pub bytes: usize,
}

/// An entry with its event.
pub(super) struct Item {
    pub entry: Entry,
    pub document: Arc<Document>,
    pub bytes: usize,
    /// For a sink without `priority`, always the least.
    pub severity: Severity,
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
    /// The place of its front entry. While that entry is in the store, this may be the place of the entry before it.
    front_place: i64,
    /// For each severity: the place of its last waiting entry, or 0.
    last_places: [i64; LEVELS],
    /// If its front has failed: when it is next tried, and when it first failed, if that is known.
    due: Time,
    failing_since: Option<Time>,
    /// Where it is filed, unless it is under way.
    filed: Option<(Filed, Rank)>,
}

/// The states of a lane that is not under way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Filed {
    /// Its front is in memory, and has never been tried, or has.
    Untried,
    Retried,
    /// All of it is in the store, and it may be read back at any time.
    InStore,
    /// All of it is in the store until this time.
    Backoff(Time),
}

#[derive(Default)]
pub(super) struct Lanes {
    lanes: HashMap<Key, Lane>,
    untried: Shelf,
    retried: Shelf,
    in_store: Shelf,
    backoff: BTreeSet<(Time, Key)>,
    /// For each severity: whether the store has lanes of it that are not listed here.
    has_unlisted: [bool; LEVELS],
    usage: [Usage; 3],
    changes: RowChanges,
}

impl Lanes {
    pub fn len(&self) -> usize {
        self.lanes.len()
    }

    pub fn has(&self, key: &str) -> bool {
        self.lanes.contains_key(key)
    }

    /// Whether the lane has entries, or may have some in the store that are not listed.
    pub fn may_have(&self, key: &str) -> bool {
        self.has(key) || self.has_unlisted.contains(&true)
    }

    /// Whether any of the lane's entries is in memory.
    pub fn is_loaded(&self, key: &str) -> bool {
        self.lanes.get(key).is_some_and(|lane| !lane.items.is_empty())
    }

    pub fn usage(&self, origin: Origin) -> Usage {
        self.usage[origin as usize]
    }

    pub fn unsaved_rows(&self) -> usize {
        self.changes.len()
    }

    /// Adds an item at the end of its lane, which keeps at most `depth` in memory.
    pub fn push(&mut self, item: Item, depth: usize) {
        let (key, place) = (item.entry.lane.clone(), item.entry.place);
        // A lane that is new here may have earlier entries in the store.
        let spilled = self.has_unlisted.contains(&true);
        let lane =
            self.lanes.entry(key.clone()).or_insert_with(|| Lane { spilled, front_place: place, ..Lane::default() });
        let must_file = lane.busy == 0 && (lane.filed.is_none() || item.severity as usize > lane.level());
        lane.last_places[item.severity as usize] = place;
        if lane.spilled || lane.items.len() >= depth {
            lane.spilled = true;
            self.write(State::Waiting, item.entry);
        } else {
            self.usage[item.origin as usize].add(&item);
            lane.items.push_back(item);
        }
        if must_file {
            self.file(key);
        }
    }

    /// The idle lanes whose front is in memory and has never been tried, or has.
    pub fn ready(&self, untried: bool) -> &Shelf {
        if untried { &self.untried } else { &self.retried }
    }

    /// The first item of a lane that is not under way.
    pub fn upcoming(&self, key: &Key) -> Option<&Item> {
        self.lanes.get(key).and_then(|lane| lane.items.get(lane.busy))
    }

    /// Marks that item as under way.
    pub fn start(&mut self, key: &Key) {
        self.unfile(key);
        if let Some(lane) = self.lanes.get_mut(key) {
            lane.busy += 1;
        }
    }

    /// The items of a lane that are under way.
    pub fn started(&mut self, key: &Key) -> impl Iterator<Item = &mut Item> {
        self.lanes.get_mut(key).into_iter().flat_map(|lane| lane.items.iter_mut().take(lane.busy))
    }

    /// Ends the front item of a lane that is under way. It keeps a row only if there is a history to show.
    pub fn finish_front(&mut self, key: &Key, state: State) {
        let Some(lane) = self.lanes.get_mut(key) else { return };
        let Some(item) = lane.items.pop_front() else { return };
        lane.busy = lane.busy.saturating_sub(1);
        lane.front_place = item.entry.place;
        for place in lane.last_places.iter_mut().filter(|place| **place <= item.entry.place) {
            *place = 0;
        }
        self.usage[item.origin as usize].remove(&item);
        let has_history = match item.entry.run {
            Run::First => item.entry.record.is_telling(),
            Run::Replay(_) => true,
            Run::Digest | Run::Update | Run::Withdrawal(_) => false,
        };
        if state == State::Dead || has_history {
            self.write(state, item.entry);
        } else if item.has_row {
            self.erase(item.entry.seq, item.entry.run);
        }
    }

    /// Ends a lane's request, so that what is left of the lane may be sent.
    pub fn release(&mut self, key: Key) {
        if let Some(lane) = self.lanes.get_mut(&key) {
            lane.busy = 0;
        }
        self.file(key);
    }

    /// Moves all of a lane to the store, where it stays at least until its front is due.
    pub fn park(&mut self, key: Key) {
        let Some(lane) = self.lanes.get_mut(&key) else { return };
        let items = std::mem::take(&mut lane.items);
        if let Some(Item { entry, .. }) = items.front() {
            (lane.front_place, lane.due, lane.failing_since) = (entry.place, entry.due_at, entry.record.first_tried_at);
        }
        (lane.spilled, lane.busy) = (true, 0);
        for item in items {
            self.usage[item.origin as usize].remove(&item);
            if !item.is_saved {
                self.write(State::Waiting, item.entry);
            }
        }
        self.file(key);
    }

    /// Files a lane that is not under way where it belongs, or drops it if it is empty.
    fn file(&mut self, key: Key) {
        let was_due = self.unfile(&key) == Some(Filed::InStore);
        let Some(lane) = self.lanes.get(&key) else { return };
        let filed = match lane.items.front() {
            Some(front) if front.entry.record.failures == 0 => Filed::Untried,
            Some(_) => Filed::Retried,
            None if !lane.spilled => return drop(self.lanes.remove(&key)),
            None if was_due || lane.due == Time::default() => Filed::InStore,
            None => Filed::Backoff(lane.due),
        };
        self.file_as(key, filed);
    }

    fn file_as(&mut self, key: Key, filed: Filed) {
        self.unfile(&key);
        let Some(lane) = self.lanes.get_mut(&key) else { return };
        let place = lane.items.front().map_or(lane.front_place, |front| front.entry.place);
        let rank = Rank { level: lane.level(), place, key };
        lane.filed = Some((filed, rank.clone()));
        match filed {
            Filed::Untried => self.untried.insert(rank),
            Filed::Retried => self.retried.insert(rank),
            Filed::InStore => self.in_store.insert(rank),
            Filed::Backoff(due) => drop(self.backoff.insert((due, rank.key))),
        }
    }

    fn unfile(&mut self, key: &Key) -> Option<Filed> {
        let (filed, rank) = self.lanes.get_mut(key)?.filed.take()?;
        match filed {
            Filed::Untried => self.untried.remove(rank),
            Filed::Retried => self.retried.remove(rank),
            Filed::InStore => self.in_store.remove(rank),
            Filed::Backoff(due) => drop(self.backoff.remove(&(due, rank.key))),
        }
        Some(filed)
    }

    pub fn write(&mut self, state: State, entry: Entry) {
        self.changes.insert((entry.seq, entry.run), RowChange::Write(state, entry));
    }

    pub fn mute(&mut self, seq: i64, muted_by: MutedBy, now: Time) {
        self.changes.insert((seq, Run::First), RowChange::Mute(muted_by, now));
    }

    pub fn erase(&mut self, seq: i64, run: Run) {
        self.changes.insert((seq, run), RowChange::Remove);
    }

    /// Whether an event's row has changed since the last snapshot, so that what was read of it is out of date.
    pub fn has_changed(&self, entry: &Entry) -> bool {
        self.changes.contains_key(&(entry.seq, entry.run))
    }

    /// Whether a row has begun to wait for this mute since the last snapshot.
    pub fn has_unsaved_muted_by(&self, muted_by: MutedBy) -> bool {
        self.changes.values().any(|change| matches!(change, RowChange::Mute(other, _) if *other == muted_by))
    }

    /// The rows to save so that the store has every unfinished entry.
    pub fn take_changes(&mut self) -> RowChanges {
        let mut changes = std::mem::take(&mut self.changes);
        for item in self.lanes.values_mut().flat_map(|lane| &mut lane.items).filter(|item| !item.is_saved) {
            (item.has_row, item.is_saved) = (true, true);
            changes.insert((item.entry.seq, item.entry.run), RowChange::Write(State::Waiting, item.entry.clone()));
        }
        changes
    }

    /// Takes back changes that could not be saved. Those made since are newer.
    pub fn restore(&mut self, mut older: RowChanges) {
        older.extend(std::mem::take(&mut self.changes));
        self.changes = older;
    }
}

impl Lane {
    /// The worst severity that waits in it.
    fn level(&self) -> usize {
        self.last_places.iter().rposition(|place| *place > 0).unwrap_or_default()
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
