//! Deliveries that did not simply succeed: those that wait, dead letters, and what an operator asked to send again.
//!
//! A sink's worker owns its `waiting` and `muted` rows, and takes over `requested` ones. Commands only add `requested`
//! rows and change `dead` ones, so the two never write to the same row.

use std::{collections::HashMap, sync::Arc};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    event::Severity,
    sink::{Digest, Page},
    store::{
        db::sql::{Connection, Param, Result, Row, record, unless_damaged},
        log::events::{self, EventLocation},
    },
    subject::Standing,
    support::time::Time,
};

/// Rows changed in one step of a command, so that the server's own writes are not held up for long.
pub(crate) const STEP: usize = 1000;

/// The `run` of a digest, which borrows the seq of its last event, and of an update: an event that is not sent itself,
/// but changes the first message of its thread, or closes its page.
pub(crate) const DIGEST_RUN: i64 = -1;
pub(crate) const UPDATE_RUN: i64 = -2;

/// Stands for a mute's id where an event is to take the place of one that has failed. No mute has it, so it has ended.
pub(crate) const STAND_IN: i64 = 0;

named_enum! {
    /// Where a row of the queue stands.
    pub(crate) enum State {
        /// An operator asked for it, and the sink has not taken it up yet.
        Requested = "requested",
        /// It waits for its first try or for its next.
        Waiting = "waiting",
        /// It is to be sent when its mute ends. Its lane is the mute's id.
        Muted = "muted",
        /// The sink gave up on it.
        Dead = "dead",
        /// An operator discarded the dead letter, or the sink no longer wanted the event after it had waited.
        Discarded = "discarded",
        /// It went out, and is kept for its history.
        Delivered = "delivered",
    }
}

/// One event's delivery to one sink.
#[derive(Clone, Debug, Default)]
pub(crate) struct Entry {
    pub seq: i64,
    /// 0 for an event's first delivery, the number of a replay, [`DIGEST_RUN`] or [`UPDATE_RUN`].
    pub run: i64,
    /// Entries of one lane go out in the order of `place`.
    pub lane: Arc<str>,
    pub place: i64,
    pub queued_at: Time,
    pub due_at: Time,
    pub record: Record,
}

impl Entry {
    /// Whether it closes a page for which there was no resolve to send.
    pub fn is_made_close(&self) -> bool {
        self.run == UPDATE_RUN && self.record.page.is_some()
    }
}

/// The rest of an [`Entry`], which no query looks into. It is stored as JSON.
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
    /// Whether it waited for a mute to end, and whether it goes in place of an event that failed.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub was_muted: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub stands_in: bool,
    /// Whether it went into a digest then.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub was_digested: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub digest: Option<Arc<Digest>>,
    /// For a thread: where the event stood when it was routed, if the event itself does not tell.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub standing: Option<Standing>,
    /// The rule by which it was skipped after it had waited.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub skipped: Option<String>,
}

