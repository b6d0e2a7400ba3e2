//! Whether the store is running out of room, within `store.max_size` or on its disk.

use std::path::Path;

use nix::sys::statvfs::statvfs;
use tokio::time::Instant;

use crate::{
    config::{Config, StoreLocation},
    notice::Notice,
    store::{Connection, Result, Store, maintenance::Usage, progress::sinks, unless_damaged},
};

/// How many percent of `max_size` must be owed for the fault to begin, and for it to go on.
const OWED_TO_BEGIN: u64 = 70;
const OWED_TO_GO_ON: u64 = 60;

/// A disk is nearly full with less than a tenth of it free, and less than this.
const LOW_DISK: u64 = 1 << 30;

/// Counting a long backlog is slow, so it gets at most one part in this many of the time.
const COUNT_SHARE: u32 = 50;

/// About how many of the store's bytes cannot be removed, from the number of events that each sink is owed.
pub(crate) fn owed_bytes(usage: Usage, owed: impl Iterator<Item = u64>) -> u64 {
    // Sinks mostly owe the same events, the newest, so the one that owes the most stands for all.
    let share = owed.max().unwrap_or_default() as f64 / usage.events.max(1) as f64;
    (usage.bytes as f64 * share.min(1.0)) as u64
}

#[derive(Default)]
pub(super) struct Room {
    /// How many events each sink is owed, and when they may be counted again.
    owed: Vec<u64>,
    count_at: Option<Instant>,
}

impl Room {
    /// Whether it can tell yet. A server that has just started must first measure its store.
    pub fn is_known(store: &Store, config: &Config) -> bool {
        config.max_size.is_none() || store.usage().is_some()
    }

    /// A fault that `goes_on` takes more room to end than it took to begin, so that it does not flap at the limit.
    pub async fn look(&mut self, store: &Store, config: &Config, goes_on: bool) -> Result<Option<Notice>> {
        let file = if let StoreLocation::Sqlite(path) = &config.store { Some(("store", path)) } else { None };
        if let Some((of, path)) = file.or(config.spool.as_ref().map(|spool| ("spool", &spool.path))) {
            let path = path.clone();
            let disk = tokio::task::spawn_blocking(move || disk_space(&path)).await.ok().flatten();
            if let Some((free, _)) = disk.filter(|(free, total)| is_low(*free, *total, goes_on)) {
                return Ok(Some(Notice::disk_full(of, free)));
            }
        }
        let Some((max_size, usage)) = config.max_size.zip(store.usage()) else { return Ok(None) };
        let limit = max_size / 100 * if goes_on { OWED_TO_GO_ON } else { OWED_TO_BEGIN };
        if usage.bytes < limit {
            self.count_at = None;
            return Ok(None);
        }
        let began = Instant::now();
        if self.count_at.is_none_or(|at| at <= began) {
            self.owed = unless_damaged(store.read(count_owed).await)?.unwrap_or_default();
            self.count_at = Some(began + began.elapsed() * COUNT_SHARE);
        }
        // Above the limit, all that could be removed has been, whatever the estimate says.
        let is_near = usage.bytes > max_size || owed_bytes(usage, self.owed.iter().copied()) >= limit;
        Ok(is_near.then(|| Notice::store_owed(max_size)))
    }
}

fn count_owed(sql: &mut dyn Connection) -> Result<Vec<u64>> {
    sinks::all(sql)?.iter().map(|sink| sinks::backlog(sql, sink).map(|owed| owed.events + owed.dead)).collect()
}

/// The bytes that this user may still write, and all bytes.
fn disk_space(path: &Path) -> Option<(u64, u64)> {
    let disk = statvfs(path).ok()?;
    let bytes = |blocks| u64::try_from(u128::from(blocks) * u128::from(disk.fragment_size())).ok();
    bytes(disk.blocks_available()).zip(bytes(disk.blocks()))
}

fn is_low(free: u64, total: u64, goes_on: bool) -> bool {
    let limit = LOW_DISK.min(total / 10);
    free < if goes_on { limit + limit / 2 } else { limit }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_is_low_by_its_share_and_by_its_bytes() {
        const GIB: u64 = 1 << 30;
        assert!(is_low(GIB / 2, 100 * GIB, false) && is_low(GIB / 20, GIB, false));
        assert!(!is_low(2 * GIB, 1000 * GIB, false) && !is_low(GIB / 2, GIB, false) && !is_low(0, 0, false));
        assert_eq!([false, true].map(|goes_on| is_low(GIB + 1, 100 * GIB, goes_on)), [false, true]);
        let (free, total) = disk_space(Path::new(".")).unwrap();
        assert!(0 < free && free <= total);
    }
}
