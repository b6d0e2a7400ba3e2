//! What an operator can ask and do. The command line and the admin API are both thin layers over this.

pub(crate) mod dead;
mod deliveries;
pub(crate) mod events;
pub(crate) mod mutes;
mod replay;
pub(crate) mod resolve;
pub(crate) mod status;
pub(crate) mod store_status;
pub(crate) mod subject_detail;
pub(crate) mod subjects;
mod viewer;
pub(crate) mod watch;
mod wrong_pages;

use std::sync::Arc;

pub(crate) use self::replay::{Replay, Replayed};
use crate::{
    config::{Config, User},
    store::{Connection, Store, StoreError, log::loader::EventLoader, maintenance::Change},
    support::{text::one_line, time::Time},
};

pub(crate) type Result<T> = std::result::Result<T, OpsError>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum OpsError {
    /// Something in the request is wrong.
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Called during long work, with the number of things done so far.
pub(crate) type Progress<'a> = &'a mut (dyn FnMut(u64) + Send);

#[derive(Clone)]
pub(crate) struct Ops {
    pub config: Arc<Config>,
    pub store: Store,
    pub user: User,
    /// Whether this is a server, which has a log.
    pub has_log: bool,
}

impl Ops {
    /// Logs a change that the user has made. Failing to do so must not make it seem that the change has failed.
    pub async fn log_change(&self, what: String) {
        let change = Change { at: Time::now(), by: self.user.name.clone(), what };
        if self.has_log {
            change.log();
        } else {
            let _ = self.store.write(move |sql| change.leave(sql)).await;
        }
    }

    /// Reads from the store with a reader for its events.
    async fn read<T: Send + 'static>(
        &self,
        mut work: impl FnMut(&mut dyn Connection, &mut EventLoader<'_>) -> crate::store::Result<T> + Send + 'static,
    ) -> Result<T> {
        let config = self.config.clone();
        Ok(self.store.read(move |sql| work(sql, &mut EventLoader::new(&config))).await?)
    }
}

/// The size of a page: 50 unless it is given, and at most 500.
fn page_size(limit: Option<usize>) -> usize {
    limit.unwrap_or(50).clamp(1, 500)
}

/// A cursor of events is a seq, but callers must treat it as opaque.
fn read_cursor(cursor: Option<&str>) -> Result<i64> {
    cursor
        .filter(|cursor| !cursor.is_empty())
        .map_or(Ok(i64::MAX), |cursor| cursor.parse().map_err(|_| invalid_cursor()))
}

fn invalid_cursor() -> OpsError {
    OpsError::Invalid("cursor: pass the `next_cursor` of the page before".to_owned())
}

/// Why someone did something, as one bounded line.
fn read_reason(text: &str) -> Result<String> {
    const LONGEST: usize = 300;
    let reason = Some(one_line(text).into_owned()).filter(|reason| (1..=LONGEST).contains(&reason.chars().count()));
    reason.ok_or_else(|| OpsError::Invalid(format!("reason: say why, in at most {LONGEST} characters")))
}

/// An empty value, as a form sends it, counts as absent.
fn given(value: &Option<String>) -> Option<String> {
    value.clone().filter(|value| !value.is_empty())
}

/// Parses an optional parameter. An error names it.
fn parsed<T, E: std::fmt::Display>(
    name: &str,
    value: &Option<String>,
    parse: fn(&str) -> std::result::Result<T, E>,
) -> Result<Option<T>> {
    given(value).as_deref().map(parse).transpose().map_err(|cause| OpsError::Invalid(format!("{name}: {cause}")))
}
