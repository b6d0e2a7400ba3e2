//! Each sink's progress through the log: its cursor, its queue, and the lease that says which node runs it.
//! The folder also holds the faults, the heartbeat and the uptime that `[watch]` has seen.

pub(crate) mod decisions;
pub(crate) mod dropped;
pub(crate) mod entry;
pub(crate) mod faults;
pub(crate) mod heartbeat;
pub(crate) mod lease;
pub(crate) mod memory;
pub(crate) mod mutes;
pub(crate) mod queue;
pub(crate) mod rename;
pub(crate) mod retire;
pub(crate) mod sinks;
pub(crate) mod snapshot;
pub(crate) mod uptime;
