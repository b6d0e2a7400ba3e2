//! Sinks that wake people, and that close the page when the trouble is over.

pub(super) mod alertmanager;
pub(super) mod page;
pub(super) mod pagerduty;
