//! Removing old events, in steps so small that answers do not slow down.
//!
//! An event stays for as long as any sink owes it or has it as a dead letter.

use crate::{
    store::{
        Store,
        db::{
            flight::Flight,
            sql::{Connection, Result, unless_damaged},
        },
        log::events,
        subjects::{Subjects, list},
    },
    support::time::Time,
};

/// The most events, and the most bytes of their blocks, that one step removes.
const STEP_ROWS: i64 = 500;
pub(super) const STEP_BYTES: u64 = 8 << 20;

/// The duplicate index is in random order, so removing each event's entry would be slow. Instead a sweep goes round
/// it, and looks at this many entries for each event removed. About an eighth of them are then stale, which is harmless.
const SWEEP_FACTOR: u64 = 8;
const SWEEP_ROWS: u64 = 2000;

/// The state that lasts from one step to the next.
#[derive(Default)]
pub(crate) struct Retention {
    /// Where the sweep goes on, unless it starts anew, and how many entries it is behind.
    next_prefix: Option<i64>,
    sweep_debt: u64,
}

impl Retention {
    /// Removes what expired before `cutoff`, and gives the number of events among it. The totals of sources that
    /// are still `configured` stay, because a long silence is what they are there to show.
    pub async fn pass(&mut self, store: &Store, cutoff: Time, configured: Vec<String>) -> Result<u64> {
        let (mut done_to, mut removed) = (0, 0);
        while let Some(until) = store.read(move |sql| next_step(sql, done_to, cutoff, STEP_BYTES)).await? {
            removed += self.remove(store, done_to, until, cutoff).await?;
            done_to = until;
        }
        self.sweep(store, i64::MAX).await?;
        while unless_damaged(store.write(move |sql| remove_dated(sql, cutoff)).await)? == Some(true) {}
        store.write(move |sql| remove_sources(sql, cutoff, &configured)).await?;
        if removed > 0 {
            shrink(store).await?;
        }
        Ok(removed)
    }

    /// Removes the events within `after < seq <= until` that arrived before `cutoff`, and gives their number.
    pub(super) async fn remove(&mut self, store: &Store, after: i64, until: i64, cutoff: Time) -> Result<u64> {
        let together = store.0.writer.run(move |sql, subjects| {
            let removed = remove_events(sql, subjects, after, until, cutoff)?;
            remove_orphans(sql, after, until).map(|()| removed)
        });
        let removed = match unless_damaged(together.await)? {
            Some(removed) => removed,
            None => remove_around_damage(store, after, until, cutoff).await?,
        };
        self.sweep_debt += removed * SWEEP_FACTOR;
        while self.sweep_debt >= SWEEP_ROWS {
            self.sweep(store, until).await?;
            self.sweep_debt -= SWEEP_ROWS;
        }
        Ok(removed)
    }

    /// Removes the stale ones among the next index entries. Only those up to the seq `removed_to` can be stale.
    async fn sweep(&mut self, store: &Store, removed_to: i64) -> Result<()> {
        let from = self.next_prefix.unwrap_or(i64::MIN);
        let step = store.write(move |sql| {
            let next = format!(
                "SELECT prefix FROM fingerprints WHERE prefix >= $1 ORDER BY prefix LIMIT 1 OFFSET {SWEEP_ROWS}"
            );
            let next = sql.query_int(&next, params![from])?;
            sql.write(
                "DELETE FROM fingerprints WHERE prefix >= $1 AND prefix <= $2 AND seq <= $3
                    AND NOT EXISTS (SELECT 1 FROM events WHERE events.seq = fingerprints.seq)",
                params![from, next.unwrap_or(i64::MAX), removed_to],
            )?;
            Ok(next)
        });
        // After a damaged page, the sweep goes on somewhere else.
        self.next_prefix = unless_damaged(step.await)?.unwrap_or_else(|| Some(fastrand::i64(..)));
        Ok(())
    }
}

/// Gives the space of removed events back to the file system.
pub(super) async fn shrink(store: &Store) -> Result<()> {
    while unless_damaged(store.write(|sql| sql.shrink()).await)? == Some(true) {}
    store.read(|sql| sql.checkpoint()).await
}

/// Where the next step ends, if there are blocks after `done_to` from before `cutoff` that every sink has passed.
pub(super) fn next_step(sql: &mut dyn Connection, done_to: i64, cutoff: Time, max_bytes: u64) -> Result<Option<i64>> {
    let slowest = sql.query_int("SELECT MIN(cursor_seq) FROM sinks WHERE until_seq IS NULL", params![])?;
    let passed = slowest.map_or_else(|| events::head(sql), Ok)?;
    step_within(sql, done_to, passed, cutoff, max_bytes)
}

