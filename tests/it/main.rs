//! Tests through the real binary, its store and its sockets. All traffic stays on loopback.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod admin;
mod browser;
mod cluster;
mod commands;
mod compliance;
mod counterparts;
mod delivery;
mod faults;
mod files;
mod fixtures;
mod library;
mod limits;
mod outbound;
mod paging;
mod properties;
mod receiving;
mod support;
