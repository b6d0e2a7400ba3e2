//! Where the records of subjects, deploys and incidents live. `crate::subject` says what they mean.
//!
//! All of it is derived from the log. `meta.subjects_to` says how far, so whatever a crash loses is derived again.

pub(super) mod backfill;
mod cache;
mod counter;
mod deploys;
pub(crate) mod history;
pub(crate) mod list;
mod lookahead;
mod tracker;

pub(super) use self::{
    counter::{Counter, Links},
    tracker::Subjects,
};
