//! Steering what the sinks send.

pub(super) mod dead;
pub(super) mod mute;
pub(super) mod reload;
pub(super) mod replay;
