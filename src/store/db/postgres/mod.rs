//! PostgreSQL, which any number of nodes may share. One advisory lock orders their write transactions.

use std::{collections::HashMap, path::Path, time::Duration};

use bytes::BytesMut;
use futures_util::future::try_join_all;
use tokio::runtime::Runtime;
use tokio_postgres::{
    Client, Statement,
    error::{Severity, SqlState},
    types::{IsNull, ToSql, Type, to_sql_checked},
};

use super::sql::{Cell, Connection, Database, Param, Result, Row, StoreError};
use crate::{
    config::PostgresTarget,
    support::{text::with_causes, time::Time},
};

/// After this long without an answer, the connection is given up.
const SILENCE: Duration = Duration::from_secs(10);

const CACHED_STATEMENTS: usize = 128;

/// - A node that freezes while it holds the write lock loses it in time for the others to answer Sentry.
/// - A plan that was made while a table was empty must still use its index once the table is full.
/// - An answer promises a sync, whatever the server's default.
const SESSION: &str = "
    SET idle_in_transaction_session_timeout = 500; SET statement_timeout = 9000;
    SET enable_seqscan = off; SET jit = off;
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

pub(crate) struct Postgres(pub PostgresTarget);

impl Database for Postgres {
    fn connect(&self) -> Result<Box<dyn Connection>> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let mut driver = Driver {
            runtime: Some(runtime.map_err(|error| StoreError::unreachable(error.to_string()))?),
            limit: Duration::from_secs(3),
        };
        let connected = driver.wait(async {
            let (client, connection) = self.0.config.connect(self.0.tls.clone()).await?;
            tokio::spawn(connection);
            client.batch_execute(SESSION).await.map(|()| client)
        });
        let advice = "check store.url and that the database is up";
        let client = connected.map_err(|error| StoreError::unreachable(format!("{error}; {advice}")))?;
        driver.limit = SILENCE;
        Ok(Box::new(Session { client, statements: HashMap::new(), driver }))
    }

    fn migrations(&self) -> &'static [&'static str] {
        &[include_str!("0001.sql"), include_str!("0002.sql")]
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

/// Runs one connection's I/O on the thread that uses it, so a busy server never delays a transaction.
struct Driver {
    runtime: Option<Runtime>,
    limit: Duration,
}

impl Driver {
    fn wait<T>(&self, work: impl Future<Output = std::result::Result<T, tokio_postgres::Error>>) -> Result<T> {
        match self
            .runtime
            .as_ref()
            .map(|runtime| runtime.block_on(async { tokio::time::timeout(self.limit, work).await }))
        {
            Some(Ok(outcome)) => Ok(outcome?),
            _ => Err(StoreError::unreachable("PostgreSQL did not answer in time")),
        }
    }
}

impl Drop for Driver {
    /// A plain drop would panic inside another runtime.
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

struct Session {
    client: Client,
    statements: HashMap<String, Statement>,
    driver: Driver,
}

impl Session {
    fn prepare(&mut self, sql: &str) -> Result<Statement> {
        if let Some(statement) = self.statements.get(sql) {
            return Ok(statement.clone());
        }
        let statement = self.driver.wait(self.client.prepare(sql))?;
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
        let statement = self.prepare(sql)?;
        let (client, statement) = (&self.client, &statement);
        let results = self.driver.wait(try_join_all(runs.iter().map(|params| async move {
            client.query(statement, &params.iter().map(|param| param as _).collect::<Vec<_>>()).await
        })))?;
        Ok(results.iter().map(|rows| rows.iter().map(row).collect()).collect())
    }

    fn execute_each(&mut self, sql: &str, runs: &[Vec<Param<'_>>]) -> Result<u64> {
        let statement = self.prepare(sql)?;
        let changed =
            self.driver.wait(try_join_all(runs.iter().map(|params| self.client.execute_raw(&statement, params))))?;
        Ok(changed.iter().sum())
    }

    fn script(&mut self, sql: &str) -> Result<()> {
        self.driver.wait(self.client.batch_execute(sql))
    }

    fn begin(&mut self) -> Result<()> {
        self.driver.limit = SILENCE;
        // The key spells "faultgat" in ASCII.
        self.script("BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock(7377306773279433076)")
    }

    fn extend_timeout(&mut self, time: Duration) -> Result<()> {
        self.driver.limit = SILENCE + time;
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

fn row(row: &tokio_postgres::Row) -> Row {
    let cell = |(index, column): (usize, &tokio_postgres::Column)| {
        match *column.type_() {
            Type::INT8 => row.try_get(index).map(Cell::Int),
            Type::INT4 => row.try_get::<_, i32>(index).map(|number| Cell::Int(number.into())),
            Type::BYTEA => row.try_get(index).map(Cell::Blob),
            _ => row.try_get(index).map(Cell::Text),
        }
        .unwrap_or(Cell::Null)
    };
    Row(row.columns().iter().enumerate().map(cell).collect())
}

impl ToSql for Param<'_> {
    fn to_sql(
        &self,
        kind: &Type,
        out: &mut BytesMut,
    ) -> std::result::Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        match self {
            Self::Null => Ok(IsNull::Yes),
            Self::Int(number) => number.to_sql_checked(kind, out),
            // PostgreSQL refuses NUL in text. These columns only serve filters: the event itself is in a block.
            Self::Text(text) if text.contains('\0') => text.replace('\0', "\u{fffd}").to_sql_checked(kind, out),
            Self::Text(text) => text.to_sql_checked(kind, out),
            Self::Blob(bytes) => bytes.to_sql_checked(kind, out),
        }
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

impl From<tokio_postgres::Error> for StoreError {
    fn from(error: tokio_postgres::Error) -> Self {
        // The detail of a database error can quote a row, so only its message is kept.
        match error.as_db_error() {
            // After a failover the connection may lead to a standby, and must be made anew.
            Some(refusal)
                if refusal.parsed_severity() == Some(Severity::Error)
                    && *refusal.code() != SqlState::READ_ONLY_SQL_TRANSACTION =>
            {
                Self::new(format!("PostgreSQL: {}", refusal.message()))
            }
            Some(fatal) => Self::unreachable(format!("PostgreSQL: {}", fatal.message())),
            None => Self::unreachable(format!("PostgreSQL: {}", with_causes(&error))),
        }
    }
}
