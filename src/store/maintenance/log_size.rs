//! Measuring the log, in slices, so that only those that have changed are measured again.

use std::{collections::BTreeMap, time::Duration};

use tokio::time::Instant;

use crate::store::{
    Store,
    db::sql::{Connection, Result, unless_damaged},
    log::events,
};

/// How many seqs a slice has.
const SLICE: i64 = 8192;

/// About what an event takes beside its block: its row, and its entries in the indexes.
const ROW_BYTES: u64 = 400;

/// How often all is measured anew, which takes in what the retention and other nodes have removed.
const START_OVER: Duration = Duration::from_mins(10);

/// How much the store holds.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usage {
    pub bytes: u64,
    pub events: u64,
}

#[derive(Default)]
pub(super) struct LogSize {
    /// By the first seq of each slice.
    slices: BTreeMap<i64, Usage>,
    measured_to: i64,
    started_at: Option<Instant>,
}

impl LogSize {
    /// Measures what has been appended, and says whether it has started over for that.
    pub async fn update(&mut self, store: &Store) -> Result<bool> {
        let head = store.read(events::head).await?;
        let starts_over = self.started_at.is_none_or(|at| at.elapsed() > START_OVER) || head < self.measured_to;
        if starts_over {
            *self = Self { started_at: Some(Instant::now()), ..Self::default() };
        }
        if self.measured_to < head {
            self.measure(store, self.measured_to, head).await?;
            self.measured_to = head;
        }
        Ok(starts_over)
    }

    pub fn usage(&self) -> Usage {
        let add =
            |sum: Usage, slice: &Usage| Usage { bytes: sum.bytes + slice.bytes, events: sum.events + slice.events };
        self.slices.values().fold(Usage::default(), add)
    }

    /// Measures the slices that hold `after < seq <= until`.
    pub async fn measure(&mut self, store: &Store, after: i64, until: i64) -> Result<()> {
        let mut first = after / SLICE * SLICE;
        self.slices.retain(|slice, _| !(first..=until).contains(slice));
        while first <= until {
            let Some((found, usage)) = store.read(move |sql| next_slice(sql, first)).await? else { break };
            self.slices.insert(found, usage);
            first = found.saturating_add(SLICE);
        }
        Ok(())
    }
}

/// The first slice from `first` on that holds anything. A damaged one counts as empty.
fn next_slice(sql: &mut dyn Connection, first: i64) -> Result<Option<(i64, Usage)>> {
    let next = unless_damaged(sql.query_int("SELECT MIN(last_seq) FROM blocks WHERE last_seq >= $1", params![first]))?;
    let Some(first) = next.unwrap_or(Some(first)).map(|seq| seq.max(first) / SLICE * SLICE) else { return Ok(None) };
    let select =
        "SELECT CAST(SUM(length(documents) + length(bodies)) AS BIGINT), CAST(SUM(last_seq - first_seq + 1) AS BIGINT)
        FROM blocks WHERE last_seq >= $1 AND last_seq < $2";
    let sums = unless_damaged(sql.query_one(select, params![first, first.saturating_add(SLICE)]))?.flatten();
    let (bytes, events) = sums.map_or((0, 0), |row| (row.count(0), row.count(1)));
    Ok(Some((first, Usage { bytes: bytes.saturating_add(events.saturating_mul(ROW_BYTES)), events })))
}
