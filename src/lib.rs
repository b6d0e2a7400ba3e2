//! Verifies the webhooks of Rollbar, BugSnag, Sentry and Rootly, and parses them into typed events. It is also a whole
//! receiver that loses nothing, which most people run as the `faultgate` binary.
//!
//! ```
//! use faultgate::vendor::{HeaderMap, sentry::{self, SentryEvent}};
//!
//! fn receive(secret: &str, headers: &HeaderMap, body: &[u8]) -> Result<(), Box<dyn std::error::Error>> {
//!     sentry::verify(secret, headers, body)?;
//!     if !sentry::is_handshake(headers)
//!         && let SentryEvent::IssueCreated(hook) = sentry::parse(headers, body)?
//!     {
//!         println!("{:?}: {:?}", hook.data.issue.level(), hook.data.issue.title);
//!     }
//!     Ok(())
//! }
//! ```
//!
//! | feature | gives |
//! |---|---|
//! | none, with `default-features = false` | [`vendor`] and [`event`]: verify, parse, and normalize into an [`Event`]. It needs no tokio, network, database or C compiler. |
//! | `axum` | `extract`: a verified event as the argument of an axum handler. |
//! | `server`, the default | `Gateway`: the whole receiver as a `Router` to mount in your own app, with a `Sink` of your own. And the binary. |

// Some of what `event` and `vendor` offer to the rest of the crate is used by the server alone.
#![cfg_attr(not(feature = "server"), allow(dead_code, unused_imports))]

#[macro_use]
mod support;

pub mod event;
#[cfg(feature = "axum")]
pub mod extract;
pub mod vendor;

pub use self::event::Event;

#[cfg(feature = "server")]
mod admin;
#[cfg(feature = "server")]
mod config;
#[cfg(feature = "server")]
mod deliver;
#[cfg(feature = "server")]
mod filter;
#[cfg(feature = "server")]
mod gateway;
#[cfg(feature = "server")]
mod listen;
#[cfg(feature = "server")]
mod notice;
#[cfg(feature = "server")]
mod ops;
#[cfg(feature = "server")]
mod receive;
#[cfg(feature = "server")]
mod settings;
#[cfg(feature = "server")]
mod source;
#[cfg(feature = "server")]
mod store;
#[cfg(feature = "server")]
mod subject;
#[cfg(feature = "server")]
mod toolkit;
#[cfg(feature = "server")]
mod watch;

#[cfg(feature = "server")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "server")]
pub mod sink;

#[cfg(feature = "server")]
pub use self::{
    config::{Config, ConfigError},
    gateway::{Builder, Error, Gateway},
    sink::{Delivery, Sink, SinkError, async_trait},
};
