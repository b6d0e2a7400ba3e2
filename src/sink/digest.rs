//! A digest, as it gathers and as a chat sink is handed it.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{
    event::{Event, Kind, Severity, Status},
    support::time::Time,
};

/// Events that were gathered to go as one message. It is stored as JSON while it gathers and while it waits.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Digest {
    pub events: u64,
    /// How many subjects those are about. An event without one counts as its own.
    pub subjects: u64,
    /// When the first of them arrived, and the last.
    pub since: Time,
    pub until: Time,
    /// At most ten subjects: the most severe first, and among those the most frequent.
    pub top: Vec<DigestRow>,
    /// The next subjects, without their texts. They move up if today's filters leave out some of those.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub reserve: Vec<DigestRow>,
    /// The deploy that all of its errors and alerts are linked to, if there is one.
    pub deploy: Option<DigestDeploy>,
}

/// One subject in a [`Digest`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DigestRow {
    /// Identifies the subject among the rows.
    pub key: String,
    pub title: String,
    pub url: Option<String>,
    pub project: Option<String>,
    pub events: u64,
    /// The worst among its events.
    pub severity: Severity,
    /// The subject's latest known state.
    pub status: Option<Status>,
    /// The filters see these again before the digest goes. The latest comes first.
    #[serde(default)]
    pub samples: Vec<DigestSample>,
}

/// A subject's events of one environment, severity and kind, with the seq of the latest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DigestSample {
    pub alike: (Option<String>, Severity, Kind),
    pub events: u64,
    pub seq: i64,
}

impl Digest {
    /// How many subjects it names, and how many more it keeps in reserve.
    const TOP: usize = 10;
    const RESERVE: usize = 90;

    pub fn rows(&self) -> impl Iterator<Item = &DigestRow> {
        self.top.iter().chain(&self.reserve)
    }

    pub fn take_row(&mut self, key: &str) -> Option<DigestRow> {
        let take = |rows: &mut Vec<DigestRow>| rows.iter().position(|row| row.key == key).map(|at| rows.remove(at));
        take(&mut self.top).or_else(|| take(&mut self.reserve))
    }

    /// Puts the row in its place, which may move another into the reserve, or out of that.
    pub fn add_row(&mut self, row: DigestRow) {
        if let Some(row) = insert(&mut self.top, row, Self::TOP) {
            insert(
                &mut self.reserve,
                DigestRow { title: String::new(), url: None, project: None, ..row },
                Self::RESERVE,
            );
        }
    }
}

/// Keeps the rows in order, and gives the last if there are then too many.
fn insert(rows: &mut Vec<DigestRow>, row: DigestRow, limit: usize) -> Option<DigestRow> {
    rows.insert(rows.partition_point(|other| (other.severity, other.events) >= (row.severity, row.events)), row);
    (rows.len() > limit).then(|| rows.pop())?
}

impl DigestRow {
    pub fn name_after(&mut self, event: &Event) {
        (self.title, self.url, self.project) = (event.title.clone(), event.url.clone(), event.project.clone());
    }
}

/// The deploy that a [`Digest`] names.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DigestDeploy {
    pub id: Uuid,
    pub release: Option<String>,
    pub at: Time,
    pub url: Option<String>,
}
