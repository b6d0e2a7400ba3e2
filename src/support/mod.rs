//! Small tools that every other folder may use. Nothing here knows about webhooks.

#[macro_use]
pub(crate) mod named;

pub(crate) mod encryption;
pub(crate) mod log_budget;
pub(crate) mod mac;
pub(crate) mod secret;
pub(crate) mod standard_webhooks;
pub(crate) mod template;
pub(crate) mod text;
pub(crate) mod time;
pub(crate) mod tls;
