//! Keeping the store within `store.max_size`: what goes to make room, and in which order.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{
    leftovers::Leftovers,
    log_size::{LogSize, Usage},
    retention::{self, Retention, STEP_BYTES},
};
use crate::{
    config::{Config, WhenFull},
    store::{
        Store,
        db::sql::{Connection, Result},
        log::events,
        progress::{dropped::Owed, sinks},
    },
    support::{text::counted, time::Time},
    toolkit::log_budget::LogBudget,
};

/// With `when_full = "drop"`, the store is over its limit for this long before it refuses. A pager that is owed nothing
/// may take a second to save its cursor.
const PATIENCE: Duration = Duration::from_secs(3);

pub(super) struct SizeLimit {
    retention: Retention,
    log: LogSize,
    leftovers: Leftovers,
    /// All events that could be removed up to this seq have been.
    done_to: i64,
    /// Since when no room can be made.
    stuck_since: Option<Instant>,
    warnings: LogBudget,
}

/// One round of making room.
struct Round<'a> {
    store: &'a Store,
    config: &'a Arc<Config>,
    max_size: u64,
    /// The events that have been removed, and the open pages that have been forgotten.
    removed: u64,
    forgotten: u64,
    dropped: BTreeMap<(String, Owed), u64>,
}

impl Round<'_> {
    fn step_bytes(&self) -> u64 {
        STEP_BYTES.min(self.max_size / 32 + 1)
    }

    fn step_rows(&self) -> usize {
        (self.step_bytes() / 2048).clamp(1, 500) as usize
    }
}

fn any_age() -> Time {
    Time::now() + Duration::MAX
}

impl SizeLimit {
    pub fn new() -> Self {
        let (retention, log, leftovers) = Default::default();
        Self { retention, log, leftovers, done_to: 0, stuck_since: None, warnings: LogBudget::new("a full store") }
    }

    pub fn is_stuck(&self) -> bool {
        self.stuck_since.is_some()
    }

    /// Makes room while the store is over its limit. If that is not enough, makes the store refuse new events.
    pub async fn enforce(&mut self, store: &Store, config: &Arc<Config>) -> Result<()> {
        let Some(max_size) = config.max_size else {
            *self = Self::new();
            publish(store, None, false);
            return Ok(());
        };
        if self.log.update(store).await? {
            self.done_to = 0;
        }
        let mut has_room = true;
        if self.usage(store).await?.bytes > max_size {
            let mut round = Round { store, config, max_size, removed: 0, forgotten: 0, dropped: BTreeMap::new() };
            let outcome = self.make_room(&mut round).await;
            self.report(&round);
            has_room = outcome?;
            if round.removed > 0 {
                retention::shrink(store).await?;
            }
        }
        let usage = self.usage(store).await?;
        // Only events can be refused, so they must be what fills the store.
        let is_stuck = !has_room && usage.bytes > max_size && self.log.usage().bytes > max_size / 4;
        self.stuck_since = is_stuck.then(|| self.stuck_since.unwrap_or_else(Instant::now));
        let patience = if config.when_full == WhenFull::Drop { PATIENCE } else { Duration::ZERO };
        publish(store, Some(usage), self.stuck_since.is_some_and(|since| since.elapsed() >= patience));
        Ok(())
    }

    /// Says whether room was made. Deliveries may fill that room at once, and the store must then not count as stuck.
    async fn make_room(&mut self, round: &mut Round<'_>) -> Result<bool> {
        let mut is_from_oldest = self.done_to == 0;
        loop {
            if !self.lacks_room(round).await? {
                return Ok(true);
            }
            if self.trim_leftovers(round).await? || self.remove_events(round).await? {
                continue;
            }
            if is_from_oldest {
                break;
            }
            // Events that were passed over may have been delivered since.
            (self.done_to, is_from_oldest) = (0, true);
        }
        // The steps below lose something, so they are taken only if deliveries would otherwise be refused.
        if self.usage(round.store).await?.bytes <= round.max_size {
            return Ok(true);
        }
        for owed in [Owed::DeadLetter, Owed::Backlog].into_iter().filter(|_| round.config.when_full == WhenFull::Drop) {
            let mut after = Some(0);
            while let Some(seq) = after
                && self.lacks_room(round).await?
            {
                after = self.drop_oldest(round, owed, seq).await?;
            }
        }
        // The records of closed subjects go last. Without its record, an archived issue pages at its next occurrence.
        if self.usage(round.store).await?.bytes > round.max_size {
            while self.lacks_room(round).await? && self.leftovers.remove_spare(round.store, round.step_rows()).await? {}
        }
        Ok(self.usage(round.store).await?.bytes <= round.max_size)
    }

    /// Whether less than a twentieth of the limit is free.
    async fn lacks_room(&mut self, round: &Round<'_>) -> Result<bool> {
        Ok(self.usage(round.store).await?.bytes > round.max_size - round.max_size / 20)
    }

    /// Keeps the expired records and the sinks' memory to their share of the limit, and says whether it removed any.
    ///
    /// The spare rows may take a quarter of the limit, and the spare and the vital rows together half. With a limit of
    /// 100 MB and 40 MB of open pages, 10 MB are left for spare rows.
    async fn trim_leftovers(&mut self, round: &mut Round<'_>) -> Result<bool> {
        let (sizes, rows) = (self.leftovers.sizes(round.store).await?, round.step_rows());
        let exceeds_half = sizes.spare + sizes.vital > round.max_size / 2;
        if (sizes.spare > round.max_size / 4 || exceeds_half) && self.leftovers.remove_spare(round.store, rows).await? {
            return Ok(true);
        }
        let pages =
            if sizes.vital > round.max_size / 2 { self.leftovers.remove_vital(round.store, rows).await? } else { None };
        round.forgotten += pages.unwrap_or_default();
        Ok(pages.is_some())
    }

