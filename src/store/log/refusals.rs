//! Each source's latest run of refused requests, counted over all nodes.
//!
//! The list of rejections cannot tell this, since a stranger's requests for one source push out another's.

use std::{collections::BTreeMap, time::Duration};

use crate::{
    store::db::sql::{Connection, Result},
    support::time::Time,
};

/// A run ends after this long without a refusal. A vendor with a wrong secret may send only a few requests a day.
pub(crate) const LAPSE: Duration = Duration::from_hours(24);

/// Refused requests with no delivery between them.
#[derive(Clone, Debug)]
pub(crate) struct Refusals {
    pub first_at: Time,
    pub last_at: Time,
    pub requests: i64,
    /// What would mend the latest, in our own words.
    pub fix: String,
}

/// When the source of a row had its latest delivery.
const DELIVERED_AT: &str = "COALESCE((SELECT at FROM sources WHERE name = refusals.source), 0)";

/// Adds to each source's run, or begins a new one if that has ended.
pub(crate) fn add(sql: &mut dyn Connection, runs: &BTreeMap<String, Refusals>) -> Result<()> {
    let lapse = LAPSE.as_millis();
    let has_ended = format!("refusals.last_at < excluded.first_at - {lapse} OR refusals.first_at <= {DELIVERED_AT}");
    let upsert = format!(
        "INSERT INTO refusals VALUES ($1, $2, $3, $4, $5) ON CONFLICT (source) DO UPDATE SET
            first_at = CASE WHEN {has_ended} THEN excluded.first_at ELSE refusals.first_at END,
            requests = CASE WHEN {has_ended} THEN 0 ELSE refusals.requests END + excluded.requests,
            last_at = excluded.last_at, fix = excluded.fix"
    );
    let rows = runs.iter().map(|(source, run)| params![source, run.first_at, run.last_at, run.requests, &run.fix]);
    sql.write_each(&upsert, &rows.collect::<Vec<_>>())
}

/// The runs that go on, by source.
pub(crate) fn ongoing(sql: &mut dyn Connection, now: Time) -> Result<BTreeMap<String, Refusals>> {
    let select = format!(
        "SELECT source, first_at, last_at, requests, fix FROM refusals WHERE last_at >= $1 AND first_at > {DELIVERED_AT}"
    );
    let rows = sql.query(&select, params![now.minus(LAPSE)])?;
    let runs = rows.iter().map(|row| {
        let (first_at, last_at, requests) = (row.time(1), row.time(2), row.int(3));
        (row.text(0).to_owned(), Refusals { first_at, last_at, requests, fix: row.text(4).to_owned() })
    });
    Ok(runs.collect())
}
