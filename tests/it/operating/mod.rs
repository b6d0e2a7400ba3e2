//! Running the server: its commands, its limits, and several nodes.

mod cluster;
mod commands;
mod limits;
