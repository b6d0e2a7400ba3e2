//! A worker's exchanges with the store. Each is a save, a read, or a save and then a read.
//!
//! Only one is under way at a time, so what a worker reads always follows what it has saved.

use std::{sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::Node;
use crate::{
    config::SinkConfig,
    deliver::{
        feed::Tail,
        fetch::Fetch,
        schedule::{Fetched, ReadPlan, Schedule, Unsaved},
    },
    store::{
        Result, Store, StoreError,
        progress::{
            lease::{self, Lease},
            snapshot::{self, Checkpoint, Conflict, Omit, Snapshot},
        },
    },
    support::time::Time,
};

/// How often progress is saved. A crash repeats at most what was sent in this time.
const SAVE_EVERY: Duration = Duration::from_millis(100);

/// The wait before the store is tried again after a failure.
const RETRY_AFTER: Duration = Duration::from_millis(500);

/// Damage does not heal, so it is logged only once.
static DAMAGE_LOGGED: std::sync::Once = std::sync::Once::new();

/// The results of one exchange.
#[derive(Default)]
pub(super) struct Exchanged {
    saved: Option<(Arc<Snapshot>, Result<Option<Conflict>>)>,
    /// With the settings of the sink that it was read for.
    fetched: Option<(Arc<SinkConfig>, Result<FetchOutcome>)>,
}

type FetchOutcome = std::result::Result<Fetched, Conflict>;

pub(super) struct Exchanges {
    store: Store,
    lease: Lease,
    under_way: Option<BoxFuture<'static, Exchanged>>,
    saved_at: Instant,
    /// When a cursor that has only passed skipped events is saved.
    save_skips_at: Option<Instant>,
    read_at: Instant,
    is_failing: bool,
}

impl Exchanges {
    pub fn new(store: Store, lease: Lease) -> Self {
        let now = Instant::now();
        Self { store, lease, under_way: None, saved_at: now, save_skips_at: None, read_at: now, is_failing: false }
    }

    pub fn is_idle(&self) -> bool {
        self.under_way.is_none()
    }

    /// When an exchange is next due, if nothing else happens. Reads that are due already have been started, or wait for
    /// something other than time.
    pub fn next_due(&self, schedule: &Schedule) -> Option<Instant> {
        let retry = Some(self.read_at).filter(|at| *at > Instant::now());
        let timer = schedule.next_timer().map(|at| super::instant(at).max(self.read_at)).filter(|_| !self.is_failing);
        [self.next_save(schedule), retry, timer].into_iter().flatten().min().filter(|_| self.is_idle())
    }

    fn next_save(&self, schedule: &Schedule) -> Option<Instant> {
        match schedule.unsaved() {
            _ if self.is_failing => Some(self.saved_at + RETRY_AFTER),
            Unsaved::Deliveries => Some(self.saved_at + SAVE_EVERY),
            Unsaved::OnlySkips => self.save_skips_at,
            Unsaved::Nothing => None,
        }
    }

    /// Starts an exchange if one is due and none is under way. Without a tail, it only saves.
    pub fn start(&mut self, node: &Node, schedule: &mut Schedule, tail: Option<&Tail>) {
        if !self.is_idle() {
            return;
        }
        let (now, clock) = (Instant::now(), Time::now());
        if schedule.unsaved() == Unsaved::OnlySkips {
            // At the next whole second, so that all the sinks which have only skipped share one commit.
            self.save_skips_at.get_or_insert(now + Duration::from_millis(1000 - clock.millis().unsigned_abs() % 1000));
        }
        let mut plan =
            if tail.is_some() && now >= self.read_at { schedule.read_plan(clock) } else { ReadPlan::default() };
        let must_save = schedule.is_overdue() || (plan.reads_own_state() && schedule.unsaved() == Unsaved::Deliveries);
        let saves = self.next_save(schedule).is_some_and(|at| at <= now) || (must_save && !self.is_failing);
        if must_save && !saves {
            // The store takes no writes, but what it has acknowledged can still be read from the log and sent.
            plan = if schedule.is_overdue() { ReadPlan::default() } else { plan.log_only() };
        }
        if !saves && plan.is_empty() {
            return;
        }

        let snapshot = saves.then(|| Arc::new(schedule.snapshot(clock)));
        let mut checkpoint = schedule.checkpoint();
        if let Some(snapshot) = &snapshot {
            (self.saved_at, self.save_skips_at, checkpoint.saves) = (now, None, snapshot.progress.saves);
        }
        let fetch = (!plan.is_empty()).then(|| {
            let config = node.config.borrow().clone();
            let from_feed =
                tail.zip(plan.log).and_then(|(tail, (until, room))| tail.after(checkpoint, until, room, &config));
            let (interest, cursor) = (schedule.interest().clone(), checkpoint.cursor);
            // The filters run later, when the feed is no longer locked.
            move || Fetch { config, interest, plan, cursor, from_feed: None, now: clock }.with_feed(from_feed)
        });
        self.under_way = Some(Box::pin(exchange(self.store.clone(), self.lease.clone(), snapshot, fetch, checkpoint)));
    }

    /// Waits for the exchange that is under way, if there is one. Dropping this future loses nothing.
    pub async fn next(&mut self) -> Option<Exchanged> {
        let exchanged = self.under_way.as_mut()?.await;
        self.under_way = None;
        Some(exchanged)
    }

    /// Hands the results to the schedule.
    pub fn finish(&mut self, exchanged: Exchanged, schedule: &mut Schedule) -> std::result::Result<(), Conflict> {
        match exchanged.saved {
            Some((_, Ok(Some(conflict)))) => return Err(conflict),
            Some((snapshot, Ok(None))) => {
                schedule.saved(&snapshot);
                self.is_failing = false;
            }
            Some((snapshot, Err(error))) => {
                schedule.restore(&snapshot);
                self.failed(&error, schedule);
            }
            None => {}
        }
        match exchanged.fetched {
            // After a reload, the events are read again for the new filters.
            Some((sink, Ok(Ok(_)))) if !Arc::ptr_eq(&sink, schedule.sink()) => {}
            Some((_, Ok(fetched))) => schedule.take_in(fetched?, Time::now()),
            Some((_, Err(error))) => {
                self.read_at = Instant::now() + RETRY_AFTER;
                self.failed(&error, schedule);
            }
            None => {}
        }
        Ok(())
    }

    fn failed(&mut self, error: &StoreError, schedule: &mut Schedule) {
        if schedule.log.allows(Time::now()) && !self.is_failing {
            tracing::warn!(sink = self.lease.sink, %error, "the sink cannot use the store, and will keep trying");
        }
        self.is_failing = true;
    }

    /// Saves for the last time and gives up the lease. Says whether all was saved.
    pub async fn close(mut self, schedule: &mut Schedule) -> bool {
        let saved = self.next().await.and_then(|exchanged| exchanged.saved);
        if self.finish(Exchanged { saved, fetched: None }, schedule).is_err() {
            return false;
        }
        let is_saved = save(&self.store, &self.lease, &Arc::new(schedule.snapshot(Time::now()))).await;
        let _ = self.store.write_beside(move |sql| lease::release(sql, &self.lease)).await;
        matches!(is_saved, Ok(None))
    }
}

/// Saves as much as a damaged page allows. A sink that could not save at all would soon stop reading the log.
async fn save(store: &Store, lease: &Lease, snapshot: &Arc<Snapshot>) -> Result<Option<Conflict>> {
    let mut outcome = Ok(None);
    for omit in [Omit::Nothing, Omit::Decisions, Omit::DecisionsAndMemory] {
        let (lease, snapshot) = (lease.clone(), snapshot.clone());
        outcome = store.write_beside(move |sql| snapshot::save(sql, &lease, &snapshot, omit)).await;
        match &outcome {
            Err(error) if error.is_damaged() => DAMAGE_LOGGED.call_once(|| {
                tracing::error!(%error, "a sink's progress cannot be saved in full; restore the store from a backup")
            }),
            _ => break,
        }
    }
    outcome
}

async fn exchange(
    store: Store,
    lease: Lease,
    snapshot: Option<Arc<Snapshot>>,
    fetch: Option<impl FnOnce() -> Fetch>,
    checkpoint: Checkpoint,
) -> Exchanged {
    let mut exchanged = Exchanged::default();
    if let Some(snapshot) = snapshot {
        let outcome = save(&store, &lease, &snapshot).await;
        exchanged.saved = Some((snapshot, outcome));
    }
    let Some(fetch) = fetch.filter(|_| matches!(exchanged.saved, None | Some((_, Ok(None))))) else {
        return exchanged;
    };
    let mut fetch = fetch();
    let (sink, is_shared) = (fetch.interest.sink().clone(), store.is_shared());
    let fetched = match fetch.without_store() {
        Some(fetched) => Ok(Ok(fetched)),
        None => {
            let read = store.read(move |sql| {
                let fetched = fetch.with_store(sql)?;
                // This comes after the read, so that a failover in the middle of it is noticed too.
                let conflict = if is_shared { snapshot::verify(sql, &lease, checkpoint)? } else { None };
                Ok(conflict.map_or(Ok(fetched), Err))
            });
            read.await
        }
    };
    Exchanged { fetched: Some((sink, fetched)), ..exchanged }
}
