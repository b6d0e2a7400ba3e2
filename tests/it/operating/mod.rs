//! Running the server: its commands, its limits, its restarts, and PostgreSQL with several nodes.

mod cluster;
mod commands;
mod database;
mod disks;
mod limits;
mod reloads;
mod restarts;
mod spool;
mod variables;