impl Record {
    /// Whether it says more of the delivery than the decision on the event's arrival does.
    pub fn is_telling(&self) -> bool {
        !self.history.is_empty() || self.was_muted || self.stands_in || self.skipped.is_some()
    }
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

/// Reads the rows that `condition` picks in each run, each with its event's location.
fn select_each(sql: &mut dyn Connection, condition: &str, runs: &[Vec<Param<'_>>]) -> Result<Vec<Vec<Queued>>> {
    let columns = "run, lane, place, queued_at, due_at, record, sink, state";
    let joined = format!(
        "SELECT queue.seq, block, id, received_at, source, subject, {columns}
            FROM queue LEFT JOIN events ON events.seq = queue.seq WHERE {condition}"
    );
    let found = match unless_damaged(sql.query_each(&joined, runs))? {
        Some(found) => found,
        None => sql.query_each(&format!("SELECT seq, 0, 0, 0, 0, 0, {columns} FROM queue WHERE {condition}"), runs)?,
    };
    let mut found: Vec<Vec<Queued>> = found.into_iter().map(|rows| rows.into_iter().map(queued).collect()).collect();
    for row in found.iter_mut().flatten().filter(|row| row.location.id.is_nil()) {
        if let Some(location) = events::locate(sql, row.entry.seq)? {
            row.location = location;
        }
    }
    events::together(sql, found.iter_mut().flatten().map(|row| &mut row.location));
    Ok(found)
}

fn select(sql: &mut dyn Connection, condition: &str, params: Vec<Param<'_>>) -> Result<Vec<Queued>> {
    Ok(select_each(sql, condition, &[params])?.pop().unwrap_or_default())
}

fn queued(mut row: Row) -> Queued {
    Queued {
        entry: Entry {
            seq: row.int(0),
            run: row.int(6),
            lane: row.text(7).into(),
            place: row.int(8),
            queued_at: row.time(9),
            due_at: row.time(10),
            record: row.record(11).unwrap_or_default(),
        },
        sink: row.take_text(12).unwrap_or_default(),
        state: row.text(13).parse().unwrap_or(State::Dead),
        location: EventLocation::from_row(row),
    }
}

/// Changed rows by seq and run. `None` removes the row.
pub(crate) type RowChanges = HashMap<(i64, i64), Option<(State, Entry)>>;

pub(super) fn save(sql: &mut dyn Connection, sink: &str, changes: &RowChanges) -> Result<()> {
    let (mut written, mut removed) = (Vec::new(), Vec::new());
    for ((seq, run), change) in changes {
        let Some((state, entry)) = change else {
            removed.push(params![*seq, sink, *run]);
            continue;
        };
        // Rows in the other states share one lane, in the order of the log.
        let (lane, place) = match state {
            State::Waiting => (&*entry.lane, entry.place),
            State::Muted => (&*entry.lane, *seq),
            _ => ("", *seq),
        };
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
    sql.write_each("DELETE FROM queue WHERE seq = $1 AND sink = $2 AND run = $3", &removed)?;
    sql.write_each(
        "INSERT INTO queue VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT (seq, sink, run) DO UPDATE SET
            state = excluded.state, lane = excluded.lane, place = excluded.place, queued_at = excluded.queued_at,
            due_at = excluded.due_at, record = excluded.record",
        &written,
    )
}

/// A lane that has waiting entries.
#[derive(Debug)]
pub(crate) struct LaneSummary {
    pub lane: Arc<str>,
    pub front_place: i64,
    pub due_at: Time,
    /// For each severity from the least: the place of its last entry, or 0.
    pub last_places: [i64; Severity::ALL.len()],
    /// Whether more lanes with the same worst severity were left out after this one.
    pub is_cut_off: bool,
}

/// The lanes that have waiting entries: for each worst severity, the `limit` oldest that are due and as many that are
/// not. Without `by_severity`, all entries count as the least severe, which spares a lookup for each.
pub(crate) fn lanes(
    sql: &mut dyn Connection,
    sink: &str,
    by_severity: bool,
    limit: usize,
    now: Time,
) -> Result<Vec<LaneSummary>> {
    let levels = Severity::ALL.iter().zip(0..);
    let cases: String = levels.clone().map(|(severity, level)| format!("WHEN '{severity}' THEN {level} ")).collect();
    let level = if by_severity {
        format!("COALESCE((SELECT CASE severity {cases} END FROM events WHERE events.seq = queue.seq), 0)")
    } else {
        "0".to_owned()
    };
    let last_places: Vec<_> = levels
        .map(|(_, level)| format!("MAX(CASE level WHEN {level} THEN last_place ELSE 0 END) AS last_{level}"))
        .collect();
    let select = format!(
        "WITH levels AS (
            SELECT lane, {level} AS level, MIN(place) AS front, MAX(place) AS last_place, MAX(due_at) AS due
            FROM queue WHERE sink = $1 AND state = 'waiting' GROUP BY 1, 2
        ), lanes AS (
            SELECT lane, MIN(front) AS front, MAX(due) AS due, {}, MAX(level) AS worst FROM levels GROUP BY lane
        ), numbered AS (
            SELECT ROW_NUMBER() OVER (PARTITION BY worst, due > $2 ORDER BY front) AS number, lanes.* FROM lanes
        ) SELECT * FROM numbered WHERE number <= $3",
        last_places.join(", "),
    );
    let rows = match unless_damaged(sql.query(&select, params![sink, now, limit + 1]))? {
        None if by_severity => return lanes(sql, sink, false, limit, now),
        None => sql.query(&select, params![sink, now, limit + 1])?,
        Some(rows) => rows,
    };
    let summary = |row: &Row| LaneSummary {
        is_cut_off: row.count(0) > limit as u64,
        lane: row.text(1).into(),
        front_place: row.int(2),
        due_at: row.time(3),
        last_places: std::array::from_fn(|level| row.int(4 + level)),
    };
    Ok(rows.iter().map(summary).collect())
}

/// The first entries of each of these lanes, as many as it comes with.
pub(crate) fn fronts(
    sql: &mut dyn Connection,
    sink: &str,
    state: State,
    lanes: &[(&str, usize)],
) -> Result<Vec<Vec<Queued>>> {
    let runs = Vec::from_iter(lanes.iter().map(|(lane, limit)| params![sink, state.as_str(), *lane, *limit]));
    select_each(sql, "sink = $1 AND state = $2 AND lane = $3 ORDER BY place LIMIT $4", &runs)
}

/// The ids of the mutes that hold events of this sink.
pub(crate) fn holding_mutes(sql: &mut dyn Connection, sink: &str) -> Result<Vec<i64>> {
    let rows = sql.query("SELECT DISTINCT lane FROM queue WHERE sink = $1 AND state = 'muted'", params![sink])?;
    Ok(rows.iter().filter_map(|row| row.text(0).parse().ok()).collect())
}

/// The sinks for which an operator has requested something.
pub(crate) fn sinks_with_requests(sql: &mut dyn Connection) -> Result<Vec<String>> {
    let select = "SELECT name FROM sinks WHERE (SELECT 1 FROM queue WHERE sink = sinks.name AND state = 'requested' LIMIT 1) = 1";
    Ok(sql.query(select, params![])?.iter().map(|row| row.text(0).to_owned()).collect())
}

/// Every row of one event, by sink and run.
pub(crate) fn of_event(sql: &mut dyn Connection, seq: i64) -> Result<Vec<Queued>> {
    select(sql, "queue.seq = $1 ORDER BY sink, run", params![seq])
}

/// A sink's dead letters with a seq up to `newest`, the newest first.
pub(crate) fn dead(sql: &mut dyn Connection, sink: &str, newest: i64, limit: usize) -> Result<Vec<Queued>> {
    let condition = "sink = $1 AND state = 'dead' AND lane = '' AND place <= $2 ORDER BY place DESC LIMIT $3";
    select(sql, condition, params![sink, newest, limit])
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
