//! The task that runs one sink: it connects the sink's [`Schedule`] to the store, the sink and the clock.
//!
//! It has one exchange with the store under way at a time, beside any number of sends. So what it reads always
//! follows what it saved.

use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{Instant, sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{
    fetch::{Fetched, ReadPlan, fetch},
    schedule::{Schedule, Snapshot},
    send::{LeaseGuard, Sent, send},
};
use crate::{
    config::{Config, SinkConfig},
    store::{
        self, Store, StoreError,
        progress::{
            lease::{self, LEASE_DURATION, Lease, LeaseAction, LeaseRenewal},
            queue, sinks,
        },
    },
    support::time::Time,
};

/// How often progress is saved. A crash repeats at most what was sent in this time.
const SAVE_EVERY: Duration = Duration::from_millis(100);

/// The least time between reads of a log that the sink has caught up with, so that a storm is read in batches.
const READ_EVERY: Duration = Duration::from_millis(25);

/// How often the store is asked for what other processes have added.
const POLL_EVERY: Duration = Duration::from_millis(200);

/// The wait before the store, or a sink that another node runs, is tried again.
const RECHECK: Duration = Duration::from_millis(500);

/// At a stop: how long a sink may catch up, and how long its last requests, and then the store, may take.
const DRAIN: Duration = Duration::from_secs(1);
const GRACE: Duration = Duration::from_secs(3);

/// What every worker of a node shares.
#[derive(Clone)]
pub(super) struct Node {
    pub name: String,
    pub store: Store,
    pub config: watch::Receiver<Arc<Config>>,
    pub stop: CancellationToken,
}

impl Node {
    fn sink(&self, name: &str) -> Option<Arc<SinkConfig>> {
        self.config.borrow().sinks.get(name).cloned()
    }
}

/// Runs the sink whenever this node has its lease, until it leaves the config or the node stops.
pub(super) async fn run(node: Node, name: String) {
    while let Some(sink) = node.sink(&name) {
        match Worker::claim(&node, sink).await {
            Ok(Some(worker)) => worker.work().await,
            Ok(None) => {}
            Err(error) => tracing::debug!(sink = name, %error, "cannot take up the sink yet"),
        }
        if node.sink(&name).is_none() || node.stop.run_until_cancelled(sleep(RECHECK)).await.is_none() {
            return;
        }
    }
}

/// The outcome of one exchange with the store.
#[derive(Default)]
struct Exchange {
    saved: Option<(Arc<Snapshot>, store::Result<LeaseRenewal>)>,
    fetched: Option<store::Result<Fetched>>,
}

struct Worker {
    node: Node,
    lease: Lease,
    schedule: Schedule,
    sends: JoinSet<Sent>,
    guard: LeaseGuard,
    saved_at: Instant,
    is_failing: bool,
    next_read: Instant,
    next_poll: Instant,
    /// Once the node is stopping: until when the sink may catch up.
    drain_by: Option<Instant>,
    /// Once set, nothing new is started, and the worker ends by this time.
    leave_by: Option<Instant>,
}

impl Worker {
    async fn claim(node: &Node, sink: Arc<SinkConfig>) -> store::Result<Option<Self>> {
        let (began, alone) = (Instant::now(), !node.store.is_shared());
        let (name, me) = (sink.name.clone(), node.name.clone());
        if !alone && node.store.read(move |sql| lease::next_action(sql, &name, &me)).await? == LeaseAction::Wait {
            return Ok(None);
        }
        let (name, me) = (sink.name.clone(), node.name.clone());
        let Some(lease) = node.store.write(move |sql| lease::claim(sql, &name, &me, alone)).await? else {
            return Ok(None);
        };
        let name = sink.name.clone();
        let state = node.store.read(move |sql| {
            Ok((sinks::all(sql)?.into_iter().find(|sink| sink.name == name), queue::lanes(sql, &name)?))
        });
        let (Some(state), lanes) = state.await? else { return Ok(None) };
        if !alone {
            tracing::info!(sink = sink.name, node = node.name, "this node runs the sink now");
        }
        Ok(Some(Self {
            node: node.clone(),
            lease,
            schedule: Schedule::new(sink, state, lanes, Time::now(), fastrand::u64(..)),
            sends: JoinSet::new(),
            guard: LeaseGuard::new((!alone).then_some(began)),
            saved_at: began,
            is_failing: false,
            next_read: began,
            next_poll: began,
            drain_by: None,
            leave_by: None,
        }))
    }

    async fn work(mut self) {
        let (mut appends, mut config, stop) =
            (self.node.store.appends(), self.node.config.clone(), self.node.stop.clone());
        let mut stopped = std::pin::pin!(stop.cancelled().fuse());
        let mut alarm = std::pin::pin!(sleep(Duration::ZERO));
        let mut exchange: Option<BoxFuture<'static, Exchange>> = None;
        while !self.leave_by.is_some_and(|deadline| self.sends.is_empty() || Instant::now() >= deadline) {
            self.start_sends();
            exchange = exchange.or_else(|| self.plan_exchange());
            if self.leave_by.is_none() && self.has_drained(exchange.is_none()) {
                self.leave_within(GRACE);
                continue;
            }
            let wake_at = self.wake_at(exchange.is_none());
            if wake_at < alarm.deadline() || alarm.is_elapsed() {
                alarm.as_mut().reset(wake_at);
            }
            tokio::select! {
                Some(Ok(sent)) = self.sends.join_next() => self.finish_sends(sent),
                Some(outcome) = async { Some(exchange.as_mut()?.await) } => {
                    exchange = None;
                    if !self.finish_exchange(outcome) {
                        return tracing::warn!(sink = self.lease.sink, "another node has taken the sink over");
                    }
                }
                Ok(()) = appends.changed() => self.schedule.look_at_log(),
                Ok(()) = config.changed() => self.reconfigure(),
                () = &mut stopped => {
                    self.schedule.look_at_log();
                    self.drain_by = Some(Instant::now() + DRAIN);
                }
                () = &mut alarm => {}
            }
        }
        self.sends.shutdown().await;
        let (sink, leaving) = (self.lease.sink.clone(), timeout(GRACE, self.leave(exchange)).await);
        if !matches!(leaving, Ok(Ok(()))) {
            tracing::warn!(sink, "the sink's progress could not be saved, so its latest events may be sent again");
        }
    }

    fn reconfigure(&mut self) {
        match self.node.sink(&self.lease.sink) {
            Some(sink) if Arc::ptr_eq(&sink, self.schedule.sink()) => {}
            Some(sink) => self.schedule.reconfigure(sink, Time::now()),
            None => self.leave_within(GRACE),
        }
    }

    fn has_drained(&self, is_idle: bool) -> bool {
        let Some(deadline) = self.drain_by else { return false };
        let now = Instant::now();
        let has_more = self.next_read > now
            || self.schedule.next_send_at().is_some_and(|at| now + at.since(Time::now()) < deadline);
        now >= deadline || (is_idle && self.sends.is_empty() && !has_more)
    }

    fn leave_within(&mut self, time: Duration) {
        self.leave_by = self.leave_by.into_iter().chain([Instant::now() + time]).min();
    }

    fn may_send(&self) -> bool {
        self.leave_by.is_none() && self.guard.is_open()
    }

    fn start_sends(&mut self) {
        while self.may_send()
            && let Some(batch) = self.schedule.next_batch(Time::now())
        {
            self.sends.spawn(send(self.schedule.sink().clone(), batch, self.guard.clone()));
        }
    }

    fn finish_sends(&mut self, first: Sent) {
        let now = Time::now();
        for (batch, outcome, pause) in
            std::iter::once(first).chain(std::iter::from_fn(|| self.sends.try_join_next()?.ok()))
        {
            self.schedule.finish(batch, outcome, pause, now);
        }
    }

    fn next_save(&self) -> Option<Instant> {
        let wait = match (self.is_failing, self.schedule.is_dirty(), self.node.store.is_shared()) {
            (true, ..) => RECHECK,
            (_, true, _) => SAVE_EVERY,
            (_, _, true) => LEASE_DURATION / 4,
            _ => return None,
        };
        Some(self.saved_at + wait)
    }

    /// The next time at which something is due, other than news.
    fn wake_at(&self, can_exchange: bool) -> Instant {
        let (now, clock) = (Instant::now(), Time::now());
        let instant = |time: Time| now + time.since(clock);
        let turn = self.schedule.next_send_at().filter(|_| self.may_send()).map(instant);
        let for_store =
            [self.next_save(), Some(self.next_poll), Some(self.next_read), self.schedule.next_refill().map(instant)];
        let for_store =
            for_store.into_iter().flatten().filter(|at| can_exchange && *at > now - Duration::from_millis(1));
        for_store.chain(turn).chain(self.leave_by).fold(now + POLL_EVERY, Instant::min)
    }

    fn plan_exchange(&mut self) -> Option<BoxFuture<'static, Exchange>> {
        let now = Instant::now();
        if now >= self.next_poll {
            self.next_poll = now + POLL_EVERY;
            self.schedule.look_at_log();
            self.schedule.look_at_requests();
        }
        let mut plan = if now >= self.next_read && self.leave_by.is_none() {
            self.schedule.read_plan(Time::now())
        } else {
            ReadPlan::default()
        };
        let must_save = self.schedule.is_overdue() || (plan.reads_queue() && self.schedule.is_dirty());
        let saves = self.next_save().is_some_and(|at| at <= now) || (must_save && !self.is_failing);
        if must_save && !saves {
            // The store takes no writes, but what it has acknowledged can still be read from the log and sent.
            plan = ReadPlan { log: plan.log.filter(|_| !self.schedule.is_overdue()), ..ReadPlan::default() };
        }
        if !saves && plan.is_empty() {
            return None;
        }
        self.schedule.reading(&plan);
        self.saved_at = if saves { now } else { self.saved_at };
        let snapshot = saves.then(|| Arc::new(self.schedule.snapshot(Time::now())));
        let (store, lease) = (self.node.store.clone(), self.lease.clone());
        let (config, sink) = (self.node.config.borrow().clone(), self.schedule.sink().clone());
        Some(Box::pin(async move {
            let mut exchange = Exchange::default();
            if let Some(snapshot) = snapshot {
                exchange.saved = Some((snapshot.clone(), save(&store, lease, snapshot).await));
            }
            if !plan.is_empty() && !matches!(exchange.saved, Some((_, Err(_) | Ok(LeaseRenewal::Lost)))) {
                exchange.fetched = Some(store.read(move |sql| fetch(sql, &config, &sink, &plan)).await);
            }
            exchange
        }))
    }

    /// Says whether this node still has the sink.
    fn finish_exchange(&mut self, exchange: Exchange) -> bool {
        match exchange.saved {
            Some((_, Ok(LeaseRenewal::Lost))) => return false,
            Some((_, Ok(renewal))) => {
                self.guard.renew(self.saved_at);
                self.is_failing = false;
                if renewal == LeaseRenewal::HandoverRequested {
                    self.leave_within(self.schedule.sink().timeout);
                }
            }
            Some((snapshot, Err(error))) => {
                self.schedule.restore(&snapshot.changes);
                self.store_failed(&error);
            }
            None => {}
        }
        match exchange.fetched {
            Some(Ok(fetched)) => {
                if fetched.lanes.is_empty() && fetched.log.as_ref().is_some_and(|log| !log.more && !log.rows.is_empty())
                {
                    self.next_read = Instant::now() + READ_EVERY;
                }
                self.schedule.take_in(fetched, Time::now());
            }
            Some(Err(error)) => {
                self.next_read = Instant::now() + RECHECK;
                self.store_failed(&error);
            }
            None => {}
        }
        true
    }

    fn store_failed(&mut self, error: &StoreError) {
        if self.schedule.log.allows(Time::now()) && !self.is_failing {
            tracing::warn!(sink = self.lease.sink, %error, "the sink cannot use the store, and will keep trying");
        }
        self.is_failing = true;
    }

    async fn leave(mut self, exchange: Option<BoxFuture<'static, Exchange>>) -> store::Result<()> {
        if let Some(exchange) = exchange {
            let saved = exchange.await.saved;
            self.finish_exchange(Exchange { saved, fetched: None });
        }
        save(&self.node.store, self.lease.clone(), Arc::new(self.schedule.snapshot(Time::now()))).await?;
        self.node.store.write(move |sql| lease::release(sql, &self.lease)).await
    }
}

async fn save(store: &Store, lease: Lease, snapshot: Arc<Snapshot>) -> store::Result<LeaseRenewal> {
    store.write(move |sql| lease::save(sql, &lease, snapshot.cursor, &snapshot.progress, &snapshot.changes)).await
}
