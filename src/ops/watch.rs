//! What `[watch]` has found, and how the heartbeat is doing.

use schemars::JsonSchema;
use serde::Serialize;

use super::{Ops, Result};
use crate::{
    event::Severity,
    notice::{Notice, NoticeKind},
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

/// A fault that has been told, and is not resolved. A refused reload is listed at once, also without `[watch]`.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct OpenNotice {
    /// What kind of fault it is.
    pub notice: NoticeKind,
    /// The sink or the source that has it. It is empty for the store and the config.
    pub name: String,
    /// Its subject, within the source `faultgate`.
    pub subject: String,
    /// How bad it is.
    pub severity: Severity,
    /// What is wrong.
    pub title: String,
    /// When it was told, or else when it began.
    pub told_at: Time,
    /// Whether the sinks have been told, so that the subject exists.
    pub is_told: bool,
}

impl Ops {
    pub async fn watch_status(&self) -> Result<WatchStatus> {
        let has_heartbeat = self.config.watch.as_ref().is_some_and(|watch| watch.heartbeat.is_some());
        let read = self.store.read(move |sql| {
            let spells = faults::all(sql)?;
            let heartbeat = has_heartbeat.then(|| heartbeat::latest(sql)).transpose()?;
            Ok((faults::records(sql, spells.keys())?, spells, faults::now(sql)?, heartbeat))
        });
        let (records, spells, now, heartbeat) = read.await?;
        let notices = spells.into_iter().zip(records).filter_map(|((key, spell), record)| {
            let is_told = record.standing().is_open();
            let (title, told_at) = match key.kind {
                _ if is_told => (record.title.unwrap_or_else(|| key.subject()), record.last_seen),
                NoticeKind::ConfigNotLoaded if !spell.is_over(now) => {
                    (Notice::CONFIG_NOT_LOADED.to_owned(), spell.since)
                }
                _ => return None,
            };
            let severity = record.severity.unwrap_or(Severity::Error);
            Some(OpenNotice {
                notice: key.kind,
                subject: key.subject(),
                severity,
                title,
                told_at,
                is_told,
                name: key.name,
            })
        });
        Ok(WatchStatus { enabled: self.config.watch.is_some(), notices: notices.collect(), heartbeat })
    }
}
