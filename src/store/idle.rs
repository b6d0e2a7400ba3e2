//! The connections that no read is using. PostgreSQL allows only so many, so those that a burst has left are closed.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Connection;

const LONGEST_IDLE: Duration = Duration::from_secs(3);

/// Each connection with the time of its last use, the latest last.
#[derive(Default)]
pub(super) struct IdleConnections(Mutex<Vec<(Instant, Box<dyn Connection>)>>);

impl IdleConnections {
    /// The connection that was used last, so that a steady stream of reads keeps only one in use.
    pub fn take(&self) -> Option<Box<dyn Connection>> {
        self.0.lock().pop().map(|(_, connection)| connection)
    }

    /// Also closes the connections that have been idle for too long. A server reads at least once a second.
    pub fn put_back(&self, connection: Box<dyn Connection>) {
        let mut idle = self.0.lock();
        idle.push((Instant::now(), connection));
        let is_stale = |(at, connection): &mut (Instant, Box<dyn Connection>)| {
            connection.is_remote() && at.elapsed() > LONGEST_IDLE
        };
        let stale = Vec::from_iter(idle.extract_if(.., is_stale));
        // Closing may wait for the network, so the lock goes first.
        drop(idle);
        drop(stale);
    }

    pub fn close_all(&self) {
        self.0.lock().clear();
    }
}
