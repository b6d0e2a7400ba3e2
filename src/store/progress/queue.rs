//! Deliveries that did not simply succeed: those that wait, dead letters, and what an operator asked to send again.
//!
//! A sink's worker owns its `waiting` and `muted` rows, and takes over `requested` ones. Commands only add `requested`
//! rows and change `dead` ones, so the two never write to the same row.

use std::sync::Arc;

use super::entry::{Entry, MutedBy, Record, RowChange, RowChanges, Run, State};
use crate::{
    event::Severity,
    sink::Page,
    store::{
        db::sql::{Connection, Param, Result, Row, record, unless_damaged},
        log::events::{self, EventLocation},
    },
    support::time::Time,
};

/// Rows changed in one step of a command, so that the server's own writes are not held up for long.
pub(crate) const STEP: usize = 1000;

/// Rows that a worker reads in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Line<'a> {
    Requested,
    /// The waiting entries of one lane.
    Waiting(&'a str),
    Muted(MutedBy),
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
            run: Run::from_stored(row.int(6)),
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

pub(super) fn save(sql: &mut dyn Connection, sink: &str, changes: &RowChanges) -> Result<()> {
    let (mut written, mut removed) = (Vec::new(), Vec::new());
    for (&(seq, run), change) in changes {
        match change {
            RowChange::Remove => removed.push(params![seq, sink, run]),
            RowChange::Mute(muted_by, at) => {
                let (state, json) = (State::Muted.as_str(), record(&Record { was_muted: true, ..Record::default() }));
                written.push(params![seq, sink, run, state, muted_by.to_lane(), seq, *at, Time::default(), json]);
            }
            RowChange::Write(state, entry) => {
                // The rows that do not wait share one lane, in the order of the log.
                let (lane, place) = if *state == State::Waiting { (&*entry.lane, entry.place) } else { ("", seq) };
                let Entry { queued_at, due_at, .. } = *entry;
                written.push(params![
                    seq,
                    sink,
                    run,
                    state.as_str(),
                    lane,
                    place,
                    queued_at,
                    due_at,
                    record(&entry.record)
                ]);
            }
        }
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

/// The first entries of each line, up to the limit beside it.
pub(crate) fn fronts(sql: &mut dyn Connection, sink: &str, lines: &[(Line<'_>, usize)]) -> Result<Vec<Vec<Queued>>> {
    let runs = Vec::from_iter(lines.iter().map(|&(line, limit)| match line {
        Line::Requested => params![sink, State::Requested.as_str(), "", limit],
        Line::Waiting(lane) => params![sink, State::Waiting.as_str(), lane, limit],
        Line::Muted(muted_by) => params![sink, State::Muted.as_str(), muted_by.to_lane(), limit],
    }));
    select_each(sql, "sink = $1 AND state = $2 AND lane = $3 ORDER BY place LIMIT $4", &runs)
}

/// All that the sink's muted events wait for.
pub(crate) fn muted_by(sql: &mut dyn Connection, sink: &str) -> Result<Vec<MutedBy>> {
    let rows = sql.query("SELECT DISTINCT lane FROM queue WHERE sink = $1 AND state = 'muted'", params![sink])?;
    Ok(rows.iter().filter_map(|row| MutedBy::from_lane(row.text(0))).collect())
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
pub(crate) fn request(sql: &mut dyn Connection, sink: &str, run: Run, seqs: &[i64], with: &Record) -> Result<u64> {
    let (now, json) = (Time::now(), record(with));
    sql.execute_each(
        "INSERT INTO queue SELECT seq, CAST($2 AS TEXT), CAST($3 AS BIGINT), 'requested', '', seq, CAST($4 AS BIGINT), 0, CAST($5 AS TEXT)
            FROM events WHERE seq = $1 ON CONFLICT DO NOTHING",
        &seqs.iter().map(|seq| params![*seq, sink, run, now, &json]).collect::<Vec<_>>(),
    )
}

/// Turns some of a sink's waiting rows into requests, so that they are routed again. Says whether there were any.
pub(super) fn hand_over_waiting(sql: &mut dyn Connection, sink: &str) -> Result<bool> {
    let waiting =
        select(sql, "sink = $1 AND state = 'waiting' AND run <> $2 LIMIT $3", params![sink, Run::Digest, STEP])?;
    let request = |Queued { mut entry, .. }: Queued| {
        entry.record.is_handed_over = entry.run.replay().is_none();
        ((entry.seq, entry.run), RowChange::Write(State::Requested, entry))
    };
    let changes: RowChanges = waiting.into_iter().map(request).collect();
    save(sql, sink, &changes)?;
    Ok(!changes.is_empty())
}

/// Asks the sink to close these pages, before its other requests. They were wrong when the log's head was `head`.
pub(crate) fn withdraw(sql: &mut dyn Connection, sink: &str, head: i64, pages: &[Page]) -> Result<u64> {
    let rows = pages.iter().map(|page| {
        let close = Record { page: Some(Page { closes: true, ..page.clone() }), ..Record::default() };
        params![head, sink, Run::withdrawal(&page.lane()), Time::now(), record(&close)]
    });
    let insert = "INSERT INTO queue VALUES ($1, $2, $3, 'requested', '', 0, $4, 0, $5) ON CONFLICT DO NOTHING";
    sql.execute_each(insert, &Vec::from_iter(rows))
}
