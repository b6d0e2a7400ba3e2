//! Looking for the faults of the sinks and the sources. It reads only a few small tables, which all nodes share.

use std::{collections::BTreeMap, time::Duration};

use super::{judge::Sighting, outage};
use crate::{
    config::{Config, Source},
    notice::Notice,
    store::{
        Connection, Result,
        log::{
            activity,
            refusals::{self, Refusals},
        },
        progress::{faults, sinks},
    },
    support::time::Time,
};

/// Fewer refused requests than this are strays.
const LEAST_REFUSALS: i64 = 3;

pub(super) fn sinks(sql: &mut dyn Connection, config: &Config) -> Result<Vec<Notice>> {
    let (known, with_dead) = (sinks::all(sql)?, faults::sinks_with_dead_letters(sql)?);
    let mut notices = Vec::new();
    for sink in config.sinks.values() {
        let is_pager = sink.paging().is_some();
        notices.extend(outage(sink, &known).map(|health| Notice::sink_down(&sink.name, health.as_str(), is_pager)));
        notices.extend(sink.find_in(&with_dead, |name| name).map(|_| Notice::dead_letters(&sink.name)));
    }
    Ok(notices)
}

/// Gives the sources' faults, and when each source had its latest delivery. `downtime` gives for how long no server
/// has run during a source's silence.
pub(super) fn sources(
    sql: &mut dyn Connection,
    config: &Config,
    after: Duration,
    now: Time,
    downtime: impl Fn(&Source, Option<Time>) -> Duration,
) -> Result<(Vec<Sighting>, BTreeMap<String, Time>)> {
    let (runs, totals) = (refusals::ongoing(sql, now)?, activity::sources(sql)?);
    let delivered: BTreeMap<_, _> =
        totals.into_iter().filter_map(|(name, totals)| Some((name, totals.last_delivery_at?))).collect();
    let sightings = config.sources.values().flat_map(|source| {
        let refused = runs.get(&source.name).and_then(|run| refused(source, run, after));
        let delivered_at = delivered.get(&source.name).copied();
        refused.into_iter().chain(silent(source, delivered_at, downtime(source, delivered_at), now))
    });
    Ok((sightings.collect(), delivered))
}

/// It is the refusals that must go on for `after`. A burst that is over is no fault.
fn refused(source: &Source, run: &Refusals, after: Duration) -> Option<Sighting> {
    (run.requests >= LEAST_REFUSALS && run.last_at >= run.first_at + after).then(|| Sighting {
        notice: Notice::source_refused(&source.name, &run.fix),
        began_at: Some(run.first_at),
        lasted_to: run.last_at,
        wait: after,
    })
}

/// A source that never had a delivery counts as a fault at once. Its spell then keeps the time at which its wait began.
fn silent(source: &Source, delivered_at: Option<Time>, downtime: Duration, now: Time) -> Option<Sighting> {
    let silent_after = source.silent_after?;
    let wait = silent_after.saturating_add(downtime);
    let notice = Notice::source_silent(&source.name, source.vendor.label, silent_after);
    delivered_at.is_none_or(|at| at + wait <= now).then_some(Sighting {
        notice,
        began_at: delivered_at,
        lasted_to: now,
        wait,
    })
}
