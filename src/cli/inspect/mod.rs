//! Seeing how the server is doing, and what it has stored.

pub(super) mod events;
pub(super) mod health;
pub(super) mod status;
mod store_status;
pub(super) mod subjects;
