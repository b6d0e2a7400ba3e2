//! What a sink remembers of the subjects that it is dealing with. This is newer than what the store has.

use std::collections::HashMap;

use super::lanes::Key;
use crate::store::progress::memory::SubjectMemory;

#[derive(Default)]
pub(super) struct Memories(HashMap<Key, Loaded>);

struct Loaded {
    memory: SubjectMemory,
    is_saved: bool,
}

impl Memories {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn get(&self, lane: &str) -> Option<&SubjectMemory> {
        self.0.get(lane).map(|loaded| &loaded.memory)
    }

    /// A copy to change, which is empty for a subject that the sink knows nothing of.
    pub fn copy(&self, lane: &str) -> SubjectMemory {
        self.get(lane).cloned().unwrap_or_default()
    }

    pub fn set(&mut self, lane: Key, memory: SubjectMemory) {
        self.0.insert(lane, Loaded { memory, is_saved: false });
    }

    /// Takes a memory from the store, unless a newer one is here.
    pub fn add_stored(&mut self, lane: Key, memory: SubjectMemory) {
        self.0.entry(lane).or_insert(Loaded { memory, is_saved: true });
    }

    /// Takes back a memory that could not be saved, unless a newer one is here.
    pub fn restore(&mut self, lane: Key, memory: SubjectMemory) {
        self.0.entry(lane).or_insert(Loaded { memory, is_saved: false }).is_saved = false;
    }

    /// Gives the memories that have changed, and keeps only those of the lanes that are still needed.
    pub fn take_changes(&mut self, is_needed: impl Fn(&str) -> bool) -> Vec<(Key, SubjectMemory)> {
        let mut changed = Vec::new();
        for (lane, loaded) in self.0.iter_mut().filter(|(_, loaded)| !loaded.is_saved) {
            loaded.is_saved = true;
            changed.push((lane.clone(), loaded.memory.clone()));
        }
        self.0.retain(|lane, _| is_needed(lane));
        changed
    }
}
