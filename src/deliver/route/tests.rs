//! The table of outcomes, and the short cuts of [`Interest`].

use std::sync::Arc;

use proptest::prelude::*;

use super::*;
use crate::{
    config::Config,
    event::{Event, Kind, Part, Severity, Status},
    sink::Delivery,
    store::progress::mutes::{Mute, StoredMute},
    subject::{Asked, Present, Privacy, Standing},
};

const PAGER: &str = "type = 'pagerduty'\nrouting_key = 'k'";
const CHAT: &str = "type = 'discord'\nurl = 'http://127.0.0.1:1'";
const LOG: &str = "type = 'stdout'";
const ORIGINAL: &str = "type = 'http'\nurl = 'http://127.0.0.1:1'\nformat = 'original'";

const OPEN: Standing = Standing::FIRST_OPENING;
const RESOLVED: Standing = Standing { status: Some(Status::Resolved), ..OPEN };
const PAST: Standing = Standing { episode: None, late: true, ..OPEN };

/// A sink, and all that it remembers of one subject.
#[derive(Clone)]
struct Sink {
    interest: Interest,
    mutes: Arc<Mutes>,
    digest: DigestWindow,
    forwarded: Option<Uuid>,
    memory: SubjectMemory,
    seq: i64,
}

impl Sink {
    fn new(keys: &str, more: &str) -> Self {
        let sink = Config::from_toml(&format!("[sinks.s]\n{keys}\n{more}"), ".").unwrap().sinks["s"].clone();
        let (mutes, digest, memory) = Default::default();
        Self { interest: Interest::new(sink), mutes, digest, forwarded: None, memory, seq: 0 }
    }

