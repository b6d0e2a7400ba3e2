//! Noting each event's outcome, as runs of equal ones.

use crate::{
    deliver::route::Outcome,
    store::progress::decisions::{DecisionRange, Explained},
};

/// A range is closed at this many runs, so that saving it again and again stays cheap.
const MAX_RUNS: usize = 128;

/// With this many closed ranges unsaved, a save is overdue.
const MAX_UNSAVED: usize = 256;

#[derive(Default)]
pub(super) struct DecisionLog {
    /// The range that is still growing, with the outcome behind each entry of its legend.
    open: DecisionRange,
    outcomes: Vec<Outcome>,
    has_grown: bool,
    unsaved: Vec<DecisionRange>,
}

impl DecisionLog {
    /// `explain` is called only for an outcome that the range has not had yet.
    pub fn add(&mut self, seq: i64, outcome: Outcome, explain: impl FnOnce() -> Explained) {
        if seq != self.open.last_seq.saturating_add(1) || self.open.runs.len() >= MAX_RUNS {
            self.close();
        }
        let index = self.outcomes.iter().position(|known| *known == outcome).unwrap_or_else(|| {
            self.outcomes.push(outcome);
            self.open.legend.push(explain());
            self.outcomes.len() - 1
        });
        match self.open.runs.last_mut() {
            Some((last, count)) if *last == index => *count += 1,
            Some(_) => self.open.runs.push((index, 1)),
            None => (self.open.first_seq, self.open.runs) = (seq, vec![(index, 1)]),
        }
        (self.open.last_seq, self.has_grown) = (seq, true);
    }

    /// Starts a new range, as is needed when the sink's rules change.
    pub fn close(&mut self) {
        let closed = std::mem::take(&mut self.open);
        if self.has_grown {
            self.unsaved.push(closed);
            self.has_grown = false;
        }
        self.outcomes.clear();
    }

    pub fn is_overdue(&self) -> bool {
        self.unsaved.len() >= MAX_UNSAVED
    }

    pub fn take_changes(&mut self) -> Vec<DecisionRange> {
        let mut changes = std::mem::take(&mut self.unsaved);
        if self.has_grown {
            changes.push(self.open.clone());
            self.has_grown = false;
        }
        changes
    }

    /// Takes back changes that could not be saved.
    pub fn restore(&mut self, older: &[DecisionRange]) {
        let is_open = |range: &&DecisionRange| !self.open.runs.is_empty() && range.first_seq == self.open.first_seq;
        self.has_grown |= older.iter().any(|range| is_open(&range));
        let closed: Vec<_> = older.iter().filter(|range| !is_open(range)).cloned().collect();
        self.unsaved.splice(..0, closed);
    }
}
