//! `resolve_after`: resolving the errors and alerts that have been quiet for long enough.
//!
//! Every node does this. A resolve is stored only if nothing has been heard of its subject since it was read, so one
//! succeeds.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures_util::future::try_join_all;
use tokio::{sync::watch, time::sleep};

use crate::{
    config::Config,
    event::Resolver,
    store::{
        Appended, Incoming, Result, Store,
        log::events,
        reparse,
        spool::Lag,
        subjects::list::{self, Position},
    },
    support::time::{Time, describe_span},
};

/// How many subjects are read and resolved at a time.
const STEP: usize = 100;

/// The least and the most time between two looks.
const SHORTEST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_mins(1);

pub(super) async fn keep_resolving(store: &Store, mut lag: Lag, mut config: watch::Receiver<Arc<Config>>) {
    // For each source: no subject that is still open has its last event at or before this seq.
    let mut done_to: HashMap<String, i64> = HashMap::new();
    let mut recoveries = None;
    loop {
        // A reparse gives old events to subjects, so those must be looked at again.
        let now_recoveries = store.read(reparse::recoveries).await.ok();
        if now_recoveries != recoveries {
            recoveries = now_recoveries;
            done_to.clear();
        }
        let current = config.borrow_and_update().clone();
        let mut next = Time::now() + LONGEST_PAUSE;
        for (name, after) in current.sources.values().filter_map(|source| Some((&source.name, source.resolve_after?))) {
            if lag.is_possible() {
                // A read shows whether the database is still away.
                if store.read(events::head).await.is_err() {
                    lag.note_failure();
                }
                next = Time::now();
                break;
            }
            let done_to = done_to.entry(name.clone()).or_default();
            next = next.min(resolve_due(store, &current, name, after, done_to).await.unwrap_or_else(|error| {
                tracing::debug!(source = name, %error, "cannot resolve the quiet subjects yet");
                lag.note_failure();
                Time::now()
            }));
        }
        tokio::select! {
            () = sleep(next.since(Time::now()).max(SHORTEST_PAUSE)) => {}
            Ok(()) = config.changed() => done_to.clear(),
        }
    }
}

/// Resolves what is due, and gives the time at which the next subject can be.
async fn resolve_due(
    store: &Store,
    config: &Arc<Config>,
    source: &str,
    after: Duration,
    done_to: &mut i64,
) -> Result<Time> {
    // Only the events up to here are sure to be in the records.
    let counted = "SELECT CASE WHEN EXISTS (SELECT 1 FROM backfill) THEN 0 ELSE subjects_to END FROM meta";
    let mut reached = store.read(move |sql| sql.query_int(counted, params![])).await?.unwrap_or_default();
    let (start, now) = (reached.min(*done_to), Time::now());
    let (mut next, reason) = (now + after, format!("No event for {} (resolve_after)", describe_span(after)));
    for rank in list::open_ranks() {
        let mut position = Some(Position { rank, last_seq: start });
        while let Some(from) = position {
            let name = source.to_owned();
            let found = store.read(move |sql| list::quietest(sql, &name, from, STEP)).await?;
            // The records are in the order of their last events. Duplicates keep some of the oldest ones alive.
            let last = found.get(STEP - 1).map(|(_, last)| last).filter(|last| last.last_seen + after <= now);
            position = last.map(|last| Position { rank, last_seq: last.last_seq });

            let resolves = found.iter().map(async |(key, record)| {
                let due_at = record.last_heard().at + after;
                match record.resolve(key, Resolver::Time, reason.clone()).filter(|_| due_at <= now) {
                    Some(event) => {
                        let resolve = Incoming::own(event, config.clone()).following(record.last_heard());
                        Ok((store.append(resolve).await? == Appended::Overtaken).then_some(now))
                    }
                    None => Ok(Some(due_at)),
                }
            });
            let still_open: Result<Vec<Option<Time>>> = try_join_all(resolves).await;
            for ((_, record), due_at) in found.iter().zip(still_open?) {
                if let Some(due_at) = due_at {
                    (next, reached) = (next.min(due_at), reached.min(record.last_seq.saturating_sub(1)));
                }
            }
        }
    }
    *done_to = reached;
    Ok(next)
}
