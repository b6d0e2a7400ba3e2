//! Counting old events into the subject records in small steps, such as those of a store from an earlier version.
//!
//! It works from the newest event back, because the newest facts are the ones that new events need.

use super::Subjects;
use crate::{
    config::Config,
    event::{Document, Event},
    store::{
        db::sql::{Connection, Result, unless_damaged},
        log::{
            events::{self, EventLocation},
            loader::EventLoader,
        },
    },
};

/// How many seqs one step covers.
const STEP: i64 = if cfg!(test) { 7 } else { 250 };

/// The newest part of a range that is still to be counted.
pub(crate) struct Step {
    /// The range, and the last seq that will be left of it.
    first_seq: i64,
    last_seq: i64,
    rest_to: i64,
    events: Vec<(i64, Event)>,
}

/// Leaves all the uncounted events up to `head` to the backfill.
pub(crate) fn schedule(sql: &mut dyn Connection, head: i64) -> Result<()> {
    sql.write(
        "INSERT INTO backfill SELECT subjects_to + 1, CAST($1 AS BIGINT) FROM meta WHERE subjects_to < $1",
        params![head],
    )?;
    sql.write("UPDATE meta SET subjects_to = $1", params![head])
}

/// The readable events within `after < seq <= until`.
pub(super) fn load(sql: &mut dyn Connection, after: i64, until: i64, config: &Config) -> Result<Vec<(i64, Event)>> {
    let locations = events::between(sql, after, until, usize::MAX)?;
    load_each(sql, &locations, config)
}

/// The readable ones of these events, ready to be counted.
pub(super) fn load_each(
    sql: &mut dyn Connection,
    locations: &[EventLocation],
    config: &Config,
) -> Result<Vec<(i64, Event)>> {
    let (mut loader, mut loaded) = (EventLoader::new(config), Vec::new());
    for location in locations {
        let Some(mut event) = loader.event(sql, location)?.map(Document::into_event) else { continue };
        if matches!(event.kind.family(), "incident" | "maintenance") {
            event = loader.stated(sql, location, &event)?.marked(&event).into_owned();
        }
        loaded.push((location.seq, event));
    }
    Ok(loaded)
}

/// Reads the next step beside the writer, which then has little to do.
pub(crate) fn next_step(sql: &mut dyn Connection, config: &Config) -> Result<Option<Step>> {
    let select = "SELECT first_seq, last_seq FROM backfill ORDER BY first_seq DESC LIMIT 1";
    let Some(range) = sql.query_one(select, params![])? else { return Ok(None) };
    let (first_seq, last_seq) = (range.int(0), range.int(1));
    let newest = newest_stored(sql, last_seq)?;
    let rest_to = newest.saturating_sub(STEP).max(first_seq.saturating_sub(1));
    Ok(Some(Step { first_seq, last_seq, rest_to, events: load(sql, rest_to, newest, config)? }))
}

/// The seq of the newest event up to `until`, which passes over expired events. On a damaged page, it is `until`.
pub(super) fn newest_stored(sql: &mut dyn Connection, until: i64) -> Result<i64> {
    let newest = unless_damaged(sql.query_int("SELECT MAX(seq) FROM events WHERE seq <= $1", params![until]))?;
    Ok(newest.unwrap_or(Some(until)).unwrap_or_default())
}

impl Step {
    /// Takes the step off its range, and says whether it was still there. Another node may have been faster.
    pub fn take(&self, sql: &mut dyn Connection) -> Result<bool> {
        let update = "UPDATE backfill SET last_seq = $1 WHERE first_seq = $2 AND last_seq = $3";
        let taken = sql.execute(update, params![self.rest_to, self.first_seq, self.last_seq])?;
        sql.execute("DELETE FROM backfill WHERE first_seq = $1 AND last_seq < first_seq", params![self.first_seq])?;
        Ok(taken > 0)
    }

    pub fn apply(&self, sql: &mut dyn Connection, subjects: &mut Subjects, config: &Config) -> Result<()> {
        subjects.catch_up(sql, config)?;
        if !self.take(sql)? {
            return Ok(());
        }
        // An event that has expired since it was read must not leave its title behind.
        let stored = sql
            .query("SELECT seq FROM events WHERE seq > $1 AND seq <= $2", params![self.rest_to, self.rest_to + STEP])?;
        let still_stored = self.events.iter().rev().filter(|(seq, _)| stored.iter().any(|row| row.int(0) == *seq));
        subjects.add_stored(sql, &still_stored.collect::<Vec<_>>())
    }
}
