//! Priority, throttles, digests and mutes against a model, through any history of failures and crashes.

use std::{collections::BTreeMap, time::Duration};

use proptest::{
    prelude::*,
    test_runner::{Config as Runs, RngSeed},
};

use super::{Batch, Rig, Save, event, titles};
use crate::{
    event::{Event, Kind, Severity, Status},
    sink::{Purpose, SinkError},
    store::progress::{
        decisions::{self, Decision},
        mutes::{self, Mute},
    },
    support::time::Time,
};

const SUBJECTS: usize = 6;
const CHAT: &str =
    "type = 'discord'\nurl = 'http://127.0.0.1:1'\nthrottle = '2m'\ndigest = { after = 2, every = '3m' }";
const PAGER: &str = "type = 'pagerduty'\nrouting_key = 'k'\nurl = 'http://127.0.0.1:1'\nthrottle = '2m'";

#[derive(Clone, Debug)]
enum Step {
    Occur(usize, Severity),
    Resolve(usize),
    /// One subject, or with `SUBJECTS`, all; and for how many seconds.
    Mute(usize, u64),
    EndMute(i64),
    Exchange(Save),
    Start,
    Answer {
        fails: bool,
    },
    Wait(u64),
    Crash,
}

fn step() -> impl Strategy<Value = Step> {
    let severity = proptest::sample::select(&[Severity::Warning, Severity::Error, Severity::Critical][..]);
    prop_oneof![
        14 => (0..SUBJECTS, severity).prop_map(|(subject, severity)| Step::Occur(subject, severity)),
        5 => (0..SUBJECTS).prop_map(Step::Resolve),
        2 => (0..=SUBJECTS, 1..400_u64).prop_map(|(subject, seconds)| Step::Mute(subject, seconds)),
        1 => (1..6_i64).prop_map(Step::EndMute),
        10 => Just(Step::Exchange(Save::Works)),
        2 => prop_oneof![Just(Step::Exchange(Save::Fails)), Just(Step::Exchange(Save::Unsure))],
        12 => Just(Step::Start),
        12 => proptest::bool::weighted(0.15).prop_map(|fails| Step::Answer { fails }),
        6 => (1..90_u64).prop_map(Step::Wait),
        1 => Just(Step::Crash),
    ]
}

/// An event as the model has it. Its title is its index.
struct Happened {
    subject: usize,
    severity: Severity,
    resolves: bool,
    /// The indexes of the mutes that were in force for it.
    mutes: Vec<usize>,
    was_sent: bool,
}

#[derive(Default)]
struct Model {
    events: Vec<Happened>,
    /// Each mute's subject, and its end.
    mutes: Vec<(usize, Time)>,
    /// Whether the service was last told that each subject is open.
    shown_open: BTreeMap<usize, bool>,
    last_sent: BTreeMap<usize, usize>,
    digested: u64,
    has_crashed: bool,
}

impl Model {
    async fn append(&mut self, rig: &Rig, subject: usize, kind: Kind, severity: Severity) {
        let in_force =
            |(_, (muted, end)): &(usize, &(usize, Time))| [subject, SUBJECTS].contains(muted) && rig.now < *end;
        let mutes = self.mutes.iter().enumerate().filter(in_force).map(|(index, _)| index).collect();
        rig.append_event(Event {
            severity,
            ..event(kind, &format!("error:{subject}"), &self.events.len().to_string())
        })
        .await;
        self.events.push(Happened { subject, severity, resolves: kind == Kind::ErrorResolved, mutes, was_sent: false });
    }

    /// Nothing that was muted may start before its mute has ended, except the close of a page.
    fn check_start(&self, batch: &Batch, now: Time) {
        for delivery in batch.deliveries.iter().filter(|delivery| matches!(delivery.purpose, Purpose::Event)) {
            let happened = &self.events[delivery.event().title.parse::<usize>().unwrap()];
            let is_muted = happened.mutes.iter().any(|mute| now < self.mutes[*mute].1);
            assert!(
                !is_muted || delivery.page.as_ref().is_some_and(|page| page.closes),
                "{:?} was muted",
                titles(batch)
            );
        }
    }

