//! Each sink's progress through the log: its cursor, its queue, and the lease that says which node runs it.

pub(crate) mod decisions;
pub(crate) mod dropped;
pub(crate) mod lease;
pub(crate) mod memory;
pub(crate) mod mutes;
pub(crate) mod queue;
pub(crate) mod rename;
pub(crate) mod sinks;
pub(crate) mod snapshot;
