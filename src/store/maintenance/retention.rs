//! Removing what is older than the retention, in steps so small that answers do not notice.
//!
//! An event stays for as long as any sink owes it or has it as a dead letter.

use crate::{
    store::{
        Store,
        db::sql::{Connection, Result},
    },
    support::time::Time,
};

const STEP_ROWS: i64 = 500;
const STEP_BYTES: i64 = 8 << 20;

/// Index entries to look at for each event removed. Their order is random, so they are not removed one by one but
/// found by a sweep; at this rate, about an eighth of the index is stale. A stale entry does no harm.
const SWEEP_FACTOR: u64 = 8;
const SWEEP_ROWS: u64 = 2000;

/// The state that lasts from one pass to the next.
pub(crate) struct Retention {
    next_prefix: i64,
}

impl Retention {
    pub fn new() -> Self {
        Self { next_prefix: i64::MIN }
    }

    /// Removes what expired before `cutoff`, and gives the number of events among it. The totals of sources that
    /// are still `configured` stay, because a long silence is what they are there to show.
    pub async fn pass(&mut self, store: &Store, cutoff: Time, configured: Vec<String>) -> Result<u64> {
        let (mut done_to, mut removed, mut sweep_debt) = (0, 0, 0);
        while let Some(until) = store.read(move |sql| next_step(sql, done_to, cutoff)).await? {
            let events = store.write(move |sql| remove_events(sql, done_to, until, cutoff)).await?;
            (done_to, removed, sweep_debt) = (until, removed + events, sweep_debt + events * SWEEP_FACTOR);
            while sweep_debt >= SWEEP_ROWS {
                self.sweep(store, done_to).await?;
                sweep_debt -= SWEEP_ROWS;
            }
        }
        self.sweep(store, i64::MAX).await?;
        while store.write(move |sql| remove_dated(sql, cutoff)).await? {}
        store.write(move |sql| remove_sources(sql, cutoff, &configured)).await?;
        if removed > 0 {
            while store.write(|sql| sql.shrink()).await? {}
            store.read(|sql| sql.checkpoint()).await?;
        }
        Ok(removed)
    }

    /// Removes the stale ones among the next index entries. Only those up to the seq `suspect` are checked.
    async fn sweep(&mut self, store: &Store, suspect: i64) -> Result<()> {
        let from = self.next_prefix;
        let step = store.write(move |sql| {
            let next = format!(
                "SELECT prefix FROM fingerprints WHERE prefix >= $1 ORDER BY prefix LIMIT 1 OFFSET {SWEEP_ROWS}"
            );
            let next = sql.query_int(&next, params![from])?;
            sql.execute(
                "DELETE FROM fingerprints WHERE prefix >= $1 AND prefix <= $2 AND seq <= $3
                    AND NOT EXISTS (SELECT 1 FROM events WHERE events.seq = fingerprints.seq)",
                params![from, next.unwrap_or(i64::MAX), suspect],
            )?;
            Ok(next.unwrap_or(i64::MIN))
        });
        self.next_prefix = step.await?;
        Ok(())
    }
}

/// Where the next step ends, if there are expired blocks after `done_to` that every sink has passed.
fn next_step(sql: &mut dyn Connection, done_to: i64, cutoff: Time) -> Result<Option<i64>> {
    let slowest = sql.query_int("SELECT MIN(cursor_seq) FROM sinks WHERE until_seq IS NULL", params![])?;
    let select = "SELECT last_seq, first_seq, received_at, CAST(length(bodies) AS BIGINT) FROM blocks
        WHERE last_seq > $1 AND last_seq <= $2 ORDER BY last_seq LIMIT 200";
    let (now, mut until, mut rows, mut bytes) = (Time::now(), None, 0_i64, 0_i64);
    for block in sql.query(select, params![done_to, slowest.unwrap_or(i64::MAX)])? {
        // A block from a clock that ran ahead is stepped over, or it would shield all that follow it.
        if (cutoff..=now).contains(&block.time(2)) || rows >= STEP_ROWS || bytes >= STEP_BYTES {
            break;
        }
        until = Some(block.int(0));
        rows = rows.saturating_add(block.int(0).saturating_sub(block.int(1)).saturating_add(1));
        bytes += block.int(3);
    }
    Ok(until)
}

fn remove_events(sql: &mut dyn Connection, after: i64, until: i64, cutoff: Time) -> Result<u64> {
    let removed = sql.execute(
        "DELETE FROM events WHERE seq > $1 AND seq <= $2 AND received_at < $3
            AND NOT EXISTS (SELECT 1 FROM queue WHERE queue.seq = events.seq AND state NOT IN ('delivered', 'discarded'))
            AND NOT EXISTS (SELECT 1 FROM sinks WHERE cursor_seq < events.seq AND events.seq <= COALESCE(until_seq, events.seq))",
        params![after, until, cutoff],
    )?;
    for (table, first, last) in
        [("blocks", "first_seq", "last_seq"), ("verdicts", "first_seq", "last_seq"), ("queue", "seq", "seq")]
    {
        let delete = format!(
            "DELETE FROM {table} WHERE {last} > $1 AND {last} <= $2
                AND NOT EXISTS (SELECT 1 FROM events WHERE events.seq >= {table}.{first} AND events.seq <= {table}.{last})"
        );
        sql.execute(&delete, params![after, until])?;
    }
    Ok(removed)
}

/// Removes one step's worth from each table whose rows expire by their own time, and says whether there is more.
fn remove_dated(sql: &mut dyn Connection, cutoff: Time) -> Result<bool> {
    let mut most = 0;
    for (table, key) in
        [("subjects", "source, subject"), ("memory", "sink, lane"), ("activity", "at, severity"), ("rejections", "id")]
    {
        let delete =
            format!("DELETE FROM {table} WHERE ({key}) IN (SELECT {key} FROM {table} WHERE at < $1 LIMIT {STEP_ROWS})");
        most = most.max(sql.execute(&delete, params![cutoff])?);
    }
    Ok(most >= STEP_ROWS.unsigned_abs())
}

fn remove_sources(sql: &mut dyn Connection, cutoff: Time, configured: &[String]) -> Result<()> {
    let silent = sql.query("SELECT name FROM sources WHERE at < $1", params![cutoff])?;
    let gone = silent.iter().map(|row| row.text(0)).filter(|name| !configured.iter().any(|kept| kept == name));
    sql.execute_each("DELETE FROM sources WHERE name = $1", &gone.map(|name| params![name]).collect::<Vec<_>>())
        .map(drop)
}
