//! Deliveries that did not simply succeed: those that wait, dead letters, and what an operator asked to send again.
//!
//! A sink's worker owns its `waiting` rows and takes over `requested` ones. Commands only add `requested` rows and
//! change `dead` ones, so the two never write to the same row.

use std::collections::HashMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    sink::Page,
    store::{
        db::sql::{Connection, Result, Row, record},
        log::events::EventLocation,
    },
    support::time::Time,
};

/// Rows changed in one step of a command, so that the server's own writes get their turn between steps.
pub(crate) const STEP: usize = 1000;

named_enum! {
    /// Where a row of the queue stands.
    pub(crate) enum State {
        /// An operator asked for it, and the sink has not taken it up yet.
        Requested = "requested",
        /// It waits for its turn or for its next try.
        Waiting = "waiting",
        /// The sink gave up on it.
        Dead = "dead",
        /// An operator let go of the dead letter.
        Discarded = "discarded",
        /// It went out, and is kept for its history.
        Delivered = "delivered",
    }
}

named_enum! {
    /// What a sink decided when it came to an event in the log. Stored as its position in this list.
    pub(crate) enum Decision {
        /// It is to go out.
        Send = "taken",
        /// It is not for this sink.
        Skip = "skipped",
        /// The throttle held it back.
        Throttle = "held",
    }
}

/// One event's delivery to one sink.
#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub seq: i64,
    /// 0, or the number of a replay.
    pub run: i64,
    /// Entries of one lane go out in the order of `place`.
    pub lane: String,
    pub place: i64,
    pub queued_at: Time,
    pub due_at: Time,
    pub record: Record,
}

/// The rest of an [`Entry`], which no query looks into.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Record {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub first_tried_at: Option<Time>,
    /// Failed tries since it was last queued.
    pub failures: u32,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub history: Vec<Attempt>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub held_back: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub page: Option<Page>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub reparse: bool,
}

/// A failed try.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Attempt {
    /// When it failed.
    pub at: Time,
    /// Why.
    pub error: String,
}

/// A row as it was read.
#[derive(Clone, Debug)]
pub(crate) struct Queued {
    pub sink: String,
    pub state: State,
    pub entry: Entry,
    pub location: EventLocation,
}

/// The first columns are those of a [`EventLocation`].
const SELECT: &str = "SELECT queue.seq, block, id, received_at, source, subject,
        run, lane, place, queued_at, due_at, record, sink, state
    FROM queue LEFT JOIN events ON events.seq = queue.seq";

fn queued(rows: Vec<Row>) -> Vec<Queued> {
    let read = |mut row: Row| Queued {
        entry: Entry {
            seq: row.int(0),
            run: row.int(6),
            lane: row.take_text(7).unwrap_or_default(),
            place: row.int(8),
            queued_at: row.time(9),
            due_at: row.time(10),
            record: row.record(11).unwrap_or_default(),
        },
        sink: row.take_text(12).unwrap_or_default(),
        state: row.text(13).parse().unwrap_or(State::Dead),
        location: EventLocation::from_row(row),
    };
    rows.into_iter().map(read).collect()
}

/// All that a worker has changed since it last saved, besides its progress.
#[derive(Debug, Default)]
pub(crate) struct Changes {
    /// By seq and run. `None` removes the row.
    pub entries: HashMap<(i64, i64), Option<(State, Entry)>>,
    /// A [`Decision`] for each seq, ending at the cursor.
    pub decisions: Vec<u8>,
    /// By lane: until when it is needed, and the JSON.
    pub memory: Vec<(String, Time, String)>,
}

/// Applying the same changes twice does no harm, as a commit can take effect and still be reported as failed.
pub(crate) fn apply(sql: &mut dyn Connection, sink: &str, cursor: i64, changes: &Changes) -> Result<()> {
    let (mut written, mut removed) = (Vec::new(), Vec::new());
    for ((seq, run), change) in &changes.entries {
        let Some((state, entry)) = change else {
            removed.push(params![*seq, sink, *run]);
            continue;
        };
        // Only waiting rows are in lanes. The others share one, in the order of the log.
        let (lane, place) = if *state == State::Waiting { (entry.lane.as_str(), entry.place) } else { ("", *seq) };
        written.push(params![
            *seq,
            sink,
            *run,
            state.as_str(),
            lane,
            place,
            entry.queued_at,
            entry.due_at,
            record(&entry.record)
        ]);
    }
    sql.execute_each("DELETE FROM queue WHERE seq = $1 AND sink = $2 AND run = $3", &removed)?;
    sql.execute_each(
        "INSERT INTO queue VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT (seq, sink, run) DO UPDATE SET
            state = excluded.state, lane = excluded.lane, place = excluded.place, queued_at = excluded.queued_at,
            due_at = excluded.due_at, record = excluded.record",
        &written,
    )?;
    if changes.decisions.iter().any(|code| *code != Decision::Send as u8) {
        let first = cursor + 1 - changes.decisions.len() as i64;
        sql.execute(
            "INSERT INTO verdicts VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING",
            params![cursor, sink, first, &changes.decisions[..]],
        )?;
    }
    sql.execute_each(
        "INSERT INTO memory VALUES ($1, $2, $3, $4) ON CONFLICT (sink, lane) DO UPDATE SET at = excluded.at, record = excluded.record",
        &changes.memory.iter().map(|(lane, until, json)| params![sink, lane, *until, json]).collect::<Vec<_>>(),
    )?;
    Ok(())
}

