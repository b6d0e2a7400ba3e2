//! What the store knows of each subject, deploy and incident, and the context that this gives a new event.
//!
//! All of it is derived from the log. `meta.subjects_to` says how far, so whatever a crash loses is derived again.

pub(super) mod backfill;
mod context;
mod deploys;
pub(crate) mod list;
mod lookahead;
mod order;
mod record;
mod tracker;

pub(crate) use self::record::SubjectRecord;
pub(super) use self::{context::Stated, tracker::Subjects};

/// A subject's source and name.
pub(crate) type SubjectKey = (String, String);