    fn taken(&mut self, batch: &Batch) {
        for delivery in &batch.deliveries {
            if let Purpose::Digest(digest) = &delivery.purpose {
                assert_eq!(digest.top.iter().map(|row| row.events).sum::<u64>(), digest.events);
                assert!(
                    digest.subjects == digest.top.len() as u64
                        && digest.top.iter().all(|row| row.severity < Severity::Critical)
                );
                self.digested += digest.events;
                for row in digest.top.iter().filter(|row| row.status == Some(Status::Open)) {
                    self.shown_open.insert(row.key.strip_prefix("s/error:").unwrap().parse().unwrap(), true);
                }
                continue;
            }
            let index: usize = delivery.event().title.parse().unwrap();
            let happened = &mut self.events[index];
            assert!(!std::mem::replace(&mut happened.was_sent, true) || self.has_crashed, "{index} was sent twice");
            // A held event is sent when its mute ends, which may be after a less severe one that was not muted.
            let latest = self.last_sent.insert(happened.subject, index);
            assert!(
                latest < Some(index) || self.has_crashed || !happened.mutes.is_empty(),
                "{index} came after {latest:?}"
            );
            self.shown_open.insert(happened.subject, !happened.resolves);
        }
    }

    async fn apply(&mut self, rig: &mut Rig, step: Step) {
        match step {
            Step::Occur(subject, severity) => self.append(rig, subject, Kind::ErrorOccurred, severity).await,
            Step::Resolve(subject) => self.append(rig, subject, Kind::ErrorResolved, Severity::Error).await,
            Step::Mute(subject, seconds) => {
                let glob = if subject == SUBJECTS { "*".to_owned() } else { format!("error:{subject}") };
                let ends_at = rig.mute("subject", &glob, seconds).await;
                self.mutes.push((subject, ends_at));
            }
            Step::EndMute(id) => {
                // It ends after the events so far, which the rig dates at the same millisecond.
                rig.now = rig.now + Duration::from_millis(1);
                let now = rig.now;
                if rig.store.write(move |sql| mutes::end(sql, id, now)).await.unwrap().is_some() {
                    self.mutes[id as usize - 1].1 = now;
                }
            }
            Step::Exchange(save) => rig.exchange(save).await,
            Step::Start => {
                let batch = rig.next_batch().await;
                if let Some(batch) = &batch {
                    self.check_start(batch, rig.now);
                }
                rig.in_flight.extend(batch);
            }
            Step::Answer { fails } => {
                let Some(batch) = rig.in_flight.pop() else { return };
                if !fails {
                    self.taken(&batch);
                }
                rig.schedule.finish(batch, if fails { Err(SinkError::retry("500")) } else { Ok(()) }.into(), rig.now);
            }
            Step::Wait(seconds) => rig.now = rig.now + Duration::from_secs(seconds),
            Step::Crash => {
                self.has_crashed = true;
                rig.crash().await;
            }
        }
    }

    /// Lets every mute end, every digest go out, and a healthy service take all that is left.
    async fn settle(&mut self, rig: &mut Rig) {
        let mut quiet_rounds = 0;
        for round in 0.. {
            assert!(round < 1000, "a healthy sink was not drained");
            for step in [Step::Wait(100), Step::Exchange(Save::Works), Step::Start, Step::Answer { fails: false }] {
                self.apply(rig, step).await;
            }
            quiet_rounds = if rig.owed().await.0 == 0 { quiet_rounds + 1 } else { 0 };
            if quiet_rounds == 12 {
                return;
            }
        }
    }

    async fn check_end(&self, rig: &Rig, is_pager: bool) {
        let mut digested = 0;
        for (happened, seq) in self.events.iter().zip(1..) {
            let decision = rig.store.read(move |sql| decisions::find(sql, "s", seq)).await.unwrap().decision;
            assert!(decision != Decision::Send || happened.was_sent, "{seq} was lost");
            assert!(decision != Decision::Digest || happened.severity < Severity::Critical);
            assert_eq!(
                decision == Decision::Mute,
                !(happened.mutes.is_empty() || is_pager && happened.resolves),
                "{seq}"
            );
            digested += u64::from(decision == Decision::Digest);
        }
        assert!(self.digested >= digested, "the digests counted {} of {digested}", self.digested);
        for subject in 0..SUBJECTS {
            let is_open =
                self.events.iter().rfind(|happened| happened.subject == subject).is_some_and(|last| !last.resolves);
            let shown = self.shown_open.get(&subject);
            if is_pager {
                assert_eq!(shown == Some(&true), is_open, "the page of subject {subject}");
            } else {
                assert!(shown.is_some() || !is_open, "nobody heard of subject {subject}");
            }
        }
    }
}

