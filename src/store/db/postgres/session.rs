//! One connection to PostgreSQL.
//!
//! A direct connection makes its settings once and caches prepared statements. Behind a pooler, each transaction may
//! run in another session, so nothing is left in the session: the settings are made in every transaction, and every
//! statement is sent with its text.

use std::{collections::HashMap, time::Duration};

use futures_util::future::{try_join, try_join_all};
use tokio::runtime::Runtime;
use tokio_postgres::{Client, Statement};

use super::{
    connect::{Connector, Login},
    values::{row, with_types},
};
use crate::{
    store::db::sql::{Connection, Param, Result, Row, StoreError},
    support::time::Time,
};

/// After this long without an answer, the connection is given up.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

const CACHED_STATEMENTS: usize = 128;

/// Sequential scans are off because a plan that was made while a table was empty must use the index once it is full.
const SESSION_SETTINGS: &str = "SET statement_timeout = 9000; SET enable_seqscan = off; SET jit = off";

/// Begins a transaction behind a pooler, with the same settings.
const BEGIN_POOLED: &str = "BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL statement_timeout = 9000; SET LOCAL enable_seqscan = off; SET LOCAL jit = off";

/// Follows the `BEGIN` of every write transaction, in the same round trip.
///
/// - The idle timeout makes a node that freezes lose the write lock in time for the others to answer Sentry.
/// - An answer promises a sync, so `synchronous_commit = off` is overridden. Any other value is the operator's choice,
///   and is pinned so that a reload of the server's config cannot change it before the commit.
/// - The lock's key spells "faultgat" in ASCII.
const PREPARE_WRITE: &str = "SET LOCAL idle_in_transaction_session_timeout = 500;
    SELECT set_config('synchronous_commit', COALESCE(NULLIF(current_setting('synchronous_commit'), 'off'), 'on'), true),
        pg_advisory_xact_lock(7377306773279433076)";

type DriverResult<T> = std::result::Result<T, tokio_postgres::Error>;

/// Runs one connection's I/O on the thread that uses it, so a busy server never delays a transaction.
struct Driver(Option<Runtime>);

impl Driver {
    fn run<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.0.as_ref().ok_or_else(|| StoreError::unreachable("the connection is closed"))?.block_on(work)
    }
}

impl Drop for Driver {
    /// A plain drop would panic inside another runtime.
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

pub(super) struct Session {
    client: Client,
    is_pooled: bool,
    is_in_transaction: bool,
    /// Stays empty behind a pooler.
    statements: HashMap<String, Statement>,
    timeout: Duration,
    driver: Driver,
}

impl Session {
    pub fn open(connector: &Connector) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let driver = Driver(Some(runtime.map_err(|error| StoreError::unreachable(error.to_string()))?));
        let Login { client, is_pooled, .. } = driver.run(connector.connect())?;
        tracing::debug!(through_pooler = is_pooled, "connected to PostgreSQL");
        let statements = HashMap::new();
        let mut session =
            Self { client, is_pooled, is_in_transaction: false, statements, timeout: ANSWER_TIMEOUT, driver };
        if !is_pooled {
            session.script(SESSION_SETTINGS)?;
        }
        Ok(session)
    }

    fn wait<T>(&self, work: impl Future<Output = DriverResult<T>>) -> Result<T> {
        self.driver.run(async {
            let late = |_| StoreError::unreachable("PostgreSQL did not answer in time");
            Ok(tokio::time::timeout(self.timeout, work).await.map_err(late)??)
        })
    }

    /// Waits for statements that were sent through a pooler. Outside a transaction they get one of their own, which
    /// gives them our settings and keeps the whole pipeline in one session.
    fn wait_pooled<T>(&self, work: impl Future<Output = DriverResult<T>>) -> Result<T> {
        if self.is_in_transaction {
            return self.wait(work);
        }
        self.wait(async {
            let outcome = try_join(self.client.batch_execute(BEGIN_POOLED), work).await;
            // After a failed statement, COMMIT rolls back.
            let ended = self.client.batch_execute("COMMIT").await;
            outcome.and_then(|((), value)| ended.map(|()| value))
        })
    }

