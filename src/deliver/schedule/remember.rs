//! Changing what the sink remembers of a subject. The queue's `muted` rows follow the muted events in that memory.

use super::{Key, Schedule};
use crate::{
    store::progress::{
        entry::Run,
        memory::{MutedEvent, SubjectMemory},
    },
    support::time::Time,
};

impl Schedule {
    /// Changes a memory that has been read from the store.
    pub(super) fn remember<T>(&mut self, lane: &Key, now: Time, change: impl FnOnce(&mut SubjectMemory) -> T) -> T {
        let before = self.memories.copy(lane);
        let mut memory = before.clone();
        let result = change(&mut memory);
        if memory != before {
            self.update_muted_rows(&before.muted, &memory.muted, now);
            self.keep(lane, memory);
        }
        result
    }

    pub(super) fn keep(&mut self, lane: &Key, memory: SubjectMemory) {
        self.memories.set(lane.clone(), memory);
        self.mark_unsaved();
    }

    pub(super) fn update_muted_rows(&mut self, before: &[MutedEvent], after: &[MutedEvent], now: Time) {
        let row = |muted: &MutedEvent| Some((muted.seq, muted.muted_by()?));
        let [before, after] = [before, after].map(|events| Vec::from_iter(events.iter().filter_map(row)));
        for (seq, _) in before.iter().filter(|row| !after.contains(row)) {
            self.lanes.erase(*seq, Run::First);
        }
        for &(seq, muted_by) in after.iter().filter(|row| !before.contains(row)) {
            self.lanes.mute(seq, muted_by, now);
            self.muted_by.insert(muted_by);
            self.mark_unsaved();
        }
    }
}
