//! A digest, as it gathers and as a chat sink is handed it.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{
    event::{Severity, Status},
    subject::SubjectKey,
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
    /// For a workflow run: the incident that it ran for, which may become private while the digest gathers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub incident: Option<SubjectKey>,
}

impl Digest {
    /// How many subjects it names.
    const TOP: usize = 10;

    pub fn take_row(&mut self, key: &str) -> Option<DigestRow> {
        let index = self.top.iter().position(|row| row.key == key)?;
        Some(self.top.remove(index))
    }

    /// Puts the row in its place. The last row then goes, if there are too many.
    pub fn add_row(&mut self, row: DigestRow) {
        let index = self.top.partition_point(|other| (other.severity, other.events) >= (row.severity, row.events));
        self.top.insert(index, row);
        self.top.truncate(Self::TOP);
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
