//! What outlives the events: expired subject records and the sinks' memory. `store.max_size` gives them a share.

use std::time::Instant;

use crate::store::{
    Store,
    db::sql::{Connection, Result, unless_damaged},
    progress::memory::{has_muted_events, has_open_page},
    subjects::list::{EXPIRED, is_private_incident},
};

/// About what a row takes beside its record: its key, and its entries in the indexes.
const ROW_BYTES: u64 = 200;

/// Measuring reads both tables, so it gets at most one part in this many of the time.
const MEASURE_SHARE: u32 = 20;

struct Table {
    name: &'static str,
    key: &'static str,
    /// The column by which its rows age.
    age: &'static str,
}

const RECORDS: Table = Table { name: "subject_records", key: "source, subject", age: "last_seq" };
const MEMORY: Table = Table { name: "memory", key: "sink, lane", age: "at" };

/// How many bytes the records and the memory take.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sizes {
    /// What people would miss: open pages with their subjects' expired records, muted events, and what is private.
    pub vital: u64,
    pub spare: u64,
    /// The records of the subjects that still have events, and are removed with those events.
    pub live: u64,
}

#[derive(Default)]
pub(super) struct Leftovers {
    sizes: Sizes,
    valid_until: Option<Instant>,
}

fn is_vital_memory(sql: &dyn Connection) -> String {
    format!("({} OR {})", has_open_page(sql), has_muted_events(sql))
}

/// Events that name a private incident may still wait, and only its record keeps them out of chat.
fn is_vital_record(sql: &dyn Connection) -> String {
    format!(
        "({} OR EXISTS (SELECT 1 FROM memory WHERE memory.sink IN (SELECT name FROM sinks)
            AND memory.lane = subject_records.source || '/' || subject_records.subject AND {}))",
        is_private_incident(sql),
        has_open_page(sql)
    )
}

impl Leftovers {
    pub async fn sizes(&mut self, store: &Store) -> Result<Sizes> {
        let began = Instant::now();
        if self.valid_until.is_none_or(|until| until <= began) {
            self.sizes = unless_damaged(store.read(measure).await)?.unwrap_or_default();
            self.valid_until = Some(began + began.elapsed() * MEASURE_SHARE);
        }
        Ok(self.sizes)
    }

    /// Removes the oldest rows that are not vital, up to `rows` from each table. Says whether there were any.
    pub async fn remove_spare(&mut self, store: &Store, rows: usize) -> Result<bool> {
        let step = store.write(move |sql| {
            let records = format!("rank = {EXPIRED} AND NOT {}", is_vital_record(sql));
            let memory = format!("NOT {}", is_vital_memory(sql));
            Ok(remove(sql, RECORDS, &records, rows)?.bytes + remove(sql, MEMORY, &memory, rows)?.bytes)
        });
        let bytes = unless_damaged(step.await)?.unwrap_or_default();
        self.sizes.spare = if bytes == 0 { 0 } else { self.sizes.spare.saturating_sub(bytes) };
        Ok(bytes > 0)
    }

    /// Removes up to `rows` of the oldest vital rows, and open pages last. If there were any, gives how many of
    /// them were pages.
    pub async fn remove_vital(&mut self, store: &Store, rows: usize) -> Result<Option<u64>> {
        let step = store.write(move |sql| {
            let is_open = has_open_page(sql);
            let private = format!("rank = {EXPIRED} AND {}", is_private_incident(sql));
            let muted = format!("{} AND NOT {is_open}", has_muted_events(sql));
            if remove(sql, RECORDS, &private, rows)?.rows > 0 || remove(sql, MEMORY, &muted, rows)?.rows > 0 {
                return Ok(Some(0));
            }
            Ok(Some(remove(sql, MEMORY, &is_open, rows)?.rows).filter(|pages| *pages > 0))
        });
        let pages = unless_damaged(step.await)?.flatten();
        // The records of those pages are no longer kept for them, so the sizes must be measured anew.
        self.valid_until = None;
        Ok(pages)
    }
}

fn measure(sql: &mut dyn Connection) -> Result<Sizes> {
    let mut sizes = Sizes::default();
    let records = format!("CASE WHEN rank <> {EXPIRED} THEN 'live' WHEN {} THEN 'vital' END", is_vital_record(sql));
    for (table, class) in
        [("subject_records", records), ("memory", format!("CASE WHEN {} THEN 'vital' END", is_vital_memory(sql)))]
    {
        let select =
            format!("SELECT {class}, CAST(SUM(length(record) + {ROW_BYTES}) AS BIGINT) FROM {table} GROUP BY 1");
        for row in sql.query(&select, params![])? {
            match row.text(0) {
                "live" => sizes.live += row.count(1),
                "vital" => sizes.vital += row.count(1),
                _ => sizes.spare += row.count(1),
            }
        }
    }
    Ok(sizes)
}

struct Removed {
    rows: u64,
    bytes: u64,
}

/// Deletes the oldest rows that meet a condition.
fn remove(sql: &mut dyn Connection, table: Table, condition: &str, rows: usize) -> Result<Removed> {
    let Table { name: table, key, age } = table;
    // A sink may save a row meanwhile. PostgreSQL then checks only the outer condition again, which needs no index.
    let oldest = format!("SELECT {key} FROM {table} WHERE {condition} ORDER BY {age} LIMIT $1");
    let delete =
        format!("DELETE FROM {table} WHERE ({condition}) IS TRUE AND ({key}) IN ({oldest}) RETURNING length(record)");
    let removed = sql.query(&delete, params![rows])?;
    Ok(Removed { rows: removed.len() as u64, bytes: removed.iter().map(|row| row.count(0) + ROW_BYTES).sum() })
}
