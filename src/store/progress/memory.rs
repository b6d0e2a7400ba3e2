//! What each sink remembers of each subject: its throttle, its page, its thread, its mention, and its muted events.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};

use super::entry::MutedBy;
use crate::{
    event::{Kind, Severity},
    sink::{Page, Thread},
    store::db::{
        json::JsonField,
        sql::{Connection, Result, Row, record, unless_damaged},
    },
    subject::SubjectKey,
    support::time::Time,
};

/// How long an open page, a mention or a muted event is remembered after the subject's latest event.
pub(crate) const LONG_MEMORY: Duration = Duration::from_hours(90 * 24);

/// The fields of a [`SubjectMemory`] that statements look into.
const PAGE_CLOSES: JsonField = JsonField { column: "memory.record", path: &["page", "closes"] };
const MUTED: JsonField = JsonField { column: "memory.record", path: &["held"] };

/// The condition on a row of `memory` that it has an open page.
pub(in crate::store) fn has_open_page(sql: &dyn Connection) -> String {
    PAGE_CLOSES.equals(sql, false)
}

/// The condition on a row of `memory` that it has muted events.
pub(in crate::store) fn has_muted_events(sql: &dyn Connection) -> String {
    MUTED.exists(sql)
}

/// What a sink remembers of one subject. It is stored as JSON.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SubjectMemory {
    /// The episode that the page and the muted events belong to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub episode: Option<u64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub windows: Vec<ThrottleWindow>,
    /// How many events have been throttled since the last one that was sent.
    #[serde(rename = "held_back")]
    pub throttled: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub page: Option<Page>,
    /// The latest event with which the service took the page as it now is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paged: Option<Sent>,
    #[serde(rename = "held", skip_serializing_if = "Vec::is_empty")]
    pub muted: Vec<MutedEvent>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub digested: Option<DigestTally>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub thread: Option<Thread>,
    /// The event that has called people in this episode.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mentioned: Option<i64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Sent {
    pub seq: i64,
    pub at: Time,
}

/// The repeats that a throttle has let through in one span of time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ThrottleWindow {
    /// The episode and the environment that it is for. Earlier schema versions had one window for all.
    pub scope: Option<(Option<u64>, Option<String>)>,
    /// When the first of them arrived.
    pub since: Time,
    /// The severity of each, and its seq until it is delivered.
    pub passed: Vec<(Severity, Option<i64>)>,
}

/// A muted event that the sink may still have to send.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MutedEvent {
    pub seq: i64,
    /// How much the event tells people. Once an event is delivered, those that weigh no more are needless.
    pub weight: i64,
    pub severity: Severity,
    pub environments: String,
    /// Earlier schema versions did not note it.
    pub kind: Option<Kind>,
    pub until: Until,
}

/// What a [`MutedEvent`] waits for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Until {
    /// The end of these mutes. The queue has a `muted` row for the event under the first, which lasts longest.
    #[serde(rename = "unmuted")]
    Unmuted(Vec<MutedBy>),
    /// The end of the weightier event with this seq, which goes in its place unless the filters leave that event out.
    #[serde(rename = "failed")]
    Replaced(i64),
}

impl Until {
    pub fn unmuted(ids: &[i64]) -> Self {
        Self::Unmuted(ids.iter().copied().map(MutedBy::Mute).collect())
    }
}

impl MutedEvent {
    /// What its row in the queue waits for, if it has a row.
    pub fn muted_by(&self) -> Option<MutedBy> {
        if let Until::Unmuted(mutes) = &self.until { mutes.first().copied() } else { None }
    }
}

/// What schema versions 1 and 2 wrote in place of today's fields.
#[derive(Default, Deserialize)]
#[serde(default)]
struct EarlierMemory {
    sent_at: Option<Time>,
    sent_severity: Option<Severity>,
    opened: Option<Sent>,
    closed: Option<Sent>,
    muted: Option<EarlierMuted>,
}

#[derive(Deserialize)]
struct EarlierMuted {
    mute: i64,
    mark: Sent,
    severity: Option<Severity>,
}

/// Reads a row's `at` and `record`.
fn read(row: &Row) -> Option<SubjectMemory> {
    let mut memory: SubjectMemory = row.record(1)?;
    // Those versions knew no episodes.
    if memory.episode.is_none() {
        let EarlierMemory { sent_at, sent_severity, opened, closed, muted } = row.record(1)?;
        let passed = Vec::from_iter(sent_severity.map(|severity| (severity, None)));
        memory.windows.extend(sent_at.map(|since| ThrottleWindow { scope: None, since, passed }));
        let latest = memory.page.as_ref().and_then(|page| if page.closes { closed } else { opened });
        memory.paged = memory.paged.or(latest.map(|Sent { seq, .. }| Sent { seq, at: row.time(0).minus(LONG_MEMORY) }));
        memory.muted.extend(muted.map(|EarlierMuted { mute, mark, severity }| MutedEvent {
            seq: mark.seq,
            weight: severity.map_or(0, |severity| 1 + severity as i64),
            severity: severity.unwrap_or(Severity::Debug),
            environments: String::new(),
            kind: None,
            until: Until::unmuted(&[mute]),
        }));
    }
    Some(memory)
}

