//! One connection to PostgreSQL.
//!
//! Whatever needs no answer, such as a `BEGIN` or a write, waits and goes with the next statement that does. So a commit
//! takes two round trips: the lock with all reads, and then all writes with the `COMMIT`.
//!
//! A direct connection makes its settings once and caches prepared statements. Behind a pooler, each transaction may
//! run in another session, so nothing is left in the session: the settings are made in every transaction, and every
//! statement is sent with its text.

use std::{collections::HashMap, time::Duration};

use futures_util::future::{join, join_all};
use tokio::runtime::Runtime;
use tokio_postgres::{Client, types::Type};

use super::{
    connect::{Connector, Login},
    statement::Statement,
    values::row,
};
use crate::store::db::sql::{Connection, Lock, Param, Query, Result, Row, StoreError};

/// After this long without an answer, the connection is given up.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

const CACHED_STATEMENTS: usize = 128;

/// Sequential scans are off because a plan that was made while a table was empty must use the index once it is full.
const SESSION_SETTINGS: &str = "SET statement_timeout = 9000; SET enable_seqscan = off; SET jit = off";

/// Begins a transaction behind a pooler, with the same settings.
const BEGIN_POOLED: &str = "BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL statement_timeout = 9000; SET LOCAL enable_seqscan = off; SET LOCAL jit = off";

/// Follows the `BEGIN` of every write transaction.
///
/// - The idle timeout makes a node that freezes lose its locks in time for the others to answer Sentry.
/// - An answer promises a sync, so `synchronous_commit = off` is overridden. Any other value is the operator's choice,
///   and is pinned so that a reload of the server's config cannot change it before the commit.
const PREPARE_WRITE: &str = "SET LOCAL idle_in_transaction_session_timeout = 500;
    SELECT set_config('synchronous_commit', COALESCE(NULLIF(current_setting('synchronous_commit'), 'off'), 'on'), true)";

/// The statement that takes a lock. The key spells "faultgat" in ASCII, and every version uses it.
fn take(lock: Lock) -> &'static str {
    match lock {
        Lock::Log => "SELECT pg_advisory_xact_lock(7377306773279433076)",
        // In a deadlock with a transaction that has the log's lock, this one must be the first to give up.
        Lock::Rows => "SET LOCAL lock_timeout = 600",
    }
}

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
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

enum Message {
    Script(String),
    Query(Statement),
    Execute(Statement),
}

/// The answer to a [`Message`].
#[derive(Default)]
struct Reply {
    rows: Vec<Row>,
    changed: u64,
    prepared: Option<tokio_postgres::Statement>,
}

pub(super) struct Session {
    client: Client,
    is_pooled: bool,
    is_in_transaction: bool,
    /// What goes ahead of the next statement.
    unsent: Vec<Message>,
    /// The prepared statements by their text, each with its parameter types. The map stays empty behind a pooler.
    prepared: HashMap<String, (Vec<Type>, tokio_postgres::Statement)>,
    timeout: Duration,
    #[cfg(test)]
    round_trips: u64,
    driver: Driver,
}

