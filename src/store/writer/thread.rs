//! The writer's loop: it gathers the waiting jobs into a batch, commits that, and answers each job.

use std::{
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use tokio::sync::{mpsc, oneshot};

use super::{Appended, Incoming, Job, Shared, Task, append, closed};
use crate::store::{
    db::{
        schema,
        sql::{Connection, Database, Lock, Result, transaction},
    },
    log::fingerprints::Fingerprints,
    subjects::Subjects,
};

/// The most jobs and bytes in one commit.
const BATCH_JOBS: usize = 512;
const BATCH_BYTES: usize = 4 << 20;

/// In a storm, a commit with fewer jobs than this waits for more, but no longer than this.
const ENOUGH_JOBS: usize = 24;
const LONGEST_GATHER: Duration = Duration::from_millis(3);

#[derive(Default)]
struct Batch {
    events: Vec<Incoming>,
    replies: Vec<oneshot::Sender<Result<Appended>>>,
    tasks: Vec<Box<dyn Task>>,
    /// Whether the events are stored without any lookup, because a lookup has met a damaged page.
    skips_lookups: bool,
}

pub(super) struct Thread {
    database: Arc<dyn Database>,
    connection: Option<Box<dyn Connection>>,
    fingerprints: Fingerprints,
    subjects: Subjects,
    shared: Arc<Shared>,
}

impl Thread {
    pub fn new(database: Arc<dyn Database>, shared: Arc<Shared>) -> Self {
        let subjects = Subjects::new(database.is_shared());
        Self { subjects, database, connection: None, fingerprints: Fingerprints::Direct, shared }
    }

    pub fn open(&mut self, is_sole_appender: bool) -> Result<()> {
        let mut connection = self.connect()?;
        if is_sole_appender {
            self.fingerprints = Fingerprints::deferred(&mut *connection)?;
        }
        self.connection = Some(connection);
        Ok(())
    }

    /// Every new connection checks the schema, as the database may have been restored from an older dump. Only the
    /// first refuses a newer schema: in a rolling upgrade, the old nodes must go on until they are replaced.
    fn connect(&mut self) -> Result<Box<dyn Connection>> {
        let mut connection = self.database.connect()?;
        if self.shared.has_connected.load(Ordering::Relaxed) {
            schema::migrate(&mut *connection, self.database.migrations())?;
        } else {
            schema::open(&mut *connection, self.database.migrations())?;
        }
        self.shared.has_connected.store(true, Ordering::Relaxed);
        Ok(connection)
    }

    pub fn run(mut self, mut queue: mpsc::Receiver<Job>) {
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
        if let Some(reply) = stop {
            let _ = reply.send(());
        }
    }

    fn commit_and_reply(&mut self, mut batch: Batch) {
        let size = batch.events.len() + batch.tasks.len();
        if size == 0 {
            return;
        }
        let was_connected = self.connection.is_some();
        let outcome = match self.commit(&mut batch) {
            // The connection may have died while it was idle. But it may also have died just after the commit.
            Err(error) if error.is_unreachable() && was_connected => {
                for incoming in &mut batch.events {
                    incoming.may_be_stored = true;
                }
                self.commit(&mut batch)
            }
            // One bad job must not fail the others in its batch.
            Err(error) if !error.is_unreachable() && size > 1 => return self.commit_one_by_one(batch),
            // A possible duplicate is better than a lost event.
            Err(error) if error.is_damaged() && !batch.events.is_empty() => {
                batch.skips_lookups = true;
                self.commit(&mut batch)
            }
            outcome => outcome,
        };
        if !batch.events.is_empty() {
            self.shared.record(outcome.as_ref().err());
            self.shared.appends.send_replace(());
        }
        for (index, reply) in batch.replies.into_iter().enumerate() {
            let appended =
                outcome.as_ref().map_err(Clone::clone).and_then(|all| all.get(index).cloned().ok_or_else(closed));
            let _ = reply.send(appended);
        }
        for task in batch.tasks {
            task.finish(outcome.as_ref().map(drop).map_err(Clone::clone));
        }
    }

    fn commit_one_by_one(&mut self, batch: Batch) {
        for (event, reply) in batch.events.into_iter().zip(batch.replies) {
            self.commit_and_reply(Batch { events: vec![event], replies: vec![reply], ..Batch::default() });
        }
        for task in batch.tasks {
            self.commit_and_reply(Batch { tasks: vec![task], ..Batch::default() });
        }
    }

    fn commit(&mut self, batch: &mut Batch) -> Result<Vec<Appended>> {
        let mut connection = self.connection.take().map_or_else(|| self.connect(), Ok)?;
        let outcome = transaction(&mut *connection, Lock::Log, |sql| {
            self.subjects.notice_commands(sql)?;
            let appended = if batch.skips_lookups {
                (append::append_without_lookups(sql, &batch.events)?, None)
            } else {
                append::append(sql, &self.fingerprints, &mut self.subjects, &mut batch.events)?
            };
            for task in &mut batch.tasks {
                task.run(sql, &mut self.subjects)?;
            }
            self.subjects.end(sql, batch.events.len())?;
            Ok(appended)
        });
        if outcome.is_err() {
            self.subjects.reset();
            for new in batch.events.iter_mut().flat_map(Incoming::events_mut) {
                new.remove_context();
            }
        }
        if !outcome.as_ref().is_err_and(|error| error.is_unreachable()) {
            self.connection = Some(connection);
        }
        let (appended, index_changes) = outcome?;
        self.fingerprints.committed(index_changes);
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
