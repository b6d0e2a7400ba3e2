//! A node's leases in a cluster. One task renews them all and watches the other nodes', whatever the number of sinks.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, sleep},
};

use crate::{
    store::{
        Result, Store,
        progress::lease::{self, LEASE_DURATION, Lease, LeaseRenewal, LeaseTable},
    },
    support::time::Time,
};

/// How often the other nodes' leases are read, and how soon a failed renewal is tried again.
pub(super) const WATCH_EVERY: Duration = Duration::from_millis(500);

const RENEW_EVERY: Duration = Duration::from_secs(2);

/// A lease's latest renewal.
#[derive(Clone, Copy)]
pub(super) struct LeaseStatus {
    pub renewal: LeaseRenewal,
    /// When it was asked for. That is no later than the time from which the database counts.
    asked_at: Instant,
}

/// Stops a sink's sends well before its lease could pass to another node. Without a cluster, it is always open.
#[derive(Clone)]
pub(super) struct LeaseGuard(Option<watch::Receiver<LeaseStatus>>);

impl LeaseGuard {
    pub fn is_open(&self) -> bool {
        self.0.as_ref().is_none_or(|status| status.borrow().asked_at.elapsed() < LEASE_DURATION * 3 / 4)
    }

    /// When the store was last seen to have this lease.
    pub fn confirmed_at(&self) -> Time {
        Time::now().minus(self.0.as_ref().map(|status| status.borrow().asked_at.elapsed()).unwrap_or_default())
    }

    /// Waits for the next renewal.
    pub async fn renewal(&mut self) -> Option<LeaseRenewal> {
        let status = self.0.as_mut()?;
        status.changed().await.ok()?;
        Some(status.borrow().renewal)
    }
}

#[derive(Clone)]
pub(super) struct Leases {
    store: Store,
    /// By epoch. A lease is renewed for as long as its guard exists.
    held: Arc<Mutex<HashMap<i64, watch::Sender<LeaseStatus>>>>,
    table: watch::Sender<Arc<LeaseTable>>,
}

impl Leases {
    pub fn new(store: Store) -> Self {
        Self { store, held: Arc::default(), table: watch::Sender::default() }
    }

    /// Starts renewing a lease that was asked for at this time.
    pub fn hold(&self, lease: &Lease, asked_at: Instant) -> LeaseGuard {
        LeaseGuard(self.store.is_shared().then(|| {
            let (status, guard) = watch::channel(LeaseStatus { renewal: LeaseRenewal::Renewed, asked_at });
            self.held.lock().insert(lease.epoch, status);
            guard
        }))
    }

    /// Waits for the next reading of all leases.
    pub async fn next_table(&self) -> Arc<LeaseTable> {
        let mut table = self.table.subscribe();
        let _ = table.changed().await;
        table.borrow().clone()
    }

    pub async fn run(&self) {
        while self.store.is_shared() {
            if let Err(error) = self.renew().await.and(self.watch().await) {
                tracing::debug!(%error, "cannot renew or read the leases");
            }
            sleep(WATCH_EVERY).await;
        }
    }

    async fn renew(&self) -> Result<()> {
        let epochs: Vec<i64> = {
            let mut held = self.held.lock();
            held.retain(|_, status| !status.is_closed());
            if held.values().all(|status| status.borrow().asked_at.elapsed() + WATCH_EVERY / 2 < RENEW_EVERY) {
                return Ok(());
            }
            held.keys().copied().collect()
        };
        let (asked_at, renewing) = (Instant::now(), epochs.clone());
        let renewals = self.store.write_beside(move |sql| lease::renew(sql, &renewing)).await?;
        let held = self.held.lock();
        for (status, renewal) in
            epochs.iter().zip(renewals).filter_map(|(epoch, renewal)| Some((held.get(epoch)?, renewal)))
        {
            status.send_modify(|status| match renewal {
                LeaseRenewal::Lost => status.renewal = renewal,
                _ => *status = LeaseStatus { renewal, asked_at },
            });
        }
        Ok(())
    }

    async fn watch(&self) -> Result<()> {
        if self.table.receiver_count() > 0 {
            self.table.send_replace(Arc::new(self.store.read(LeaseTable::read).await?));
        }
        Ok(())
    }
}
