//! The traits that let the store's logic be written once and run on both databases.
//!
//! Statements use `$1` parameters and only SQL that both SQLite and PostgreSQL understand.

use std::{borrow::Cow, path::Path, time::Duration};

pub(crate) use super::error::{Result, StoreError, unless_damaged};
use crate::support::time::Time;

/// A database that can hold the store.
pub(crate) trait Database: Send + Sync {
    fn connect(&self) -> Result<Box<dyn Connection>>;

    /// The scripts that bring the schema to version 1, 2 and so on.
    fn migrations(&self) -> &'static [&'static str];

    /// Whether other servers may be using the database at the same time.
    fn is_shared(&self) -> bool;

    /// How long a request waits for the database before the answer is 500.
    fn answer_timeout(&self) -> Option<Duration>;

    /// Writes a consistent copy, reporting the parts done and their total.
    fn backup(&self, to: &Path, progress: &mut dyn FnMut(u64, u64)) -> Result<()>;

    /// Unlocks the database for another server, even if handles on this one still exist.
    fn release(&self) {}
}

/// Which other transactions one excludes, in any process. In SQLite, each excludes all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lock {
    /// All that append or depend on the log's end. So `seq` follows commit order, and a reader that has seen one event
    /// has seen all before it. Every answer to a vendor waits for this lock.
    Log,
    /// Only those that change the same rows.
    Rows,
}

/// A statement, with the parameters of each of its runs.
pub(crate) struct Query<'a> {
    pub sql: Cow<'a, str>,
    pub runs: Vec<Vec<Param<'a>>>,
}

/// One blocking connection.
///
/// If the database [is remote](Connection::is_remote), each call that gives a result is a round trip. To save trips,
/// gather reads in a [`super::flight::Flight`], and use [`Connection::write`] where the number of rows does not matter.
pub(crate) trait Connection: Send {
    /// Runs a statement once for each set of parameters, and gives the rows of each run.
    fn query_each(&mut self, sql: &str, runs: &[Vec<Param<'_>>]) -> Result<Vec<Vec<Row>>>;

    /// Runs a statement once for each set of parameters, and gives the number of rows changed.
    fn execute_each(&mut self, sql: &str, runs: &[Vec<Param<'_>>]) -> Result<u64>;

    /// Like [`Connection::execute_each`], but in a transaction it may wait for the next statement or the commit, which
    /// then gives its error. No two runs of an `INSERT` may update the same row.
    fn write_each(&mut self, sql: &str, runs: &[Vec<Param<'_>>]) -> Result<()> {
        self.execute_each(sql, runs).map(drop)
    }

    /// Does [`Connection::query_each`] for each of these, in order.
    fn query_all(&mut self, queries: &[Query<'_>]) -> Result<Vec<Vec<Vec<Row>>>> {
        queries.iter().map(|query| self.query_each(&query.sql, &query.runs)).collect()
    }

    fn script(&mut self, sql: &str) -> Result<()>;

    fn begin(&mut self, lock: Lock) -> Result<()>;

    fn commit(&mut self) -> Result<()> {
        self.script("COMMIT")
    }

    fn roll_back(&mut self) -> Result<()> {
        self.script("ROLLBACK")
    }

    /// Whether the database is another process, perhaps across a network.
    fn is_remote(&self) -> bool {
        false
    }

    /// How often the connection has waited for the database.
    #[cfg(test)]
    fn round_trips(&self) -> u64 {
        0
    }

    /// The end of a `SELECT` that keeps other transactions from changing its rows.
    fn for_update(&self) -> &'static str {
        ""
    }

    /// Lets the open transaction idle this long between statements, in place of the usual fraction of a second.
    fn extend_timeout(&mut self, time: Duration) -> Result<()>;

    fn has_table(&mut self, name: &str) -> Result<bool>;

    /// An expression for the database's clock, on which all nodes agree, in milliseconds.
    fn clock(&self) -> &'static str;

    /// An expression for one field of the JSON in a column, as JSON text. It is null if there is no such field.
    fn json_at(&self, column: &str, path: &[&str]) -> String;

    /// Bytes in use on disk.
    fn size(&mut self) -> Result<u64>;

    /// The part of [`Connection::size`] that holds data, if the database can tell.
    fn used_bytes(&mut self) -> Result<Option<u64>> {
        Ok(None)
    }

    /// Gives a little free space back to the file system, and says whether there is more.
    fn shrink(&mut self) -> Result<bool>;

    /// Cuts the pages that [`Connection::shrink`] freed off the end of the file. Runs outside a transaction.
    fn checkpoint(&mut self) -> Result<()>;

    fn query(&mut self, sql: &str, params: Vec<Param<'_>>) -> Result<Vec<Row>> {
        Ok(self.query_each(sql, &[params])?.pop().unwrap_or_default())
    }

    fn query_one(&mut self, sql: &str, params: Vec<Param<'_>>) -> Result<Option<Row>> {
        Ok(self.query(sql, params)?.into_iter().next())
    }

    /// The first column of the first row, unless that is null or absent.
    fn query_int(&mut self, sql: &str, params: Vec<Param<'_>>) -> Result<Option<i64>> {
        Ok(self.query_one(sql, params)?.and_then(|row| row.maybe_int(0)))
    }

    fn execute(&mut self, sql: &str, params: Vec<Param<'_>>) -> Result<u64> {
        self.execute_each(sql, &[params])
    }

    fn write(&mut self, sql: &str, params: Vec<Param<'_>>) -> Result<()> {
        self.write_each(sql, &[params])
    }
}

/// Runs `work` in a write transaction, which is on disk when this returns.
pub(crate) fn transaction<T>(
    sql: &mut dyn Connection,
    lock: Lock,
    work: impl FnOnce(&mut dyn Connection) -> Result<T>,
) -> Result<T> {
    let outcome = sql.begin(lock).and_then(|()| work(sql)).and_then(|value| sql.commit().map(|()| value));
    if outcome.as_ref().is_err_and(|error| !error.is_unreachable()) {
        // The rollback fails only where the database has rolled back by itself.
        let _ = sql.roll_back();
    }
    outcome
}

macro_rules! params {
    ($($value:expr),* $(,)?) => { vec![$($crate::store::db::sql::Param::from($value)),*] };
}

#[derive(Clone, Debug)]
pub(crate) enum Param<'a> {
    Null,
    Int(i64),
    Text(Cow<'a, str>),
    Blob(Cow<'a, [u8]>),
}

impl Param<'_> {
    pub fn to_static(&self) -> Param<'static> {
        match self {
            Self::Null => Param::Null,
            Self::Int(number) => Param::Int(*number),
            Self::Text(text) => Param::Text(text.to_string().into()),
            Self::Blob(bytes) => Param::Blob(bytes.to_vec().into()),
        }
    }
}

impl From<i64> for Param<'_> {
    fn from(number: i64) -> Self {
        Self::Int(number)
    }
}

impl From<usize> for Param<'_> {
    fn from(number: usize) -> Self {
        Self::Int(number.try_into().unwrap_or(i64::MAX))
    }
}

impl From<Time> for Param<'_> {
    fn from(time: Time) -> Self {
        Self::Int(time.millis())
    }
}

impl<'a> From<&'a str> for Param<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(text.into())
    }
}

