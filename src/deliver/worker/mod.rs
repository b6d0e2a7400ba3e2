//! The task that runs one sink. It connects the sink's [`Schedule`] to the store, to the sink and to the clock.

pub(super) mod claim;
mod exchange;
mod send;

use std::{pin::pin, sync::Arc, time::Duration};

use futures_util::FutureExt;
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{Instant, sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use self::{exchange::Exchanges, send::Sender};
use super::{
    feed::{Feed, Tail},
    leases::{LeaseGuard, Leases, WATCH_EVERY},
    schedule::{Batch, Schedule},
};
use crate::{
    config::{Config, SinkConfig},
    sink::SendReport,
    store::{
        Store,
        progress::{lease::LeaseRenewal, snapshot::Conflict},
    },
    support::time::Time,
};

/// When the node stops: how long a sink may catch up, and how long its last requests, and then the store, may take.
const DRAIN: Duration = Duration::from_secs(1);
const GRACE: Duration = Duration::from_secs(3);

/// An idle worker looks at its timers this often, in case the clock was set.
const LONGEST_SLEEP: Duration = Duration::from_secs(30);

/// What every worker of a node shares.
#[derive(Clone)]
pub(super) struct Node {
    pub name: String,
    pub store: Store,
    pub config: watch::Receiver<Arc<Config>>,
    pub feed: Feed,
    pub leases: Leases,
    pub stop: CancellationToken,
}

impl Node {
    fn sink(&self, name: &str) -> Option<Arc<SinkConfig>> {
        self.config.borrow().sinks.get(name).cloned()
    }

    /// Ends when the sink has left the config.
    async fn sink_removed(&self, name: &str) {
        let _ = self.config.clone().wait_for(|config| !config.sinks.contains_key(name)).await;
    }
}

/// Runs the sink whenever this node has its lease, until it leaves the config or the node stops.
pub(super) async fn run(node: Node, name: String) {
    let mut known_at = Time::now();
    while let Some(sink) = node.sink(&name) {
        let worker = tokio::select! {
            worker = Worker::start(&node, sink, &mut known_at) => worker,
            () = node.sink_removed(&name) => return,
            // A node that stops right after its start still delivers what it has just received.
            () = node.stop.cancelled().then(|()| sleep(DRAIN / 4)) => return,
        };
        if let Some(worker) = worker {
            let guard = worker.guard.clone();
            match worker.work().await {
                Ok(()) => {}
                Err(Conflict::LeaseLost) => {
                    tracing::warn!(sink = name, "another node has taken the sink over, or the database was restored")
                }
                Err(Conflict::StoreRewound) => tracing::error!(
                    sink = name,
                    "the database has gone back in time, as after a failover or a restore that lost commits; the sink goes on \
                     from what is stored now, and may repeat events"
                ),
            }
            known_at = guard.confirmed_at();
        }
        if node.sink(&name).is_none() || node.stop.run_until_cancelled(sleep(WATCH_EVERY)).await.is_none() {
            return;
        }
    }
}

/// How far a worker is on its way out.
#[derive(Clone, Copy)]
enum Phase {
    Running,
    /// The node is stopping. The sink may catch up until this time, once it knows of the latest events.
    Draining {
        until: Instant,
        is_refreshed: bool,
    },
    /// Nothing new is started, and the worker ends by this time.
    Leaving(Instant),
}

struct Worker {
    node: Node,
    schedule: Schedule,
    exchanges: Exchanges,
    sends: JoinSet<(Batch, SendReport)>,
    guard: LeaseGuard,
    tail: watch::Receiver<Tail>,
    rewinds: u64,
    phase: Phase,
}

impl Worker {
    async fn start(node: &Node, sink: Arc<SinkConfig>, known_at: &mut Time) -> Option<Self> {
        let (lease, guard, saved) = match claim::claim(node, &sink, known_at).await {
            Ok(claimed) => claimed?,
            Err(error) => {
                tracing::debug!(sink = sink.name, %error, "cannot take up the sink yet");
                return None;
            }
        };
        if node.store.is_shared() {
            tracing::info!(sink = sink.name, node = node.name, "this node runs the sink now");
        }
        // The mutes must be read after the claim. A mute that the worker does not know would count as ended.
        let tail = node.feed.subscribe();
        node.feed.clone().refresh().await;
        let rewinds = tail.borrow().rewinds;
        Some(Self {
            node: node.clone(),
            schedule: Schedule::new(sink, saved, Time::now(), fastrand::u64(..)),
            exchanges: Exchanges::new(node.store.clone(), lease),
            sends: JoinSet::new(),
            guard,
            tail,
            rewinds,
            phase: Phase::Running,
        })
    }

    /// Ends when the worker has left the sink in good order, or its state is no longer valid.
    async fn work(mut self) -> Result<(), Conflict> {
        let (mut config, stop, feed) = (self.node.config.clone(), self.node.stop.clone(), self.node.feed.clone());
        let mut stopped = pin!(stop.cancelled().fuse());
        let mut refreshed = pin!(stop.cancelled().then(|()| feed.refresh()).fuse());
        let mut alarm = pin!(sleep(Duration::ZERO));
        self.follow_feed();
        self.reconfigure();
        while self.advance() {
            let wake_at = self.wake_at();
            if wake_at < alarm.deadline() || alarm.is_elapsed() {
                alarm.as_mut().reset(wake_at);
            }
            tokio::select! {
                Some(Ok(sent)) = self.sends.join_next() => self.finish_sends(sent),
                Some(exchanged) = self.exchanges.next() => self.exchanges.finish(exchanged, &mut self.schedule)?,
                Ok(()) = self.tail.changed() => self.follow_feed(),
                Some(renewal) = self.guard.renewal() => self.follow_lease(renewal)?,
                Ok(()) = config.changed() => self.reconfigure(),
                () = &mut stopped => self.drain(false),
                () = &mut refreshed => self.drain(true),
                () = &mut alarm => {}
            }
        }
        self.sends.shutdown().await;
        if timeout(GRACE, self.exchanges.close(&mut self.schedule)).await != Ok(true) {
            let sink = &self.schedule.sink().name;
            tracing::warn!(sink, "the sink's progress could not be saved, so its latest events may be sent again");
        }
        Ok(())
    }

    /// Starts whatever is due, and says whether the worker goes on.
    fn advance(&mut self) -> bool {
        let is_leaving = matches!(self.phase, Phase::Leaving(_));
        if self.exchanges.is_idle() && !is_leaving {
            self.schedule.queue_digest(Time::now());
        }
        self.start_sends();
        self.exchanges.start(&self.node, &mut self.schedule, Some(&*self.tail.borrow()).filter(|_| !is_leaving));
        if self.has_drained() {
            self.leave_within(GRACE);
        }
        !matches!(self.phase, Phase::Leaving(deadline) if self.sends.is_empty() || Instant::now() >= deadline)
    }

    fn may_send(&self) -> bool {
        !matches!(self.phase, Phase::Leaving(_)) && self.guard.is_open()
    }

    fn start_sends(&mut self) {
        while self.may_send()
            && let Some(batch) = self.schedule.next_batch(Time::now())
        {
            let (store, config) = (self.node.store.clone(), self.node.config.borrow().clone());
            self.sends.spawn(
                Sender { store, config, interest: self.schedule.interest().clone(), guard: self.guard.clone() }
                    .send(batch),
            );
        }
    }

    fn finish_sends(&mut self, first: (Batch, SendReport)) {
        let (now, others) = (Time::now(), std::iter::from_fn(|| self.sends.try_join_next()?.ok()));
        for (batch, report) in std::iter::once(first).chain(others) {
            self.schedule.finish(batch, report, now);
        }
    }

    fn follow_feed(&mut self) {
        let tail = self.tail.borrow_and_update();
        self.schedule.follow(tail.head, &tail.mutes);
        if tail.requested.contains(&self.schedule.sink().name) {
            self.schedule.look_at_requests();
        }
        if self.rewinds != tail.rewinds {
            self.rewinds = tail.rewinds;
            self.schedule.mark_unsaved();
        }
    }

    fn follow_lease(&mut self, renewal: LeaseRenewal) -> Result<(), Conflict> {
        match renewal {
            LeaseRenewal::Renewed => {}
            LeaseRenewal::HandoverRequested => self.leave_within(self.schedule.sink().timeout),
            LeaseRenewal::Lost => return Err(Conflict::LeaseLost),
        }
        Ok(())
    }

    fn reconfigure(&mut self) {
        match self.node.sink(&self.schedule.sink().name) {
            Some(sink) if Arc::ptr_eq(&sink, self.schedule.sink()) => {}
            Some(sink) if sink.renamed_from.is_none() || sink.renamed_from == self.schedule.sink().renamed_from => {
                self.schedule.reconfigure(sink, Time::now());
            }
            // The sink has left the config, or must start again with what it takes over from its former name.
            _ => self.leave_within(GRACE),
        }
    }

    fn drain(&mut self, is_refreshed: bool) {
        self.follow_feed();
        match self.phase {
            Phase::Running => self.phase = Phase::Draining { until: Instant::now() + DRAIN, is_refreshed },
            Phase::Draining { until, is_refreshed: before } => {
                self.phase = Phase::Draining { until, is_refreshed: before || is_refreshed }
            }
            Phase::Leaving(_) => self.leave_within(GRACE),
        }
    }

    fn has_drained(&self) -> bool {
        let Phase::Draining { until, is_refreshed } = self.phase else { return false };
        let sends_soon = self.schedule.next_send_at().is_some_and(|at| instant(at) < until);
        Instant::now() >= until || (is_refreshed && self.exchanges.is_idle() && self.sends.is_empty() && !sends_soon)
    }

    fn leave_within(&mut self, time: Duration) {
        let deadline = Instant::now() + time;
        self.phase =
            Phase::Leaving(if let Phase::Leaving(earlier) = self.phase { earlier.min(deadline) } else { deadline });
    }

    /// The next time at which something is due.
    fn wake_at(&self) -> Instant {
        let send = self.schedule.next_send_at().filter(|_| self.may_send()).map(instant);
        let (exchange, deadline) = match self.phase {
            Phase::Running => (self.exchanges.next_due(&self.schedule), None),
            Phase::Draining { until, .. } => (self.exchanges.next_due(&self.schedule), Some(until)),
            Phase::Leaving(deadline) => (None, Some(deadline)),
        };
        [send, exchange, deadline].into_iter().flatten().fold(Instant::now() + LONGEST_SLEEP, Instant::min)
    }
}

/// When a time of day will have come.
fn instant(time: Time) -> Instant {
    Instant::now() + time.since(Time::now()).min(LONGEST_SLEEP)
}
