//! Copying the store.

pub(super) mod backup;
pub(super) mod migrate;
