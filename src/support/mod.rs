//! Small tools that every other folder may use, also without the server. Nothing here knows about webhooks.

#[macro_use]
pub(crate) mod named;

pub(crate) mod mac;
pub(crate) mod text;
pub(crate) mod time;
