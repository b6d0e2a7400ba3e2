//! PostgreSQL, which any number of nodes may share. One advisory lock orders the transactions that append.

mod connect;
mod errors;
mod pooler;
mod session;
mod statement;
mod values;

use std::{
    path::Path,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use self::{connect::Connector, session::Session};
use super::sql::{Connection, Database, Result, StoreError};
use crate::config::PostgresTarget;

/// How long a refused login is not tried again. Otherwise each delivery would try a wrong password once more.
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(1);

pub(crate) struct Postgres {
    connector: Connector,
    last_refusal: Mutex<Option<(Instant, StoreError)>>,
}

impl Postgres {
    pub fn new(target: PostgresTarget) -> Self {
        Self { connector: Connector::new(target), last_refusal: Mutex::default() }
    }
}

impl Database for Postgres {
    fn connect(&self) -> Result<Box<dyn Connection>> {
        if let Some((at, refusal)) = &*self.last_refusal.lock()
            && at.elapsed() < PAUSE_AFTER_REFUSAL
        {
            return Err(refusal.clone());
        }
        let session = Session::open(&self.connector);
        if let Err(error) = &session
            && !error.is_unreachable()
        {
            *self.last_refusal.lock() = Some((Instant::now(), error.clone()));
        }
        Ok(Box::new(session?))
    }

    fn migrations(&self) -> &'static [&'static str] {
        &[include_str!("0001.sql"), include_str!("0002.sql"), include_str!("0003.sql"), include_str!("0004.sql")]
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn answer_timeout(&self) -> Option<Duration> {
        Some(Duration::from_millis(900))
    }

    fn backup(&self, _: &Path, _: &mut dyn FnMut(u64, u64)) -> Result<()> {
        Err(StoreError::new("`backup` copies SQLite stores; for PostgreSQL, run pg_dump with the store's URL"))
    }
}
