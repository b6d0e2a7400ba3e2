//! The delivery logic against a model, over a real store, with the sink's answers and the clock in the test's hands.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use proptest::{
    prelude::*,
    test_runner::{Config as Runs, RngSeed},
};

use super::{
    fetch::fetch,
    schedule::{Batch, Schedule},
};
use crate::{
    config::{Config, SinkConfig},
    event::Kind,
    sink::{Delivery, Sink, SinkError, async_trait},
    store::{
        Access, Store,
        progress::{
            lease::{self, Lease},
            queue, sinks,
        },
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
    _folder: tempfile::TempDir,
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
        let folder = tempfile::tempdir().unwrap();
        let toml = format!(
            "[sinks.s]\ntype = 'custom'\nconcurrency = {CONCURRENCY}\nretry = {{ max = '1m', give_up_after = '{give_up_after}' }}"
        );
        let config = Arc::new(Config::from_toml(&toml, &folder).unwrap());
        let sink = SinkConfig::custom("s", Some(&config.sinks["s"]), Arc::new(Batches(max_batch))).unwrap();
        let store = Store::open(&config.store, Access::Serve).await.unwrap();
        let (lease, schedule) = Self::load(&store, Arc::new(sink), Time::now()).await;
        Self { store, config, lease, schedule, in_flight: Vec::new(), now: Time::now(), _folder: folder }
    }

    async fn load(store: &Store, sink: Arc<SinkConfig>, now: Time) -> (Lease, Schedule) {
        let state =
            store.write(|sql| Ok((lease::claim(sql, "s", "node", true)?, sinks::all(sql)?, queue::lanes(sql, "s")?)));
        let (lease, mut states, lanes) = state.await.unwrap();
        (lease.unwrap(), Schedule::new(sink, states.remove(0), lanes, now, 7))
    }

    async fn crash(&mut self) {
        self.in_flight.clear();
        (self.lease, self.schedule) = Self::load(&self.store, self.schedule.sink().clone(), self.now).await;
    }

    async fn append(&self, subject: usize, title: &str) {
        self.store.append(prepared(event(Kind::ErrorOccurred, &subject.to_string(), title))).await.unwrap();
    }

    async fn exchange(&mut self, save: Save) {
        self.schedule.look_at_log();
        let mut plan = self.schedule.read_plan(self.now);
        let (snapshot, lease) = (Arc::new(self.schedule.snapshot(self.now)), self.lease.clone());
        if save != Save::Fails {
            let saved = snapshot.clone();
            self.store
                .write(move |sql| lease::save(sql, &lease, saved.cursor, &saved.progress, &saved.changes))
                .await
                .unwrap();
        }
        if save != Save::Works {
            self.schedule.restore(&snapshot.changes);
            (plan.lanes, plan.requests) = Default::default();
        }
        let (config, sink) = (self.config.clone(), self.schedule.sink().clone());
        let fetched = self.store.read(move |sql| fetch(sql, &config, &sink, &plan)).await.unwrap();
        self.schedule.take_in(fetched, self.now);
    }

    /// Runs for `seconds`, with the service answering each batch at once. Gives the titles of each request.
    async fn run(&mut self, seconds: u64, answer: impl Fn(&str) -> Result<(), SinkError>) -> Vec<Vec<String>> {
        let mut requests = Vec::new();
        for _ in 0..seconds {
            self.exchange(Save::Works).await;
            let mut batches = VecDeque::new();
            while let Some(batch) = {
                batches.extend(std::iter::from_fn(|| self.schedule.next_batch(self.now)));
                batches.pop_front()
            } {
                let titles = titles(&batch);
                self.schedule.finish(batch, titles.iter().try_for_each(|title| answer(title)), None, self.now);
                requests.push(titles);
            }
            self.now = self.now + Duration::from_secs(1);
        }
        requests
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

#[derive(Clone, Debug)]
enum Step {
    Append {
        subject: usize,
        is_bad: bool,
    },
    Exchange(Save),
    Start,
    /// Which of the batches under way, and how: 0 to 2 are kinds of failure.
    Answer(usize, u8),
    Wait(u64),
    Crash,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        12 => (0..5_usize, proptest::bool::weighted(0.1)).prop_map(|(subject, is_bad)| Step::Append { subject, is_bad }),
        8 => Just(Step::Exchange(Save::Works)),
        2 => prop_oneof![Just(Step::Exchange(Save::Fails)), Just(Step::Exchange(Save::Unsure))],
        12 => Just(Step::Start),
        12 => (0..CONCURRENCY, 0..9_u8).prop_map(|(which, how)| Step::Answer(which, how)),
        6 => (0..90_u64).prop_map(Step::Wait),
        1 => Just(Step::Crash),
    ]
}

/// For each subject: how many good events it has had, and the numbers of those that the service took, in order.
#[derive(Default)]
struct Model {
    subjects: BTreeMap<usize, (usize, Vec<usize>)>,
    bad: u64,
    has_crashed: bool,
}

impl Model {
    fn answer(&mut self, rig: &mut Rig, batch: Batch, how: u8) {
        let titles = titles(&batch);
        let outcome = match how {
            0 => Err(SinkError::retry("500")),
            1 => Err(SinkError::unavailable("429").after(Duration::from_secs(5))),
            2 => Err(SinkError::misconfigured("401")),
            _ if titles.iter().any(|title| title.starts_with("bad")) => Err(SinkError::rejected("400")),
            _ => Ok(()),
        };
        for (subject, number) in titles.iter().filter(|_| outcome.is_ok()).filter_map(|title| title.split_once(' ')) {
            let (taken, number) =
                (&mut self.subjects.get_mut(&subject.parse().unwrap()).unwrap().1, number.parse().unwrap());
            let next = taken.last().map_or(0, |last| last + 1);
            // After a crash a subject may start again from an earlier event, but it never skips one.
            assert!(
                number == next || (self.has_crashed && number < next),
                "subject {subject} got {number} after {taken:?}"
            );
            taken.push(number);
        }
        rig.schedule.finish(batch, outcome, None, rig.now);
    }

    async fn apply(&mut self, rig: &mut Rig, step: Step) {
        match step {
            Step::Append { subject, is_bad: true } => {
                self.bad += 1;
                rig.append(subject, &format!("bad {}", self.bad)).await;
            }
            Step::Append { subject, .. } => {
                let count = &mut self.subjects.entry(subject).or_default().0;
                rig.append(subject, &format!("{subject} {count}")).await;
                *count += 1;
            }
            Step::Exchange(save) => rig.exchange(save).await,
            Step::Start => {
                let Some(batch) = rig.schedule.next_batch(rig.now) else { return };
                let subjects = |batch: &Batch| {
                    batch.deliveries.iter().map(|delivery| delivery.event().subject.clone()).collect::<Vec<_>>()
                };
                assert!(
                    rig.in_flight.iter().flat_map(subjects).all(|busy| !subjects(&batch).contains(&busy)),
                    "one subject, two requests"
                );
                assert!(!batch.deliveries.is_empty() && rig.in_flight.len() < CONCURRENCY);
                rig.in_flight.push(batch);
            }
            Step::Answer(which, how) if !rig.in_flight.is_empty() => {
                let batch = rig.in_flight.remove(which % rig.in_flight.len());
                self.answer(rig, batch, how);
            }
            Step::Answer(..) => {}
            Step::Wait(seconds) => rig.now = rig.now + Duration::from_secs(seconds),
            Step::Crash => {
                self.has_crashed = true;
                rig.crash().await;
            }
        }
    }
}

proptest! {
    #![proptest_config(Runs { cases: 48, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Runs::default() })]

    #[test]
    fn every_event_arrives_in_order_or_is_dead(max_batch in prop_oneof![Just(1), Just(4)], steps in proptest::collection::vec(step(), 50..300)) {
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let (mut rig, mut model) = (Rig::new(max_batch, "100d").await, Model::default());
            for step in steps {
                model.apply(&mut rig, step).await;
            }
            let healthy = [Step::Wait(60), Step::Start, Step::Answer(0, 9)];
            for round in 0.. {
                if rig.owed().await.0 == 0 {
                    break;
                }
                assert!(round < 500, "a healthy sink was not drained");
                for step in healthy.iter().cycle().take(12) {
                    model.apply(&mut rig, step.clone()).await;
                }
            }
            assert_eq!(rig.owed().await, (0, model.bad));
            for (count, taken) in model.subjects.values() {
                assert_eq!(taken.last(), Some(&(count - 1)));
            }
        });
    }
}

