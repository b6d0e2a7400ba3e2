//! The threads that read the store.
//!
//! Tokio's pool of blocking threads takes turns among all of them, and each keeps the memory of its last read. Here the
//! thread that was used last is used again, so a steady stream of reads needs the memory of only one.

use std::sync::{Arc, mpsc};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};

use super::{Result, StoreError};

type Job = Box<dyn FnOnce() + Send>;

pub(super) struct Readers {
    idle: Arc<Mutex<Vec<mpsc::SyncSender<Job>>>>,
    permits: Arc<Semaphore>,
}

impl Readers {
    pub fn new(most: usize) -> Self {
        Self { idle: Arc::default(), permits: Arc::new(Semaphore::new(most)) }
    }

    /// Runs `work` on a reader's thread. It runs to its end even if the caller stops waiting.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let permit = self.permits.clone().acquire_owned().await;
        let idle = self.idle.lock().pop();
        let thread = idle.map_or_else(spawn, Ok)?;
        let (reply, outcome) = oneshot::channel();
        let (idle, this_thread) = (self.idle.clone(), thread.clone());
        // If the thread has died, the job is dropped and with it `reply`.
        let _ = thread.send(Box::new(move || {
            let outcome = work();
            idle.lock().push(this_thread);
            drop(permit);
            let _ = reply.send(outcome);
        }));
        outcome.await.map_err(|_| StoreError::new("a thread that reads the store has failed"))?
    }
}

/// The thread ends when its sender is dropped.
fn spawn() -> Result<mpsc::SyncSender<Job>> {
    let (sender, jobs) = mpsc::sync_channel::<Job>(1);
    let thread = std::thread::Builder::new().name("store-reader".to_owned());
    thread
        .spawn(move || {
            for job in jobs {
                job();
            }
        })
        .map_err(|error| StoreError::new(format!("cannot start a thread to read the store: {error}")))?;
    Ok(sender)
}
