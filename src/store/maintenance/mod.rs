//! Work on the store as a whole: removing old events, and copying it to another database.

pub(crate) mod retention;
pub(super) mod transfer;