impl<'a> From<&'a String> for Param<'a> {
    fn from(text: &'a String) -> Self {
        Self::Text(text.into())
    }
}

impl From<String> for Param<'_> {
    fn from(text: String) -> Self {
        Self::Text(text.into())
    }
}

impl<'a> From<&'a [u8]> for Param<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self::Blob(bytes.into())
    }
}

impl<'a, T: Into<Param<'a>>> From<Option<T>> for Param<'a> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

#[derive(Debug)]
pub(crate) enum Cell {
    Null,
    Int(i64),
    Text(String),
    Blob(Vec<u8>),
}

/// A result row. A cell of the wrong type reads as empty, so that one damaged row cannot fail a whole query.
#[derive(Debug)]
pub(crate) struct Row(pub(crate) Vec<Cell>);

impl Row {
    pub(crate) fn maybe_int(&self, column: usize) -> Option<i64> {
        if let Some(Cell::Int(number)) = self.0.get(column) { Some(*number) } else { None }
    }

    pub(crate) fn int(&self, column: usize) -> i64 {
        self.maybe_int(column).unwrap_or_default()
    }

    pub(crate) fn count(&self, column: usize) -> u64 {
        self.int(column).try_into().unwrap_or_default()
    }

    pub(crate) fn time(&self, column: usize) -> Time {
        Time::from_millis(self.int(column))
    }

    pub(crate) fn text(&self, column: usize) -> &str {
        if let Some(Cell::Text(text)) = self.0.get(column) { text } else { "" }
    }

    pub(crate) fn take_text(&mut self, column: usize) -> Option<String> {
        if let Some(Cell::Text(text)) = self.0.get_mut(column) { Some(std::mem::take(text)) } else { None }
    }

    pub(crate) fn blob(&self, column: usize) -> &[u8] {
        if let Some(Cell::Blob(bytes)) = self.0.get(column) { bytes } else { &[] }
    }

    pub(crate) fn id(&self, column: usize) -> uuid::Uuid {
        uuid::Uuid::from_slice(self.blob(column)).unwrap_or_default()
    }

    /// A JSON cell's value.
    pub(crate) fn record<T: serde::de::DeserializeOwned>(&self, column: usize) -> Option<T> {
        serde_json::from_str(self.text(column)).ok()
    }

    pub(crate) fn as_params(&self) -> Vec<Param<'_>> {
        let convert = |cell| match cell {
            &Cell::Null => Param::Null,
            &Cell::Int(number) => Param::Int(number),
            Cell::Text(text) => text.into(),
            Cell::Blob(bytes) => bytes[..].into(),
        };
        self.0.iter().map(convert).collect()
    }
}

/// A value for a JSON cell.
pub(crate) fn record(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

/// The pattern for `LIKE … ESCAPE '!'` that finds a text anywhere, in lower case.
pub(crate) fn containing(text: &str) -> String {
    format!("%{}%", text.to_lowercase().replace('!', "!!").replace('%', "!%").replace('_', "!_"))
}
