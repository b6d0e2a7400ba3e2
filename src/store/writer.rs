//! The thread that does all of a process's writing. Whatever waits while one commit syncs shares the next one.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use tokio::sync::{mpsc, oneshot, watch};

use super::{
    Access,
    db::sql::{Connection, Database, Result, StoreError, transaction},
    log::{
        append,
        fingerprints::Fingerprints,
        new_event::{Appended, NewEvent},
    },
};

/// The most jobs that wait for the writer, and the most jobs and bytes in one commit.
const QUEUE: usize = 1024;
const BATCH_JOBS: usize = 512;
const BATCH_BYTES: usize = 4 << 20;

/// With this many jobs waiting, a commit starts at once. With fewer, in a storm, it waits at most this long for more.
const ENOUGH_JOBS: usize = 24;
const LONGEST_GATHER: Duration = Duration::from_millis(3);

/// What a probe writes to a failing store. A full disk may still take a tiny write.
const PROBE_BYTES: usize = 256 << 10;

enum Job {
    Append(Box<NewEvent>, oneshot::Sender<Result<Appended>>),
    Task(Box<dyn Task>),
    Stop(oneshot::Sender<()>),
}

/// Work whose result may be handed over only after the commit.
trait Task: Send {
    fn run(&mut self, sql: &mut dyn Connection) -> Result<()>;
    fn finish(self: Box<Self>, commit: Result<()>);
}

struct Work<T, F> {
    work: F,
    result: Option<T>,
    reply: oneshot::Sender<Result<T>>,
}

impl<T: Send, F: FnMut(&mut dyn Connection) -> Result<T> + Send> Task for Work<T, F> {
    fn run(&mut self, sql: &mut dyn Connection) -> Result<()> {
        self.result = Some((self.work)(sql)?);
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
    shared: Arc<Shared>,
}

struct Shared {
    /// Whether the latest attempt to store an event, or to probe, failed.
    failing: AtomicBool,
    appends: watch::Sender<()>,
}

impl Shared {
    /// Logs only when the store starts or stops failing, so that a flood of requests cannot flood the log.
    fn record(&self, failure: Option<&StoreError>) {
        match (self.failing.swap(failure.is_some(), Ordering::Relaxed), failure) {
            (false, Some(error)) => {
                tracing::error!(%error, "the store takes no writes; deliveries get 500 until it does")
            }
            (true, None) => tracing::info!("the store takes writes again"),
            _ => {}
        }
    }
}

impl Writer {
    pub fn start(database: Arc<dyn Database>, mut connection: Box<dyn Connection>, access: Access) -> Result<Self> {
        let is_sole_appender = access == Access::Serve && !database.is_shared();
        let fingerprints =
            if is_sole_appender { Fingerprints::deferred(&mut *connection)? } else { Fingerprints::Direct };
        let (jobs, queue) = mpsc::channel(QUEUE);
        let shared = Arc::new(Shared { failing: AtomicBool::new(false), appends: watch::Sender::new(()) });
        let thread = Thread { database, connection: Some(connection), fingerprints, shared: shared.clone() };
        std::thread::Builder::new()
            .name("store-writer".to_owned())
            .spawn(move || thread.run(queue))
            .map_err(|error| StoreError::new(format!("cannot start the store's thread: {error}")))?;
        Ok(Self { jobs, shared })
    }

    async fn submit<T>(&self, job: impl FnOnce(oneshot::Sender<T>) -> Job) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.jobs.send(job(reply)).await.map_err(|_| closed())?;
        answer.await.map_err(|_| closed())
    }

    pub async fn append(&self, event: NewEvent) -> Result<Appended> {
        self.submit(|reply| Job::Append(Box::new(event), reply)).await?
    }

    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnMut(&mut dyn Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.submit(|reply| Job::Task(Box::new(Work { work, result: None, reply }))).await?
    }

    pub async fn probe(&self) -> Result<()> {
        let filler: Vec<u8> =
            std::iter::repeat_with(|| fastrand::u8(..)).take(if self.is_failing() { PROBE_BYTES } else { 1 }).collect();
        let write = self.run(move |sql| {
            sql.execute("DELETE FROM probe", params![])?;
            sql.execute("INSERT INTO probe VALUES ($1)", params![&filler[..]]).map(drop)
        });
        let outcome = write.await;
        self.shared.record(outcome.as_ref().err());
        outcome
    }

    pub fn is_failing(&self) -> bool {
        self.shared.failing.load(Ordering::Relaxed)
    }

