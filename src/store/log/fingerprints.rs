//! The index that finds duplicates.
//!
//! Fingerprints are random, so adding each one at once would rewrite a page of the index for every event. A server
//! that has the store to itself instead gathers them in memory, and then sweeps them into the index in key order, a
//! few with each commit. A crash loses nothing: each event's row holds its fingerprint too, and a start reads
//! back those after `meta.indexed_to`.

use std::collections::BTreeMap;

use super::events;
use crate::store::db::sql::{Connection, Result};

pub(crate) type Fingerprint = [u8; 16];

/// How many fingerprints gather in memory before a sweep begins. A sweep rewrites nearly every page of the index, so
/// it should be rare; but a start must read this many rows.
pub(crate) const GATHER: usize = if cfg!(test) { 300 } else { 200_000 };

/// How many events are read at a time at a start.
const READ_ROWS: i64 = 4096;

pub(crate) enum Fingerprints {
    /// Each goes straight into the index, where other nodes see it.
    Direct,
    Deferred {
        gathered: BTreeMap<i64, i64>,
        sweep: Option<Sweep>,
    },
}

#[derive(Clone, Copy)]
pub(crate) struct Sweep {
    next_prefix: i64,
    /// When the sweep ends, everything up to this seq is in the index.
    covers: i64,
}

/// Changes to the fingerprints in memory. They are applied only once their transaction has committed.
#[derive(Default)]
pub(crate) struct IndexChanges {
    added: Vec<(i64, i64)>,
    swept: Vec<(i64, i64)>,
    sweep: Option<Sweep>,
}

pub(crate) fn prefix(fingerprint: &[u8]) -> i64 {
    i64::from_be_bytes(fingerprint.first_chunk().copied().unwrap_or_default())
}

/// The prefixes that may be missing from the index, each with its newest seq.
pub(crate) fn unindexed(sql: &mut dyn Connection) -> Result<BTreeMap<i64, i64>> {
    let indexed_to = sql.query_int("SELECT indexed_to FROM meta", params![])?.unwrap_or_default();
    let (head, mut gathered) = (events::head(sql)?, BTreeMap::new());
    let select =
        "SELECT seq, fingerprint FROM events WHERE seq > $1 AND seq <= $2 AND fingerprint IS NOT NULL ORDER BY seq";
    for after in (indexed_to..head).step_by(READ_ROWS as usize) {
        let until = after.saturating_add(READ_ROWS);
        let pages = events::around_damage(after, until, &mut |after, until| sql.query(select, params![after, until]))?;
        gathered.extend(pages.iter().flatten().map(|row| (prefix(row.blob(1)), row.int(0))));
    }
    Ok(gathered)
}

/// Writes pairs of prefix and seq to the index.
pub(crate) fn index(sql: &mut dyn Connection, entries: &[(i64, i64)]) -> Result<()> {
    let rows: Vec<_> = entries.iter().map(|(prefix, seq)| params![*prefix, *seq]).collect();
    sql.write_each(
        "INSERT INTO fingerprints VALUES ($1, $2) ON CONFLICT (prefix) DO UPDATE SET seq = excluded.seq",
        &rows,
    )
}

impl Fingerprints {
    pub fn deferred(sql: &mut dyn Connection) -> Result<Self> {
        Ok(Self::Deferred { gathered: unindexed(sql)?, sweep: None })
    }

    /// The seq for a prefix that has not reached the index yet.
    pub fn gathered(&self, prefix: i64) -> Option<i64> {
        match self {
            Self::Direct => None,
            Self::Deferred { gathered, .. } => gathered.get(&prefix).copied(),
        }
    }

    /// Adds the fingerprints of the events that were appended after `head`, as pairs of prefix and seq.
    pub fn add(&self, sql: &mut dyn Connection, head: i64, added: Vec<(i64, i64)>) -> Result<IndexChanges> {
        let Self::Deferred { gathered, sweep } = self else {
            return index(sql, &added).map(|()| IndexChanges::default());
        };
        let begun = || (gathered.len() >= GATHER).then_some(Sweep { next_prefix: i64::MIN, covers: head });
        let Some(sweep) = sweep.or_else(begun) else { return Ok(IndexChanges { added, ..IndexChanges::default() }) };
        let mut ahead = gathered.range(sweep.next_prefix..).map(|(prefix, seq)| (*prefix, *seq));
        // Each step writes more than the commit adds, so a sweep always ends.
        let swept: Vec<_> = ahead.by_ref().take(32 + 2 * added.len()).collect();
        index(sql, &swept)?;
        let next = ahead.next().map(|(next_prefix, _)| Sweep { next_prefix, ..sweep });
        if next.is_none() {
            sql.execute("UPDATE meta SET indexed_to = $1", params![sweep.covers])?;
        }
        Ok(IndexChanges { added, swept, sweep: next })
    }

    pub fn committed(&mut self, staged: Option<IndexChanges>) {
        if let (Self::Deferred { gathered, sweep }, Some(staged)) = (self, staged) {
            for (prefix, _) in &staged.swept {
                gathered.remove(prefix);
            }
            gathered.extend(staged.added);
            *sweep = staged.sweep;
        }
    }
}
