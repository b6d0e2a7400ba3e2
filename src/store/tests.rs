//! One suite for both databases. PostgreSQL's half gets a schema of its own in the database at `DATABASE_URL`.

use std::{
    path::Path,
    sync::{Arc, LazyLock},
    time::Duration,
};

use uuid::Uuid;

use super::{
    Access, Appended, Incoming, RawBody, Store,
    log::{
        activity,
        events::{self, EventLocation, Reader},
        fingerprints::GATHER,
        rejections,
        search::{Filter, Start, search},
    },
    maintenance::{self, retention::Retention},
    progress::{
        decisions::{self, Decision, DecisionRange, Explained},
        entry::{Entry, RowChange, Run, State},
        lease::{self, Lease, LeaseAction, LeaseRenewal, LeaseTable},
        memory::MemoryRow,
        queue, retire, sinks,
        snapshot::{self, Conflict, Snapshot},
    },
    subjects::{
        backfill,
        list::{self, Position, SubjectFilter},
    },
};
use crate::{
    config::{Config, StoreLocation},
    event::{Event, Kind, Severity},
    subject::Standing,
    support::time::Time,
    toolkit::secret::Secret,
    vendor::{HeaderMap, Normalized, sentry},
};

const WINDOW: Duration = Duration::from_mins(30);
const DAY: Duration = Duration::from_hours(24);

static CONFIG: LazyLock<Arc<Config>> = LazyLock::new(|| Arc::new(Config::from_toml("", "").unwrap()));

macro_rules! suite {
    ($($case:ident)+) => {
        mod sqlite {
            $(#[tokio::test]
            async fn $case() {
                let folder = tempfile::tempdir().unwrap();
                super::$case(super::StoreLocation::Sqlite(folder.path().join("store.db"))).await;
            })+
        }

        mod postgres {
            $(#[tokio::test]
            #[ignore = "needs PostgreSQL at DATABASE_URL"]
            async fn $case() {
                super::$case(super::empty_schema(stringify!($case)).await).await;
            })+
        }
    };
}

mod records;
mod round_trips;

suite! {
    keeps_exact_bytes_and_odd_text
    finds_duplicates_through_sweeps_and_restarts
    a_state_change_repeats_only_while_it_is_the_latest
    a_repeated_commit_stores_nothing_twice
    the_backfill_and_new_events_give_the_same_records
    one_failing_write_costs_no_other
    searches_page_without_gaps
    a_save_is_fenced_by_its_epoch
    a_forgotten_sinks_old_owner_cannot_save
    a_save_notices_lost_saves_and_other_events_under_its_cursor
    sinks_are_shared_out_among_nodes
    retention_spares_what_is_owed_and_then_empties_every_table
    refuses_a_newer_schema
}

