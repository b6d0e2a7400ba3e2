//! Copying one store into another, row for row.

use std::time::Duration;

use crate::store::{
    db::sql::{Connection, Lock, Result, StoreError, transaction},
    log::{events, fingerprints},
};

/// Each table with the columns of its key, which come first in it, and how many rows to copy at a time.
const TABLES: &[(&str, &[&str], usize)] = &[
    ("events", &["seq"], 2000),
    ("blocks", &["last_seq"], 20),
    ("fingerprints", &["prefix"], 2000),
    ("subjects", &["source", "subject"], 2000),
    ("subject_records", &["source", "subject"], 2000),
    ("incident_links", &["incident_source", "incident", "source", "subject"], 2000),
    ("deploys", &["lookup_key", "at", "seq"], 2000),
    ("backfill", &["first_seq"], 2000),
    ("sources", &["name"], 2000),
    ("activity", &["at", "severity"], 2000),
    ("rejections", &["id"], 2000),
    ("sinks", &["name"], 2000),
    ("queue", &["seq", "sink", "run"], 2000),
    ("verdicts", &["last_seq", "sink"], 2000),
    ("decisions", &["sink", "first_seq"], 2000),
    ("dropped", &["sink"], 2000),
    ("histories", &["last_seq", "subject"], 2000),
    ("deploy_links", &["seq"], 2000),
    ("changes", &["id"], 2000),
    ("mutes", &["id"], 2000),
    ("memory", &["sink", "lane"], 2000),
    ("faults", &["notice", "name"], 2000),
    ("refusals", &["source"], 2000),
    ("heartbeat", &["id"], 2000),
    ("duplicates", &["seq", "id"], 2000),
    ("recounts", &["source", "subject"], 2000),
    ("uptime", &["began_at"], 2000),
];

/// Copies in one transaction, so a failure leaves the target empty. Gives the number of events.
pub(crate) fn copy(
    from: &mut dyn Connection,
    to: &mut dyn Connection,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<u64> {
    let total = TABLES.iter().map(|(table, ..)| count(from, table)).sum::<Result<u64>>()?;
    transaction(to, Lock::Log, |to| {
        to.extend_timeout(Duration::from_mins(5))?;
        if events::head(to)? > 0 {
            return Err(StoreError::new("the target already holds events; name an empty database"));
        }
        let mut done = 0;
        for (table, key, step) in TABLES {
            // A server that was tried out on the target has left its sinks there.
            to.execute(&format!("DELETE FROM {table}"), params![])?;
            let (columns, marks) = (key.join(", "), marks(key.len()));
            let mut rows = from.query(&format!("SELECT * FROM {table} ORDER BY {columns} LIMIT {step}"), params![])?;
            while let Some(last) = rows.last() {
                let insert = format!("INSERT INTO {table} VALUES ({})", self::marks(last.0.len()));
                done += to.execute_each(&insert, &rows.iter().map(|row| row.as_params()).collect::<Vec<_>>())?;
                progress(done, total);
                let next =
                    format!("SELECT * FROM {table} WHERE ({columns}) > ({marks}) ORDER BY {columns} LIMIT {step}");
                rows = from.query(&next, last.as_params().into_iter().take(key.len()).collect())?;
            }
        }
        let unindexed: Vec<_> = fingerprints::unindexed(from)?.into_iter().collect();
        for chunk in unindexed.chunks(2000) {
            fingerprints::index(to, chunk)?;
        }
        let subjects_to = from.query_int("SELECT subjects_to FROM meta", params![])?;
        to.execute("UPDATE meta SET head = $1, subjects_to = $2", params![events::head(from)?, subjects_to])?;
        to.execute("UPDATE sinks SET owner = NULL, wanted_by = NULL", params![])?;
        count(from, "events")
    })
}

fn count(sql: &mut dyn Connection, table: &str) -> Result<u64> {
    Ok(sql.query_one(&format!("SELECT COUNT(*) FROM {table}"), params![])?.map_or(0, |row| row.count(0)))
}

/// `$1, $2, …`
fn marks(count: usize) -> String {
    (1..=count).map(|number| format!("${number}")).collect::<Vec<_>>().join(", ")
}
