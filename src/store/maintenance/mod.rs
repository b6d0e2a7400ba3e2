//! Work on the store as a whole: removing old events, completing the subject records, resolving quiet subjects, and
//! copying it to another database.

mod changes;
mod leftovers;
mod log_size;
mod quiet;
pub(super) mod retention;
mod size;
pub(super) mod subjects;
pub(super) mod transfer;

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::watch,
    time::{Instant, sleep},
};

pub(crate) use self::{changes::Change, log_size::Usage};
use self::{retention::Retention, size::SizeLimit};
use super::{
    Store,
    spool::{Lag, Spool},
};
use crate::{config::Config, support::time::Time};

/// How often the store's size is compared with `store.max_size`.
const SIZE_CHECK: Duration = Duration::from_millis(100);

/// Does a server's housekeeping, for as long as it is polled.
pub(crate) async fn run(store: Store, spool: Option<Arc<Spool>>, config: watch::Receiver<Arc<Config>>) {
    tokio::join!(
        apply_retention(&store, config.clone()),
        apply_size_limit(&store, config.clone()),
        changes::keep_logging(&store),
        quiet::keep_resolving(&store, Lag::new(spool), config.clone()),
        subjects::keep_complete(&store, config)
    );
}

async fn apply_retention(store: &Store, mut config: watch::Receiver<Arc<Config>>) {
    let mut retention = Retention::default();
    loop {
        let current = config.borrow_and_update().clone();
        let pause = current.retention.map_or(Duration::MAX, |keep| keep / 10);
        tokio::select! {
            () = sleep(pause.clamp(Duration::from_millis(500), Duration::from_mins(1))) => {}
            Ok(()) = config.changed() => continue,
        }
        let cutoff = Time::now().minus(current.retention.unwrap_or(Duration::MAX));
        match retention.pass(store, cutoff, current.sources.keys().cloned().collect()).await {
            Ok(events) => tracing::debug!(events, "retention has run"),
            Err(error) => tracing::warn!(%error, "retention failed, and will run again"),
        }
    }
}

async fn apply_size_limit(store: &Store, mut config: watch::Receiver<Arc<Config>>) {
    let (mut limit, mut appends) = (SizeLimit::new(), store.appends());
    loop {
        let (began, current) = (Instant::now(), config.borrow_and_update().clone());
        if let Err(error) = limit.enforce(store, &current).await {
            tracing::debug!(%error, "cannot apply store.max_size yet");
        }
        // While all is owed, each pass searches the whole log in vain. This keeps that to a part of the time.
        sleep(SIZE_CHECK.max(if limit.is_stuck() { began.elapsed() * 2 } else { Duration::ZERO })).await;
        tokio::select! {
            Ok(()) = appends.changed(), if current.max_size.is_some() => {}
            Ok(()) = config.changed() => {}
            // Other nodes append too, and sinks catch up.
            () = sleep(SIZE_CHECK * 5) => {}
        }
    }
}
