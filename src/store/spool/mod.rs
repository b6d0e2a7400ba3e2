//! The spool: a local SQLite file that takes a node's deliveries while PostgreSQL is away.
//!
//! - An event is answered only once it is synced, either in the database or in the spool.
//! - While the spool holds events, newer ones go there too, so they reach the database in the order of their arrival.
//! - An event leaves the spool only after the database has committed it. If a move is repeated after a crash or a lost
//!   answer, the store finds the event's id and does not store it again.

mod file;
mod lag;
mod mover;
mod thread;

use std::{
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use tokio::{
    sync::{mpsc, oneshot, watch},
    time::timeout,
};

pub(crate) use self::{file::Contents, lag::Lag};
use self::{
    file::Entry,
    thread::{Add, Job},
};
use super::{
    Access, Appended, Connection, Incoming, Result, Store, StoreError, blocking,
    db::{sql::Database, sqlite::Sqlite},
    within,
};
use crate::config::Config;

/// How long a delivery waits for the database before it is spooled. The rest of Sentry's second is for the spool.
const DATABASE_TIMEOUT: Duration = Duration::from_millis(500);

/// How long a delivery waits for the spool's last events to move, so that it can go straight to the database.
const FINISH_TIMEOUT: Duration = Duration::from_millis(250);

/// Where new events go.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Direct,
    Spooling,
    /// The spool is nearly empty. New events wait briefly, or a steady stream would keep it from ever emptying.
    Finishing,
}

#[derive(Clone, Copy)]
struct Route {
    mode: Mode,
    /// Rises with every reason to spool. The mover may switch to `Direct` only if this has not changed since it found
    /// the spool empty.
    generation: u64,
}

impl Route {
    fn divert(&mut self) {
        self.generation += 1;
        if self.mode == Mode::Direct {
            self.mode = Mode::Spooling;
        }
    }
}

/// Stands in front of a store, and spools what it cannot take.
pub(crate) struct Spool {
    store: Store,
    config: watch::Receiver<Arc<Config>>,
    jobs: mpsc::Sender<Job>,
    route: watch::Sender<Route>,
    /// The outcome of the first attempt to reach the database.
    first_contact: watch::Sender<Option<Result<()>>>,
    /// Whether the latest attempt to spool an event failed.
    is_failing: AtomicBool,
}

impl Spool {
    /// Events are spooled until [`Spool::keep_moving`] has reached the database and emptied the file.
    pub async fn open(path: PathBuf, store: Store, config: watch::Receiver<Arc<Config>>) -> Result<Self> {
        let jobs = blocking(move || thread::start(&path).map_err(|error| unusable(&path, error))).await?;
        Ok(Self {
            store,
            config,
            jobs,
            route: watch::Sender::new(Route { mode: Mode::Spooling, generation: 0 }),
            first_contact: watch::Sender::new(None),
            is_failing: AtomicBool::new(false),
        })
    }

    /// Stores an event in the database or in the spool. Once this has returned, the event is on disk.
    pub async fn append(&self, event: Box<Incoming>) -> Result<Appended> {
        if self.mode() == Mode::Finishing {
            let _ = timeout(FINISH_TIMEOUT, self.wait_for_mode(|mode| mode != Mode::Finishing)).await;
        }
        if let Some(outcome) = self.try_database(async || self.store.append(event.clone()).await).await {
            return outcome;
        }
        let outcome = self.add(*event).await;
        match (self.is_failing.swap(outcome.is_err(), Ordering::Relaxed), &outcome) {
            (false, Err(error)) => tracing::error!(%error, "the spool takes no writes, so deliveries get 500"),
            (true, Ok(_)) => tracing::info!("the spool takes writes again"),
            _ => {}
        }
        outcome
    }

    /// Whether the database or the spool takes writes.
    pub async fn ready(&self) -> Result<()> {
        if let Some(outcome) = self.try_database(async || self.store.ready().await).await {
            return outcome;
        }
        let (max_size, is_failing) = (self.max_size(), self.is_failing.load(Ordering::Relaxed));
        self.run(move |sql| {
            file::check_room(sql, max_size)??;
            if is_failing { file::probe(sql) } else { Ok(()) }
        })
        .await?;
        if is_failing && self.is_failing.swap(false, Ordering::Relaxed) {
            tracing::info!("the spool takes writes again");
        }
        Ok(())
    }

