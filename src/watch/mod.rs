//! `[watch]`: faultgate's watch on itself.
//!
//! Every node takes a `survey` of the faults, has `judge` compare each with what has been told, and stores the notices
//! that are due. A notice is stored only if its subject has had no event since the survey, so one node succeeds.

mod heartbeat;
mod judge;
mod notices;
mod room;
mod survey;

use std::sync::Arc;

use tokio::sync::watch;

pub(crate) use self::room::owed_bytes;
use crate::{
    config::{Config, SinkConfig},
    store::{
        Store,
        progress::sinks::{Health, SinkState},
        spool::Spool,
    },
};

/// Gives notices and calls the heartbeat's URL, for as long as it is polled.
pub(crate) async fn run(
    store: Store,
    spool: Option<Arc<Spool>>,
    config: watch::Receiver<Arc<Config>>,
    refused_reload: watch::Receiver<Option<String>>,
) {
    tokio::join!(
        notices::keep_telling(&store, spool, config.clone(), refused_reload),
        heartbeat::keep_beating(&store, config)
    );
}

/// Whether nothing gets through to a sink with this health.
pub(crate) fn is_down(health: Health) -> bool {
    matches!(health, Health::Down | Health::Misconfigured | Health::Rejecting)
}

/// The sink's health, if it is down.
fn outage(sink: &SinkConfig, known: &[SinkState]) -> Option<Health> {
    sink.find_in(known, |state| &state.name)
        .map(|state| state.progress.shown_health())
        .filter(|health| is_down(*health))
}