    pub fn appends(&self) -> watch::Receiver<()> {
        self.shared.appends.subscribe()
    }

    pub async fn stop(&self) {
        // An error means that it has stopped already.
        let _ = self.submit(Job::Stop).await;
    }
}

#[derive(Default)]
struct Batch {
    events: Vec<NewEvent>,
    replies: Vec<oneshot::Sender<Result<Appended>>>,
    tasks: Vec<Box<dyn Task>>,
}

struct Thread {
    database: Arc<dyn Database>,
    connection: Option<Box<dyn Connection>>,
    fingerprints: Fingerprints,
    shared: Arc<Shared>,
}

impl Thread {
    fn run(mut self, mut queue: mpsc::Receiver<Job>) {
        let (mut stop, mut commit_in_storm) = (None, None);
        while stop.is_none() {
            let Some(first) = queue.blocking_recv() else { return };
            if let Some(took) = commit_in_storm {
                gather(&queue, took);
            }
            let (mut batch, mut bytes) = (Batch::default(), 0);
            for job in std::iter::once(first).chain(std::iter::from_fn(|| queue.try_recv().ok())).take(BATCH_JOBS) {
                match job {
                    Job::Append(event, reply) => {
                        bytes += event.size();
                        batch.events.push(*event);
                        batch.replies.push(reply);
                    }
                    Job::Task(task) => batch.tasks.push(task),
                    Job::Stop(reply) => stop = Some(reply),
                }
                if bytes >= BATCH_BYTES {
                    break;
                }
            }
            let (events, began) = (batch.events.len(), Instant::now());
            self.commit_and_reply(batch);
            commit_in_storm = (events + queue.len() > 4).then(|| began.elapsed());
        }
        drop(self);
        let _ = stop.map(|reply| reply.send(()));
    }

    /// Commits a batch and answers everyone in it.
    fn commit_and_reply(&mut self, mut batch: Batch) {
        let size = batch.events.len() + batch.tasks.len();
        if size == 0 {
            return;
        }
        let was_connected = self.connection.is_some();
        let outcome = match self.commit(&mut batch) {
            // The connection may have died while it was idle, and the database be back by now.
            Err(error) if error.unreachable && was_connected => self.commit(&mut batch),
            // One bad job must not fail the others in its batch.
            Err(error) if !error.unreachable && size > 1 => return self.commit_one_by_one(batch),
            outcome => outcome,
        };
        if !batch.events.is_empty() {
            self.shared.record(outcome.as_ref().err());
            self.shared.appends.send_replace(());
        }
        for (index, reply) in batch.replies.into_iter().enumerate() {
            let appended =
                outcome.as_ref().map_err(Clone::clone).and_then(|all| all.get(index).copied().ok_or_else(closed));
            let _ = reply.send(appended);
        }
        batch.tasks.into_iter().for_each(|task| task.finish(outcome.as_ref().map(drop).map_err(Clone::clone)));
    }

    fn commit_one_by_one(&mut self, batch: Batch) {
        for (event, reply) in batch.events.into_iter().zip(batch.replies) {
            self.commit_and_reply(Batch { events: vec![event], replies: vec![reply], tasks: Vec::new() });
        }
        for task in batch.tasks {
            self.commit_and_reply(Batch { tasks: vec![task], ..Batch::default() });
        }
    }

    fn commit(&mut self, batch: &mut Batch) -> Result<Vec<Appended>> {
        let mut connection = self.connection.take().map_or_else(|| self.database.connect(), Ok)?;
        let outcome = transaction(&mut *connection, |sql| {
            let appended = append::append(sql, &self.fingerprints, &batch.events)?;
            batch.tasks.iter_mut().try_for_each(|task| task.run(sql))?;
            Ok(appended)
        });
        if !outcome.as_ref().is_err_and(|error| error.unreachable) {
            self.connection = Some(connection);
        }
        let (appended, staged) = outcome?;
        self.fingerprints.committed(staged);
        Ok(appended)
    }
}

/// Waits a little for more jobs. A commit costs as much processor time as several requests do, so in a storm, fewer and
/// larger commits answer everyone sooner. Waiting about as long as a commit takes suits fast and slow machines alike.
fn gather(queue: &mpsc::Receiver<Job>, last_commit: Duration) {
    if queue.len() < ENOUGH_JOBS {
        std::thread::sleep(last_commit.min(LONGEST_GATHER));
    }
}
