//! What has come in: totals by source, and events by minute.

use std::{collections::BTreeMap, time::Duration};

use schemars::JsonSchema;
use serde::Serialize;

use crate::{
    event::{Event, Severity},
    store::db::sql::{Connection, Result},
    support::time::Time,
};

const MINUTE: i64 = 60_000;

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

/// What became of an authentic delivery.
#[derive(Clone, Copy)]
pub(crate) enum Delivered {
    Accepted,
    Duplicate,
    Unparsed,
}

/// What one commit adds to the totals.
#[derive(Default)]
pub(crate) struct Arrivals {
    sources: BTreeMap<String, SourceTotals>,
    /// Events by the start of their minute.
    minutes: BTreeMap<(i64, Severity), i64>,
}

impl Arrivals {
    pub fn add_event(&mut self, event: &Event) {
        *self.minutes.entry((event.received_at.millis() / MINUTE * MINUTE, event.severity)).or_default() += 1;
    }

    /// Counts the delivery whose first event this is.
    pub fn add_delivery(&mut self, event: &Event, delivered: Delivered) {
        let totals = self.sources.entry(event.source.clone()).or_default();
        totals.last_delivery_at = totals.last_delivery_at.max(Some(event.received_at));
        match delivered {
            Delivered::Accepted => totals.accepted += 1,
            Delivered::Duplicate => totals.duplicates += 1,
            Delivered::Unparsed => totals.unparsed += 1,
        }
    }

    pub fn save(self, sql: &mut dyn Connection) -> Result<()> {
        let sources = self.sources.into_iter().map(|(name, totals)| {
            let [accepted, duplicates, unparsed] =
                [totals.accepted, totals.duplicates, totals.unparsed].map(u64::cast_signed);
            params![name, totals.last_delivery_at, accepted, duplicates, unparsed]
        });
        sql.write_each(
            "INSERT INTO sources VALUES ($1, $2, $3, $4, $5) ON CONFLICT (name) DO UPDATE SET
                at = CASE WHEN excluded.at > sources.at THEN excluded.at ELSE sources.at END,
                accepted = sources.accepted + excluded.accepted, duplicates = sources.duplicates + excluded.duplicates,
                unparsed = sources.unparsed + excluded.unparsed",
            &Vec::from_iter(sources),
        )?;
        let minutes = self.minutes.into_iter().map(|((at, severity), events)| params![at, severity.as_str(), events]);
        sql.write_each(
            "INSERT INTO activity VALUES ($1, $2, $3) ON CONFLICT (at, severity) DO UPDATE SET events = activity.events + excluded.events",
            &Vec::from_iter(minutes),
        )
    }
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