#[tokio::test]
async fn a_sink_that_is_down_is_probed_and_drains_at_once_when_it_is_back() {
    let mut rig = Rig::new(1, "3d").await;
    for number in 0..40 {
        rig.append(number, &number.to_string()).await;
    }
    let down = |_: &str| Err(SinkError::retry("503"));
    rig.run(120, down).await;
    let probes = rig.run(240, down).await.len();
    assert!((4..=17).contains(&probes), "{probes} probes in four minutes");
    assert_eq!(rig.run(60, |_| Ok(())).await.len(), 40);
}

#[tokio::test]
async fn events_that_always_fail_do_not_hold_up_a_healthy_sink() {
    let mut rig = Rig::new(4, "3d").await;
    let picky = |title: &str| if title.starts_with("bad") { Err(SinkError::retry("500")) } else { Ok(()) };
    for subject in 0..4 {
        rig.append(subject, &format!("bad {subject}")).await;
    }
    rig.run(300, picky).await;
    for round in 0..5 {
        let title = format!("good {round}");
        rig.append(9, &title).await;
        assert!(rig.run(1, picky).await.contains(&vec![title]), "round {round}");
        rig.run(70, picky).await;
    }
}

#[tokio::test]
async fn a_long_outage_makes_dead_letters_of_the_whole_backlog() {
    let mut rig = Rig::new(1, "2m").await;
    for number in 0..30 {
        rig.append(number % 10, &number.to_string()).await;
    }
    let refused = |_: &str| Err(SinkError::unavailable("connection refused"));
    rig.run(110, refused).await;
    assert_eq!(rig.owed().await, (30, 0));
    assert!(rig.run(150, refused).await.len() < 6);
    assert_eq!(rig.owed().await, (0, 30));
}

#[tokio::test]
async fn the_whole_sink_obeys_retry_after_also_through_a_restart() {
    let mut rig = Rig::new(1, "3d").await;
    rig.append(1, "first").await;
    rig.run(2, |_| Err(SinkError::unavailable("429").after(Duration::from_secs(100)))).await;
    rig.append(2, "second").await;
    rig.crash().await;
    assert_eq!(rig.run(98, |_| Ok(())).await.len(), 0);
    assert_eq!(rig.run(4, |_| Ok(())).await.len(), 2);
}

#[tokio::test]
async fn one_event_that_a_firewall_dislikes_costs_the_sink_one_wait() {
    let mut rig = Rig::new(1, "3d").await;
    let firewall = |title: &str| if title == "bad" { Err(SinkError::misconfigured("403")) } else { Ok(()) };
    rig.append(1, "bad").await;
    rig.run(2, firewall).await;
    rig.append(2, "good").await;
    assert_eq!(rig.run(60, firewall).await[0], ["good"]);
    rig.run(200, firewall).await;
    rig.append(2, "later").await;
    assert!(rig.run(1, firewall).await.contains(&vec!["later".to_owned()]));
}
