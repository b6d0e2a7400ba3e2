//! `store.when_full = "drop"`: taking from the sinks what they are owed, so that its events can be removed.
//!
//! This is the one case in which a sink's cursor and waiting rows are changed beside its worker. The worker may still
//! send what it has in memory, and passes over what is gone.

use super::{
    decisions::{self, Decision, DecisionRange, Explained},
    entry::Run,
    sinks::SinkState,
};
use crate::store::db::sql::{Connection, Result};

/// What a sink is owed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Owed {
    DeadLetter,
    Backlog,
}

impl Owed {
    /// The condition on its rows in the queue. A digest stands for many events and keeps only one, so it stays.
    fn rows(self) -> String {
        match self {
            Self::DeadLetter => "state = 'dead'".to_owned(),
            Self::Backlog => format!("state IN ('requested', 'waiting', 'muted') AND {}", Run::SENDS_EVENT),
        }
    }

    /// The seq of the sink's oldest such event after `after`.
    pub fn oldest(self, sql: &mut dyn Connection, sink: &SinkState, after: i64) -> Result<Option<i64>> {
        let select = format!("SELECT MIN(seq) FROM queue WHERE seq > $1 AND sink = $2 AND {}", self.rows());
        let queued = sql.query_int(&select, params![after, &sink.name])?;
        let unread = match self {
            Self::DeadLetter => None,
            Self::Backlog => sql.query_int(
                "SELECT MIN(seq) FROM events WHERE seq > $1 AND seq <= $2",
                params![after.max(sink.cursor), sink.until_seq.unwrap_or(i64::MAX)],
            )?,
        };
        Ok(queued.into_iter().chain(unread).min())
    }

    /// Drops what the sink is owed within `after < seq <= until`, and counts them.
    pub fn drop_between(self, sql: &mut dyn Connection, sink: &str, after: i64, until: i64) -> Result<u64> {
        let unread = if self == Self::Backlog { pass_unread(sql, sink, until)? } else { 0 };
        let discard = format!(
            "UPDATE queue SET state = 'discarded', lane = '', place = seq WHERE seq > $1 AND seq <= $2 AND sink = $3 AND {}",
            self.rows()
        );
        let count = unread + sql.execute(&discard, params![after, until, sink])?;
        add(sql, sink, count)?;
        Ok(count)
    }
}

/// Moves the sink's cursor forward to `until`, and gives the number of events that it passes.
fn pass_unread(sql: &mut dyn Connection, sink: &str, until: i64) -> Result<u64> {
    // An update, so that it waits for a save that is under way.
    let lock = "UPDATE sinks SET cursor_seq = cursor_seq WHERE name = $1 RETURNING cursor_seq, until_seq";
    let Some(row) = sql.query_one(lock, params![sink])? else { return Ok(0) };
    let (cursor, until) = (row.int(0), until.min(row.maybe_int(1).unwrap_or(i64::MAX)));
    if cursor >= until {
        return Ok(0);
    }
    sql.execute("UPDATE sinks SET cursor_seq = $1 WHERE name = $2", params![until, sink])?;
    let reason = Some("store.when_full: it was dropped to make room".to_owned());
    let (legend, runs) = (vec![Explained { decision: Decision::Skip, reason }], vec![(0, until.abs_diff(cursor))]);
    decisions::save(sql, sink, &[DecisionRange { first_seq: cursor + 1, last_seq: until, legend, runs }])?;
    let passed = sql.query_one("SELECT COUNT(*) FROM events WHERE seq > $1 AND seq <= $2", params![cursor, until])?;
    Ok(passed.map_or(0, |row| row.count(0)))
}

fn add(sql: &mut dyn Connection, sink: &str, count: u64) -> Result<()> {
    let insert = "INSERT INTO dropped VALUES ($1, $2) ON CONFLICT (sink) DO UPDATE SET events = dropped.events + excluded.events";
    if count == 0 { Ok(()) } else { sql.execute(insert, params![sink, count.cast_signed()]).map(drop) }
}

pub(crate) fn count(sql: &mut dyn Connection, sink: &str) -> Result<u64> {
    Ok(sql.query_one("SELECT events FROM dropped WHERE sink = $1", params![sink])?.map_or(0, |row| row.count(0)))
}

/// Removes a sink's count, and adds it to its heir's if it has one.
pub(super) fn hand_over(sql: &mut dyn Connection, sink: &str, heir: Option<&str>) -> Result<()> {
    let count = count(sql, sink)?;
    sql.execute("DELETE FROM dropped WHERE sink = $1", params![sink])?;
    heir.map_or(Ok(()), |heir| add(sql, heir, count))
}