    /// Returns `None` if the spool must be used instead.
    async fn try_database<T>(&self, work: impl AsyncFnOnce() -> Result<T>) -> Option<Result<T>> {
        if self.mode() != Mode::Direct {
            return None;
        }
        match within(DATABASE_TIMEOUT, work()).await {
            // `store.max_size` bounds the disk, which spooling would defeat.
            Err(error) if !error.is_full() => {
                if self.mode() == Mode::Direct {
                    tracing::warn!(%error, "deliveries are spooled until the database takes writes again");
                }
                self.route.send_modify(Route::divert);
                None
            }
            outcome => Some(outcome),
        }
    }

    async fn add(&self, event: Incoming) -> Result<Appended> {
        // Compressing a large body would hold up the other requests on this thread.
        let is_large = event.size() > 128 << 10;
        let entry = if is_large { blocking(move || Entry::new(&event)).await? } else { Entry::new(&event)? };
        let (reply, answer) = oneshot::channel();
        let (add, place) = (Add { entry, max_size: self.max_size(), reply }, self.jobs.reserve().await);
        let place = place.map_err(|_| closed())?;
        // The job is queued under the route's lock. So whoever sees this generation also finds the event in the file.
        self.route.send_modify(|route| {
            route.divert();
            place.send(Job::Add(add));
        });
        answer.await.map_err(|_| closed())?
    }

    /// Runs `reload`, and spools new events until the mover has registered the new config's sinks. Both happen under
    /// the route's lock, so no event that the new config receives can get to the database first.
    pub fn divert_after(&self, reload: impl FnOnce()) {
        self.route.send_modify(|route| {
            reload();
            route.divert();
        });
    }

    /// Returns once the database is reachable and the spool is empty.
    pub async fn emptied(&self) {
        self.wait_for_mode(|mode| mode == Mode::Direct).await;
    }

    /// Returns the outcome of the first attempt to reach the database, once there is one.
    pub async fn first_contact(&self) -> Result<()> {
        let mut contact = self.first_contact.subscribe();
        contact.wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone()).unwrap_or(Ok(()))
    }

    /// Commits what is waiting and unlocks the file. Returns the number of events that are left in it.
    pub async fn close(&self) -> u64 {
        let left = self.run(file::contents).await.unwrap_or_default().events;
        let (reply, answer) = oneshot::channel();
        if self.jobs.send(Job::Close(reply)).await.is_ok() {
            let _ = answer.await;
        }
        left
    }

    /// Reads what a spool file holds, whether or not a server is using it.
    pub async fn inspect(path: PathBuf) -> Result<Contents> {
        if !path.exists() {
            return Ok(Contents::default());
        }
        let read = |path: &Path| file::contents(&mut *Sqlite::open(path, Access::Command)?.connect()?);
        blocking(move || read(&path).map_err(|error| unusable(&path, error))).await
    }

    /// Checks that a server could open this spool file. One that exists is not locked, as a server may be using it.
    pub async fn check(path: PathBuf) -> Result<()> {
        if path.exists() {
            return Self::inspect(path).await.map(drop);
        }
        blocking(move || Sqlite::open(&path, Access::Serve).map(drop).map_err(|error| unusable(&path, error))).await
    }

    fn mode(&self) -> Mode {
        self.route.borrow().mode
    }

    async fn wait_for_mode(&self, is_wanted: impl Fn(Mode) -> bool) {
        // The sender lives in `self`, so this cannot fail.
        let _ = self.route.subscribe().wait_for(|route| is_wanted(route.mode)).await;
    }

    fn max_size(&self) -> u64 {
        self.config.borrow().spool.as_ref().map_or(0, |spool| spool.max_size)
    }

    /// Runs `work` on the file, after all the events that have been queued for it.
    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut dyn Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.jobs.send(Job::Run(Box::new(move |sql| drop(reply.send(work(sql)))))).await.map_err(|_| closed())?;
        answer.await.map_err(|_| closed())?
    }
}

fn closed() -> StoreError {
    StoreError::new("the spool is closed")
}

/// The SQLite code is shared with the store, and gives advice for that.
fn unusable(path: &Path, error: StoreError) -> StoreError {
    let advice = "each node needs a spool file of its own, in a folder that it can write to";
    let cause = |cause: &str| cause.split_once("; ").map_or(cause, |(cause, _)| cause).to_owned();
    error.reworded(|text| format!("cannot use store.spool ({}): {}; {advice}", path.display(), cause(text)))
}
