//! The delivery logic over a real store, with the sink's answers and the clock in the test's hands.

mod order;
mod retries;
mod stories;
mod storms;
mod vendors;

use std::{collections::VecDeque, sync::Arc, time::Duration};

use super::{
    fetch::Fetch,
    recheck,
    route::Mutes,
    schedule::{Batch, Schedule},
    worker::claim::saved_state,
};
use crate::{
    config::{Config, SinkConfig},
    event::{Event, Kind, Severity},
    sink::{Delivery, Sink, SinkError, async_trait},
    store::{
        Access, Store,
        log::events,
        progress::{
            lease::{self, Lease},
            mutes, sinks, snapshot,
        },
        subjects::list,
        tests::{event, prepared},
    },
    support::time::Time,
};

const CONCURRENCY: usize = 3;

/// Only its batch size is used: the test plays the service itself.
struct Batches(usize);

#[async_trait]
impl Sink for Batches {
    async fn send(&self, _: &[Delivery]) -> Result<(), SinkError> {
        Err(SinkError::retry("unused"))
    }

    fn max_batch(&self) -> usize {
        self.0
    }
}

/// One sink's worker, moved a step at a time.
struct Rig {
    store: Store,
    config: Arc<Config>,
    lease: Lease,
    schedule: Schedule,
    in_flight: Vec<Batch>,
    now: Time,
    folder: tempfile::TempDir,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Save {
    Works,
    Fails,
    /// It takes effect, but is reported as failed.
    Unsure,
}

impl Rig {
    async fn new(max_batch: usize, give_up_after: &str) -> Self {
        Self::custom(max_batch, give_up_after, false).await
    }

    async fn custom(max_batch: usize, give_up_after: &str, priority: bool) -> Self {
        let settings = format!(
            "type = 'custom'\npriority = {priority}\nretry = {{ max = '1m', give_up_after = '{give_up_after}' }}"
        );
        Self::with(&settings, |sink| SinkConfig::custom("s", Some(sink), Arc::new(Batches(max_batch))).unwrap()).await
    }

    async fn with(settings: &str, supply: impl FnOnce(&SinkConfig) -> SinkConfig) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let config = Arc::new(
            Config::from_toml(&format!("[sinks.s]\nconcurrency = {CONCURRENCY}\n{settings}"), &folder).unwrap(),
        );
        let store = Store::open(&config.store, Access::Serve).await.unwrap();
        let (lease, schedule) = Self::load(&store, Arc::new(supply(&config.sinks["s"])), Time::now()).await;
        Self { store, config, lease, schedule, in_flight: Vec::new(), now: Time::now(), folder }
    }

    async fn load(store: &Store, sink: Arc<SinkConfig>, now: Time) -> (Lease, Schedule) {
        let loading = sink.clone();
        let state = store.write(move |sql| {
            Ok((lease::claim(sql, &loading.name, "node", true, now)?, saved_state(sql, &loading, now)?))
        });
        let (lease, saved) = state.await.unwrap();
        (lease.unwrap(), Schedule::new(sink, saved.unwrap(), now, 7))
    }

    async fn crash(&mut self) {
        self.in_flight.clear();
        (self.lease, self.schedule) = Self::load(&self.store, self.schedule.sink().clone(), self.now).await;
    }

    async fn append(&self, subject: usize, title: &str) {
        self.append_severe(subject, title, Severity::Error).await;
    }

    async fn append_severe(&self, subject: usize, title: &str, severity: Severity) {
        self.append_event(Event { severity, ..event(Kind::ErrorOccurred, &format!("error:{subject}"), title) }).await;
    }

    async fn append_event(&self, event: Event) {
        self.store.append(prepared(Event { occurred_at: self.now, received_at: self.now, ..event })).await.unwrap();
    }

    async fn exchange(&mut self, save: Save) {
        let ((head, _), stored) =
            self.store.read(|sql| Ok((mutes::head_and_version(sql)?, mutes::all(sql)?))).await.unwrap();
        self.schedule.follow(head, &Arc::new(Mutes::new(stored, self.now, head)));
        self.schedule.queue_digest(self.now);
        let mut plan = self.schedule.read_plan(self.now);
        let (snapshot, lease) = (Arc::new(self.schedule.snapshot(self.now)), self.lease.clone());
        if save != Save::Fails {
            let saved = snapshot.clone();
            assert_eq!(
                self.store
                    .write(move |sql| snapshot::save(sql, &lease, &saved, snapshot::Omit::Nothing))
                    .await
                    .unwrap(),
                None
            );
        }
        if save == Save::Works {
            self.schedule.saved(&snapshot);
        } else {
            self.schedule.restore(&snapshot);
            plan = plan.log_only();
        }
        let (config, interest, cursor) =
            (self.config.clone(), self.schedule.interest().clone(), self.schedule.checkpoint().cursor);
        let fetch = Fetch { config, interest, plan, cursor, from_feed: None, now: self.now };
        let fetched = self.store.read(move |sql| fetch.with_store(sql)).await.unwrap();
        self.schedule.take_in(fetched, self.now);
    }

    /// Starts the next batch that has anything left to send after its last look.
    async fn next_batch(&mut self) -> Option<Batch> {
        loop {
            let mut batch = self.schedule.next_batch(self.now)?;
            let keys = recheck::records_needed(&batch);
            let present = self.store.read(move |sql| list::present(sql, keys.clone())).await.unwrap();
            recheck::apply(self.schedule.interest(), &present, &mut batch);
            if !batch.deliveries.is_empty() {
                return Some(batch);
            }
            self.schedule.finish(batch, Ok(()).into(), self.now);
        }
    }

    /// Runs for `seconds`, with the service answering each batch at once. Gives the titles of each request.
    async fn run(&mut self, seconds: u64, answer: impl Fn(&str) -> Result<(), SinkError>) -> Vec<Vec<String>> {
        let mut requests = Vec::new();
        for _ in 0..seconds {
            self.exchange(Save::Works).await;
            let mut batches = VecDeque::new();
            while let Some(batch) = {
                while let Some(batch) = self.next_batch().await {
                    batches.push_back(batch);
                }
                batches.pop_front()
            } {
                let titles = titles(&batch);
                self.schedule.finish(batch, titles.iter().try_for_each(|title| answer(title)).into(), self.now);
                requests.push(titles);
            }
            self.now = self.now + Duration::from_secs(1);
        }
        requests
    }

    async fn head(&self) -> i64 {
        self.store.read(events::head).await.unwrap()
    }

    async fn owed(&mut self) -> (u64, u64) {
        self.exchange(Save::Works).await;
        let owed = self.store.read(|sql| sinks::all(sql).and_then(|all| sinks::backlog(sql, &all[0]))).await.unwrap();
        (owed.events, owed.dead)
    }
}

fn titles(batch: &Batch) -> Vec<String> {
    batch.deliveries.iter().map(|delivery| delivery.event().title.clone()).collect()
}
