//! Keeping the subject records complete: writing those that a storm left in memory, and the backfill.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::watch,
    time::{Instant, sleep},
};

use crate::{
    config::Config,
    store::{Result, Store, db::sql::unless_damaged, subjects::backfill},
};

/// A storm counts as over after this long without a commit.
const QUIET: Duration = Duration::from_millis(50);

/// How often a node looks for events that are still to be counted, such as those that were stored past a damaged page.
const RECHECK: Duration = Duration::from_secs(5);

pub(super) async fn keep_complete(store: &Store, config: watch::Receiver<Arc<Config>>) {
    tokio::join!(write_after_storms(store), backfill_forever(store, config));
}

async fn write_after_storms(store: &Store) {
    let mut appends = store.appends();
    while !store.is_shared() && appends.changed().await.is_ok() {
        sleep(QUIET).await;
        if !appends.has_changed().unwrap_or_default() {
            // If this fails, the next commit derives them from the log again.
            let _ = store.0.writer.run(|sql, subjects| subjects.write(sql)).await;
        }
    }
}

async fn backfill_forever(store: &Store, config: watch::Receiver<Arc<Config>>) {
    loop {
        let current = config.borrow().clone();
        if let Err(error) = backfill(store, current).await {
            tracing::debug!(%error, "cannot count older events into their subjects yet");
        }
        sleep(RECHECK).await;
    }
}

/// Counts every event that is not counted yet.
pub(in crate::store) async fn backfill(store: &Store, config: Arc<Config>) -> Result<()> {
    let is_behind = store.read(|sql| sql.query_int("SELECT head - subjects_to FROM meta", params![])).await? > Some(0);
    if is_behind {
        let config = config.clone();
        store.0.writer.run(move |sql, subjects| subjects.catch_up(sql, &config)).await?;
    }
    unless_damaged(learn_incidents(store, &config).await)?;
    loop {
        let (began, reading, writing) = (Instant::now(), config.clone(), config.clone());
        let Some(step) = store.read(move |sql| backfill::next_step(sql, &reading)).await? else { return Ok(()) };
        let step = Arc::new(step);
        let skipped = step.clone();
        let applied = store.0.writer.run(move |sql, subjects| step.apply(sql, subjects, &writing)).await;
        if unless_damaged(applied)?.is_none() {
            store.write(move |sql| skipped.take(sql)).await?;
        }
        // Deliveries get at least half of the time.
        sleep(began.elapsed()).await;
    }
}

/// Goes ahead of the backfill for the events of incidents, which say what is private.
async fn learn_incidents(store: &Store, config: &Arc<Config>) -> Result<()> {
    let mut has_more = store.read(|sql| sql.query_int("SELECT COUNT(*) FROM backfill", params![])).await? > Some(0);
    while has_more {
        let (began, config) = (Instant::now(), config.clone());
        let step = store.0.writer.run(move |sql, subjects| {
            subjects.catch_up(sql, &config)?;
            subjects.look_ahead(sql, &config, Duration::ZERO)
        });
        has_more = step.await?;
        sleep(began.elapsed()).await;
    }
    Ok(())
}