/// The lanes that have waiting entries, and when each is due.
pub(crate) fn lanes(sql: &mut dyn Connection, sink: &str) -> Result<Vec<(String, Time)>> {
    let rows = sql.query(
        "SELECT lane, MAX(due_at) FROM queue WHERE sink = $1 AND state = 'waiting' GROUP BY lane",
        params![sink],
    )?;
    Ok(rows.iter().map(|row| (row.text(0).to_owned(), row.time(1))).collect())
}

/// The first entries of a lane.
pub(crate) fn front(
    sql: &mut dyn Connection,
    sink: &str,
    state: State,
    lane: &str,
    limit: usize,
) -> Result<Vec<Queued>> {
    let select = format!("{SELECT} WHERE sink = $1 AND state = $2 AND lane = $3 ORDER BY place LIMIT $4");
    Ok(queued(sql.query(&select, params![sink, state.as_str(), lane, limit])?))
}

/// What the sink remembers of each of these lanes.
pub(crate) fn recall<T: serde::de::DeserializeOwned>(
    sql: &mut dyn Connection,
    sink: &str,
    lanes: &[String],
) -> Result<Vec<Option<T>>> {
    let lookups: Vec<_> = lanes.iter().map(|lane| params![sink, lane]).collect();
    let found = sql.query_each("SELECT record FROM memory WHERE sink = $1 AND lane = $2", &lookups)?;
    Ok(found.iter().map(|rows| rows.first()?.record(0)).collect())
}

/// Every row of one event, by sink and run.
pub(crate) fn of_event(sql: &mut dyn Connection, seq: i64) -> Result<Vec<Queued>> {
    Ok(queued(sql.query(&format!("{SELECT} WHERE queue.seq = $1 ORDER BY sink, run"), params![seq])?))
}

/// What the sink decided on an event that its cursor has passed.
pub(crate) fn decision(sql: &mut dyn Connection, sink: &str, seq: i64, cursor: i64) -> Result<Decision> {
    let select = "SELECT first_seq, codes FROM verdicts WHERE last_seq >= $1 AND last_seq <= $2 AND sink = $3 ORDER BY last_seq LIMIT 1";
    let row = sql.query_one(select, params![seq, cursor.min(seq.saturating_add(MAX_DECISIONS as i64)), sink])?;
    let code = row.and_then(|row| row.blob(1).get(usize::try_from(seq.checked_sub(row.int(0))?).ok()?).copied());
    Ok(code.and_then(|code| Decision::ALL.get(usize::from(code)).copied()).unwrap_or(Decision::Send))
}

/// The most verdicts in one save.
pub(crate) const MAX_DECISIONS: usize = 16_384;

/// A sink's dead letters with a seq up to `newest`, the newest first.
pub(crate) fn dead(sql: &mut dyn Connection, sink: &str, newest: i64, limit: usize) -> Result<Vec<Queued>> {
    let select = format!(
        "{SELECT} WHERE sink = $1 AND state = 'dead' AND lane = '' AND place <= $2 ORDER BY place DESC LIMIT $3"
    );
    Ok(queued(sql.query(&select, params![sink, newest, limit])?))
}

/// Gives a new state to the oldest of a sink's dead letters within `after < seq <= until`. Says how many it changed,
/// and the last seq among them.
pub(crate) fn update_dead(
    sql: &mut dyn Connection,
    sink: &str,
    to: State,
    after: i64,
    until: i64,
) -> Result<Option<(u64, i64)>> {
    let dead = "sink = $1 AND state = 'dead' AND lane = '' AND place > $2 AND place <= $3";
    let select =
        format!("SELECT MAX(place) FROM (SELECT place FROM queue WHERE {dead} ORDER BY place LIMIT {STEP}) AS step");
    let Some(last) = sql.query_int(&select, params![sink, after, until])? else { return Ok(None) };
    let update = format!("UPDATE queue SET state = $4, queued_at = $5 WHERE {dead}");
    Ok(Some((sql.execute(&update, params![sink, after, last, to.as_str(), Time::now()])?, last)))
}

/// Asks the sink to send these events again, those that are still stored.
pub(crate) fn request(sql: &mut dyn Connection, sink: &str, run: i64, seqs: &[i64], reparse: bool) -> Result<u64> {
    let (now, json) = (Time::now(), record(&Record { reparse, ..Record::default() }));
    sql.execute_each(
        "INSERT INTO queue SELECT seq, CAST($2 AS TEXT), CAST($3 AS BIGINT), 'requested', '', seq, CAST($4 AS BIGINT), 0, CAST($5 AS TEXT)
            FROM events WHERE seq = $1 ON CONFLICT DO NOTHING",
        &seqs.iter().map(|seq| params![*seq, sink, run, now, &json]).collect::<Vec<_>>(),
    )
}
