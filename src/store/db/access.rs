//! The ways in which a process can open the store.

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
