//! Sinks that pass events on to files, log stores and other programs.

pub(super) mod elasticsearch;
mod fields;
pub(super) mod file;
pub(super) mod http;
pub(super) mod otlp;
mod serial;
pub(super) mod stdout;
