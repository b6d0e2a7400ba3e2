//! Getting stored events to the sinks: at least once, in order per subject, and with no sink holding up another.
//!
//! Each sink has a worker with its own cursor in the log. Nothing here runs on behalf of a request.

mod breaker;
mod fetch;
mod lanes;
mod pacer;
mod route;
mod schedule;
mod send;
mod worker;

#[cfg(test)]
mod tests;

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use tokio::{sync::watch, task::JoinSet};
use tokio_util::sync::CancellationToken;

pub(crate) use self::route::is_candidate;
use self::worker::Node;
use crate::{
    config::Config,
    store::{self, Store, progress::sinks},
    support::text::counted,
};

/// How long a sink must have been without a node before a node that does not know it takes it for removed. In a
/// rolling change of config, the others may just be restarting.
const ABSENCE: Duration = Duration::from_mins(1);

/// Keeps one worker for each sink of the current config, until `stop`.
pub(crate) async fn run(store: Store, mut config: watch::Receiver<Arc<Config>>, stop: CancellationToken) {
    let node = Node { name: node_name(), store, config: config.clone(), stop: stop.clone() };
    let mut workers = JoinSet::new();
    let mut running = HashMap::new();
    let mut reported = HashSet::new();
    loop {
        let configured: Vec<String> = config.borrow_and_update().sinks.keys().cloned().collect();
        for name in configured {
            if !running.values().any(|running| *running == name) {
                running.insert(workers.spawn(worker::run(node.clone(), name.clone())).id(), name);
            }
        }
        if let Some(Err(error)) = stop
            .run_until_cancelled(review_removed(&node.store, running.values().cloned().collect(), &mut reported))
            .await
        {
            tracing::debug!(%error, "cannot look for removed sinks yet");
        }
        tokio::select! {
            Some(ended) = workers.join_next_with_id() => {
                let name = running.remove(&ended.as_ref().map_or_else(|error| error.id(), |(id, ())| *id));
                if let Err(error) = ended {
                    tracing::error!(sink = name, %error, "a sink's worker failed, and is started again");
                    stop.run_until_cancelled(tokio::time::sleep(Duration::from_secs(1))).await;
                }
            }
            Ok(()) = config.changed() => reported.clear(),
            () = tokio::time::sleep(ABSENCE) => {}
            () = stop.cancelled() => {}
        }
        if stop.is_cancelled() {
            break;
        }
    }
    while workers.join_next().await.is_some() {}
}

/// Forgets the sinks that have left the config with nothing owed, and warns of the others.
async fn review_removed(store: &Store, present: Vec<String>, reported: &mut HashSet<String>) -> store::Result<()> {
    for sink in retire(store, present).await? {
        let name = sink.name.clone();
        let owed = store.read(move |sql| sinks::backlog(sql, &sink)).await?;
        if owed.events + owed.dead == 0 {
            forget(store, &name).await?;
        } else if reported.insert(name.clone()) {
            let since = owed.oldest.map_or_else(|| "TIME".to_owned(), |time| time.to_string());
            tracing::warn!(
                "the sink `{name}` is no longer in the config, but has a backlog of {} and {}, which are kept. Put it back \
                 under that name to send them. If it was renamed, run `faultgate replay --sink NEW_NAME --since {since}`. \
                 Then, or to drop them, run `faultgate sinks forget {name}`",
                counted(owed.events, "event"),
                counted(owed.dead, "dead letter"),
            );
        }
    }
    Ok(())
}

/// Ends the backlog of each sink that is not `present`, and gives all the sinks that have been removed.
async fn retire(store: &Store, present: Vec<String>) -> store::Result<Vec<sinks::SinkState>> {
    if store.read(sinks::all).await?.iter().all(|sink| present.contains(&sink.name)) {
        return Ok(Vec::new());
    }
    let grace = store.is_shared().then_some(ABSENCE);
    store.write(move |sql| sinks::retire(sql, &present, grace)).await
}

/// Removes all that the store holds for a removed sink.
pub(crate) async fn forget(store: &Store, name: &str) -> store::Result<()> {
    loop {
        let name = name.to_owned();
        if !store.write(move |sql| sinks::forget(sql, &name)).await? {
            return Ok(());
        }
    }
}

/// The host's name and something unique, as two processes on one host are two nodes.
fn node_name() -> String {
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_else(|_| "node".to_owned());
    format!("{}-{}-{:08x}", host.trim(), std::process::id(), fastrand::u32(..))
}
