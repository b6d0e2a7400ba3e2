//! Changing what the sink remembers of a subject. The queue's `muted` rows follow the events that this holds.

use super::{Key, Schedule};
use crate::{
    store::progress::{
        memory::{Held, SubjectMemory},
        queue::{Entry, Record, STAND_IN, State},
    },
    support::time::Time,
};

impl Schedule {
    /// Changes a memory that has been read from the store.
    pub(super) fn remember<T>(&mut self, lane: &Key, now: Time, change: impl FnOnce(&mut SubjectMemory) -> T) -> T {
        let before = self.recall(lane);
        let mut memory = before.clone();
        let result = change(&mut memory);
        if memory != before {
            self.update_held_rows(&before.held, &memory.held, now);
            self.keep(lane, memory);
        }
        result
    }

    pub(super) fn recall(&self, lane: &Key) -> SubjectMemory {
        self.memory.get(lane).map(|(memory, _)| memory.clone()).unwrap_or_default()
    }

    pub(super) fn keep(&mut self, lane: &Key, memory: SubjectMemory) {
        self.memory.insert(lane.clone(), (memory, true));
        self.mark_unsaved();
    }

    pub(super) fn update_held_rows(&mut self, before: &[Held], after: &[Held], now: Time) {
        let rows = |held: &[Held]| Vec::from_iter(held.iter().filter_map(|held| Some((held.seq, held.mute()?))));
        let (before, after) = (rows(before), rows(after));
        for (seq, _) in before.iter().filter(|row| !after.contains(row)) {
            self.lanes.erase(*seq, 0);
        }
        for &(seq, mute) in after.iter().filter(|row| !before.contains(row)) {
            let record = Record { was_muted: mute != STAND_IN, stands_in: mute == STAND_IN, ..Record::default() };
            let entry = Entry { seq, lane: mute.to_string().into(), queued_at: now, record, ..Entry::default() };
            self.lanes.write(State::Muted, entry);
            self.holding_mutes.insert(mute);
            self.mark_unsaved();
        }
    }
}
