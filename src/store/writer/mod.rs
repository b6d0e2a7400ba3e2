//! The thread that does all of a process's writing. Whatever waits while one commit syncs shares the next one.
//!
//! Preparing the next commit during the sync gains nothing: on two cores, the handovers cost what the overlap saves.

mod append;
mod duplicates;
mod incoming;
mod new_event;
mod thread;

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use tokio::sync::{mpsc, oneshot, watch};

pub(super) use self::append::append_recovered;
pub(crate) use self::incoming::{Appended, Incoming};
use self::thread::Thread;
use super::{
    db::{
        Access,
        sql::{Connection, Database, Result, StoreError},
    },
    log::fingerprints::Fingerprints,
    subjects::Subjects,
};

/// The most jobs that wait for the writer.
const QUEUE: usize = 1024;

/// What a probe writes to a failing store. A full disk may still take a tiny write.
const PROBE_BYTES: usize = 256 << 10;

enum Job {
    Append(Box<Incoming>, oneshot::Sender<Result<Appended>>),
    Task(Box<dyn Task>),
    Stop(oneshot::Sender<()>),
}

/// Work whose result may be handed over only after the commit.
trait Task: Send {
    fn run(&mut self, sql: &mut dyn Connection, subjects: &mut Subjects) -> Result<()>;
    fn finish(self: Box<Self>, commit: Result<()>);
}

struct Work<T, F> {
    work: F,
    result: Option<T>,
    reply: oneshot::Sender<Result<T>>,
}

impl<T: Send, F: FnMut(&mut dyn Connection, &mut Subjects) -> Result<T> + Send> Task for Work<T, F> {
    fn run(&mut self, sql: &mut dyn Connection, subjects: &mut Subjects) -> Result<()> {
        self.result = Some((self.work)(sql, subjects)?);
        Ok(())
    }

    fn finish(self: Box<Self>, commit: Result<()>) {
        let Self { result, reply, .. } = *self;
        let _ = reply.send(commit.and_then(|()| result.ok_or_else(closed)));
    }
}

fn closed() -> StoreError {
    StoreError::new("the store is closed")
}

pub(super) struct Writer {
    jobs: mpsc::Sender<Job>,
    is_sole_appender: bool,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    /// Whether the latest attempt to store an event, or to probe, failed.
    failing: AtomicBool,
    /// Whether the store has reached `store.max_size`.
    full: AtomicBool,
    has_connected: AtomicBool,
    appends: watch::Sender<()>,
}

impl Shared {
    /// Logs only when the store starts or stops failing, so that a flood of requests cannot flood the log.
    fn record(&self, failure: Option<&StoreError>) {
        match (self.failing.swap(failure.is_some(), Ordering::Relaxed), failure) {
            (false, Some(error)) => {
                tracing::error!(%error, "the store takes no writes, so deliveries cannot be stored in it")
            }
            (true, None) => tracing::info!("the store takes writes again"),
            _ => {}
        }
    }
}

impl Writer {
    /// Unless the writer `connects` now, it connects for its first job.
    pub fn start(database: Arc<dyn Database>, access: Access, connects: bool) -> Result<Self> {
        let (jobs, queue) = mpsc::channel(QUEUE);
        let shared = Arc::new(Shared::default());
        let is_sole_appender = access == Access::Serve && !database.is_shared();
        let mut thread = Thread::new(database, shared.clone());
        if connects {
            thread.open(is_sole_appender)?;
        }
        std::thread::Builder::new()
            .name("store-writer".to_owned())
            .spawn(move || thread.run(queue))
            .map_err(|error| StoreError::new(format!("cannot start the store's thread: {error}")))?;
        Ok(Self { jobs, is_sole_appender, shared })
    }

    async fn submit<T>(&self, job: impl FnOnce(oneshot::Sender<T>) -> Job) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.jobs.send(job(reply)).await.map_err(|_| closed())?;
        answer.await.map_err(|_| closed())
    }

    pub async fn append(&self, event: Box<Incoming>) -> Result<Appended> {
        // Our own events are few and small, and one may close a page.
        if event.is_delivery() {
            self.check_room()?;
        }
        self.submit(|reply| Job::Append(event, reply)).await?
    }

    /// Stores all of the events in one transaction, or none of them. It is for a shared store only.
    pub async fn append_together(&self, events: Vec<Incoming>) -> Result<()> {
        self.check_room()?;
        let appended = self.run(move |sql, subjects| {
            append::append(sql, &Fingerprints::Direct, subjects, &mut events.clone())?;
            subjects.write(sql)
        });
        appended.await?;
        self.shared.appends.send_replace(());
        Ok(())
    }

    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnMut(&mut dyn Connection, &mut Subjects) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.submit(|reply| Job::Task(Box::new(Work { work, result: None, reply }))).await?
    }

    /// Returns once the writer has had a connection, and so has brought the schema up to date.
    pub async fn connected(&self) -> Result<()> {
        if self.shared.has_connected.load(Ordering::Relaxed) { Ok(()) } else { self.run(|_, _| Ok(())).await }
    }

    pub async fn probe(&self) -> Result<()> {
        self.check_room()?;
        let filler: Vec<u8> =
            std::iter::repeat_with(|| fastrand::u8(..)).take(if self.is_failing() { PROBE_BYTES } else { 1 }).collect();
        let write = self.run(move |sql, _| {
            sql.write("DELETE FROM probe", params![])?;
            sql.write("INSERT INTO probe VALUES ($1)", params![&filler[..]])
        });
        let outcome = write.await;
        self.shared.record(outcome.as_ref().err());
        outcome
    }

    /// While the store is full, events are refused. Other writes go on, since sinks must save their progress to make room.
    pub fn set_full(&self, is_full: bool) {
        self.shared.full.store(is_full, Ordering::Relaxed);
    }

    fn check_room(&self) -> Result<()> {
        if !self.shared.full.load(Ordering::Relaxed) {
            return Ok(());
        }
        let error = StoreError::full();
        self.shared.record(Some(&error));
        Err(error)
    }

    pub fn is_failing(&self) -> bool {
        self.shared.failing.load(Ordering::Relaxed)
    }

    pub fn appends(&self) -> watch::Receiver<()> {
        self.shared.appends.subscribe()
    }

    pub async fn stop(&self) {
        // An error means that the writer has stopped already, or that the next start derives the subjects from the log.
        if self.is_sole_appender {
            let _ = self.run(|sql, subjects| subjects.write(sql)).await;
        }
        let _ = self.submit(Job::Stop).await;
    }
}
