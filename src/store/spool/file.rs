//! The spool's SQLite file: its tables, and the statements on them.

use std::time::Duration;

use uuid::Uuid;

use crate::{
    store::{
        Appended, Incoming,
        db::sql::{Connection, Lock, Result, StoreError, transaction},
        log::fingerprints::Fingerprint,
    },
    support::time::Time,
};

/// `retry_at` is 0 unless the event has been set aside. The triggers keep the totals, so that checking the size limit
/// does not scan the table.
const SCHEMA: &str = "
    CREATE TABLE spool (
        seq INTEGER PRIMARY KEY,
        id BLOB NOT NULL,
        fingerprint BLOB,
        received_at INTEGER NOT NULL,
        retry_at INTEGER NOT NULL,
        size INTEGER NOT NULL,
        event BLOB NOT NULL
    );
    CREATE INDEX spool_by_fingerprint ON spool (fingerprint) WHERE fingerprint IS NOT NULL;
    CREATE TABLE spool_totals (events INTEGER NOT NULL, bytes INTEGER NOT NULL);
    INSERT INTO spool_totals VALUES (0, 0);
    CREATE TRIGGER spool_added AFTER INSERT ON spool BEGIN
        UPDATE spool_totals SET events = events + 1, bytes = bytes + length(new.event);
    END;
    CREATE TRIGGER spool_removed BEFORE DELETE ON spool BEGIN
        UPDATE spool_totals SET events = events - 1, bytes = bytes - length(old.event);
    END";

/// The most events in one batch, and their size once unpacked. Other nodes wait while a batch is committed.
const BATCH_EVENTS: usize = 256;
const BATCH_BYTES: u64 = 1 << 20;

/// An event on its way into the spool.
pub(super) struct Entry {
    id: Uuid,
    /// Set only if an equal event is always a duplicate. For a body without a time of its own, that depends on what
    /// other nodes have stored, so the store decides it when the event is moved. It does so for several events too.
    fingerprint: Option<Fingerprint>,
    received_at: Time,
    size: usize,
    packed: Vec<u8>,
}

impl Entry {
    pub fn new(new: &Incoming) -> Result<Self> {
        let (event, origin) = (&new.first.event, new.first.origin);
        Ok(Self {
            id: event.id,
            fingerprint: origin.fingerprint.filter(|_| origin.dedupe_window.is_none() && new.others.is_empty()),
            received_at: event.received_at,
            size: new.size(),
            packed: new.to_bytes()?,
        })
    }
}

/// An event that has been read back.
pub(super) struct Spooled {
    pub seq: i64,
    pub id: Uuid,
    pub was_set_aside: bool,
    pub packed: Vec<u8>,
}

/// The oldest events that are ready to move.
pub(super) struct Batch {
    pub events: Vec<Spooled>,
    pub has_more: bool,
}

/// What the spool holds.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Contents {
    pub events: u64,
    pub bytes: u64,
    /// When the oldest event arrived.
    pub oldest: Option<Time>,
}

pub(super) fn create_tables(sql: &mut dyn Connection) -> Result<()> {
    if sql.has_table("spool")? { Ok(()) } else { sql.script(&format!("BEGIN IMMEDIATE; {SCHEMA}; COMMIT")) }
}

pub(super) fn contents(sql: &mut dyn Connection) -> Result<Contents> {
    if !sql.has_table("spool")? {
        return Ok(Contents::default());
    }
    let select = "SELECT events, bytes, (SELECT received_at FROM spool ORDER BY seq LIMIT 1) FROM spool_totals";
    let totals = sql.query_one(select, params![])?.map(|row| Contents {
        events: row.count(0),
        bytes: row.count(1),
        oldest: row.maybe_int(2).map(Time::from_millis),
    });
    Ok(totals.unwrap_or_default())
}

/// Fails if the spool has reached its limit. The event that crosses the limit is still taken, so that a full spool
/// refuses all events alike and `/readyz` can say so.
pub(super) fn check_room(sql: &mut dyn Connection, max_size: u64) -> Result<Result<()>> {
    let bytes = sql.query_one("SELECT bytes FROM spool_totals", params![])?.map_or(0, |row| row.count(0));
    let full = || StoreError::new("it has reached store.spool_max_size; bring the database back, or raise the limit");
    Ok(if bytes < max_size { Ok(()) } else { Err(full()) })
}

/// The outer error is the file's. The inner one refuses only this event.
pub(super) fn add(sql: &mut dyn Connection, entry: &Entry, max_size: u64) -> Result<Result<Appended>> {
    let fingerprint = entry.fingerprint.as_ref().map(|fingerprint| &fingerprint[..]);
    if let Some(first) = sql.query_one("SELECT id FROM spool WHERE fingerprint = $1", params![fingerprint])? {
        return Ok(Ok(Appended::Duplicate(vec![first.id(0)])));
    }
    if let Err(full) = check_room(sql, max_size)? {
        return Ok(Err(full));
    }
    sql.execute(
        "INSERT INTO spool VALUES (NULL, $1, $2, $3, 0, $4, $5)",
        params![&entry.id.as_bytes()[..], fingerprint, entry.received_at, entry.size, &entry.packed[..]],
    )?;
    Ok(Ok(Appended::Stored(entry.id)))
}

pub(super) fn next_batch(sql: &mut dyn Connection) -> Result<Batch> {
    let select = "SELECT seq, id, retry_at, size FROM spool WHERE retry_at <= $1 ORDER BY seq LIMIT $2";
    let rows = sql.query(select, params![Time::now(), BATCH_EVENTS + 1])?;
    let (mut events, mut bytes) = (Vec::new(), 0);
    for row in rows.iter().take(BATCH_EVENTS) {
        let event = sql.query_one("SELECT event FROM spool WHERE seq = $1", params![row.int(0)])?;
        let packed = event.map(|event| event.blob(0).to_vec()).unwrap_or_default();
        events.push(Spooled { seq: row.int(0), id: row.id(1), was_set_aside: row.int(2) != 0, packed });
        bytes += row.count(3);
        if bytes >= BATCH_BYTES {
            break;
        }
    }
    Ok(Batch { has_more: events.len() < rows.len(), events })
}

pub(super) fn remove(sql: &mut dyn Connection, seqs: &[i64]) -> Result<()> {
    let runs: Vec<_> = seqs.iter().map(|seq| params![*seq]).collect();
    sql.execute_each("DELETE FROM spool WHERE seq = $1", &runs).map(drop)
}

/// Leaves an event out of the batches for a while.
pub(super) fn set_aside(sql: &mut dyn Connection, seq: i64, time: Duration) -> Result<()> {
    sql.execute("UPDATE spool SET retry_at = $1 WHERE seq = $2", params![Time::now() + time, seq]).map(drop)
}

/// Tests whether the disk has room again, with a write of the size of a large event.
pub(super) fn probe(sql: &mut dyn Connection) -> Result<()> {
    transaction(sql, Lock::Log, |sql| {
        sql.script("CREATE TABLE IF NOT EXISTS spool_probe (filler BLOB); DELETE FROM spool_probe")?;
        sql.script("INSERT INTO spool_probe VALUES (randomblob(262144))")
    })
}
