//! All of one sink's delivery logic, with no I/O and no clock of its own, so that a test can drive it through any
//! history. It says what to read (`plan`), routes what was read (`intake`) into lanes (`enqueue`), hands out
//! batches (`dispatch`), takes their results (`outcome`), and gives snapshots to save.

mod breaker;
mod decisions;
mod dispatch;
mod enqueue;
mod intake;
mod lanes;
mod outcome;
mod pacer;
mod plan;
mod remember;
mod resend;

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use self::{breaker::Breaker, decisions::DecisionLog, lanes::Lanes, pacer::Pacer, resend::Resending};
pub(super) use self::{
    dispatch::Batch,
    intake::{Chunk, Fetched, LoggedEvent, Row},
    lanes::{Key, LISTED_LANES, Usage},
    plan::ReadPlan,
    resend::Pages,
};
use super::route::{self, Mutes};
use crate::{
    config::SinkConfig,
    store::progress::{
        memory::SubjectMemory,
        queue::{Attempt, Entry, LaneSummary},
        sinks::Progress,
        snapshot::{Checkpoint, Snapshot},
    },
    support::{
        log_budget::LogBudget,
        text::{cut, one_line},
        time::Time,
    },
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
    pub holding_mutes: Vec<i64>,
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
    sink: Arc<SinkConfig>,
    checkpoint: Checkpoint,
    progress: Progress,
    lanes: Lanes,
    /// What the sink remembers of subjects, each with whether it is unsaved. It is newer than what the store has.
    memory: HashMap<Key, (SubjectMemory, bool)>,
    decisions: DecisionLog,
    unsaved: Unsaved,

    /// How far the log may be read, and the mutes as they were at that point.
    head: i64,
    mutes: Arc<Mutes>,
    /// The ids of the mutes that hold events of this sink.
    holding_mutes: BTreeSet<i64>,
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
        let SavedState { checkpoint, progress, lanes, holding_mutes } = saved;
        let mut this = Self {
            sink,
            checkpoint,
            lanes: Lanes::default(),
            memory: HashMap::new(),
            decisions: DecisionLog::default(),
            unsaved: Unsaved::Nothing,
            head: checkpoint.cursor,
            mutes: Arc::default(),
            holding_mutes: holding_mutes.into_iter().collect(),
            may_have_requests: true,
            listed_at: Time::default(),
            breaker: Breaker::new(progress.health, now),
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
        &self.sink
    }

    pub fn checkpoint(&self) -> Checkpoint {
        self.checkpoint
    }

    /// Changed settings may have fixed what made the sink fail, so all that waits is then tried at once. If they are
    /// the same, a sink that is down is only probed.
    pub fn reconfigure(&mut self, sink: Arc<SinkConfig>, now: Time) {
        self.breaker.retry_now();
        if sink.settings_hash != self.sink.settings_hash {
            self.pacer = Pacer::new(now, now);
            self.lanes.wake(Time::default(), usize::MAX);
            self.decisions.close();
        } else if self.breaker.is_down() {
            self.lanes.wake(Time::default(), 1);
        }
        self.sink = sink;
    }

    pub fn unsaved(&self) -> Unsaved {
        self.unsaved
    }

    /// Makes a save due. That also checks whether the store has gone back in time.
    pub fn mark_unsaved(&mut self) {
        self.unsaved = Unsaved::Deliveries;
    }

    /// Whether so much is unsaved that a save must come before more is read.
    pub fn is_overdue(&self) -> bool {
        self.lanes.unsaved_rows().max(self.memory.len()) >= MAX_UNSAVED || self.decisions.is_overdue()
    }

    pub fn snapshot(&mut self, now: Time) -> Snapshot {
        self.unsaved = Unsaved::Nothing;
        self.progress.saves += 1;
        (self.progress.health, self.progress.not_before) = (self.breaker.health(), self.pacer.not_before());
        self.progress.is_pager = self.sink.paging().is_some();
        let mut memory = Vec::new();
        self.memory.retain(|lane, (known, is_unsaved)| {
            if std::mem::take(is_unsaved) {
                memory.push((lane.to_string(), route::needed_until(&self.sink, known, now), known.clone()));
            }
            // A delivery needs it when it is sent, and when it ends.
            self.lanes.is_loaded(lane)
        });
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
        for (lane, _, known) in &snapshot.memory {
            self.memory.entry(lane.as_str().into()).or_insert_with(|| (known.clone(), true)).1 = true;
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
