//! The databases: the SQL traits that the rest of the store is written against, SQLite, PostgreSQL, and migrations.

#[macro_use]
pub(super) mod sql;
pub(super) mod error;
pub(super) mod flight;
pub(super) mod postgres;
pub(super) mod schema;
pub(super) mod sqlite;

/// Who is opening the store.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    /// A server: it creates a missing SQLite file, and locks it against other servers.
    Serve,
    /// A command that needs the server to be stopped.
    Exclusive,
    /// A command that works beside a server.
    Command,
    /// A command that only copies the store. It leaves the schema as it is, so the copy suits the version that wrote it.
    Backup,
}