impl Session {
    pub fn open(connector: &Connector) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let driver = Driver(Some(runtime.map_err(|error| StoreError::unreachable(error.to_string()))?));
        let Login { client, is_pooled, .. } = driver.run(connector.connect())?;
        tracing::debug!(through_pooler = is_pooled, "connected to PostgreSQL");
        let mut session = Self {
            client,
            is_pooled,
            is_in_transaction: false,
            unsent: Vec::new(),
            prepared: HashMap::new(),
            timeout: ANSWER_TIMEOUT,
            #[cfg(test)]
            round_trips: 0,
            driver,
        };
        if !is_pooled {
            session.script(SESSION_SETTINGS)?;
        }
        Ok(session)
    }

    /// Sends what is unsent and then these, all in one round trip, and gives the replies to these.
    fn exchange(&mut self, messages: Vec<Message>) -> Result<Vec<Reply>> {
        if messages.is_empty() {
            return Ok(Vec::new());
        }
        // Behind a pooler, a transaction gives the statements our settings, and keeps them in one session.
        let is_wrapped = self.is_pooled && !self.is_in_transaction;
        let wrapper = |script: &str| is_wrapped.then(|| Message::Script(script.to_owned()));
        let mut all = Vec::from_iter(self.unsent.drain(..).chain(wrapper(BEGIN_POOLED)));
        let wanted = all.len()..all.len() + messages.len();
        all.extend(messages.into_iter().chain(wrapper("COMMIT")));
        #[cfg(test)]
        {
            self.round_trips += 1;
        }

        // Each is sent when it is first polled, so they go in order. After an error, the rest fail, and a `COMMIT` rolls back.
        let replies = self.driver.run(async {
            let replies = join_all(all.iter().map(|message| self.send(message)));
            let late = |_| StoreError::unreachable("PostgreSQL did not answer in time");
            Ok(tokio::time::timeout(self.timeout, replies)
                .await
                .map_err(late)?
                .into_iter()
                .collect::<DriverResult<Vec<_>>>()?)
        });
        let mut replies = replies?;
        for (message, reply) in all.into_iter().zip(&mut replies) {
            if let (Message::Query(statement) | Message::Execute(statement), Some(prepared)) =
                (message, reply.prepared.take())
            {
                if self.prepared.len() >= CACHED_STATEMENTS {
                    self.prepared.clear();
                }
                self.prepared.insert(statement.sql, (statement.types, prepared));
            }
        }
        Ok(replies.drain(wanted).collect())
    }

    async fn send(&self, message: &Message) -> DriverResult<Reply> {
        let (statement, is_query) = match message {
            Message::Script(script) => return self.client.batch_execute(script).await.map(|()| Reply::default()),
            Message::Query(statement) => (statement, true),
            Message::Execute(statement) => (statement, false),
        };
        let rows = |rows: Vec<tokio_postgres::Row>| Reply { rows: rows.iter().map(row).collect(), ..Reply::default() };
        let changed = |changed| Reply { changed, ..Reply::default() };
        // A null fits any type.
        let fits =
            |types: &[Type]| statement.types.iter().zip(types).all(|(new, old)| new == old || *new == Type::UNKNOWN);
        if let Some((_, prepared)) = self.prepared.get(&statement.sql).filter(|(types, _)| fits(types)) {
            let values = Vec::from_iter(statement.values());
            return if is_query {
                self.client.query(prepared, &values).await.map(rows)
            } else {
                self.client.execute(prepared, &values).await.map(changed)
            };
        }
        // Preparing first would cost a round trip, so the statement is prepared beside this run, for the next one.
        let values = Vec::from_iter(statement.values().zip(statement.types.iter().cloned()));
        let run = async {
            if is_query {
                self.client.query_typed(&statement.sql, &values).await.map(rows)
            } else {
                self.client.execute_typed(&statement.sql, &values).await.map(changed)
            }
        };
        if self.is_pooled {
            return run.await;
        }
        let (reply, prepared) = join(run, self.client.prepare_typed(&statement.sql, &statement.types)).await;
        reply.and_then(|reply| Ok(Reply { prepared: Some(prepared?), ..reply }))
    }

    fn read(&mut self, queries: &[(&str, &[Vec<Param<'_>>])]) -> Result<Vec<Vec<Vec<Row>>>> {
        let (mut messages, mut are_merged) = (Vec::new(), Vec::new());
        for (sql, runs) in queries {
            let merged = Statement::select_all(sql, runs);
            are_merged.push(merged.is_some());
            let singly = || runs.iter().map(|params| Statement::one(sql, params)).collect();
            messages.extend(merged.map_or_else(singly, |merged| vec![merged]).into_iter().map(Message::Query));
        }
        let mut replies = self.exchange(messages)?.into_iter().map(|reply| reply.rows);
        let mut answers = Vec::with_capacity(queries.len());
        for ((_, runs), is_merged) in queries.iter().zip(are_merged) {
            if is_merged {
                answers.push(by_run(replies.next().unwrap_or_default(), runs.len()));
            } else {
                answers.push(replies.by_ref().take(runs.len()).collect());
            }
        }
        Ok(answers)
    }

    fn end(&mut self, script: &str) -> Result<()> {
        let outcome = self.script(script);
        (self.is_in_transaction, self.timeout) = (false, ANSWER_TIMEOUT);
        outcome
    }
}

/// Sorts out the rows of [`Statement::select_all`].
fn by_run(rows: Vec<Row>, runs: usize) -> Vec<Vec<Row>> {
    let mut sorted = Vec::from_iter(std::iter::repeat_with(Vec::new).take(runs));
    for mut row in rows {
        let number = row.count(row.0.len().saturating_sub(1)) as usize;
        row.0.pop();
        if let Some(run) = sorted.get_mut(number.wrapping_sub(1)) {
            run.push(row);
        }
    }
    sorted
}

fn executions(sql: &str, runs: &[Vec<Param<'_>>]) -> Vec<Message> {
    runs.iter().map(|params| Message::Execute(Statement::one(sql, params))).collect()
}

impl Connection for Session {
    fn query_each(&mut self, sql: &str, runs: &[Vec<Param<'_>>]) -> Result<Vec<Vec<Row>>> {
        Ok(self.read(&[(sql, runs)])?.pop().unwrap_or_default())
    }

    fn query_all(&mut self, queries: &[Query<'_>]) -> Result<Vec<Vec<Vec<Row>>>> {
        self.read(&Vec::from_iter(queries.iter().map(|query| (&*query.sql, &query.runs[..]))))
    }

    fn execute_each(&mut self, sql: &str, runs: &[Vec<Param<'_>>]) -> Result<u64> {
        Ok(self.exchange(executions(sql, runs))?.iter().map(|reply| reply.changed).sum())
    }

    fn write_each(&mut self, sql: &str, runs: &[Vec<Param<'_>>]) -> Result<()> {
        let merged = Statement::insert_all(sql, runs).map(|merged| vec![Message::Execute(merged)]);
        let messages = merged.unwrap_or_else(|| executions(sql, runs));
        if !self.is_in_transaction {
            return self.exchange(messages).map(drop);
        }
        self.unsent.extend(messages);
        Ok(())
    }

    fn script(&mut self, sql: &str) -> Result<()> {
        self.exchange(vec![Message::Script(sql.to_owned())]).map(drop)
    }

    fn begin(&mut self, lock: Lock) -> Result<()> {
        let begin = if self.is_pooled { BEGIN_POOLED } else { "BEGIN ISOLATION LEVEL READ COMMITTED" };
        self.unsent.push(Message::Script(format!("{begin}; {PREPARE_WRITE}; {}", take(lock))));
        self.is_in_transaction = true;
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        self.end("COMMIT")
    }

    fn roll_back(&mut self) -> Result<()> {
        self.unsent.clear();
        if self.is_in_transaction { self.end("ROLLBACK") } else { Ok(()) }
    }

    fn is_remote(&self) -> bool {
        true
    }

    #[cfg(test)]
    fn round_trips(&self) -> u64 {
        self.round_trips
    }

    fn for_update(&self) -> &'static str {
        " FOR UPDATE"
    }

    fn extend_timeout(&mut self, time: Duration) -> Result<()> {
        self.timeout = ANSWER_TIMEOUT + time;
        let millis = time.as_millis();
        let script =
            format!("SET LOCAL idle_in_transaction_session_timeout = {millis}; SET LOCAL statement_timeout = 0");
        self.unsent.push(Message::Script(script));
        Ok(())
    }

    fn has_table(&mut self, name: &str) -> Result<bool> {
        let sql = "SELECT 1 FROM pg_tables WHERE schemaname = current_schema() AND CAST(tablename AS TEXT) = $1";
        Ok(self.query_one(sql, params![name])?.is_some())
    }

    fn json_at(&self, column: &str, path: &[&str]) -> String {
        // PostgreSQL refuses JSON that has an escaped NUL anywhere, and a sender's text may hold one.
        let json = format!("CAST(replace({column}, chr(92) || 'u0000', chr(92) || 'u0020') AS JSON)");
        format!("CAST({json} #> '{{{}}}' AS TEXT)", path.join(","))
    }

    fn clock(&self) -> &'static str {
        "CAST(extract(epoch FROM clock_timestamp()) * 1000 AS BIGINT)"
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
