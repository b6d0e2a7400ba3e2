//! Tests through the real binary, its store and its sockets. All traffic stays on loopback.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod admin;
mod browser;
mod context;
mod damage;
mod delivery;
mod encryption;
mod failover;
mod faults;
mod files;
mod guides;
mod library;
mod mending;
mod mutes;
mod operating;
mod pages;
mod reading;
mod recommended;
mod simulate;
mod sinks;
mod size_limit;
mod stores;
mod storms;
mod subjects;
mod support;
mod team;
mod watch;
