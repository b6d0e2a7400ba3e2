//! What each sink remembers of each subject: its throttle, its page, its thread, and whether it is private.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    event::Severity,
    sink::{Page, Thread},
    store::db::sql::{Connection, Result, record, unless_damaged},
    support::time::Time,
};

/// How long a page, a muted event or an incident's privacy is remembered after the subject's latest event.
pub(crate) const LONG_MEMORY: Duration = Duration::from_hours(90 * 24);

/// What a sink remembers of one subject. It is stored as JSON.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SubjectMemory {
    /// The throttle's window: when its first repeat arrived, and the worst severity that has gone out in it.
    pub sent_at: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sent_severity: Option<Severity>,
    /// How many events the throttle has held back since the last one that was sent.
    pub held_back: u64,
    pub page: Option<Page>,
    /// The latest event that opened or repeated the page, and the latest that closed it.
    pub opened: Option<Mark>,
    pub closed: Option<Mark>,
    /// Whether the incident is private, and as of when.
    pub private: Option<(bool, Time)>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub muted: Option<MutedEvent>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub digested: Option<DigestTally>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub thread: Option<Thread>,
}

/// A point in a subject's history, by order of arrival and by the vendor's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Mark {
    pub seq: i64,
    pub at: Time,
}

/// The event that is to be sent when its mute ends. The queue has a `muted` row for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MutedEvent {
    /// The id of that mute.
    pub mute: i64,
    pub mark: Mark,
    /// `None` if it reports no trouble itself, as an assignment does not.
    pub severity: Option<Severity>,
}

/// A subject's share of one digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DigestTally {
    /// The digest's first event.
    pub first_seq: i64,
    pub events: u64,
    pub severity: Severity,
}

/// A memory as it is saved: its lane, until when it is needed, and the memory itself.
pub(crate) type MemoryRow = (String, Time, SubjectMemory);

pub(super) fn save(sql: &mut dyn Connection, sink: &str, rows: &[MemoryRow]) -> Result<()> {
    sql.execute_each(
        "INSERT INTO memory VALUES ($1, $2, $3, $4) ON CONFLICT (sink, lane) DO UPDATE SET at = excluded.at, record = excluded.record",
        &rows.iter().map(|(lane, until, memory)| params![sink, lane, *until, record(memory)]).collect::<Vec<_>>(),
    )
    .map(drop)
}

/// What the sink remembers of each of these lanes.
pub(crate) fn recall(sql: &mut dyn Connection, sink: &str, lanes: &[&str]) -> Result<Vec<Option<SubjectMemory>>> {
    if lanes.is_empty() {
        return Ok(Vec::new());
    }
    let lookups: Vec<_> = lanes.iter().map(|lane| params![sink, *lane]).collect();
    let select = "SELECT record FROM memory WHERE sink = $1 AND lane = $2";
    // Were a damaged page an error here, the sink would never get past these events.
    let found = match unless_damaged(sql.query_each(select, &lookups))? {
        Some(found) => found,
        None => lookups
            .into_iter()
            .map(|lookup| Ok(unless_damaged(sql.query(select, lookup))?.unwrap_or_default()))
            .collect::<Result<_>>()?,
    };
    Ok(found.iter().map(|rows| rows.first()?.record(0)).collect())
}

/// The next pages after a lane: the open ones that last changed after `open_since`, and the closed ones after
/// `closed_since`. Each comes with the time of that change.
pub(crate) fn pages(
    sql: &mut dyn Connection,
    sink: &str,
    after: &str,
    (open_since, closed_since): (Time, Time),
    limit: usize,
) -> Result<Vec<MemoryRow>> {
    // A memory with a page is needed for `LONG_MEMORY` after its last change, so `at` tells when that was.
    let select = r#"SELECT lane, at, record FROM memory WHERE sink = $1 AND lane > $2
        AND (at > $3 AND record LIKE '%"closes":false%' OR at > $4 AND record LIKE '%"closes":true%') ORDER BY lane LIMIT $5"#;
    let rows = sql.query(select, params![sink, after, open_since + LONG_MEMORY, closed_since + LONG_MEMORY, limit])?;
    Ok(rows
        .iter()
        .map(|row| (row.text(0).to_owned(), row.time(1).minus(LONG_MEMORY), row.record(2).unwrap_or_default()))
        .collect())
}