/// A subject's share of one digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DigestTally {
    /// The digest's first event.
    pub first_seq: i64,
    pub events: u64,
    pub severity: Severity,
}

/// A memory as it is saved.
#[derive(Clone, Debug)]
pub(crate) struct MemoryRow {
    pub lane: Arc<str>,
    pub needed_until: Time,
    pub memory: SubjectMemory,
}

pub(in crate::store) fn save(sql: &mut dyn Connection, sink: &str, rows: &[MemoryRow]) -> Result<()> {
    sql.write_each(
        "INSERT INTO memory VALUES ($1, $2, $3, $4) ON CONFLICT (sink, lane) DO UPDATE SET at = excluded.at, record = excluded.record",
        &rows.iter().map(|row| params![sink, &*row.lane, row.needed_until, record(&row.memory)]).collect::<Vec<_>>(),
    )
}

/// What each of these sinks remembers of the lane beside it.
pub(crate) fn recall(sql: &mut dyn Connection, lanes: &[(&str, &str)]) -> Result<Vec<Option<SubjectMemory>>> {
    let lookups: Vec<_> = lanes.iter().map(|(sink, lane)| params![*sink, *lane]).collect();
    let select = "SELECT at, record FROM memory WHERE sink = $1 AND lane = $2";
    // Were a damaged page an error here, the sink would never get past these events.
    let found = match unless_damaged(sql.query_each(select, &lookups))? {
        Some(found) => found,
        None => lookups
            .into_iter()
            .map(|lookup| Ok(unless_damaged(sql.query(select, lookup))?.unwrap_or_default()))
            .collect::<Result<_>>()?,
    };
    Ok(found.iter().map(|rows| read(rows.first()?)).collect())
}

/// Tells every sink's memory of these open subjects the number that a reparse has given to their present episode. A
/// page that kept the old number would look like one of an earlier episode, and would be closed.
pub(in crate::store) fn renumber_episodes(sql: &mut dyn Connection, episodes: &[(&SubjectKey, u64)]) -> Result<()> {
    let lanes = Vec::from_iter(episodes.iter().map(|((source, subject), _)| params![format!("{source}/{subject}")]));
    let select = "SELECT at, record, sink, lane FROM memory WHERE sink IN (SELECT name FROM sinks) AND lane = $1";
    let (found, mut changed) = (sql.query_each(select, &lanes)?, Vec::new());
    for (rows, (_, episode)) in found.iter().zip(episodes) {
        for row in rows {
            if let Some(memory) = read(row).filter(|memory| memory.episode.is_some_and(|old| old != *episode)) {
                let json = record(&SubjectMemory { episode: Some(*episode), ..memory });
                changed.push(params![json, row.text(2), row.text(3), row.text(1)]);
            }
        }
    }
    // The last condition spares a memory that its sink has saved meanwhile.
    sql.write_each("UPDATE memory SET record = $1 WHERE sink = $2 AND lane = $3 AND record = $4", &changed)
}

/// The next lanes after one that have an open page, or a closed one that is still needed.
pub(crate) fn pages(
    sql: &mut dyn Connection,
    sink: &str,
    after: &str,
    now: Time,
    limit: usize,
) -> Result<Vec<(String, SubjectMemory)>> {
    let select = format!(
        "SELECT at, record, lane FROM memory WHERE sink = $1 AND lane > $2 AND ({} OR at > $3 AND {})
            ORDER BY lane LIMIT $4",
        has_open_page(sql),
        PAGE_CLOSES.equals(sql, true)
    );
    let rows = unless_damaged(sql.query(&select, params![sink, after, now, limit]))?.unwrap_or_default();
    Ok(rows.iter().map(|row| (row.text(2).to_owned(), read(row).unwrap_or_default())).collect())
}

pub(crate) fn count_open_pages(sql: &mut dyn Connection, sink: &str) -> Result<u64> {
    let select = format!("SELECT COUNT(*) FROM memory WHERE sink = $1 AND {}", has_open_page(sql));
    Ok(unless_damaged(sql.query_one(&select, params![sink]))?.flatten().map_or(0, |row| row.count(0)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fields_that_statements_look_into_are_stored() {
        let page = Page { opened_at: Time::default(), labels: Default::default(), closes: false };
        let (severity, until) = (Severity::Error, Until::Unmuted(Vec::new()));
        let muted = vec![MutedEvent { seq: 1, weight: 1, severity, environments: String::new(), kind: None, until }];
        let memory = SubjectMemory { page: Some(page), muted, ..SubjectMemory::default() };
        assert!(PAGE_CLOSES.of(&memory) == false && MUTED.of(&memory).is_array());
        assert!(MUTED.of(&SubjectMemory::default()).is_null());
    }
}
