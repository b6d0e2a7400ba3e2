//! Finding the incidents' events among those that the backfill has yet to count.
//!
//! The backfill of a large store takes minutes, and whether an incident is private cannot wait that long. This search
//! unpacks only the few events that it finds, so it is far quicker.

use std::collections::HashMap;

use super::backfill;
use crate::{
    config::Config,
    event::Event,
    store::{
        db::sql::{Connection, Result, unless_damaged},
        log::events::{EventLocation, LOCATION_COLUMNS},
    },
};

/// How many seqs one step covers, and the most events that it reads.
const STEP: i64 = if cfg!(test) { 5 } else { 10_000 };
const STEP_EVENTS: usize = if cfg!(test) { 2 } else { 50 };

/// How far the search has come. Each node makes its own, since learning from an event twice changes nothing.
#[derive(Default)]
pub(super) struct Lookahead {
    /// For each range of the backfill, by its first seq: the last seq that is still to be searched.
    rest_to: HashMap<i64, i64>,
}

impl Lookahead {
    /// The events of the next step, the newest first, or `None` if all has been searched.
    pub fn next_step(&mut self, sql: &mut dyn Connection, config: &Config) -> Result<Option<Vec<(i64, Event)>>> {
        let ranges = sql.query("SELECT first_seq, last_seq FROM backfill", params![])?;
        let rest = |first: i64, last: i64| (first, self.rest_to.get(&first).map_or(last, |rest_to| last.min(*rest_to)));
        self.rest_to = ranges.iter().map(|range| rest(range.int(0), range.int(1))).collect();
        let Some((&first, &until)) = self.rest_to.iter().filter(|(first, until)| first <= until).max() else {
            return Ok(None);
        };
        let until = backfill::newest_stored(sql, until)?.min(until);
        let after = until.saturating_sub(STEP).max(first.saturating_sub(1));
        let select = format!(
            "SELECT {LOCATION_COLUMNS} FROM events WHERE seq > $1 AND seq <= $2 AND subject LIKE 'incident:%'
                AND (kind LIKE 'incident.%' OR kind LIKE 'maintenance.%' OR kind = 'other')
                ORDER BY seq DESC LIMIT {STEP_EVENTS}"
        );
        let rows = unless_damaged(sql.query(&select, params![after, until]))?.unwrap_or_default();
        let locations: Vec<_> = rows.into_iter().map(EventLocation::from_row).collect();
        let cut_short = locations.get(STEP_EVENTS - 1).map(|oldest| oldest.seq.min(until).saturating_sub(1));
        self.rest_to.insert(first, cut_short.unwrap_or(after));
        backfill::load_each(sql, &locations, config).map(Some)
    }
}
