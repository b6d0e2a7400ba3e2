//! What has come in: totals by source, and events by minute.

use std::{collections::BTreeMap, time::Duration};

use schemars::JsonSchema;
use serde::Serialize;

use crate::{
    event::{Event, Kind, Severity},
    store::db::sql::{Connection, Result},
    support::time::Time,
};

const MINUTE: i64 = 60_000;

/// A source's counts, in the order of their columns.
const ACCEPTED: usize = 0;
const DUPLICATES: usize = 1;
const UNPARSED: usize = 2;

/// What a source has received.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, JsonSchema)]
pub(crate) struct SourceTotals {
    /// When its latest authentic delivery arrived.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_delivery_at: Option<Time>,
    /// Deliveries that became events, the unparsed ones aside.
    pub accepted: u64,
    /// Deliveries that it already had.
    pub duplicates: u64,
    /// Authentic deliveries that could not be read.
    pub unparsed: u64,
}

/// The events that arrived in one stretch of time.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct Bucket {
    /// When the stretch begins.
    pub at: Time,
    /// Their number by severity.
    pub events: BTreeMap<Severity, u64>,
}

/// Adds a batch to the totals. Each stored event comes with whether it was delivered to its source.
pub(crate) fn count<'a>(
    sql: &mut dyn Connection,
    stored: impl Iterator<Item = (&'a Event, bool)>,
    duplicates: impl Iterator<Item = &'a Event>,
) -> Result<()> {
    let mut sources: BTreeMap<&str, (Time, [i64; 3])> = BTreeMap::new();
    let mut minutes: BTreeMap<(i64, Severity), i64> = BTreeMap::new();
    let mut delivered = |event: &'a Event, column: usize| {
        let (at, counts) = sources.entry(&event.source).or_default();
        (*at, counts[column]) = (event.received_at.max(*at), counts[column] + 1);
    };
    duplicates.for_each(|event| delivered(event, DUPLICATES));
    for (event, is_delivery) in stored {
        *minutes.entry((event.received_at.millis() / MINUTE * MINUTE, event.severity)).or_default() += 1;
        if is_delivery {
            delivered(event, if event.kind == Kind::Unparsed { UNPARSED } else { ACCEPTED });
        }
    }
    sql.write_each(
        "INSERT INTO sources VALUES ($1, $2, $3, $4, $5) ON CONFLICT (name) DO UPDATE SET
            at = CASE WHEN excluded.at > sources.at THEN excluded.at ELSE sources.at END,
            accepted = sources.accepted + excluded.accepted, duplicates = sources.duplicates + excluded.duplicates,
            unparsed = sources.unparsed + excluded.unparsed",
        &sources.into_iter().map(|(name, (at, [a, d, u]))| params![name, at, a, d, u]).collect::<Vec<_>>(),
    )?;
    sql.write_each(
        "INSERT INTO activity VALUES ($1, $2, $3) ON CONFLICT (at, severity) DO UPDATE SET events = activity.events + excluded.events",
        &minutes.into_iter().map(|((at, severity), events)| params![at, severity.as_str(), events]).collect::<Vec<_>>(),
    )?;
    Ok(())
}

pub(crate) fn sources(sql: &mut dyn Connection) -> Result<BTreeMap<String, SourceTotals>> {
    let rows = sql.query("SELECT name, at, accepted, duplicates, unparsed FROM sources", params![])?;
    let totals = rows.iter().map(|row| {
        let totals = SourceTotals {
            last_delivery_at: Some(row.time(1)),
            accepted: row.count(2),
            duplicates: row.count(3),
            unparsed: row.count(4),
        };
        (row.text(0).to_owned(), totals)
    });
    Ok(totals.collect())
}

/// The time from `since` until now, in at most about `parts` buckets of whole minutes.
pub(crate) fn buckets(sql: &mut dyn Connection, since: Time, parts: u32) -> Result<(Duration, Vec<Bucket>)> {
    let now = Time::now();
    let minutes = (now.since(since).as_secs() / 60).div_ceil(parts.max(1).into()).max(1);
    let width = minutes.cast_signed() * MINUTE;
    let first = since.min(now).millis() / width;
    let empty = |index: i64| Bucket { at: Time::from_millis(index * width), events: BTreeMap::new() };
    let mut buckets: Vec<Bucket> = (first..=now.millis() / width).map(empty).collect();
    let select = "SELECT at / $1, severity, CAST(SUM(events) AS BIGINT) FROM activity WHERE at >= $2 GROUP BY 1, 2";
    for row in sql.query(select, params![width, first * width])? {
        let bucket = usize::try_from(row.int(0) - first).ok().and_then(|index| buckets.get_mut(index));
        if let (Some(bucket), Ok(severity)) = (bucket, row.text(1).parse()) {
            bucket.events.insert(severity, row.count(2));
        }
    }
    Ok((Duration::from_secs(minutes * 60), buckets))
}
