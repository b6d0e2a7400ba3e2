//! The log of events: appending to it, dropping duplicates, reading and searching it.

pub(crate) mod activity;
pub(super) mod append;
pub(super) mod block;
mod duplicates;
pub(crate) mod events;
pub(super) mod fingerprints;
pub(crate) mod loader;
pub(super) mod new_event;
mod reader;
pub(crate) mod rejections;
pub(crate) mod search;
