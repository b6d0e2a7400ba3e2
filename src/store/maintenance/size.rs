//! Keeping the store within `store.max_size`, by removing the oldest events ahead of the retention.

use std::{collections::BTreeMap, time::Duration};

use tokio::time::Instant;

use super::retention::{self, Retention, STEP_BYTES};
use crate::{
    store::{
        Store,
        db::sql::{Connection, Result, unless_damaged},
        log::events,
    },
    support::time::Time,
};

/// The log is measured in slices of this many seqs, so that only the slices that have changed are measured again.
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
pub(super) struct SizeLimit {
    retention: Retention,
    /// By the first seq of each slice.
    slices: BTreeMap<i64, Usage>,
    measured_to: i64,
    /// All that could be removed up to this seq has been.
    done_to: i64,
    started_at: Option<Instant>,
    is_full: bool,
}

impl SizeLimit {
    pub fn is_full(&self) -> bool {
        self.is_full
    }

    /// Removes events while the store is over its limit. If that is not enough, makes the store refuse new ones.
    pub async fn enforce(&mut self, store: &Store, max_size: Option<u64>) -> Result<()> {
        let Some(max_size) = max_size else {
            *self = Self::default();
            self.publish(store, None);
            return Ok(());
        };
        let head = store.read(events::head).await?;
        if self.started_at.is_none_or(|at| at.elapsed() > START_OVER) || head < self.measured_to {
            *self = Self { started_at: Some(Instant::now()), ..Self::default() };
        }
        if self.measured_to < head {
            self.measure(store, self.measured_to, head).await?;
            self.measured_to = head;
        }
        let mut usage = self.usage(store).await?;
        if usage.bytes > max_size {
            usage = self.make_room(store, max_size).await?;
        }
        // Only events can be refused, so they must be what fills the store.
        self.is_full = usage.bytes > max_size && self.log_usage().bytes > max_size / 4;
        self.publish(store, Some(usage));
        Ok(())
    }

    /// Removes the oldest events until a twentieth of the limit is free, or none is left that may go.
    async fn make_room(&mut self, store: &Store, max_size: u64) -> Result<Usage> {
        let any_age = Time::now() + Duration::MAX;
        let step_bytes = STEP_BYTES.min(max_size / 32 + 1);
        let mut is_from_oldest = self.done_to == 0;
        let (mut usage, mut removed) = (self.usage(store).await?, 0);
        while usage.bytes > max_size - max_size / 20 {
            let after = self.done_to;
            match store.read(move |sql| retention::next_step(sql, after, any_age, step_bytes)).await? {
                Some(until) => {
                    // Another node may have made room meanwhile.
                    self.measure(store, after, until).await?;
                    if self.usage(store).await?.bytes == usage.bytes || !store.is_shared() {
                        removed += self.retention.remove(store, after, until, any_age).await?;
                        self.measure(store, after, until).await?;
                        self.done_to = until;
                    }
                }
                // Events that were passed over may have been delivered since.
                None if !is_from_oldest => (self.done_to, is_from_oldest) = (0, true),
                None => break,
            }
            usage = self.usage(store).await?;
        }
        if removed > 0 {
            tracing::debug!(events = removed, "removed the oldest events to stay within store.max_size");
            retention::shrink(store).await?;
        }
        Ok(usage)
    }

    fn publish(&self, store: &Store, usage: Option<Usage>) {
        *store.0.usage.lock() = usage;
        store.0.writer.set_full(self.is_full);
    }

    /// PostgreSQL's files do not shrink when rows are deleted, so there the log's own size counts.
    async fn usage(&self, store: &Store) -> Result<Usage> {
        let log = self.log_usage();
        Ok(Usage { bytes: store.read(|sql| sql.used_bytes()).await?.unwrap_or(log.bytes), ..log })
    }

    fn log_usage(&self) -> Usage {
        let add =
            |sum: Usage, slice: &Usage| Usage { bytes: sum.bytes + slice.bytes, events: sum.events + slice.events };
        self.slices.values().fold(Usage::default(), add)
    }

    /// Measures the slices that hold `after < seq <= until`.
    async fn measure(&mut self, store: &Store, after: i64, until: i64) -> Result<()> {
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
