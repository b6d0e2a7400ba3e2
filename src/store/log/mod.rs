//! The log of events: its blocks and its index of duplicates, and reading and searching it.

pub(crate) mod activity;
pub(super) mod block;
pub(crate) mod duplicates;
pub(crate) mod events;
pub(super) mod fingerprints;
pub(crate) mod loader;
mod reader;
pub(crate) mod refusals;
pub(crate) mod rejections;
pub(crate) mod search;
