//! Finding where events are in the log, also when some of its pages are damaged.

use std::{collections::HashSet, sync::Arc};

use uuid::Uuid;

use super::block::Frames;
pub(crate) use super::reader::Reader;
use crate::{
    event::Event,
    store::db::sql::{Connection, Result, Row, unless_damaged},
    subject::SubjectKey,
    support::time::Time,
};

/// The columns that [`EventLocation::from_row`] reads.
pub(crate) const LOCATION_COLUMNS: &str = "seq, block, id, received_at, source, subject";

/// More rows than one page of the database holds. A longer gap in the log comes from the retention, not from damage.
const LONGEST_DAMAGED_GAP: i64 = 256;

/// Where an event is, and the little that is known of it without unpacking its block.
#[derive(Clone, Debug, Default)]
pub(crate) struct EventLocation {
    pub seq: i64,
    pub(in crate::store) block: i64,
    /// The blocks of the events that were found with it, in order, so that one round trip can read many.
    pub(super) companions: Option<Arc<[i64]>>,
    /// Nil for an event of which nothing can be read.
    pub id: Uuid,
    pub received_at: Time,
    pub source: String,
    pub subject: Option<String>,
}

impl EventLocation {
    pub(crate) fn from_row(mut row: Row) -> Self {
        let (source, subject) = (row.take_text(4).unwrap_or_default(), row.take_text(5));
        Self {
            seq: row.int(0),
            block: row.int(1),
            id: row.id(2),
            received_at: row.time(3),
            source,
            subject,
            companions: None,
        }
    }

    pub(crate) fn of(seq: i64, block: i64, event: &Event) -> Self {
        let (source, subject) = (event.source.clone(), event.subject.clone());
        Self { seq, block, id: event.id, received_at: event.received_at, source, subject, companions: None }
    }

    pub fn key(&self) -> Option<SubjectKey> {
        Some((self.source.clone(), self.subject.clone()?))
    }

    /// Names the events that must go out in order with this one. One without a subject has a lane of its own.
    pub fn lane(&self) -> String {
        self.subject.as_ref().map_or_else(|| self.id.to_string(), |subject| [&self.source, "/", subject].concat())
    }
}

/// Notes that these events will be read one after another.
pub(crate) fn together<'a>(sql: &dyn Connection, locations: impl Iterator<Item = &'a mut EventLocation>) {
    if sql.is_remote() {
        let (locations, mut seen) = (Vec::from_iter(locations), HashSet::new());
        let blocks: Arc<[i64]> =
            locations.iter().map(|location| location.block).filter(|block| seen.insert(*block)).collect();
        for location in locations {
            location.companions = Some(blocks.clone());
        }
    }
}

/// The newest seq ever given.
pub(crate) fn head(sql: &mut dyn Connection) -> Result<i64> {
    Ok(sql.query_int("SELECT head FROM meta", params![])?.unwrap_or_default())
}

/// The id of the event at `seq`, unless that has expired or is damaged.
pub(crate) fn id_at(sql: &mut dyn Connection, seq: i64) -> Result<Option<Uuid>> {
    Ok(locate(sql, seq)?.map(|location| location.id))
}

pub(crate) fn find(sql: &mut dyn Connection, id: Uuid) -> Result<Option<EventLocation>> {
    let select = format!("SELECT {LOCATION_COLUMNS} FROM events WHERE id = $1");
    Ok(sql.query_one(&select, params![&id.as_bytes()[..]])?.map(EventLocation::from_row))
}

/// The first `limit` events within `after < seq <= until`, where `until` is at most the head. Damaged events are
/// among them, so that no sink passes one unnoticed.
pub(crate) fn between(sql: &mut dyn Connection, after: i64, until: i64, limit: usize) -> Result<Vec<EventLocation>> {
    let select = format!("SELECT {LOCATION_COLUMNS} FROM events WHERE seq > $1 AND seq <= $2 ORDER BY seq LIMIT $3");
    if let Some(rows) = unless_damaged(sql.query(&select, params![after, until, limit]))? {
        let mut locations: Vec<_> = rows.into_iter().map(EventLocation::from_row).collect();
        // SQLite reports no error for zeroed rows: they read as empty, or are passed over.
        let end = (locations.len() < limit).then_some(until.saturating_add(1));
        let seqs: Vec<i64> = [after].into_iter().chain(locations.iter().map(|found| found.seq)).chain(end).collect();
        let is_plausible =
            |pair: &[i64]| sql.is_remote() || matches!(pair[1].saturating_sub(pair[0]), 1 | LONGEST_DAMAGED_GAP..);
        if seqs.windows(2).all(is_plausible) && locations.iter().all(|found| !found.id.is_nil()) {
            together(sql, locations.iter_mut());
            return Ok(locations);
        }
    }
    let mut locations = Vec::new();
    for seq in after.saturating_add(1)..=until {
        locations.extend(locate(sql, seq)?);
        if locations.len() >= limit {
            break;
        }
    }
    Ok(locations)
}

/// Finds each of these events that has a row.
pub(crate) fn locate_each(sql: &mut dyn Connection, seqs: impl Iterator<Item = i64>) -> Result<Vec<EventLocation>> {
    let select = format!("SELECT {LOCATION_COLUMNS} FROM events WHERE seq = $1");
    let found = unless_damaged(sql.query_each(&select, &Vec::from_iter(seqs.map(|seq| params![seq]))))?;
    let mut locations = Vec::from_iter(found.into_iter().flatten().flatten().map(EventLocation::from_row));
    together(sql, locations.iter_mut());
    Ok(locations)
}

/// Finds one event. If its row is damaged, its block may still tell all that the row did.
pub(crate) fn locate(sql: &mut dyn Connection, seq: i64) -> Result<Option<EventLocation>> {
    let select = format!("SELECT {LOCATION_COLUMNS} FROM events WHERE seq = $1");
    let row = unless_damaged(sql.query_one(&select, params![seq]))?;
    let is_damaged = !matches!(row, Some(None));
    if let Some(location) = row.flatten().map(EventLocation::from_row).filter(|found| !found.id.is_nil()) {
        return Ok(Some(location));
    }
    let select = "SELECT last_seq, first_seq, documents FROM blocks WHERE last_seq >= $1 ORDER BY last_seq LIMIT 1";
    let from_block = unless_damaged(sql.query_one(select, params![seq]))?.flatten().and_then(|block| {
        let slot = usize::try_from(seq.checked_sub(block.int(1))?).ok()?;
        let event = serde_json::from_slice(Frames::unpack(block.blob(2)).get(slot)?).ok()?;
        Some(EventLocation::of(seq, block.int(0), &event))
    });
    Ok(from_block.or_else(|| is_damaged.then(|| EventLocation { seq, ..EventLocation::default() })))
}

/// Runs `work` over `after < seq <= until`. Where it meets a damaged page, the range is halved again and again, so that
/// only the seqs on that page are left out. The results are in the order of their ranges, the lowest first.
pub(crate) fn around_damage<T>(after: i64, until: i64, work: &mut impl FnMut(i64, i64) -> Result<T>) -> Result<Vec<T>> {
    match unless_damaged(work(after, until))? {
        Some(result) => Ok(vec![result]),
        None if until.saturating_sub(after) <= 1 => Ok(Vec::new()),
        None => {
            let middle = after.midpoint(until);
            let mut results = around_damage(after, middle, work)?;
            results.extend(around_damage(middle, until, work)?);
            Ok(results)
        }
    }
}
