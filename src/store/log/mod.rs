//! The log of events: appending to it, dropping duplicates, reading and searching it.

pub(crate) mod activity;
pub(super) mod append;
pub(super) mod block;
pub(crate) mod events;
pub(super) mod fingerprints;
pub(crate) mod loader;
pub(super) mod new_event;
pub(crate) mod rejections;
pub(crate) mod search;
