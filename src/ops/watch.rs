//! What `[watch]` has found, and how the heartbeat is doing.

use schemars::JsonSchema;
use serde::Serialize;

use super::{Ops, Result};
use crate::{
    event::{NoticeKind, Severity},
    store::progress::{
        faults,
        heartbeat::{self, Beat},
    },
    support::time::Time,
};

/// faultgate's watch on itself.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct WatchStatus {
    /// Whether the config has `[watch]`.
    pub enabled: bool,
    /// The notices that are open.
    pub notices: Vec<OpenNotice>,
    /// The heartbeat, if the config has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub heartbeat: Option<Beat>,
}

/// A fault that has been told, and is not resolved.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct OpenNotice {
    /// What kind of fault it is.
    pub notice: NoticeKind,
    /// The sink or the source that has it. It is empty for the store.
    pub name: String,
    /// Its subject, within the source `faultgate`.
    pub subject: String,
    /// How bad it is.
    pub severity: Severity,
    /// What is wrong.
    pub title: String,
    /// When it was told.
    pub told_at: Time,
}

impl Ops {
    pub async fn watch_status(&self) -> Result<WatchStatus> {
        let has_heartbeat = self.config.watch.as_ref().is_some_and(|watch| watch.heartbeat.is_some());
        let read = self.store.read(move |sql| {
            let keys = Vec::from_iter(faults::all(sql)?.into_keys());
            Ok((faults::records(sql, &keys)?, keys, has_heartbeat.then(|| heartbeat::latest(sql)).transpose()?))
        });
        let (records, keys, heartbeat) = read.await?;
        let open = keys.into_iter().zip(records).filter(|(_, record)| record.standing().is_open());
        let notices = open.map(|(key, record)| OpenNotice {
            notice: key.kind,
            subject: key.subject(),
            severity: record.severity.unwrap_or(Severity::Error),
            title: record.title.unwrap_or_else(|| key.subject()),
            told_at: record.last_seen,
            name: key.name,
        });
        Ok(WatchStatus { enabled: self.config.watch.is_some(), notices: notices.collect(), heartbeat })
    }
}
