//! All of one sink's delivery logic, with no I/O and no clock of its own, so that a test can drive it through any
//! history. It takes events in (`intake`), hands out batches and hears how they went (`turns`), and gives snapshots.

mod dispatch;
mod intake;

use std::{collections::HashMap, sync::Arc};

pub(super) use self::dispatch::Batch;
use super::{breaker::Breaker, lanes::Lanes, pacer::Pacer, route::SubjectMemory};
use crate::{
    config::SinkConfig,
    store::progress::{
        queue::{Attempt, Changes, Entry},
        sinks::{Progress, SinkState},
    },
    support::{
        log_budget::LogBudget,
        text::{cut, one_line},
        time::Time,
    },
};

/// How many failed tries an entry remembers: its first, and the latest ones.
const HISTORY: usize = 10;

pub(super) struct Schedule {
    sink: Arc<SinkConfig>,
    lanes: Lanes,
    breaker: Breaker,
    pacer: Pacer,
    random: fastrand::Rng,
    pub log: LogBudget,
    /// The last seq that was read from the log.
    cursor: i64,
    progress: Progress,
    in_flight: usize,
    /// What has not been saved yet, beside the lanes' rows.
    decisions: Vec<u8>,
    memory: HashMap<String, SubjectMemory>,
    is_dirty: bool,
    /// Whether the store may hold more.
    log_has_more: bool,
    requests_have_more: bool,
}

/// A state from which a restart loses nothing.
pub(super) struct Snapshot {
    pub cursor: i64,
    pub progress: Progress,
    pub changes: Changes,
}

impl Schedule {
    pub fn new(sink: Arc<SinkConfig>, state: SinkState, lanes: Vec<(String, Time)>, now: Time, seed: u64) -> Self {
        let SinkState { cursor, progress, .. } = state;
        let mut this = Self {
            sink,
            lanes: Lanes::new(lanes),
            breaker: Breaker::new(progress.health, now),
            pacer: Pacer::new(progress.not_before, now),
            random: fastrand::Rng::with_seed(seed),
            log: LogBudget::new("failed deliveries"),
            cursor,
            progress,
            in_flight: 0,
            decisions: Vec::new(),
            memory: HashMap::new(),
            is_dirty: false,
            log_has_more: true,
            requests_have_more: true,
        };
        if this.breaker.is_down() {
            this.lanes.wake(Time::default(), 1, now);
        }
        this
    }

    pub fn sink(&self) -> &Arc<SinkConfig> {
        &self.sink
    }

    /// New settings may have mended the sink, so all that waits is tried at once. With the same, only a probe is.
    pub fn reconfigure(&mut self, sink: Arc<SinkConfig>, now: Time) {
        self.breaker.retry_now();
        if sink.settings_hash != self.sink.settings_hash {
            self.pacer = Pacer::new(now, now);
            self.lanes.wake(Time::default(), usize::MAX, now);
        } else if self.breaker.is_down() {
            self.lanes.wake(Time::default(), 1, now);
        }
        self.sink = sink;
    }

    pub fn is_dirty(&self) -> bool {
        self.is_dirty
    }

    pub fn snapshot(&mut self, now: Time) -> Snapshot {
        self.is_dirty = false;
        let memory = self.memory.drain().map(|(lane, memory)| {
            (lane, memory.needed_until(&self.sink, now), serde_json::to_string(&memory).unwrap_or_default())
        });
        let changes = Changes {
            memory: memory.collect(),
            entries: self.lanes.take_changes(),
            decisions: std::mem::take(&mut self.decisions),
        };
        let progress =
            Progress { health: self.breaker.health(), not_before: self.pacer.not_before(), ..self.progress.clone() };
        Snapshot { cursor: self.cursor, progress, changes }
    }

    /// Takes back a snapshot that could not be saved. Nothing may have been taken in since it was made.
    pub fn restore(&mut self, changes: &Changes) {
        self.is_dirty = true;
        self.lanes.restore(changes.entries.clone());
        self.decisions.clone_from(&changes.decisions);
        let memory =
            changes.memory.iter().filter_map(|(lane, _, json)| Some((lane.clone(), serde_json::from_str(json).ok()?)));
        self.memory = memory.collect();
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
