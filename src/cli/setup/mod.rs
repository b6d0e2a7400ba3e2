//! Writing and checking a config.

pub(super) mod check;
pub(super) mod init;
pub(super) mod schema;
