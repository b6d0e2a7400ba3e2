//! Sinks that have left the config: ending their backlog, and forgetting them.

use std::time::Duration;

use super::{
    dropped,
    queue::STEP,
    sinks::{self, SinkState},
};
use crate::store::db::sql::{Connection, Result};

/// The tables that have rows for each sink, with the other columns of their keys. `memory` has them too.
pub(super) const TABLES: [(&str, &[&str]); 3] =
    [("queue", &["seq", "run"]), ("verdicts", &["last_seq"]), ("decisions", &["first_seq"])];

/// Ends the backlog of each sink that is not among `configured` and that no node has run for `grace`, so that it
/// no longer keeps new events from expiring. Gives every sink that has been retired.
pub(crate) fn retire(
    sql: &mut dyn Connection,
    configured: &[String],
    grace: Option<Duration>,
) -> Result<Vec<SinkState>> {
    let (head, now) = sinks::head_and_now(sql)?;
    let unowned_by = grace.map_or(i64::MAX, |grace| now.minus(grace).millis());
    for sink in sinks::all(sql)?.iter().filter(|sink| sink.until_seq.is_none() && !configured.contains(&sink.name)) {
        let update = "UPDATE sinks SET until_seq = $1, owner = NULL, epoch = 0 WHERE name = $2 AND lease_until < $3";
        sql.execute(update, params![head, &sink.name, unowned_by])?;
    }
    Ok(sinks::all(sql)?.into_iter().filter(|sink| sink.until_seq.is_some()).collect())
}

/// Removes one step's worth of what the store holds for a retired sink, and says whether there is more. Its memory
/// expires by itself, so a pager that is soon put back can still close the pages that it opened.
pub(crate) fn forget(sql: &mut dyn Connection, name: &str) -> Result<bool> {
    if sql.query_int("SELECT until_seq FROM sinks WHERE name = $1", params![name])?.is_none() {
        return Ok(false);
    }
    for (table, columns) in TABLES {
        let key = format!("sink, {}", columns.join(", "));
        let delete =
            format!("DELETE FROM {table} WHERE ({key}) IN (SELECT {key} FROM {table} WHERE sink = $1 LIMIT {STEP})");
        if sql.execute(&delete, params![name])? > 0 {
            return Ok(true);
        }
    }
    dropped::hand_over(sql, name, None)?;
    sql.execute("DELETE FROM sinks WHERE name = $1", params![name])?;
    Ok(false)
}
