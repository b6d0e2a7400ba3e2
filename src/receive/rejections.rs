//! Logs refused requests and saves them for the console. Both are rate-limited, so a flood of refusals cannot fill the
//! log or keep the store busy.

use std::{
    collections::{BTreeMap, VecDeque},
    net::IpAddr,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::refusal::Refusal;
use crate::{
    config::Source,
    store::{
        Store,
        log::{
            refusals::{self, Refusals},
            rejections::{self, REJECTIONS_KEPT, Rejection},
        },
    },
    support::time::Time,
    toolkit::log_budget::LogBudget,
};

/// The minimum time between two writes to the store.
const SAVE_EVERY: Duration = Duration::from_millis(250);

/// The statuses that a vendor gets from a source that is set up wrongly. A link preview or a full store gives others.
const SET_UP_FAULTS: [u16; 3] = [401, 403, 413];

#[derive(Default)]
struct Unsaved {
    latest: VecDeque<Rejection>,
    /// Only configured sources have one, which bounds them.
    runs: BTreeMap<String, Refusals>,
}

pub(super) struct Rejections {
    unsaved: Mutex<Unsaved>,
    added: Notify,
    log: Mutex<LogBudget>,
}

impl Rejections {
    pub fn new() -> Self {
        Self {
            unsaved: Mutex::default(),
            added: Notify::new(),
            log: Mutex::new(LogBudget::new("refused or unreadable requests")),
        }
    }

    pub fn may_log(&self) -> bool {
        self.log.lock().allows(Time::now())
    }

    pub fn record(&self, source: Option<&Source>, address: Option<IpAddr>, refusal: &Refusal) {
        let (status, reason, fix) = (refusal.status().as_u16(), refusal.to_string(), refusal.fix(source));
        let source = source.map(|source| source.name.clone());
        if self.may_log() {
            tracing::warn!(
                source,
                address = address.map(tracing::field::display),
                status,
                fix,
                "refused a request: {reason}"
            );
        }
        let (mut unsaved, at) = (self.unsaved.lock(), Time::now());
        if let Some(name) = source.clone().filter(|_| SET_UP_FAULTS.contains(&status)) {
            let (first_at, earlier) = unsaved.runs.get(&name).map_or((at, 0), |run| (run.first_at, run.requests));
            unsaved.runs.insert(name, Refusals { first_at, last_at: at, requests: earlier + 1, fix: fix.clone() });
        }
        if unsaved.latest.len() >= REJECTIONS_KEPT {
            unsaved.latest.pop_front();
        }
        unsaved.latest.push_back(Rejection { at, source, address, status, reason, fix });
        self.added.notify_one();
    }

    /// Saves the recorded rejections to the store, where every node's console sees them. Runs until `stop`.
    pub async fn keep_saving(&self, store: &Store, stop: CancellationToken) {
        while !stop.is_cancelled() {
            stop.run_until_cancelled(self.added.notified()).await;
            let Unsaved { latest, runs } = std::mem::take(&mut *self.unsaved.lock());
            let batch = Vec::from(latest);
            if !batch.is_empty() {
                // If the store is failing, the log and the metrics still have them.
                let _ =
                    store.write(move |sql| rejections::add(sql, &batch).and_then(|()| refusals::add(sql, &runs))).await;
            }
            stop.run_until_cancelled(tokio::time::sleep(SAVE_EVERY)).await;
        }
    }
}
