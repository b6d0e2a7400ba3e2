//! Which events a subject has had. An index on the log would cost every delivery a page write, so its record lists them.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct History {
    /// The seqs of its latest events, the newest last.
    pub recent: Vec<i64>,
    /// The last seq of the part before those, which the store keeps apart, or 0.
    pub earlier: i64,
    /// Its events up to this seq may not be listed: they were stored by an earlier version, or counted out of order.
    pub unlisted_to: i64,
}

impl History {
    /// For a record that has none yet, and whose last event is this seq.
    pub(super) fn after(last_seq: i64) -> Self {
        Self { unlisted_to: last_seq, ..Self::default() }
    }

    pub(super) fn add(&mut self, seq: i64) {
        if seq > self.recent.last().copied().unwrap_or(self.earlier) {
            self.recent.push(seq);
        } else {
            self.unlisted_to = self.unlisted_to.max(seq);
        }
    }
}
