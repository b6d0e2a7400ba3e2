//! Getting stored events to the sinks: at least once, in order per subject, and with no sink holding up another.
//!
//! Each sink has a `worker` with its own cursor in the log. The `feed` reads new events once for all of them, `route`
//! decides what becomes of each event, and `schedule` when it is sent. No request ever waits for any of this.

mod feed;
mod fetch;
mod leases;
mod recheck;
mod removed;
mod route;
mod schedule;
pub(crate) mod simulate;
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

use self::{feed::Feed, leases::Leases, removed::ABSENCE, worker::Node};
pub(crate) use self::{removed::forget, route::Interest};
use crate::{config::Config, store::Store};

/// Delivers to the sinks of the current config, until `stop`.
pub(crate) async fn run(store: Store, config: watch::Receiver<Arc<Config>>, stop: CancellationToken) {
    let ((feed, reading), leases) = (Feed::new(store.clone(), config.clone()), Leases::new(store.clone()));
    let node = Node { name: node_name(), store, config, feed, leases: leases.clone(), stop };
    // The workers need these two until their last save.
    let shared = async { tokio::join!(reading, leases.run()) };
    tokio::select! {
        () = supervise(node) => {}
        _ = shared => {}
    }
}

/// Keeps one worker for each sink.
async fn supervise(node: Node) {
    let (mut config, stop) = (node.config.clone(), node.stop.clone());
    let mut workers = JoinSet::new();
    let mut running = HashMap::new();
    let mut reported = HashSet::new();
    loop {
        let current = config.borrow_and_update().clone();
        for sink in current.sinks.values() {
            // A renamed sink waits until its worker under the former name has saved.
            if !sink.names().any(|name| running.values().any(|running| running == name)) {
                running.insert(workers.spawn(worker::run(node.clone(), sink.name.clone())).id(), sink.name.clone());
            }
        }
        let present = current.sinks.values().flat_map(|sink| sink.names()).chain(running.values()).cloned().collect();
        if let Some(Err(error)) = stop.run_until_cancelled(removed::review(&node.store, present, &mut reported)).await {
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

/// The host's name and something unique, as two processes on one host are two nodes.
fn node_name() -> String {
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_else(|_| "node".to_owned());
    format!("{}-{}-{:08x}", host.trim(), std::process::id(), fastrand::u32(..))
}
