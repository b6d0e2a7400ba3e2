//! The databases: the SQL traits that the rest of the store is written against, SQLite, PostgreSQL, and migrations.

#[macro_use]
pub(super) mod sql;
mod access;
pub(super) mod error;
pub(super) mod flight;
pub(super) mod json;
pub(super) mod postgres;
pub(super) mod schema;
pub(super) mod sqlite;

pub(crate) use self::access::Access;