impl Rig {
    /// Adds a mute that starts now, and gives its end.
    pub(super) async fn mute(&self, field: &str, glob: &str, seconds: u64) -> Time {
        let (starts_at, ends_at) = (self.now, self.now + Duration::from_secs(seconds));
        let r#match = [(field.to_owned(), vec![glob.to_owned()])].into();
        let mute = Mute { id: 0, r#match, sinks: Vec::new(), reason: "r".to_owned(), starts_at, ends_at, by: None };
        let nonce = fastrand::u64(..);
        self.store.write(move |sql| mutes::add(sql, &mute, false, nonce)).await.unwrap().unwrap();
        ends_at
    }

    /// What a healthy service gets after this time has passed.
    async fn sent_after(&mut self, seconds: u64) -> Vec<String> {
        self.exchange(Save::Works).await;
        self.now = self.now + Duration::from_secs(seconds);
        let mut sent = Vec::new();
        for _ in 0..4 {
            self.exchange(Save::Works).await;
            sent.extend(self.run(1, |_| Ok(())).await.concat());
        }
        sent
    }
}

proptest! {
    #![proptest_config(Runs { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 200, ..Runs::default() })]

    #[test]
    fn no_event_is_unaccounted_for_and_no_mute_loses_a_page(is_pager: bool, steps in proptest::collection::vec(step(), 40..220)) {
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let (mut rig, mut model) = (Rig::with(if is_pager { PAGER } else { CHAT }, Clone::clone).await, Model::default());
            for step in steps {
                model.apply(&mut rig, step).await;
            }
            model.settle(&mut rig).await;
            model.check_end(&rig, is_pager).await;
        });
    }
}

/// Memory holds eight events here, and lists two lanes of each severity.
#[tokio::test]
async fn the_worst_goes_first_from_a_backlog_far_larger_than_memory_and_the_oldest_do_not_starve() {
    let mut rig = Rig::with("type = 'slack'\nurl = 'http://127.0.0.1:1'", Clone::clone).await;
    for subject in 0..60 {
        rig.append_severe(subject, &format!("warning {subject}"), Severity::Warning).await;
    }
    rig.append_severe(59, "critical 59", Severity::Critical).await;
    for subject in 60..80 {
        rig.append_severe(subject, &format!("error {subject}"), Severity::Error).await;
    }
    let mut sent = Vec::new();
    for round in 0..81 {
        if round == 10 {
            rig.crash().await;
        }
        // A real worker reads as much as it can between two requests.
        for _ in 0..if round == 0 { 15 } else { 3 } {
            rig.exchange(Save::Works).await;
        }
        sent.extend(rig.run(1, |_| Ok(())).await.concat());
        rig.exchange(Save::Works).await;
    }
    assert_eq!(sent.len(), 81, "{sent:?}");
    assert_eq!(sent[..5], ["warning 59", "critical 59", "error 60", "error 61", "warning 0"]);
    let place = |title: String| sent.iter().position(|sent| *sent == title).unwrap();
    assert!(place("error 79".to_owned()) < 28, "{sent:?}");
    assert!((0..59).map(|subject| place(format!("warning {subject}"))).is_sorted(), "{sent:?}");
}

#[tokio::test]
async fn a_long_mute_of_warnings_does_not_swallow_a_page_that_a_short_mute_holds() {
    let mut rig = Rig::with(PAGER, Clone::clone).await;
    rig.mute("severity", "warning", 30 * 86_400).await;
    rig.mute("subject", "*", 60).await;
    rig.append_severe(1, "critical", Severity::Critical).await;
    rig.append_severe(1, "warning", Severity::Warning).await;
    assert_eq!(rig.sent_after(61).await, ["critical"]);
}

