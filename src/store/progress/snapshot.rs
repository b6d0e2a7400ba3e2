//! Saving a worker's state, and checking that the store is still the one that the state was built on.
//!
//! A failover or a restore can take a database back in time. New events then get seqs that the worker believes it has
//! passed, so comparing its cursor with the head is not enough.

use uuid::Uuid;

use super::{
    decisions::{self, DecisionRange},
    entry::RowChanges,
    lease::Lease,
    memory::{self, MemoryRow},
    queue,
    sinks::Progress,
};
use crate::store::{
    db::{
        flight::Flight,
        sql::{Connection, Result, record},
    },
    log::events,
};

/// A worker's cursor and all that it has changed since its last save. They are saved in one transaction, so a restart
/// resumes exactly here.
#[derive(Debug, Default)]
pub(crate) struct Snapshot {
    pub checkpoint: Checkpoint,
    pub progress: Progress,
    pub rows: RowChanges,
    pub decisions: Vec<DecisionRange>,
    pub memory: Vec<MemoryRow>,
}

/// What a worker's state rests on.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Checkpoint {
    /// The number of its latest save that is known to have been committed.
    pub saves: u64,
    /// The last seq that it has read, and the id of that event.
    pub cursor: i64,
    pub cursor_id: Option<Uuid>,
}

/// Why a worker's state is no longer valid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Conflict {
    LeaseLost,
    /// The database has lost saves of the worker, or events that it had read.
    StoreRewound,
}

/// What a save leaves out to get past a damaged page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Omit {
    Nothing,
    Decisions,
    DecisionsAndMemory,
}

pub(crate) fn verify(sql: &mut dyn Connection, lease: &Lease, checkpoint: Checkpoint) -> Result<Option<Conflict>> {
    check(sql, lease, checkpoint, "")
}

/// `lock` ends the statement that reads the sink's row.
fn check(sql: &mut dyn Connection, lease: &Lease, checkpoint: Checkpoint, lock: &str) -> Result<Option<Conflict>> {
    let mut flight = Flight::default();
    let select =
        format!("SELECT cursor_seq, progress, (SELECT head FROM meta) FROM sinks WHERE name = $1 AND epoch = $2{lock}");
    let sink = flight.ask(select, params![&lease.sink, lease.epoch]);
    // This spares the usual case a round trip. `id_at` can also get past a damaged page.
    let at_cursor = Vec::from_iter(sql.is_remote().then(|| params![checkpoint.cursor]));
    let at_cursor = flight.ask_each("SELECT id FROM events WHERE seq = $1", at_cursor);
    let mut answers = flight.send(sql)?;
    let Some(row) = answers.rows(sink).pop() else { return Ok(Some(Conflict::LeaseLost)) };
    let is_same = answers.rows(at_cursor).pop().is_some_and(|event| Some(event.id(0)) == checkpoint.cursor_id);
    let has_lost_saves = row.record::<Progress>(1).unwrap_or_default().saves < checkpoint.saves;
    // A save comes after the events that it covers, so only those beyond the saved cursor need a check of their own.
    let has_lost_events = checkpoint.cursor > row.int(0)
        && !is_same
        && (checkpoint.cursor > row.int(2) || events::id_at(sql, checkpoint.cursor)? != checkpoint.cursor_id);
    Ok((has_lost_saves || has_lost_events).then_some(Conflict::StoreRewound))
}

/// Saves the snapshot, unless there is a conflict. Saving one twice does no harm, which matters because a commit can
/// take effect and still be reported as failed.
pub(crate) fn save(
    sql: &mut dyn Connection,
    lease: &Lease,
    snapshot: &Snapshot,
    omit: Omit,
) -> Result<Option<Conflict>> {
    // The row's lock keeps another node from claiming the sink until this is saved.
    let lock = sql.for_update();
    if let Some(conflict) = check(sql, lease, snapshot.checkpoint, lock)? {
        return Ok(Some(conflict));
    }
    // A full store may have moved the cursor further.
    let update = "UPDATE sinks SET cursor_seq = CASE WHEN cursor_seq > $1 THEN cursor_seq ELSE $1 END, progress = $2,
        until_seq = NULL WHERE name = $3";
    sql.write(update, params![snapshot.checkpoint.cursor, record(&snapshot.progress), &lease.sink])?;
    queue::save(sql, &lease.sink, &snapshot.rows)?;
    if omit == Omit::Nothing {
        decisions::save(sql, &lease.sink, &snapshot.decisions)?;
    }
    if omit != Omit::DecisionsAndMemory {
        memory::save(sql, &lease.sink, &snapshot.memory)?;
    }
    Ok(None)
}
