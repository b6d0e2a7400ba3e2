//! Small tools that only the server needs. Nothing here knows about webhooks.

pub(crate) mod encryption;
pub(crate) mod log_budget;
pub(crate) mod secret;
pub(crate) mod standard_webhooks;
pub(crate) mod template;
pub(crate) mod tls;
