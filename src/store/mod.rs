//! The durable log of events, and each sink's progress through it.
//!
//! - A process's writes go through one thread, which commits whatever is waiting together.
//! - Those transactions exclude each other across processes, so `seq` follows commit order.
//! - In a shared store, the sinks' saves and lease renewals go beside that thread, so that no answer waits for them.
//! - The submodules hold the logic as plain functions of a [`Connection`]; [`Store`] runs them.

#[macro_use]
mod db;
mod idle;
pub(crate) mod log;
pub(crate) mod maintenance;
pub(crate) mod progress;
mod readers;
mod reparse;
pub(crate) mod spool;
mod startup;
pub(crate) mod subjects;
mod writer;

#[cfg(test)]
pub(crate) mod tests;

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::watch;

pub(crate) use self::{
    db::{
        Access,
        error::unless_key_missing,
        schema::version as schema_version,
        sql::{Connection, Lock, Result, StoreError, unless_damaged},
    },
    log::block::RawBody,
    writer::{Appended, Incoming},
};
use self::{
    db::{
        postgres::Postgres,
        sql::{Database, transaction},
        sqlite::Sqlite,
    },
    idle::IdleConnections,
    maintenance::{Usage, transfer},
    readers::Readers,
    writer::Writer,
};
use crate::config::StoreLocation;

/// How long the outcome of a test write is reused for readiness checks.
const PROBE_VALID_FOR: Duration = Duration::from_millis(250);

/// How many reads can run at once, and how many writes beside the writer.
const READERS: usize = 6;
const WRITERS_BESIDE: usize = 3;

/// A handle on the store; clones share it.
#[derive(Clone)]
pub(crate) struct Store(Arc<Inner>);

struct Inner {
    database: Arc<dyn Database>,
    writer: Writer,
    idle_connections: IdleConnections,
    readers: Readers,
    /// They have threads of their own, so that slow reads cannot cost a node its leases.
    writers_beside: Readers,
    /// The latest probe, which callers share so that a flood of them costs one write.
    probe: tokio::sync::Mutex<Option<(Instant, Result<()>)>>,
    usage: Mutex<Option<Usage>>,
}

impl Store {
    /// Connects, and brings the schema up to date.
    pub async fn open(location: &StoreLocation, access: Access) -> Result<Self> {
        Self::start(location.clone(), access, true).await
    }

    /// Opens a shared store for a server while the database is away. The first write that reaches it migrates it.
    pub async fn open_lazily(location: &StoreLocation) -> Result<Self> {
        Self::start(location.clone(), Access::Serve, false).await
    }

    async fn start(location: StoreLocation, access: Access, connects: bool) -> Result<Self> {
        blocking(move || {
            let database: Arc<dyn Database> = match location {
                StoreLocation::Sqlite(path) => Arc::new(Sqlite::open(&path, access)?),
                StoreLocation::Postgres(database) => Arc::new(Postgres::new(*database)),
            };
            Ok(Self(Arc::new(Inner {
                writer: Writer::start(database.clone(), access, connects && access != Access::Backup)?,
                database,
                idle_connections: IdleConnections::default(),
                readers: Readers::new(READERS),
                writers_beside: Readers::new(WRITERS_BESIDE),
                probe: Default::default(),
                usage: Mutex::default(),
            })))
        })
        .await
    }

    /// Stores a request's events unless it is a duplicate. Once this has returned, they are on disk. If the caller gives
    /// up waiting, they are still stored.
    pub async fn append(&self, event: impl Into<Box<Incoming>>) -> Result<Appended> {
        self.within_answer_timeout(self.0.writer.append(event.into())).await
    }

    /// Runs `work` in a write transaction that it may share with others. It runs again if that one fails.
    pub async fn write<T: Send + 'static>(
        &self,
        mut work: impl FnMut(&mut dyn Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.0.writer.run(move |sql, _| work(sql)).await
    }

    /// Like [`Store::write`], for work that does not need the log's lock. In a shared store it then has a transaction
    /// of its own, and holds up no answer.
    pub async fn write_beside<T: Send + 'static>(
        &self,
        mut work: impl FnMut(&mut dyn Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if !self.is_shared() {
            return self.write(work).await;
        }
        self.0.writer.connected().await?;
        self.run_on(&self.0.writers_beside, move |sql| transaction(sql, Lock::Rows, &mut work)).await
    }

    /// Runs `work` beside the writer. It runs again if its connection turns out to be dead.
    pub async fn read<T: Send + 'static>(
        &self,
        work: impl FnMut(&mut dyn Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.run_on(&self.0.readers, work).await
    }

    async fn run_on<T: Send + 'static>(
        &self,
        threads: &Readers,
        mut work: impl FnMut(&mut dyn Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let store = self.0.clone();
        let read = threads.run(move || {
            let mut attempt = |connection: Option<Box<dyn Connection>>| {
                let mut connection = connection.map_or_else(|| store.database.connect(), Ok)?;
                let outcome = work(&mut *connection);
                if outcome.is_ok() {
                    store.idle_connections.put_back(connection);
                }
                outcome
            };
            let idle = store.idle_connections.take();
            let was_idle = idle.is_some();
            attempt(idle).or_else(|error| if error.is_unreachable() && was_idle { attempt(None) } else { Err(error) })
        });
        read.await
    }

    /// Whether the store takes writes.
    pub async fn ready(&self) -> Result<()> {
        self.within_answer_timeout(async {
            let mut latest = self.0.probe.lock().await;
            let is_failing = self.0.writer.is_failing();
            if let Some((_, outcome)) =
                latest.as_ref().filter(|(at, outcome)| at.elapsed() < PROBE_VALID_FOR && outcome.is_err() == is_failing)
            {
                return outcome.clone();
            }
            let outcome = self.0.writer.probe().await;
            *latest = Some((Instant::now(), outcome.clone()));
            outcome
        })
        .await
    }

    async fn within_answer_timeout<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let Some(patience) = self.0.database.answer_timeout() else { return work.await };
        within(patience, work).await
    }

    /// Notifies after each commit in which this process appended events. Those of other processes must be polled for.
    pub fn appends(&self) -> watch::Receiver<()> {
        self.0.writer.appends()
    }

    /// Whether other servers may be using it at the same time.
    pub fn is_shared(&self) -> bool {
        self.0.database.is_shared()
    }

    /// How much the store holds. It is known only to a server with `store.max_size`.
    pub fn usage(&self) -> Option<Usage> {
        *self.0.usage.lock()
    }

    pub async fn backup(&self, to: PathBuf, mut progress: impl FnMut(u64, u64) + Send + 'static) -> Result<()> {
        let database = self.0.database.clone();
        blocking(move || database.backup(&to, &mut progress)).await
    }

    /// Copies everything into an empty store, and gives the number of events. Nothing may be writing to this one.
    pub async fn transfer(&self, to: &Store, mut progress: impl FnMut(u64, u64) + Send + 'static) -> Result<u64> {
        let (from, to) = (self.0.database.clone(), to.0.database.clone());
        blocking(move || transfer::copy(&mut *from.connect()?, &mut *to.connect()?, &mut progress)).await
    }

    /// Commits what is waiting, and closes the database.
    pub async fn close(&self) {
        self.0.idle_connections.close_all();
        self.0.writer.stop().await;
        self.0.database.release();
    }
}

/// Takes a database that is slower than this for unreachable.
async fn within<T>(patience: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| Err(StoreError::unreachable("the database did not answer in time"));
    tokio::time::timeout(patience, work).await.unwrap_or_else(late)
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .unwrap_or_else(|error| Err(StoreError::new(format!("a store task failed: {error}"))))
}
