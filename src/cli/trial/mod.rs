//! Trying bodies, sinks and configs out.

mod demo;
mod input;
pub(super) mod parse;
pub(super) mod send;
pub(super) mod simulate;
pub(super) mod sinks;