    /// Removes the next events that no sink is owed, and says whether there was anything to look at.
    async fn remove_events(&mut self, round: &mut Round<'_>) -> Result<bool> {
        let (after, bytes) = (self.done_to, round.step_bytes());
        let Some(until) = round.store.read(move |sql| retention::next_step(sql, after, any_age(), bytes)).await? else {
            return Ok(false);
        };
        // Another node may have made room meanwhile.
        let before = self.log.usage().bytes;
        self.log.measure(round.store, after, until).await?;
        if !round.store.is_shared() || self.log.usage().bytes >= before {
            self.remove_between(round, after, until).await?;
            self.done_to = until;
        }
        Ok(true)
    }

    async fn remove_between(&mut self, round: &mut Round<'_>, after: i64, until: i64) -> Result<()> {
        round.removed += self.retention.remove(round.store, after, until, any_age()).await?;
        self.log.measure(round.store, after, until).await
    }

    /// Drops one step of what is owed after a seq, and gives the seq at which the step ended.
    async fn drop_oldest(&mut self, round: &mut Round<'_>, owed: Owed, after: i64) -> Result<Option<i64>> {
        let (config, bytes) = (round.config.clone(), round.step_bytes());
        let Some(step) = round.store.read(move |sql| next_drop(sql, &config, owed, after, bytes)).await? else {
            return Ok(None);
        };
        let (after, until) = (step.after, step.until);
        let counts = round.store.write(move |sql| {
            let drop = |name: &String| Ok((name.clone(), owed.drop_between(sql, name, after, until)?));
            step.sinks.iter().map(drop).collect::<Result<Vec<_>>>()
        });
        for (sink, count) in counts.await?.into_iter().filter(|(_, count)| *count > 0) {
            *round.dropped.entry((sink, owed)).or_default() += count;
        }
        self.remove_between(round, after, until).await.map(|()| Some(until))
    }

    fn report(&mut self, round: &Round<'_>) {
        tracing::debug!(events = round.removed, "removed the oldest events to stay within store.max_size");
        for ((sink, owed), count) in &round.dropped {
            let what = counted(*count, if *owed == Owed::DeadLetter { "dead letter" } else { "waiting event" });
            if self.warnings.allows(Time::now()) {
                tracing::warn!(
                    sink,
                    "the store is full, so it has dropped {what}; repair the sink, or raise store.max_size"
                );
            }
        }
        if round.forgotten > 0 && self.warnings.allows(Time::now()) {
            tracing::warn!(
                "open pages fill half of store.max_size, so a resolve will no longer close the oldest {}; raise the \
                 limit, or set resolve_after",
                counted(round.forgotten, "page")
            );
        }
    }

    /// PostgreSQL's files do not shrink when rows are deleted, so there the rows' own sizes count.
    async fn usage(&mut self, store: &Store) -> Result<Usage> {
        let log = self.log.usage();
        let bytes = match store.read(|sql| sql.used_bytes()).await? {
            Some(bytes) => bytes,
            None => self.leftovers.sizes(store).await.map(|rest| log.bytes + rest.live + rest.vital + rest.spare)?,
        };
        Ok(Usage { bytes, ..log })
    }
}

fn publish(store: &Store, usage: Option<Usage>, is_full: bool) {
    *store.0.usage.lock() = usage;
    store.0.writer.set_full(is_full);
}

/// The sinks that lose what they are owed within `after < seq <= until`.
struct DropStep {
    sinks: Vec<String>,
    after: i64,
    until: i64,
}

fn next_drop(
    sql: &mut dyn Connection,
    config: &Config,
    owed: Owed,
    after: i64,
    bytes: u64,
) -> Result<Option<DropStep>> {
    // A sink that only another node's config has may be a pager.
    let keeps_backlog = |sink: &sinks::SinkState| {
        let may_be_pager = sink.until_seq.is_none() || sink.progress.is_pager;
        config.sinks.get(&sink.name).map_or(may_be_pager, |sink| sink.paging().is_some())
    };
    let all = sinks::all(sql)?;
    // What a pager has yet to read stays in any case. A pager that was removed reads no further, so it sets no limit.
    let reading = all.iter().filter(|sink| sink.until_seq.is_none() && keeps_backlog(sink));
    let passed = reading.map(|sink| sink.cursor).fold(events::head(sql)?, i64::min);
    let losers: Vec<_> = all.into_iter().filter(|sink| owed == Owed::DeadLetter || !keeps_backlog(sink)).collect();
    let oldest = losers.iter().map(|sink| owed.oldest(sql, sink, after)).collect::<Result<Vec<_>>>()?;
    let Some(after) = oldest.into_iter().flatten().min().map(|seq| seq.saturating_sub(1)) else { return Ok(None) };
    let until = retention::step_within(sql, after, passed, any_age(), bytes)?;
    Ok(until.map(|until| DropStep { sinks: losers.into_iter().map(|sink| sink.name).collect(), after, until }))
}
