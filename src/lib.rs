//! A webhook receiver for Rollbar, BugSnag, Sentry and Rootly that loses nothing.
//!
//! A delivery moves one way: it is received, verified and normalized by its [`vendor`] into an [`Event`], synced to
//! the store, answered, and then sent to every [`Sink`] that matches it.
//!
//! Most people want the `faultgate` binary. As a library, it offers:
//!
//! - [`vendor`]: each vendor's typed events, with `verify` and `parse`, for use without a server.
//! - [`Gateway`]: the whole receiver as an axum `Router` to mount in your own app, with sinks of your own.
//!
//! ```no_run
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let gateway = faultgate::Gateway::builder(faultgate::Config::load("faultgate.toml")?).start().await?;
//! let app: axum::Router = axum::Router::new().nest("/hooks", gateway.router());
//! # Ok(())
//! # }
//! ```

#[macro_use]
mod support;

mod admin;
mod config;
mod deliver;
mod gateway;
mod listen;
mod ops;
mod receive;
mod settings;
mod store;
mod subject;
mod watch;

#[doc(hidden)]
pub mod cli;
pub mod event;
pub mod sink;
pub mod vendor;

pub use self::{
    config::{Config, ConfigError},
    event::Event,
    gateway::{Builder, Error, Gateway},
    sink::{Delivery, Sink, SinkError, async_trait},
};