#[tokio::test]
async fn a_mute_that_is_prolonged_still_ends_with_the_latest_event() {
    let mut rig = Rig::with(PAGER, Clone::clone).await;
    rig.mute("subject", "*", 60).await;
    rig.append_severe(1, "first", Severity::Error).await;
    rig.mute("subject", "*", 600).await;
    rig.append_severe(1, "latest", Severity::Error).await;
    assert_eq!(rig.sent_after(61).await, [""; 0]);
    assert_eq!(rig.sent_after(600).await, ["latest"]);
}

#[tokio::test]
async fn a_sink_that_is_down_with_a_full_memory_stops_using_the_store() {
    let mut rig = Rig::with("type = 'slack'\nurl = 'http://127.0.0.1:1'", Clone::clone).await;
    for index in 0..60 {
        rig.append_severe(index % 20, &index.to_string(), Severity::Error).await;
    }
    for _ in 0..40 {
        rig.exchange(Save::Works).await;
        rig.run(1, |_| Err(SinkError::unavailable("down"))).await;
    }
    rig.now = rig.now + Duration::from_mins(30);
    for _ in 0..20 {
        rig.exchange(Save::Works).await;
    }
    let plan = rig.schedule.read_plan(rig.now);
    assert!(plan.is_empty(), "{plan:?}");
}

#[tokio::test]
async fn an_error_ends_its_mute_with_the_worst_event_and_each_waits_only_for_its_own_mutes() {
    let mut rig = Rig::with(PAGER, Clone::clone).await;
    rig.mute("subject", "*", 60).await;
    rig.mute("severity", "critical", 600).await;
    for (title, severity) in [
        ("error", Severity::Error),
        ("critical", Severity::Critical),
        ("latest error", Severity::Error),
        ("warning", Severity::Warning),
    ] {
        rig.append_severe(1, title, severity).await;
    }
    assert_eq!(rig.sent_after(61).await, ["latest error"]);
    assert_eq!(rig.sent_after(600).await, ["critical"]);
}

#[tokio::test]
async fn an_incident_ends_its_mute_as_it_is_now() {
    let mut rig = Rig::with(PAGER, Clone::clone).await;
    rig.mute("subject", "*", 60).await;
    for (title, severity) in [("at first", Severity::Critical), ("now", Severity::Warning)] {
        rig.append_event(Event {
            severity,
            status: Some(Status::Open),
            ..event(Kind::IncidentUpdated, "incident:1", title)
        })
        .await;
    }
    assert_eq!(rig.sent_after(61).await, ["now"]);
}

#[tokio::test]
async fn a_dead_letter_does_not_count_for_the_throttle() {
    let mut rig = Rig::with(PAGER, Clone::clone).await;
    for title in ["bad", "second", "third"] {
        rig.append(1, title).await;
    }
    let picky = |title: &str| if title == "bad" { Err(SinkError::rejected("400")) } else { Ok(()) };
    assert_eq!(rig.run(6, picky).await.concat(), ["bad"]);
    rig.append(1, "fourth").await;
    assert_eq!(rig.sent_after(1).await, ["fourth"]);
}

#[tokio::test]
async fn a_page_that_is_refused_when_it_is_sent_again_stops_no_other() {
    let mut rig = Rig::with("type = 'alertmanager'\nurl = 'http://127.0.0.1:1'", Clone::clone).await;
    for subject in 0..5 {
        rig.append(subject, &subject.to_string()).await;
    }
    assert_eq!(rig.sent_after(1).await.len(), 5);
    rig.now = rig.now + Duration::from_mins(1);
    let requests = rig.run(3, |title| if title == "1" { Err(SinkError::rejected("422")) } else { Ok(()) }).await;
    let taken = requests.into_iter().filter(|titles| !titles.contains(&"1".to_owned()));
    assert_eq!(taken.flatten().collect::<Vec<_>>(), ["0", "2", "3", "4"]);
}

#[tokio::test]
async fn a_page_that_was_sent_late_is_sent_again_until_it_expires_from_then() {
    let mut rig =
        Rig::with("type = 'alertmanager'\nurl = 'http://127.0.0.1:1'\nexpire_after = '10m'", Clone::clone).await;
    rig.mute("subject", "*", 3600).await;
    rig.append(1, "held").await;
    assert_eq!(rig.sent_after(3601).await, ["held"]);
    assert_eq!(rig.sent_after(500).await, ["held"]);
    assert_eq!(rig.sent_after(100).await, [""; 0]);
}
