//! What outlives the events: expired subject records and the sinks' memory. `store.max_size` gives them a share.

use std::time::Instant;

use crate::store::{
    Store,
    db::sql::{Connection, Result, unless_damaged},
    progress::memory::HAS_OPEN_PAGE,
    subjects::list::EXPIRED,
};

/// About what a row takes beside its record: its key, and its entries in the indexes.
const ROW_BYTES: u64 = 200;

/// Measuring reads both tables, so it gets at most one part in this many of the time.
const MEASURE_SHARE: u32 = 20;

/// A table, its key, and the column by which its rows age.
type Table = [&'static str; 3];
const RECORDS: Table = ["subject_records", "source, subject", "last_seq"];
const MEMORY: Table = ["memory", "sink, lane", "at"];

/// How many bytes they take.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sizes {
    /// What people would miss: open pages with their subjects' expired records, held events, and what is private.
    pub vital: u64,
    pub spare: u64,
    /// The records of the subjects that still have events, which go with those.
    pub live: u64,
}

#[derive(Default)]
pub(super) struct Leftovers {
    sizes: Sizes,
    valid_until: Option<Instant>,
}

/// The condition on a row of `memory` that a mute holds one of its events.
const HOLDS_EVENT: &str = r#"memory.record LIKE '%"unmuted":%'"#;

/// The condition on a row of `subject_records` that it is a private incident's. Events that name that may still wait.
const IS_PRIVATE: &str = r#"(subject LIKE 'incident:%' AND subject_records.record LIKE '%"private":true%')"#;

fn is_vital_memory() -> String {
    format!("({HAS_OPEN_PAGE} OR {HOLDS_EVENT})")
}

fn is_vital_record() -> String {
    format!(
        "({IS_PRIVATE} OR EXISTS (SELECT 1 FROM memory WHERE memory.sink IN (SELECT name FROM sinks)
            AND memory.lane = subject_records.source || '/' || subject_records.subject AND {HAS_OPEN_PAGE}))"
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

    /// Removes the oldest that are not vital, up to `rows` from each table. Says whether there were any.
    pub async fn remove_spare(&mut self, store: &Store, rows: usize) -> Result<bool> {
        let records = format!("rank = {EXPIRED} AND NOT {}", is_vital_record());
        let memory = format!("NOT {}", is_vital_memory());
        let step = store.write(move |sql| {
            let (_, of_records) = remove(sql, RECORDS, &records, rows)?;
            Ok(of_records + remove(sql, MEMORY, &memory, rows)?.1)
        });
        let bytes = unless_damaged(step.await)?.unwrap_or_default();
        self.sizes.spare = if bytes == 0 { 0 } else { self.sizes.spare.saturating_sub(bytes) };
        Ok(bytes > 0)
    }

    /// Removes up to `rows` of the oldest that are vital, and open pages last. If there were any, gives how many of
    /// them were pages.
    pub async fn remove_vital(&mut self, store: &Store, rows: usize) -> Result<Option<u64>> {
        let step = store.write(move |sql| {
            let private = remove(sql, RECORDS, &format!("rank = {EXPIRED} AND {IS_PRIVATE}"), rows)?.0;
            if private > 0 || remove(sql, MEMORY, &format!("{HOLDS_EVENT} AND NOT {HAS_OPEN_PAGE}"), rows)?.0 > 0 {
                return Ok(Some(0));
            }
            Ok(Some(remove(sql, MEMORY, HAS_OPEN_PAGE, rows)?.0).filter(|pages| *pages > 0))
        });
        let pages = unless_damaged(step.await)?.flatten();
        // The records of those pages are no longer kept for them, so the sizes must be measured anew.
        self.valid_until = None;
        Ok(pages)
    }
}

fn measure(sql: &mut dyn Connection) -> Result<Sizes> {
    let mut sizes = Sizes::default();
    let records = format!("CASE WHEN rank <> {EXPIRED} THEN 'live' WHEN {} THEN 'vital' END", is_vital_record());
    for (table, class) in
        [("subject_records", records), ("memory", format!("CASE WHEN {} THEN 'vital' END", is_vital_memory()))]
    {
        let select =
            format!("SELECT {class}, CAST(SUM(length(record) + {ROW_BYTES}) AS BIGINT) FROM {table} GROUP BY 1");
        for row in sql.query(&select, params![])? {
            *match row.text(0) {
                "live" => &mut sizes.live,
                "vital" => &mut sizes.vital,
                _ => &mut sizes.spare,
            } += row.count(1);
        }
    }
    Ok(sizes)
}

/// Deletes the oldest rows that meet a condition, and gives their number and their bytes.
fn remove(sql: &mut dyn Connection, [table, key, age]: Table, condition: &str, rows: usize) -> Result<(u64, u64)> {
    // A sink may save a row meanwhile. PostgreSQL then checks only the outer condition again, which needs no index.
    let oldest = format!("SELECT {key} FROM {table} WHERE {condition} ORDER BY {age} LIMIT $1");
    let delete =
        format!("DELETE FROM {table} WHERE ({condition}) IS TRUE AND ({key}) IN ({oldest}) RETURNING length(record)");
    let removed = sql.query(&delete, params![rows])?;
    Ok((removed.len() as u64, removed.iter().map(|row| row.count(0) + ROW_BYTES).sum()))
}