async fn empty_schema(name: &str) -> StoreLocation {
    let url = std::env::var("DATABASE_URL").expect("DATABASE_URL");
    let (client, connection) = tokio_postgres::connect(&url, tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    client.batch_execute(&format!("DROP SCHEMA IF EXISTS {name} CASCADE; CREATE SCHEMA {name}")).await.unwrap();
    let url = format!("{url}{}options=-csearch_path%3D{name}", if url.contains('?') { '&' } else { '?' });
    StoreLocation::parse(&Secret::new(url), Path::new("")).unwrap()
}

pub(crate) fn event(kind: Kind, subject: &str, title: &str) -> Event {
    Event { source: "s".to_owned(), subject: Some(subject.to_owned()), ..Event::new(kind, title) }
}

/// The title serves as the body.
pub(crate) fn prepared(event: Event) -> Incoming {
    let body = event.title.clone().into_bytes();
    let fingerprint = blake3::hash(&body).as_bytes().first_chunk().copied();
    let timeless = event.kind.changes_state();
    let raw_body = RawBody::new(&sentry::VENDOR, &HeaderMap::new(), body.into());
    Incoming::new(
        vec![Normalized { fingerprint, timeless, ..Normalized::new(event) }],
        raw_body,
        WINDOW,
        CONFIG.clone(),
    )
    .unwrap()
}

async fn open(location: &StoreLocation) -> Store {
    Store::open(location, Access::Serve).await.unwrap()
}

/// Appends them all at once, so that they share commits.
async fn append_all(store: &Store, events: impl IntoIterator<Item = Event>) -> Vec<Appended> {
    let appends =
        events.into_iter().map(|event| async { store.0.writer.append(prepared(event).into()).await.unwrap() });
    // Without tokio's budget in the way, each is queued at its first poll, and so in order.
    tokio::task::coop::unconstrained(futures_util::future::join_all(appends)).await
}

fn numbered(range: std::ops::Range<usize>) -> impl Iterator<Item = Event> {
    range.map(|number| event(Kind::ErrorOccurred, &format!("error:{}", number % 3), &format!("Größe {number}%")))
}

async fn count(store: &Store, table: &'static str) -> i64 {
    store.read(move |sql| sql.query_int(&format!("SELECT COUNT(*) FROM {table}"), params![])).await.unwrap().unwrap()
}

async fn seqs(store: &Store) -> Vec<i64> {
    store
        .read(|sql| sql.query("SELECT seq FROM events ORDER BY seq", params![]))
        .await
        .unwrap()
        .iter()
        .map(|row| row.int(0))
        .collect()
}

async fn claim(store: &Store, sink: &'static str, node: &'static str, alone: bool) -> Option<Lease> {
    store.write(move |sql| lease::claim(sql, sink, node, alone, Time::now() + DAY)).await.unwrap()
}

async fn save(store: &Store, lease: &Lease, cursor: i64, mut snapshot: Snapshot) -> Option<Conflict> {
    let (lease, cursor_id) = (lease.clone(), store.read(move |sql| events::id_at(sql, cursor)).await.unwrap());
    (snapshot.checkpoint.cursor, snapshot.checkpoint.cursor_id) = (cursor, cursor_id);
    store.write(move |sql| snapshot::save(sql, &lease, &snapshot, snapshot::Omit::Nothing)).await.unwrap()
}

fn rows(rows: &[(i64, State)]) -> Snapshot {
    let entry = |seq| Entry { seq, lane: "lane".into(), place: seq, queued_at: Time::now(), ..Entry::default() };
    Snapshot {
        rows: rows.iter().map(|(seq, state)| ((*seq, Run::First), RowChange::Write(*state, entry(*seq)))).collect(),
        ..Snapshot::default()
    }
}

async fn keeps_exact_bytes_and_odd_text(location: StoreLocation) {
    let store = open(&location).await;
    let odd = Event { project: Some("a\0b".to_owned()), ..event(Kind::Other, "x", &"nul \0 😀 ".repeat(100_000)) };
    let sent: Vec<Event> = numbered(0..3).chain([odd]).chain(numbered(3..6)).collect();
    append_all(&store, sent.clone()).await;
    for event in sent {
        let id = event.id;
        let read = store.read(move |sql| {
            let location = events::find(sql, id)?.unwrap();
            Ok((Reader::default().json(sql, &location)?, Reader::default().raw_body(sql, &location, &CONFIG.keys)?))
        });
        let (json, raw_body) = read.await.unwrap();
        let Standing { status: subject_status, episode, .. } = Standing::without_record(&event);
        let event = Event { subject_status, episode, ..event };
        assert!(json.unwrap() == event.to_json() && raw_body.unwrap().body == event.title);
    }
}

async fn finds_duplicates_through_sweeps_and_restarts(location: StoreLocation) {
    let mut ids: Vec<Uuid> = Vec::new();
    for round in 0..5 {
        let store = open(&location).await;
        for step in 0..10 {
            let first = (round * 10 + step) * GATHER / 12;
            let fresh: Vec<Event> = numbered(first..first + GATHER / 12).collect();
            ids.extend(fresh.iter().map(|event| event.id));
            assert!(append_all(&store, fresh).await.iter().all(|outcome| matches!(outcome, Appended::Stored(_))));
        }
        store.close().await;
    }
    let store = open(&location).await;
    let indexed = count(&store, "fingerprints").await;
    assert!(indexed > GATHER as i64, "no sweep ran");
    let expected: Vec<Appended> = ids.iter().map(|id| Appended::Duplicate(vec![*id])).collect();
    assert_eq!(append_all(&store, numbered(0..ids.len())).await, expected);
    let totals = &store.read(activity::sources).await.unwrap()["s"];
    assert_eq!((totals.accepted, totals.duplicates), (ids.len() as u64, ids.len() as u64));
}

async fn a_state_change_repeats_only_while_it_is_the_latest(location: StoreLocation) {
    let store = open(&location).await;
    let history = |subject: &str| {
        let at = |kind: Kind, later: Duration| Event {
            received_at: Time::now() + later,
            ..event(kind, subject, &format!("{kind} {subject}"))
        };
        let now = [
            Kind::ErrorResolved,
            Kind::ErrorOccurred,
            Kind::ErrorResolved,
            Kind::ErrorReopened,
            Kind::ErrorResolved,
            Kind::ErrorResolved,
        ];
        now.map(|kind| at(kind, Duration::ZERO))
            .into_iter()
            .chain([at(Kind::ErrorResolved, WINDOW * 2), at(Kind::ErrorOccurred, WINDOW * 2)])
            .collect::<Vec<_>>()
    };
    let mut one_by_one = Vec::new();
    for event in history("error:1") {
        one_by_one.extend(append_all(&store, [event]).await);
    }
    for outcomes in [one_by_one, append_all(&store, history("error:2")).await] {
        let stored: Vec<bool> = outcomes.iter().map(|outcome| matches!(outcome, Appended::Stored(_))).collect();
        // The occurrence reopens the error, so the second resolve is news.
        assert_eq!(stored, [true, true, true, true, true, false, true, false]);
    }
}

async fn a_repeated_commit_stores_nothing_twice(location: StoreLocation) {
    let store = open(&location).await;
    let change = |kind: Kind| prepared(event(kind, "error:1", kind.as_str()));
    let mut test_event = change(Kind::ErrorOccurred);
    test_event.first.origin.fingerprint = None;
    // The second is a duplicate of the first, and so has no row by which the repeat could know it.
    let batch = [change(Kind::ErrorResolved), change(Kind::ErrorResolved), change(Kind::ErrorReopened), test_event];
    let mut answers = [Vec::new(), Vec::new()];
    for (round, answers) in answers.iter_mut().enumerate() {
        for mut new in batch.clone() {
            new.may_be_stored = round == 1;
            answers.push(store.0.writer.append(new.into()).await.unwrap());
        }
    }
    assert_eq!(answers[0], answers[1]);
    assert_eq!(seqs(&store).await, [1, 2, 3]);
}

async fn the_backfill_and_new_events_give_the_same_records(location: StoreLocation) {
    let store = open(&location).await;
    let kinds =
        [Kind::ErrorOccurred, Kind::ErrorResolved, Kind::ErrorReopened, Kind::ErrorCommented, Kind::ErrorIgnored];
    let story = |range: std::ops::Range<usize>| {
        range.map(|number| event(kinds[number * number % 7 % 5], &format!("error:{}", number % 4), &number.to_string()))
    };
    let records = async || {
        maintenance::subjects::backfill(&store, CONFIG.clone()).await.unwrap();
        let page = store.read(|sql| list::page(sql, &SubjectFilter::default(), Position::START, 10)).await.unwrap();
        // The backfill goes backwards, so it cannot number the episodes.
        let without_state = |(_, record)| {
            let mut json = serde_json::to_value(record).unwrap();
            json.as_object_mut()
                .unwrap()
                .retain(|key, _| !["state", "status_set", "history", "opening"].contains(&key.as_str()));
            json
        };
        page.into_iter().map(without_state).collect::<Vec<_>>()
    };
    append_all(&store, story(0..100)).await;
    let in_order = records().await;
    assert_eq!(in_order.iter().map(|record| record["events"].as_u64().unwrap()).collect::<Vec<_>>(), [25; 4]);

    // As a store of version 1 is after its migration.
    let forget = store.0.writer.run(|sql, subjects| {
        subjects.reset();
        sql.script("DELETE FROM subject_records; UPDATE meta SET subjects_to = 0")?;
        backfill::schedule(sql, 100)
    });
    forget.await.unwrap();
    assert_eq!(records().await, in_order);
    assert_eq!(count(&store, "backfill").await, 0);
}

async fn one_failing_write_costs_no_other(location: StoreLocation) {
    let store = open(&location).await;
    let (release, held) = std::sync::mpsc::channel::<()>();
    // The first write holds the writer until the others are queued, so that they share a transaction.
    let (first, bad, good, ()) = tokio::join!(
        store.write(move |_| Ok(held.recv().ok())),
        store.write(|sql| sql.execute("INSERT INTO nowhere VALUES (1)", params![])),
        append_all(&store, numbered(0..5)),
        async { drop(release) },
    );
    assert!(first.is_ok() && bad.is_err() && good.len() == 5);
    assert_eq!(seqs(&store).await, [1, 2, 3, 4, 5]);
}

async fn searches_page_without_gaps(location: StoreLocation) {
    let store = open(&location).await;
    let began = Time::now().minus(DAY);
    let dated = numbered(0..400).zip(0..).map(|(event, number)| Event {
        received_at: began + Duration::from_mins(number),
        severity: if number == 7 { Severity::Critical } else { event.severity },
        ..event
    });
    append_all(&store, dated).await;
    let all = async |filter: Filter, mut start: Start| {
        let mut seqs = Vec::new();
        loop {
            let filter = filter.clone();
            let found = store.read(move |sql| search(sql, &filter, start, 7)).await.unwrap();
            seqs.extend(found.locations.iter().map(|location: &EventLocation| location.seq));
            if !found.more {
                return seqs;
            }
            start =
                if let Start::Before(_) = start { Start::Before(found.reached) } else { Start::After(found.reached) };
        }
    };
    let (newest, any) = (Start::Before(i64::MAX), Filter::default);
    assert_eq!(all(any(), newest).await, (1..=400).rev().collect::<Vec<_>>());
    assert_eq!(
        all(Filter { subject: Some("error:1".into()), ..any() }, Start::After(0)).await,
        (2..=400).step_by(3).collect::<Vec<_>>()
    );
    assert_eq!(all(Filter { text: Some("GRÖßE 3%".into()), ..any() }, newest).await, [4]);
    assert_eq!(
        all(Filter { min_severity: Some(Severity::Critical), kinds: vec![Kind::ErrorOccurred], ..any() }, newest).await,
        [8]
    );
    let (since, until) = (Some(began + Duration::from_mins(200)), Some(began + Duration::from_mins(203)));
    assert_eq!(all(Filter { since, until, source: Some("s".into()), ..any() }, newest).await, [203, 202, 201]);
    let (_, buckets) = store.read(move |sql| activity::buckets(sql, began, 60)).await.unwrap();
    assert_eq!(buckets.iter().flat_map(|bucket| bucket.events.values()).sum::<u64>(), 400);
}

async fn a_save_is_fenced_by_its_epoch(location: StoreLocation) {
    let store = open(&location).await;
    let frozen = claim(&store, "sink", "a", false).await.unwrap();
    append_all(&store, numbered(0..5)).await;
    assert_eq!(save(&store, &frozen, 2, rows(&[(2, State::Waiting)])).await, None);
    assert!(claim(&store, "sink", "b", false).await.is_none());

    store.write(|sql| sql.execute("UPDATE sinks SET lease_until = 0", params![])).await.unwrap();
    let heir = claim(&store, "sink", "b", false).await.unwrap();
    assert_eq!(save(&store, &heir, 4, rows(&[(3, State::Dead)])).await, None);
    assert_eq!(save(&store, &frozen, 3, rows(&[(3, State::Waiting)])).await, Some(Conflict::LeaseLost));
    let owed = store.read(|sql| sinks::all(sql).and_then(|all| sinks::backlog(sql, &all[0]))).await.unwrap();
    assert_eq!((owed.events, owed.dead), (2, 1));
}

async fn a_forgotten_sinks_old_owner_cannot_save(location: StoreLocation) {
    let store = open(&location).await;
    let frozen = claim(&store, "sink", "a", true).await.unwrap();
    store.write(|sql| retire::retire(sql, &[], None)).await.unwrap();
    while store.write(|sql| retire::forget(sql, "sink")).await.unwrap() {}
    claim(&store, "sink", "b", true).await.unwrap();
    assert_eq!(save(&store, &frozen, 0, Snapshot::default()).await, Some(Conflict::LeaseLost));
}

async fn a_save_notices_lost_saves_and_other_events_under_its_cursor(location: StoreLocation) {
    let store = open(&location).await;
    let lease = claim(&store, "sink", "a", true).await.unwrap();
    append_all(&store, numbered(0..5)).await;
    let third = store.read(|sql| events::id_at(sql, 3)).await.unwrap();
    for (saves, cursor, cursor_id, conflict) in [
        (0, 3, third, None),
        (1, 0, None, Some(Conflict::StoreRewound)),
        (0, 4, third, Some(Conflict::StoreRewound)),
        (0, 6, None, Some(Conflict::StoreRewound)),
    ] {
        let (lease, checkpoint) = (lease.clone(), snapshot::Checkpoint { saves, cursor, cursor_id });
        assert_eq!(
            store.read(move |sql| snapshot::verify(sql, &lease, checkpoint)).await.unwrap(),
            conflict,
            "{checkpoint:?}"
        );
    }
}

async fn sinks_are_shared_out_among_nodes(location: StoreLocation) {
    let store = open(&location).await;
    let first = claim(&store, "one", "a", false).await.unwrap();
    claim(&store, "two", "a", false).await.unwrap();
    assert!(claim(&store, "one", "b", false).await.is_none());
    assert_eq!(store.read(LeaseTable::read).await.unwrap().next_action("two", "b"), LeaseAction::Wait);
    let epochs = [first.epoch, 1];
    assert_eq!(
        store.write(move |sql| lease::renew(sql, &epochs)).await.unwrap(),
        [LeaseRenewal::HandoverRequested, LeaseRenewal::Lost]
    );
    store.write(move |sql| lease::release(sql, &first)).await.unwrap();
    assert!(claim(&store, "one", "a", false).await.is_none() && claim(&store, "one", "b", false).await.is_some());
}

async fn retention_spares_what_is_owed_and_then_empties_every_table(location: StoreLocation) {
    let store = open(&location).await;
    let (slow, gone) =
        (claim(&store, "slow", "a", true).await.unwrap(), claim(&store, "gone", "a", true).await.unwrap());
    let past = Time::now().minus(DAY);
    let old =
        |events: Vec<Event>| append_all(&store, events.into_iter().map(|event| Event { received_at: past, ..event }));
    old(numbered(0..20).collect()).await;
    save(&store, &gone, 18, Snapshot::default()).await;
    store.write(|sql| retire::retire(sql, &["slow".to_owned()], None)).await.unwrap();
    for step in 1..50 {
        old(numbered(step * 20..step * 20 + 20).collect()).await;
    }
    old(vec![event(Kind::ErrorResolved, "error:1", "last")]).await;
    let mut changes = rows(&[(2, State::Dead), (3, State::Waiting), (4, State::Discarded), (5, State::Delivered)]);
    let throttled = Explained { decision: Decision::Throttle, reason: None };
    changes.decisions =
        vec![DecisionRange { first_seq: 991, last_seq: 1000, legend: vec![throttled], runs: vec![(0, 10)] }];
    changes.memory = vec![MemoryRow { lane: "lane".into(), needed_until: past, memory: Default::default() }];
    save(&store, &slow, 1000, changes).await;
    let rejection = rejections::Rejection {
        at: past,
        source: None,
        address: None,
        status: 404,
        reason: String::new(),
        fix: String::new(),
    };
    store.write(move |sql| rejections::add(sql, &vec![rejection.clone(); 300])).await.unwrap();
    assert_eq!(count(&store, "rejections").await, 200);
    assert_eq!(
        store.read(|sql| Ok([990, 991].map(|seq| decisions::find(sql, "slow", seq).unwrap().decision))).await.unwrap(),
        [Decision::Send, Decision::Throttle]
    );

    let mut retention = Retention::default();
    assert_eq!(retention.pass(&store, past, Vec::new()).await.unwrap(), 0);
    retention.pass(&store, Time::now().minus(DAY / 2), Vec::new()).await.unwrap();
    assert_eq!(seqs(&store).await, [2, 3, 19, 20, 1001]);

    save(&store, &slow, 1001, rows(&[(3, State::Delivered)])).await;
    store.write(|sql| queue::update_dead(sql, "slow", State::Discarded, 0, i64::MAX)).await.unwrap();
    while store.write(|sql| retire::forget(sql, "gone")).await.unwrap() {}
    retention.pass(&store, Time::now().minus(DAY / 2), Vec::new()).await.unwrap();
    for table in [
        "events",
        "blocks",
        "fingerprints",
        "subjects",
        "deploys",
        "incident_links",
        "sources",
        "activity",
        "rejections",
        "queue",
        "decisions",
        "memory",
    ] {
        assert_eq!(count(&store, table).await, 0, "{table}");
    }
    append_all(&store, numbered(0..1)).await;
    assert_eq!(seqs(&store).await, [1002]);
}

async fn refuses_a_newer_schema(location: StoreLocation) {
    let store = open(&location).await;
    store.write(|sql| sql.execute("UPDATE meta SET version = 99", params![])).await.unwrap();
    store.close().await;
    let refusal = Store::open(&location, Access::Serve).await.err().unwrap().to_string();
    assert!(refusal.contains("version 99") && refusal.contains("Upgrade faultgate"), "{refusal}");
}