    fn muted(self) -> Self {
        let (r#match, sinks) = ([("source".to_owned(), vec!["*".to_owned()])].into(), vec!["s".to_owned()]);
        let (starts_at, ends_at) = (Time::default(), Time::now() + LONG_MEMORY);
        let mute = Mute { id: 1, r#match, sinks, reason: String::new(), starts_at, ends_at, by: None };
        let stored = StoredMute { mute, after_seq: 0, is_scheduled: false, nonce: 0 };
        Self { mutes: Arc::new(Mutes::new(vec![stored], Time::now(), 0)), ..self }
    }

    fn route(&mut self, event: &Event, cause: Cause, standing: Standing) -> Routed {
        self.seq += 1;
        let (mismatch, privacy) = (self.interest.sink().mismatch(event), privacy(event));
        let candidate =
            Candidate { event, seq: self.seq, lane: "s", cause, standing, mismatch, privacy, is_behind_others: false };
        let Self { interest, mutes, digest, forwarded, memory, .. } = self;
        let mut router = Router { interest, mutes, digest, forwarded, waiting: 0, now: Time::now() };
        router.route(&candidate, memory, &mut Record::default())
    }

    fn after(mut self, event: &Event) -> Self {
        self.route(event, Cause::Arrival, OPEN);
        self
    }

    fn unmuted(self) -> Self {
        Self { mutes: Arc::default(), ..self }
    }
}

fn privacy(event: &Event) -> Privacy {
    if event.private { Privacy::Private } else { Privacy::Public }
}

fn event(kind: Kind) -> Event {
    Event { source: "s".to_owned(), subject: Some(format!("{}:1", kind.family())), ..Event::new(kind, "t") }
}

#[test]
fn each_row_of_the_table_gives_its_outcome() {
    use Cause::{Arrival, MuteEnd};
    let [trouble, resolve, comment] = [Kind::ErrorOccurred, Kind::ErrorResolved, Kind::ErrorCommented].map(event);
    let worse = Event { severity: Severity::Critical, ..trouble.clone() };
    let private = Event { private: true, ..trouble.clone() };
    let part = Event { part: Some(Part { first: trouble.id, number: 1, of: 2 }), ..trouble.clone() };
    let critical_only = "min_severity = 'critical'";
    let rows = [
        (Sink::new(PAGER, critical_only).after(&worse).muted(), &resolve, Arrival, RESOLVED),
        (Sink::new(PAGER, ""), &resolve, Arrival, RESOLVED),
        (Sink::new(PAGER, "").after(&trouble), &resolve, Arrival, PAST),
        (Sink::new(CHAT, critical_only), &private, Arrival, OPEN),
        (Sink::new(CHAT, "").muted(), &private, Arrival, OPEN),
        (Sink::new(PAGER, ""), &comment, Arrival, OPEN),
        (Sink::new(PAGER, ""), &trouble, Arrival, PAST),
        (Sink::new(LOG, ""), &trouble, MuteEnd, RESOLVED),
        (Sink::new(LOG, "throttle = '1h'").after(&trouble).muted(), &trouble, Arrival, OPEN),
        (Sink::new(LOG, "").muted().after(&worse).unmuted(), &trouble, MuteEnd, OPEN),
        (Sink::new(CHAT, "throttle = '1h'\ndigest.after = 0").after(&trouble), &trouble, Arrival, OPEN),
        (Sink::new(CHAT, "digest.after = 1").after(&trouble), &trouble, Arrival, OPEN),
        (Sink::new(ORIGINAL, "").after(&part), &part, Arrival, OPEN),
        (Sink::new(CHAT, ""), &comment, Arrival, OPEN),
    ];
    let table = include_str!("mod.rs").lines().filter_map(|line| line.strip_prefix("//! | ")?.strip_suffix(" |"));
    let table = Vec::from_iter(table.skip(1));
    assert_eq!(table.len(), rows.len());
    for (line, (mut sink, event, cause, standing)) in table.into_iter().zip(rows) {
        let outcome = format!("{:?}", sink.route(event, cause, standing).outcome);
        assert_eq!(outcome.split('(').next(), line.rsplit(" | ").next(), "{line}");
    }
}

fn any_sink() -> impl Strategy<Value = Sink> {
    let settings = ["", "min_severity = 'critical'", "throttle = '1h'", "throttle = '1h'\nmatch.kind = '*.occurred'"];
    let sinks = [PAGER, CHAT, LOG, ORIGINAL].into_iter().flat_map(|keys| settings.map(|more| Sink::new(keys, more)));
    proptest::sample::select(Vec::from_iter(sinks.flat_map(|sink| [sink.clone().muted(), sink])))
}

fn any_event() -> impl Strategy<Value = Event> {
    let kinds = prop_oneof![3 => proptest::sample::select(&Kind::ALL[..10]), 1 => proptest::sample::select(Kind::ALL)];
    let standings = proptest::sample::select(vec![OPEN, RESOLVED, PAST, Standing { episode: Some(2), ..OPEN }]);
    (kinds, proptest::sample::select(Severity::ALL), standings, any::<bool>()).prop_map(
        |(kind, severity, standing, private)| {
            let Standing { status: subject_status, episode, late } = standing;
            Event { severity, subject_status, episode, late, private, ..event(kind) }
        },
    )
}

impl std::fmt::Debug for Sink {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let sink = self.interest.sink();
        write!(f, "{} {:?} {:?} {:?}", sink.type_name, sink.min_severity, sink.throttle, self.mutes.muting(sink))
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_short_cuts_agree_with_routing(sink in any_sink(), new in any_event()) {
        let mut sink = sink.after(&Event { severity: Severity::Critical, ..event(Kind::ErrorOccurred) });
        let (interest, before) = (sink.interest.clone(), sink.memory.clone());
        let muting = sink.mutes.muting(interest.sink());
        let screening = interest.screen(&new, interest.sink().mismatch(&new), muting);
        let standing = Standing::of(&new, 2, Asked::OnArrival, &Present::default());
        let Routed { outcome, ended_page } = sink.route(&new, Cause::Arrival, standing);

        if interest.takes_all(muting) {
            prop_assert_eq!(outcome, Outcome::Send);
        }
        if !screening.needs_memory() {
            // Only pages and muted events belong to an episode, so no other sink needs to follow it.
            prop_assert_eq!(SubjectMemory { episode: before.episode, ..sink.memory.clone() }, before);
            prop_assert!(ended_page.is_none());
        }
        if let Screening::Skip(_) = screening {
            prop_assert!(matches!(outcome, Outcome::Filtered(_) | Outcome::NoPage | Outcome::Over));
        }
        let closes_page = sink.memory.page.as_ref().is_some_and(|page| page.closes);
        if outcome == Outcome::Send && !closes_page {
            prop_assert!(interest.may_take(&new));
        }
        let at_send = interest.skip_at_send(&Delivery::new(new));
        match outcome {
            Outcome::Filtered(_) | Outcome::Private => prop_assert_eq!(at_send, Some(outcome)),
            Outcome::Send if !closes_page => prop_assert_eq!(at_send, None),
            _ => {}
        }
    }
}