    fn prepare(&mut self, sql: &str) -> Result<Statement> {
        if let Some(statement) = self.statements.get(sql) {
            return Ok(statement.clone());
        }
        let statement = self.wait(self.client.prepare(sql))?;
        if self.statements.len() >= CACHED_STATEMENTS {
            self.statements.clear();
        }
        self.statements.insert(sql.to_owned(), statement.clone());
        Ok(statement)
    }
}

// The runs of one statement are pipelined, so together they cost one round trip.
impl Connection for Session {
    fn query_each(&mut self, sql: &str, runs: &[Vec<Param<'_>>]) -> Result<Vec<Vec<Row>>> {
        let results = if runs.is_empty() {
            Vec::new()
        } else if self.is_pooled {
            let run = async |params| self.client.query_typed(sql, &with_types(params)).await;
            self.wait_pooled(try_join_all(runs.iter().map(|params| run(params))))?
        } else {
            let statement = self.prepare(sql)?;
            let run = async |params: &[Param<'_>]| {
                self.client.query(&statement, &params.iter().map(|param| param as _).collect::<Vec<_>>()).await
            };
            self.wait(try_join_all(runs.iter().map(|params| run(params))))?
        };
        Ok(results.iter().map(|rows| rows.iter().map(row).collect()).collect())
    }

    fn execute_each(&mut self, sql: &str, runs: &[Vec<Param<'_>>]) -> Result<u64> {
        let changed = if runs.is_empty() {
            Vec::new()
        } else if self.is_pooled {
            let run = async |params| self.client.execute_typed(sql, &with_types(params)).await;
            self.wait_pooled(try_join_all(runs.iter().map(|params| run(params))))?
        } else {
            let statement = self.prepare(sql)?;
            self.wait(try_join_all(runs.iter().map(|params| self.client.execute_raw(&statement, params))))?
        };
        Ok(changed.iter().sum())
    }

    fn script(&mut self, sql: &str) -> Result<()> {
        let outcome = self.wait(self.client.batch_execute(sql));
        if sql.starts_with("BEGIN") {
            self.is_in_transaction = true;
        } else if matches!(sql, "COMMIT" | "ROLLBACK") {
            self.is_in_transaction = false;
            self.timeout = ANSWER_TIMEOUT;
        }
        outcome
    }

    fn begin(&mut self) -> Result<()> {
        let begin = if self.is_pooled { BEGIN_POOLED } else { "BEGIN ISOLATION LEVEL READ COMMITTED" };
        self.script(&format!("{begin}; {PREPARE_WRITE}"))
    }

    fn extend_timeout(&mut self, time: Duration) -> Result<()> {
        self.timeout = ANSWER_TIMEOUT + time;
        let millis = time.as_millis();
        self.script(&format!(
            "SET LOCAL idle_in_transaction_session_timeout = {millis}; SET LOCAL statement_timeout = 0"
        ))
    }

    fn has_table(&mut self, name: &str) -> Result<bool> {
        let sql = "SELECT 1 FROM pg_tables WHERE schemaname = current_schema() AND CAST(tablename AS TEXT) = $1";
        Ok(self.query_one(sql, params![name])?.is_some())
    }

    fn now(&mut self) -> Result<Time> {
        let millis =
            self.query_int("SELECT CAST(extract(epoch FROM clock_timestamp()) * 1000 AS BIGINT)", params![])?;
        Ok(Time::from_millis(millis.unwrap_or_default()))
    }

    fn size(&mut self) -> Result<u64> {
        Ok(self.query_one("SELECT pg_database_size(current_database())", params![])?.map_or(0, |row| row.count(0)))
    }

    /// Autovacuum makes the space reusable.
    fn shrink(&mut self) -> Result<bool> {
        Ok(false)
    }

    fn checkpoint(&mut self) -> Result<()> {
        Ok(())
    }
}
