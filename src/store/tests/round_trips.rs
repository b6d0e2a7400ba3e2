//! How often the store waits for PostgreSQL. Across a network, that is what an answer costs, and other nodes wait too.

use super::*;
use crate::{
    event::Status,
    store::{Connection, Lock, db::sql::transaction, log::loader::EventLoader},
};

/// The round trips that the writer makes for this work.
async fn of_writer(store: &Store, work: impl Future) -> u64 {
    let so_far = async || store.write(|sql| Ok(sql.round_trips())).await.unwrap();
    let before = so_far().await;
    work.await;
    // Counting takes one too.
    so_far().await - before - 1
}

/// The round trips of work on one of the other connections.
async fn of_reader(store: &Store, mut work: impl FnMut(&mut dyn Connection) + Send + 'static) -> u64 {
    let counted = store.read(move |sql| {
        let before = sql.round_trips();
        work(sql);
        Ok(sql.round_trips() - before)
    });
    counted.await.unwrap()
}

fn in_shop(kind: Kind, subject: &str, title: &str) -> Event {
    let (project, environment) = (Some("shop".to_owned()), Some("production".to_owned()));
    Event { project, environment, release: Some("4.2.0".to_owned()), ..event(kind, subject, title) }
}

#[tokio::test]
#[ignore = "needs PostgreSQL at DATABASE_URL"]
async fn a_commit_takes_two_round_trips() {
    let store = open(&empty_schema("commit_round_trips").await).await;
    let mut incident = Event { status: Some(Status::Open), ..in_shop(Kind::IncidentCreated, "incident:1", "Down") };
    incident.detail("services", ["shop"]);
    let error = |number: usize| in_shop(Kind::ErrorOccurred, &format!("error:{}", number % 9), &number.to_string());
    for (what, events, trips) in [
        ("the very first event", vec![error(0)], 2),
        ("a deploy", vec![in_shop(Kind::DeployCreated, "deploy:1", "Deployed")], 2),
        ("a storm around an incident", (1..20).map(error).chain([incident]).chain((20..40).map(error)).collect(), 2),
        (
            "a duplicate and a resolve, twice",
            vec![error(1), in_shop(Kind::ErrorResolved, "error:1", "r"), in_shop(Kind::ErrorResolved, "error:1", "r")],
            2,
        ),
        (
            "events that inherit what leads to their deploy",
            (2..9).map(|n| event(Kind::ErrorAssigned, &format!("error:{n}"), &format!("a{n}"))).collect(),
            3,
        ),
    ] {
        let events = events.into_iter().map(prepared).collect();
        assert_eq!(
            of_writer(&store, async { store.0.writer.append_together(events).await.unwrap() }).await,
            trips,
            "{what}"
        );
    }
    assert_eq!(of_writer(&store, async { store.append(prepared(error(40))).await.unwrap() }).await, 2);
    assert_eq!(of_writer(&store, async { store.ready().await.unwrap() }).await, 1);
    assert_eq!(count(&store, "incident_links").await, 9);
}

#[tokio::test]
#[ignore = "needs PostgreSQL at DATABASE_URL"]
async fn a_sink_reads_and_saves_in_two_round_trips_each() {
    let store = open(&empty_schema("sink_round_trips").await).await;
    let lease = claim(&store, "s", "node", true).await.unwrap();
    for event in numbered(0..30) {
        append_all(&store, [event]).await;
    }
    let read = |sql: &mut dyn Connection| {
        let mut loader = EventLoader::new(&CONFIG);
        let locations = events::between(sql, 0, 30, 100).unwrap();
        assert_eq!(locations.iter().filter_map(|location| loader.event(sql, location).unwrap()).count(), 30);
    };
    assert_eq!(of_reader(&store, read).await, 2);

    let cursor_id = store.read(|sql| events::id_at(sql, 30)).await.unwrap();
    let row = |seq| ((seq, Run::First), RowChange::Write(State::Waiting, Entry { seq, ..Entry::default() }));
    let checkpoint = snapshot::Checkpoint { saves: 0, cursor: 30, cursor_id };
    let snapshot = Snapshot { checkpoint, rows: (1..=30).map(row).collect(), ..Snapshot::default() };
    let save = move |sql: &mut dyn Connection| {
        let saved = transaction(sql, Lock::Rows, |sql| snapshot::save(sql, &lease, &snapshot, snapshot::Omit::Nothing));
        assert_eq!(saved.unwrap(), None);
    };
    assert_eq!(of_reader(&store, save).await, 2);
    assert_eq!(count(&store, "queue").await, 30);
}
