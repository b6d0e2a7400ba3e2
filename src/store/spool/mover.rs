//! Moves spooled events to the database, oldest first, and then sends new events there again.

use std::{sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};

use super::{
    Mode, Spool,
    file::{self, Spooled},
};
use crate::store::{
    Incoming, Result, StoreError,
    db::sql::{Lock, transaction},
};

/// The wait before a database that is away is tried again.
const RETRY_OUTAGE: Duration = Duration::from_millis(200);

/// The wait after the database has refused the login or the events.
const RETRY_REFUSAL: Duration = Duration::from_secs(2);

/// How long an event that cannot be stored is left out, while those behind it move on.
const SET_ASIDE_FOR: Duration = Duration::from_mins(1);

impl Spool {
    /// Empties the spool whenever it is in use, for as long as this is polled.
    pub async fn keep_moving(self: Arc<Self>) {
        let (mut moved, mut logged_error) = (0, String::new());
        loop {
            match self.move_all(&mut moved).await {
                Ok(()) => {
                    if moved > 0 || !logged_error.is_empty() {
                        tracing::info!(events = moved, "the spooled deliveries have been moved to the database");
                    }
                    (moved, logged_error) = (0, String::new());
                    self.give_space_back().await;
                    self.wait_for_work().await;
                }
                Err(error) => {
                    self.change_mode(Mode::Finishing, Mode::Spooling);
                    if logged_error != error.to_string() {
                        tracing::warn!(%error, "deliveries stay in the spool, and the sinks pause");
                        logged_error = error.to_string();
                    }
                    sleep(if error.is_unreachable() { RETRY_OUTAGE } else { RETRY_REFUSAL }).await;
                }
            }
        }
    }

    /// Returns when events are being spooled, or when some that were set aside are due again.
    async fn wait_for_work(&self) {
        while timeout(SET_ASIDE_FOR, self.wait_for_mode(|mode| mode != Mode::Direct)).await.is_err() {
            if self.run(file::contents).await.map_or(true, |contents| contents.events > 0) {
                return;
            }
        }
    }

    async fn move_all(&self, moved: &mut usize) -> Result<()> {
        let mut config = self.config.clone();
        config.mark_unchanged();
        self.reach_database().await?;
        loop {
            let generation = self.route.borrow().generation;
            let batch = match self.run(file::next_batch).await {
                Ok(batch) => batch,
                Err(error) => {
                    // A damaged spool must not keep new events from a database that works.
                    tracing::error!(%error, "the spool cannot be read, so its deliveries stay in it");
                    self.route.send_modify(|route| route.mode = Mode::Direct);
                    return Ok(());
                }
            };
            // A reload may have added a sink, which must get the events that have arrived since.
            if config.has_changed().unwrap_or_default() {
                config.mark_unchanged();
                self.reach_database().await?;
            }
            if batch.events.is_empty() && self.switch_to_direct(generation) {
                return Ok(());
            }
            *moved += self.move_batch(batch.events).await?;
            if !batch.has_more {
                self.change_mode(Mode::Spooling, Mode::Finishing);
            }
        }
    }

    /// Makes a write, which connects and migrates if needed. Then registers the sinks, since a sink gets only the
    /// events that are stored after that.
    async fn reach_database(&self) -> Result<()> {
        let config = self.config.borrow().clone();
        let outcome = async {
            self.store.write(|_| Ok(())).await?;
            self.store.register_sinks(&config).await
        };
        let outcome = outcome.await;
        if self.first_contact.borrow().is_none() {
            self.first_contact.send_replace(Some(outcome.clone()));
        }
        outcome
    }

    /// Fails if something was spooled after `generation` was read.
    fn switch_to_direct(&self, generation: u64) -> bool {
        self.route.send_if_modified(|route| {
            let is_current = route.generation == generation;
            if is_current {
                route.mode = Mode::Direct;
            }
            is_current
        })
    }

    fn change_mode(&self, from: Mode, to: Mode) {
        self.route.send_modify(|route| {
            if route.mode == from {
                route.mode = to;
            }
        });
    }

    /// Returns the number of events that have left the spool.
    async fn move_batch(&self, batch: Vec<Spooled>) -> Result<usize> {
        let config = self.config.borrow().clone();
        let mut readable = Vec::new();
        for spooled in batch {
            match Incoming::from_bytes(&spooled.packed, config.clone()) {
                Some(mut event) => {
                    event.may_be_stored = true;
                    readable.push((spooled, event));
                }
                None => self.set_aside(&spooled, &StoreError::damaged("it is damaged in the spool")).await?,
            }
        }
        if readable.is_empty() {
            return Ok(0);
        }
        // One transaction for all. If they were appended one by one, a later event could be stored after an earlier
        // one had failed.
        let events: Vec<Incoming> = readable.iter().map(|(_, event)| event.clone()).collect();
        match self.store.0.writer.append_together(events).await {
            Ok(()) => {
                self.remove(readable.iter().map(|(spooled, _)| spooled.seq).collect()).await?;
                Ok(readable.len())
            }
            Err(error) if error.is_unreachable() => Err(error),
            Err(_) => self.move_singly(readable).await,
        }
    }

    /// Finds the events that the database refuses. An event is set aside only once a later one has been stored, which
    /// shows that the fault is its own. If the database refuses them all, they keep their order.
    async fn move_singly(&self, batch: Vec<(Spooled, Incoming)>) -> Result<usize> {
        let (mut moved, mut refused) = (0, Vec::new());
        for (spooled, event) in batch {
            match self.store.append(event).await {
                Ok(_) => {
                    moved += 1;
                    self.remove(vec![spooled.seq]).await?;
                    for (earlier, error) in refused.drain(..) {
                        self.set_aside(&earlier, &error).await?;
                    }
                }
                Err(error) if error.is_unreachable() || error.is_full() => return Err(error),
                Err(error) if spooled.was_set_aside => self.set_aside(&spooled, &error).await?,
                Err(error) => refused.push((spooled, error)),
            }
        }
        refused.into_iter().next().map_or(Ok(moved), |(_, error)| Err(error))
    }

    async fn remove(&self, seqs: Vec<i64>) -> Result<()> {
        self.run(move |sql| transaction(sql, Lock::Log, |sql| file::remove(sql, &seqs))).await
    }

    async fn set_aside(&self, spooled: &Spooled, error: &StoreError) -> Result<()> {
        if !spooled.was_set_aside {
            tracing::error!(id = %spooled.id, %error, "a spooled delivery cannot be stored; it is tried every minute");
        }
        let seq = spooled.seq;
        self.run(move |sql| file::set_aside(sql, seq, SET_ASIDE_FOR)).await
    }

    /// Shrinks the file in small steps, so that an event which must be spooled meanwhile does not wait.
    async fn give_space_back(&self) {
        while self.mode() == Mode::Direct && self.run(|sql| sql.shrink()).await.unwrap_or_default() {}
        let _ = self.run(|sql| sql.checkpoint()).await;
    }
}
