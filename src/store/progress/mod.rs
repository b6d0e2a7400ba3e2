//! Each sink's progress through the log: its cursor, its queue, and the lease that says which node runs it.

pub(crate) mod lease;
pub(crate) mod queue;
pub(crate) mod sinks;
