//! Order, retries and dead letters against a model, through any history of answers, failed saves and crashes.

use std::{collections::BTreeMap, time::Duration};

use proptest::{
    prelude::*,
    test_runner::{Config as Runs, RngSeed},
};

use super::{Batch, CONCURRENCY, Rig, Save, titles};
use crate::{event::Severity, sink::SinkError};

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
        rig.schedule.finish(batch, outcome.into(), rig.now);
    }

    async fn apply(&mut self, rig: &mut Rig, step: Step) {
        match step {
            Step::Append { subject, is_bad: true } => {
                self.bad += 1;
                rig.append(subject, &format!("bad {}", self.bad)).await;
            }
            Step::Append { subject, .. } => {
                let count = &mut self.subjects.entry(subject).or_default().0;
                rig.append_severe(subject, &format!("{subject} {count}"), Severity::ALL[*count * subject % 5]).await;
                *count += 1;
            }
            Step::Exchange(save) => rig.exchange(save).await,
            Step::Start => {
                let Some(batch) = rig.next_batch().await else { return };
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
    fn every_event_arrives_in_order_or_is_dead(max_batch in prop_oneof![Just(1), Just(4)], priority: bool, steps in proptest::collection::vec(step(), 50..300)) {
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let (mut rig, mut model) = (Rig::custom(max_batch, "100d", priority).await, Model::default());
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
