//! Whether the database may lack deliveries that a spool has taken. Its silence then proves nothing.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{Mode, Spool};

/// After an outage of the database, how long the nodes have to move what their spools hold.
const SPOOLS_MOVE: Duration = Duration::from_secs(5);

pub(crate) struct Lag {
    spool: Option<Arc<Spool>>,
    failed_at: Option<Instant>,
}

impl Lag {
    pub fn new(spool: Option<Arc<Spool>>) -> Self {
        Self { spool, failed_at: None }
    }

    /// Notes that the database could not be read.
    pub fn note_failure(&mut self) {
        self.failed_at = Some(Instant::now());
    }

    /// Ask this before reading. Otherwise the spool could be emptied between the two.
    pub fn is_possible(&self) -> bool {
        let is_just_back = self.failed_at.is_some_and(|at| at.elapsed() < SPOOLS_MOVE);
        self.spool.as_ref().is_some_and(|spool| is_just_back || spool.mode() != Mode::Direct)
    }
}