/// Where the next step ends, among the blocks after `done_to` and up to the seq `passed`.
pub(super) fn step_within(
    sql: &mut dyn Connection,
    done_to: i64,
    passed: i64,
    cutoff: Time,
    max_bytes: u64,
) -> Result<Option<i64>> {
    let select = "SELECT last_seq, first_seq, received_at, CAST(length(bodies) AS BIGINT) FROM blocks
        WHERE last_seq > $1 AND last_seq <= $2 ORDER BY last_seq LIMIT 200";
    let blocks = unless_damaged(sql.query(select, params![done_to, passed]))?;
    let Some(blocks) = blocks.filter(|blocks| blocks.iter().all(|block| block.int(0) > done_to)) else {
        // The blocks cannot be listed here. The step's own conditions still spare every event that must stay.
        return Ok(Some(passed.min(done_to.saturating_add(STEP_ROWS))).filter(|until| *until > done_to));
    };
    let (now, mut until, mut rows, mut bytes) = (Time::now(), None, 0_i64, 0);
    for block in blocks {
        // A block that is dated in the future, by a wrong clock, must not end the pass and protect all after it.
        if (cutoff..=now).contains(&block.time(2)) || rows >= STEP_ROWS || bytes >= max_bytes {
            break;
        }
        until = Some(block.int(0));
        rows = rows.saturating_add(block.int(0).saturating_sub(block.int(1)).saturating_add(1));
        bytes += block.count(3);
    }
    Ok(until)
}

fn remove_events(
    sql: &mut dyn Connection,
    subjects: &mut Subjects,
    after: i64,
    until: i64,
    cutoff: Time,
) -> Result<u64> {
    let removed = sql.query(
        "DELETE FROM events WHERE seq > $1 AND seq <= $2 AND received_at < $3
            AND NOT EXISTS (SELECT 1 FROM queue WHERE queue.seq = events.seq AND state NOT IN ('delivered', 'discarded'))
            AND NOT EXISTS (SELECT 1 FROM sinks WHERE cursor_seq < events.seq AND events.seq <= COALESCE(until_seq, events.seq))
            RETURNING seq, source, subject",
        params![after, until, cutoff],
    )?;
    let count = removed.len() as u64;
    let keyed = removed.into_iter().filter_map(|mut row| Some((row.int(0), (row.take_text(1)?, row.take_text(2)?))));
    subjects.expire(sql, after, until, keyed.collect()).map(|()| count)
}

/// Removes the rows of other tables whose events are all gone.
fn remove_orphans(sql: &mut dyn Connection, after: i64, until: i64) -> Result<()> {
    for (table, first, last, condition) in [
        ("blocks", "first_seq", "last_seq", ""),
        ("histories", "first_seq", "last_seq", ""),
        ("deploy_links", "seq", "seq", ""),
        ("duplicates", "seq", "seq", ""),
        ("verdicts", "first_seq", "last_seq", ""),
        ("decisions", "first_seq", "last_seq", "AND sink IN (SELECT name FROM sinks) AND first_seq <= $2"),
        // A digest may still wait when the event whose seq it borrows has expired.
        ("queue", "seq", "seq", "AND state IN ('delivered', 'discarded')"),
    ] {
        let delete = format!(
            "DELETE FROM {table} WHERE {last} > $1 AND {last} <= $2 {condition}
                AND NOT EXISTS (SELECT 1 FROM events WHERE events.seq >= {table}.{first} AND events.seq <= {table}.{last})"
        );
        sql.write(&delete, params![after, until])?;
    }
    Ok(())
}

/// SQLite cannot delete a row that is on a damaged page, and fails the whole transaction. So the range is halved until
/// only such rows are left. Events go apart from their blocks, so that one whose block is damaged still expires.
async fn remove_around_damage(store: &Store, after: i64, until: i64, cutoff: Time) -> Result<u64> {
    let (mut ranges, mut removed) = (vec![(after, until)], 0);
    while let Some((after, until)) = ranges.pop() {
        let events = unless_damaged(
            store.0.writer.run(move |sql, subjects| remove_events(sql, subjects, after, until, cutoff)).await,
        )?;
        let orphans = unless_damaged(store.write(move |sql| remove_orphans(sql, after, until)).await)?;
        removed += events.unwrap_or_default();
        if events.and(orphans).is_none() && until - after > 1 {
            ranges.extend([(after.midpoint(until), until), (after, after.midpoint(until))]);
        }
    }
    Ok(removed)
}

/// Removes one step's worth from each table whose rows expire by their own time, and says whether there is more.
fn remove_dated(sql: &mut dyn Connection, cutoff: Time) -> Result<bool> {
    let mut flight = Flight::default();
    let mut tickets = vec![list::remove_expired(&mut flight, Time::now(), STEP_ROWS as usize)];
    for (table, key) in
        [("subjects", "source, subject"), ("memory", "sink, lane"), ("activity", "at, severity"), ("rejections", "id")]
    {
        // A sink may save a row meanwhile. PostgreSQL then checks only the outer condition again.
        let delete = format!(
            "DELETE FROM {table} WHERE at + 0 < $1
                AND ({key}) IN (SELECT {key} FROM {table} WHERE at < $1 LIMIT {STEP_ROWS}) RETURNING 1"
        );
        tickets.push(flight.ask(delete, params![cutoff]));
    }
    let mut answers = flight.send(sql)?;
    Ok(tickets.into_iter().any(|ticket| answers.rows(ticket).len() >= STEP_ROWS as usize))
}

fn remove_sources(sql: &mut dyn Connection, cutoff: Time, configured: &[String]) -> Result<()> {
    let silent = sql.query("SELECT name FROM sources WHERE at < $1", params![cutoff])?;
    let gone = silent.iter().map(|row| row.text(0)).filter(|name| !configured.iter().any(|kept| kept == name));
    sql.write_each("DELETE FROM sources WHERE name = $1", &gone.map(|name| params![name]).collect::<Vec<_>>())
}
