//! All of one sink's delivery logic, with no I/O and no clock of its own, so that a test can drive it through any
//! history. It says what to read (`plan`), routes what was read (`intake`) into lanes (`enqueue`), hands out
//! batches (`dispatch`), takes their results (`outcome`), and gives snapshots to save.

mod breaker;
mod decisions;
mod dispatch;
mod enqueue;
mod fetched;
mod intake;
mod lanes;
mod memories;
mod outcome;
mod pacer;
mod plan;
mod remember;
mod resend;

use std::{collections::BTreeSet, sync::Arc};

use self::{
    breaker::Breaker, decisions::DecisionLog, lanes::Lanes, memories::Memories, pacer::Pacer, resend::Resending,
};
pub(super) use self::{
    dispatch::Batch,
    fetched::{Chunk, Fetched, LoggedEvent, Pages, Row},
    lanes::{Key, LISTED_LANES, Usage},
    plan::ReadPlan,
};
use super::route::{self, Interest, Mutes};
use crate::{
    config::SinkConfig,
    store::progress::{
        entry::{Attempt, Entry, MutedBy},
        memory::MemoryRow,
        queue::LaneSummary,
        sinks::Progress,
        snapshot::{Checkpoint, Snapshot},
    },
    support::{
        text::{cut, one_line},
        time::Time,
    },
    toolkit::log_budget::LogBudget,
};

/// How many failed tries an entry keeps: its first, and the latest ones.
const HISTORY: usize = 10;

/// With this many rows or memories unsaved, as on a full disk, no more events are read.
const MAX_UNSAVED: usize = 4096;

/// What the store has of a sink when a worker takes it up.
pub(super) struct SavedState {
    pub checkpoint: Checkpoint,
    pub progress: Progress,
    pub lanes: Vec<LaneSummary>,
    pub muted_by: Vec<MutedBy>,
}

/// What has changed since the last snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Unsaved {
    Nothing,
    /// The cursor has moved past events that were all skipped. A crash would only skip them again.
    OnlySkips,
    Deliveries,
}

pub(super) struct Schedule {
    interest: Interest,
    checkpoint: Checkpoint,
    progress: Progress,
    lanes: Lanes,
    memories: Memories,
    decisions: DecisionLog,
    unsaved: Unsaved,

    /// How far the log may be read, and the mutes as they were at that point.
    head: i64,
    mutes: Arc<Mutes>,
    /// All that the sink's muted events wait for.
    muted_by: BTreeSet<MutedBy>,
    may_have_requests: bool,
    listed_at: Time,

    breaker: Breaker,
    pacer: Pacer,
    resending: Resending,
    in_flight: usize,
    /// How many requests have been started.
    requests: u64,
    random: fastrand::Rng,
    pub log: LogBudget,
}

impl Schedule {
    pub fn new(sink: Arc<SinkConfig>, saved: SavedState, now: Time, seed: u64) -> Self {
        let SavedState { checkpoint, progress, lanes, muted_by } = saved;
        let mut this = Self {
            interest: Interest::new(sink),
            checkpoint,
            lanes: Lanes::default(),
            memories: Memories::default(),
            decisions: DecisionLog::default(),
            unsaved: Unsaved::Nothing,
            head: checkpoint.cursor,
            mutes: Arc::default(),
            muted_by: muted_by.into_iter().collect(),
            may_have_requests: true,
            listed_at: Time::default(),
            breaker: Breaker::resume(&progress, now),
            pacer: Pacer::new(progress.not_before, now),
            resending: Resending::default(),
            in_flight: 0,
            requests: 0,
            random: fastrand::Rng::with_seed(seed),
            log: LogBudget::new("failed deliveries"),
            progress,
        };
        this.lanes.list(lanes);
        if this.breaker.is_down() {
            this.lanes.wake(Time::default(), 1);
        }
        this
    }

    pub fn sink(&self) -> &Arc<SinkConfig> {
        self.interest.sink()
    }

    pub fn interest(&self) -> &Interest {
        &self.interest
    }

    pub fn checkpoint(&self) -> Checkpoint {
        self.checkpoint
    }

    /// Changed settings may have fixed what made the sink fail, so all that waits is then tried at once. With the same
    /// settings, a sink that is down is only probed.
    pub fn reconfigure(&mut self, sink: Arc<SinkConfig>, now: Time) {
        self.breaker.retry_now();
        if sink.settings_hash != self.sink().settings_hash {
            self.pacer = Pacer::new(now, now);
            self.lanes.wake(Time::default(), usize::MAX);
            self.decisions.close();
        } else if self.breaker.is_down() {
            self.lanes.wake(Time::default(), 1);
        }
        self.interest = Interest::new(sink);
    }

    pub fn unsaved(&self) -> Unsaved {
        self.unsaved
    }

    /// Makes a save due. A save also checks whether the store has gone back in time.
    pub fn mark_unsaved(&mut self) {
        self.unsaved = Unsaved::Deliveries;
    }

    /// Whether so much is unsaved that a save must come before more is read.
    pub fn is_overdue(&self) -> bool {
        self.lanes.unsaved_rows().max(self.memories.len()) >= MAX_UNSAVED || self.decisions.is_overdue()
    }

    pub fn snapshot(&mut self, now: Time) -> Snapshot {
        self.unsaved = Unsaved::Nothing;
        self.progress.saves += 1;
        self.progress.health = self.breaker.health();
        self.progress.failed_in_a_row = self.breaker.failed_in_a_row();
        self.progress.not_before = self.pacer.not_before();
        self.progress.is_pager = self.sink().paging().is_some();
        // A delivery needs its subject's memory when it is sent, and when it ends.
        let changed = self.memories.take_changes(|lane| self.lanes.is_loaded(lane));
        let row =
            |(lane, memory)| MemoryRow { lane, needed_until: route::needed_until(self.sink(), &memory, now), memory };
        let memory = changed.into_iter().map(row).collect();
        Snapshot {
            checkpoint: self.checkpoint,
            progress: self.progress.clone(),
            rows: self.lanes.take_changes(),
            decisions: self.decisions.take_changes(),
            memory,
        }
    }

    pub fn saved(&mut self, snapshot: &Snapshot) {
        self.checkpoint.saves = snapshot.progress.saves;
    }

    /// Takes back a snapshot that could not be saved. No events may have been taken in since it was made.
    pub fn restore(&mut self, snapshot: &Snapshot) {
        self.mark_unsaved();
        self.lanes.restore(snapshot.rows.clone());
        self.decisions.restore(&snapshot.decisions);
        for row in &snapshot.memory {
            self.memories.restore(row.lane.clone(), row.memory.clone());
        }
    }
}

fn attempt(error: &str, now: Time) -> Attempt {
    Attempt { at: now, error: cut(&one_line(error), 400).into_owned() }
}

fn add_attempt(entry: &mut Entry, attempt: Attempt) {
    let history = &mut entry.record.history;
    if history.len() >= HISTORY {
        history.remove(1);
    }
    history.push(attempt);
}
