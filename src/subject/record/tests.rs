//! The backfill counts events in another order than they arrived in, and must come to the same record.

use std::time::Duration;

use proptest::prelude::*;

use super::*;

/// Events, each with its seq.
type Story = Vec<(i64, Event)>;

const KINDS: [(Kind, Option<Status>); 7] = [
    (Kind::ErrorOccurred, None),
    (Kind::ErrorAlerted, None),
    (Kind::ErrorCommented, None),
    (Kind::ErrorResolved, Some(Status::Resolved)),
    (Kind::ErrorIgnored, Some(Status::Ignored)),
    (Kind::ErrorCreated, Some(Status::Open)),
    (Kind::ErrorReopened, Some(Status::Open)),
];

/// Events that arrive ten seconds apart. Each is an index into `KINDS`, and by how many seconds it is late. One that
/// is not late has no time of its own.
fn story(events: &[(usize, u64)]) -> Story {
    let start = Time::now();
    let start = start.minus(Duration::from_millis(start.millis().unsigned_abs() % 1000 + 1));
    let event = |(&(kind, late), seq): (&(usize, u64), i64)| {
        let received_at = start + Duration::from_secs(10 * seq.unsigned_abs());
        let event = Event {
            subject: Some("error:1".to_owned()),
            status: KINDS[kind].1,
            severity: Severity::ALL[seq as usize % Severity::ALL.len()],
            private: late % 2 == 1,
            received_at,
            occurred_at: received_at.minus(Duration::from_secs(late)),
            ..Event::new(KINDS[kind].0, seq.to_string())
        };
        (seq, event)
    };
    events.iter().zip(1..).map(event).collect()
}

fn counted(events: &[(i64, Event)]) -> SubjectRecord {
    let mut record = SubjectRecord::default();
    for (seq, event) in events {
        record.add(*seq, event);
    }
    record
}

/// The same events as they arrived, and shuffled.
fn histories(kinds: usize) -> impl Strategy<Value = (Story, Story)> {
    let events = prop::collection::vec((0..kinds, prop_oneof![Just(0), 1..40_u64, 1..300_u64]), 1..12);
    events.prop_map(|events| story(&events)).prop_flat_map(|story| (Just(story.clone()), Just(story).prop_shuffle()))
}

#[test]
fn late_retries_and_occurrences_of_an_ignored_error_change_no_status() {
    for (events, status) in [
        (&[(1, 1), (3, 0), (1, 25)][..], Status::Resolved),
        (&[(4, 0), (0, 1), (0, 1)], Status::Ignored),
        (&[(3, 0), (0, 1)], Status::Open),
        (&[(3, 0), (6, 15), (1, 25)], Status::Open),
    ] {
        let mut story = story(events);
        assert_eq!(counted(&story).status, Some(status), "{events:?}");
        story.reverse();
        assert_eq!(counted(&story).status, Some(status), "{events:?} backwards");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, failure_persistence: None, ..ProptestConfig::default() })]

    /// The backfill goes from the newest event to the oldest.
    #[test]
    fn the_status_is_the_same_backwards(mut story in prop::collection::vec((0..KINDS.len(), 0..10_u64), 1..12).prop_map(|events| story(&events))) {
        let status = counted(&story).status;
        story.reverse();
        prop_assert_eq!(counted(&story).status, status);
    }

    /// A reopen is left out. Its time is so vague that the title may be that of a neighbouring event.
    #[test]
    fn the_other_facts_are_the_same_in_any_order((live, shuffled) in histories(KINDS.len() - 1)) {
        let facts = |record: SubjectRecord| {
            let title = record.title.filter(|_| !record.has_borrowed_title);
            (title, record.severity, record.private, record.events, record.first_seen, record.last_seen)
        };
        prop_assert_eq!(facts(counted(&live)), facts(counted(&shuffled)));
    }
}

#[test]
fn a_record_of_version_2_keeps_its_state() {
    let story = story(&[(1, 1), (3, 0), (1, 25)]);
    let (seq, resolve) = &story[1];
    let json = serde_json::json!({ "last_seq": seq, "status": "resolved", "status_set": [[Stamp::of(*seq, resolve), "resolved"]] });
    let mut record: SubjectRecord = serde_json::from_value(json).unwrap();
    assert_eq!(
        record.add(story[2].0, &story[2].1),
        Standing { status: Some(Status::Resolved), episode: None, late: true }
    );
}
