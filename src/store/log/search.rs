//! Finding events by their fields.
//!
//! An index for each filter would cost every delivery a page write, so a search scans the log's small rows instead.
//! It stops when its time is up and says where, which keeps each call quick in a store of any size.

use std::time::{Duration, Instant};

use super::events::{self, EventLocation, LOCATION_COLUMNS};
use crate::{
    event::{Event, Kind, Severity},
    store::db::sql::{Connection, Param, Result, containing, unless_damaged},
    support::{
        text::{cut, one_line},
        time::Time,
    },
};

/// How many seqs one query scans. Slices start small, since most searches fill their page at once, and then grow.
const FIRST_SLICE: i64 = if cfg!(test) { 5 } else { 256 };
const LARGEST_SLICE: i64 = if cfg!(test) { 50 } else { 20_000 };

const TIME_LIMIT: Duration = Duration::from_millis(150);

/// The log is only roughly in order of arrival, as nodes' clocks differ and commits wait. This is the margin for that.
pub(crate) const DISORDER: Duration = Duration::from_secs(60);

/// Conditions that must all hold.
#[derive(Clone, Debug, Default)]
pub(crate) struct Filter {
    pub source: Option<String>,
    /// Any one of these; all kinds if empty.
    pub kinds: Vec<Kind>,
    pub min_severity: Option<Severity>,
    pub subject: Option<String>,
    pub project: Option<String>,
    pub environment: Option<String>,
    /// Part of the title, of the start of the message, or of the release, subject or project, in any case.
    pub text: Option<String>,
    pub since: Option<Time>,
    pub until: Option<Time>,
}

/// Where to start, and which way to go.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Start {
    Before(i64),
    After(i64),
}

pub(crate) struct Found {
    pub locations: Vec<EventLocation>,
    /// The last seq that was looked at.
    pub reached: i64,
    /// Whether there is more to look at beyond it.
    pub more: bool,
}

/// The text that a search looks in, beside the subject and the project.
pub(crate) fn searchable(event: &Event) -> String {
    let mut text = event.title.to_lowercase();
    for more in [&event.message, &event.release].into_iter().flatten() {
        let more = one_line(&cut(more, 200)).to_lowercase();
        if !text.contains(&more) {
            text.extend(["\n", &more]);
        }
    }
    text
}

pub(crate) fn search(sql: &mut dyn Connection, filter: &Filter, start: Start, limit: usize) -> Result<Found> {
    let began = Instant::now();
    let head = events::head(sql)?;
    // The range still to scan is `low < seq <= high`.
    let oldest = unless_damaged(sql.query_int("SELECT MIN(seq) FROM events", params![]))?;
    let oldest = oldest.map_or(0, |seq| seq.map_or(head, |seq| seq.saturating_sub(1).max(0)));
    // `+ 0` makes SQLite scan upwards and then sort. Scanning downwards, it would take a zeroed row for the end.
    let (mut low, mut high, order) = match start {
        Start::Before(seq) => (oldest, head.min(seq.saturating_sub(1)), "+ 0 DESC"),
        Start::After(seq) => (oldest.max(seq), head, "ASC"),
    };
    if let Some(since) = filter.since {
        low = last_before(sql, since.minus(DISORDER), low, high)?;
    }
    if let Some(until) = filter.until {
        high = last_before(sql, until + DISORDER, low, high)?;
    }
    let (conditions, values) = filter.conditions();
    let select = format!(
        "SELECT {LOCATION_COLUMNS} FROM events WHERE seq > $1 AND seq <= $2{conditions} ORDER BY seq {order} LIMIT $3"
    );

    let (mut locations, mut slice) = (Vec::new(), FIRST_SLICE);
    while low < high && locations.len() < limit {
        let (from, to) = match start {
            Start::Before(_) => (low.max(high.saturating_sub(slice)), high),
            Start::After(_) => (low, high.min(low.saturating_add(slice))),
        };
        slice = LARGEST_SLICE.min(slice * 4);
        let wanted = limit - locations.len();
        let mut parts = events::around_damage(from, to, &mut |from, to| {
            sql.query(&select, [params![from, to, wanted], values.clone()].concat())
        })?;
        if matches!(start, Start::Before(_)) {
            parts.reverse();
        }
        // A zeroed row reads as one with a seq of 0.
        let found = parts
            .into_iter()
            .flatten()
            .map(EventLocation::from_row)
            .filter(|found| found.seq > from && found.seq <= to);
        locations.extend(found.take(wanted));
        let stopped_at = locations.last().filter(|_| locations.len() == limit).map(|location| location.seq);
        match start {
            Start::Before(_) => high = stopped_at.map_or(from, |seq| seq - 1),
            Start::After(_) => low = stopped_at.unwrap_or(to),
        }
        if began.elapsed() > TIME_LIMIT {
            break;
        }
    }
    events::together(sql, locations.iter_mut());
    let reached = if matches!(start, Start::Before(_)) { high.saturating_add(1) } else { low };
    Ok(Found { locations, reached, more: low < high })
}

/// The last seq within `low..=high` up to which events arrived before `time`.
pub(crate) fn last_before(sql: &mut dyn Connection, time: Time, mut low: i64, mut high: i64) -> Result<i64> {
    while low < high {
        let middle = low.midpoint(high) + 1;
        let next = events::between(sql, middle - 1, high, 1)?;
        if next.first().is_some_and(|event| event.received_at < time) { low = middle } else { high = middle - 1 }
    }
    Ok(low)
}

impl Filter {
    /// SQL that continues a `WHERE`, with parameters from `$4` on.
    fn conditions(&self) -> (String, Vec<Param<'_>>) {
        let like = "(search LIKE $ ESCAPE '!' OR subject LIKE $ ESCAPE '!' OR project LIKE $ ESCAPE '!')";
        let tests: [(&str, Param<'_>); 7] = [
            ("source = $", self.source.as_ref().into()),
            ("subject = $", self.subject.as_ref().into()),
            ("project = $", self.project.as_ref().into()),
            ("environment = $", self.environment.as_ref().into()),
            ("received_at >= $", self.since.into()),
            ("received_at < $", self.until.into()),
            (like, self.text.as_deref().map(containing).into()),
        ];
        let (mut conditions, mut values) = (String::new(), Vec::new());
        for (test, value) in tests.into_iter().filter(|(_, value)| !matches!(value, Param::Null)) {
            conditions += &format!(" AND {}", test.replace('$', &format!("${}", values.len() + 4)));
            values.push(value);
        }
        // These names are the program's own, so they can stand in the statement.
        if !self.kinds.is_empty() {
            let kinds: Vec<&str> = self.kinds.iter().map(|kind| kind.as_str()).collect();
            conditions += &format!(" AND kind IN ('{}')", kinds.join("', '"));
        }
        if let Some(least) = self.min_severity {
            let severe: Vec<&str> =
                Severity::ALL.iter().filter(|level| **level >= least).map(|level| level.as_str()).collect();
            conditions += &format!(" AND severity IN ('{}')", severe.join("', '"));
        }
        (conditions, values)
    }
}
