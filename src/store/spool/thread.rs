//! The thread that owns the spool's file. It runs jobs in the order of their arrival, and all the events that are
//! waiting share one sync.

use std::path::Path;

use tokio::sync::{mpsc, oneshot};

use super::file::{self, Entry};
use crate::store::{
    Appended,
    db::{
        Access,
        sql::{Connection, Database, Lock, Result, StoreError, transaction},
        sqlite::Sqlite,
    },
};

/// The most jobs that wait for the thread.
const QUEUE: usize = 1024;

type Work = Box<dyn FnOnce(&mut dyn Connection) + Send>;

pub(super) enum Job {
    Add(Add),
    Run(Work),
    Close(oneshot::Sender<()>),
}

pub(super) struct Add {
    pub entry: Entry,
    pub max_size: u64,
    pub reply: oneshot::Sender<Result<Appended>>,
}

/// Opens and locks the file, which blocks, and starts the thread.
pub(super) fn start(path: &Path) -> Result<mpsc::Sender<Job>> {
    let database = Sqlite::open(path, Access::Serve)?;
    let mut connection = database.connect()?;
    file::create_tables(&mut *connection)?;
    let (jobs, queue) = mpsc::channel(QUEUE);
    let thread = std::thread::Builder::new().name("store-spool".to_owned()).spawn(move || {
        let closer = run(&mut *connection, queue);
        drop(connection);
        database.release();
        let _ = closer.map(|reply| reply.send(()));
    });
    thread.map_err(|error| StoreError::new(format!("cannot start its thread: {error}")))?;
    Ok(jobs)
}

/// Returns the reply to the job that closed it.
fn run(sql: &mut dyn Connection, mut queue: mpsc::Receiver<Job>) -> Option<oneshot::Sender<()>> {
    let (mut jobs, mut adds) = (Vec::new(), Vec::new());
    while queue.blocking_recv_many(&mut jobs, QUEUE) > 0 {
        for job in jobs.drain(..) {
            match job {
                Job::Add(add) => adds.push(add),
                Job::Run(work) => {
                    commit(sql, &mut adds);
                    work(sql);
                }
                Job::Close(reply) => {
                    commit(sql, &mut adds);
                    return Some(reply);
                }
            }
        }
        commit(sql, &mut adds);
    }
    None
}

/// Adds the events in one transaction, and answers each.
fn commit(sql: &mut dyn Connection, adds: &mut Vec<Add>) {
    if adds.is_empty() {
        return;
    }
    let outcomes =
        transaction(sql, Lock::Log, |sql| adds.iter().map(|add| file::add(sql, &add.entry, add.max_size)).collect());
    let outcomes: Vec<Result<Appended>> = outcomes.unwrap_or_else(|error| vec![Err(error); adds.len()]);
    for (add, outcome) in adds.drain(..).zip(outcomes) {
        let _ = add.reply.send(outcome);
    }
}
