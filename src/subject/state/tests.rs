use std::time::Duration;

use super::*;

/// An event of this kind that happened at that second. Without one, it is dated by its arrival.
fn event(kind: Kind, second: Option<u64>, details: &[(&str, &str)]) -> Event {
    let at = |second: u64| Time::from_millis(1) + Duration::from_secs(second);
    let mut event = Event { subject: Some("error:1".to_owned()), received_at: at(9000), ..Event::new(kind, "t") };
    event.occurred_at = second.map_or(event.received_at, at);
    for (key, value) in details {
        event.detail(key, *value);
    }
    event
}

/// A Rollbar event of the item's activation at that minute.
fn activation(kind: Kind, minute: u64) -> Event {
    let second = (kind != Kind::ErrorResolved).then_some(minute * 60);
    let mut event = event(kind, second, &[("activated_at", &format!("1970-01-01T00:{minute:02}:00Z"))]);
    event.reported_status(Some(Status::Open));
    event
}

/// Each event's standing in words, such as `open 2 late`.
fn told(events: impl IntoIterator<Item = Event>) -> Vec<String> {
    let mut state = State::default();
    let words = |(seq, event): (i64, Event)| {
        let Standing { status, episode, late } = state.add(seq, &event);
        let words = [status.map(|status| status.to_string()), episode.map(|episode| episode.to_string())];
        words.into_iter().flatten().chain(late.then(|| "late".to_owned())).collect::<Vec<_>>().join(" ")
    };
    (1..).zip(events).map(words).collect()
}

/// Like [`event`], and it arrives a minute after it happened.
fn later(kind: Kind, second: u64) -> Event {
    let event = event(kind, Some(second), &[]);
    Event { received_at: event.occurred_at + Duration::from_mins(1), ..event }
}

/// The event that makes the claim in a column of the table.
fn claiming(column: &str) -> Event {
    let mentioning = |status| Event { status: Some(status), ..event(Kind::ErrorAssigned, None, &[]) };
    match column {
        "trouble" => event(Kind::ErrorAlerted, None, &[]),
        "occurrence" => event(Kind::ErrorOccurred, None, &[]),
        "is open" => mentioning(Status::Open),
        "is resolved" => mentioning(Status::Resolved),
        "resolve" => event(Kind::ErrorResolved, None, &[]),
        "resolve in a release" => event(Kind::ErrorResolved, None, &[("resolved_in", "in_release")]),
        "ignore" => event(Kind::ErrorIgnored, None, &[]),
        "resolve here" => event(Kind::ErrorResolved, None, &[("resolved_by", "hand")]),
        _ => panic!("the table has a new column, `{column}`"),
    }
}

#[test]
fn the_state_follows_the_table_at_the_top_of_its_file() {
    let lines = include_str!("../state.rs").lines().filter_map(|line| line.strip_prefix("//! | ")?.strip_suffix(" |"));
    let table = Vec::from_iter(lines.map(|line| Vec::from_iter(line.split(" | "))));
    let (columns, from_unknown, rows) = (&table[0], &table[1], &table[1..]);
    assert_eq!(rows.len(), 7);
    for row in rows {
        let mut before = State::default();
        if let Some(way_there) = from_unknown.iter().rposition(|phase| *phase == row[0]).filter(|index| *index > 0) {
            before.add(1, &claiming(columns[way_there]));
        }
        for (column, cell) in columns.iter().zip(row).skip(1) {
            let mut after = before;
            after.add(2, &claiming(column));
            let phase = if after.seq() == 2 { format!("{:?}", after.phase) } else { "-".to_owned() };
            assert_eq!(phase, *cell, "{} and {column}", row[0]);
            assert_eq!(after.episode - before.episode, u64::from(after.is_open() && !before.is_open()));
        }
    }
}

#[test]
fn a_retried_resolve_neither_swallows_the_regression_nor_closes_it() {
    use Kind::{ErrorCreated, ErrorOccurred, ErrorReopened, ErrorResolved};
    let told = |events: [(Kind, u64); 4]| told(events.map(|(kind, minute)| activation(kind, minute)));
    assert_eq!(
        told([(ErrorCreated, 1), (ErrorResolved, 1), (ErrorOccurred, 1), (ErrorReopened, 5)]),
        ["open 1", "resolved 1", "resolved late", "open 2"]
    );
    assert_eq!(
        told([(ErrorCreated, 1), (ErrorReopened, 5), (ErrorResolved, 1), (ErrorOccurred, 1)]),
        ["open 1", "open 2", "open late", "open late"]
    );
}

#[test]
fn an_occurrence_reopens_only_what_was_plainly_resolved() {
    for (kind, details, after) in [
        (Kind::ErrorResolved, &[("resolved_in", "now")][..], "open 2"),
        (Kind::ErrorResolved, &[("resolved_by", "hand")], "open 2"),
        (Kind::ErrorResolved, &[("resolved_in", "in_next_release")], "resolved"),
        (Kind::ErrorResolved, &[("activity", "status_resolved_in_commit")], "resolved"),
        (Kind::ErrorIgnored, &[], "ignored"),
    ] {
        let close = event(kind, None, details);
        let told = told([
            later(Kind::ErrorAlerted, 1),
            close,
            later(Kind::ErrorOccurred, 9500),
            later(Kind::ErrorAlerted, 9600),
        ]);
        assert_eq!(told[2..], [after, "open 2"], "{details:?}");
    }
}

#[test]
fn an_older_event_of_the_same_episode_is_late_but_part_of_it() {
    assert_eq!(told([later(Kind::ErrorAlerted, 9), later(Kind::ErrorAlerted, 5)]), ["open 1", "open 1 late"]);
}

#[test]
fn what_follows_a_regression_that_beat_its_resolve_is_part_of_it() {
    let resolve = event(Kind::ErrorResolved, None, &[]);
    let told = told([resolve, later(Kind::ErrorReopened, 8960), later(Kind::ErrorOccurred, 8970)]);
    assert_eq!(told, ["resolved", "open 1", "open 1"]);
}

#[test]
fn only_newer_trouble_opens_what_was_resolved_here() {
    for (by, after_older_trouble) in [("hand", "resolved late"), ("time", "open 2")] {
        let assigned = Event { status: Some(Status::Open), ..event(Kind::ErrorAssigned, None, &[]) };
        let close = event(Kind::ErrorResolved, None, &[("resolved_by", by)]);
        let told = told([
            later(Kind::ErrorAlerted, 9),
            close,
            assigned,
            later(Kind::ErrorAlerted, 5),
            later(Kind::ErrorAlerted, 20),
        ]);
        assert_eq!(told[1..], ["resolved 1", "resolved", "resolved late", after_older_trouble], "{by}");
    }
}
