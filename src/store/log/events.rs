//! Reading stored events.

use uuid::Uuid;

use super::block::{Frames, RawBody};
use crate::{
    store::db::sql::{Connection, Result, Row},
    support::time::Time,
};

/// The columns that [`EventLocation::from_row`] reads.
pub(crate) const LOCATION_COLUMNS: &str = "seq, block, id, received_at, source, subject";

/// Where an event is, and the little that is known of it without reading it.
#[derive(Clone, Debug)]
pub(crate) struct EventLocation {
    pub seq: i64,
    block: i64,
    pub id: Uuid,
    pub received_at: Time,
    pub source: String,
    pub subject: Option<String>,
}

impl EventLocation {
    pub(crate) fn from_row(mut row: Row) -> Self {
        let (source, subject) = (row.take_text(4).unwrap_or_default(), row.take_text(5));
        Self { seq: row.int(0), block: row.int(1), id: row.id(2), received_at: row.time(3), source, subject }
    }
}

/// The newest seq ever given.
pub(crate) fn head(sql: &mut dyn Connection) -> Result<i64> {
    Ok(sql.query_int("SELECT head FROM meta", params![])?.unwrap_or_default())
}

/// The next events of the log.
pub(crate) fn after(sql: &mut dyn Connection, seq: i64, limit: usize) -> Result<Vec<EventLocation>> {
    let rows = sql.query(
        &format!("SELECT {LOCATION_COLUMNS} FROM events WHERE seq > $1 ORDER BY seq LIMIT $2"),
        params![seq, limit],
    )?;
    Ok(rows.into_iter().map(EventLocation::from_row).collect())
}

pub(crate) fn find(sql: &mut dyn Connection, id: Uuid) -> Result<Option<EventLocation>> {
    let row =
        sql.query_one(&format!("SELECT {LOCATION_COLUMNS} FROM events WHERE id = $1"), params![&id.as_bytes()[..]])?;
    Ok(row.map(EventLocation::from_row))
}

/// Reads events out of their blocks, keeping the latest block unpacked. `None` stands for a damaged event.
#[derive(Default)]
pub(crate) struct Reader {
    documents: Unpacked,
    bodies: Unpacked,
}

impl Reader {
    pub fn json(&mut self, sql: &mut dyn Connection, location: &EventLocation) -> Result<Option<String>> {
        let slot = self.documents.seek(sql, "SELECT first_seq, documents FROM blocks WHERE last_seq = $1", location)?;
        Ok(slot.and_then(|slot| String::from_utf8(self.documents.frames.get(slot)?.to_vec()).ok()))
    }

    pub fn raw_body(&mut self, sql: &mut dyn Connection, location: &EventLocation) -> Result<Option<RawBody>> {
        let slot = self.bodies.seek(sql, "SELECT first_seq, bodies FROM blocks WHERE last_seq = $1", location)?;
        Ok(slot.and_then(|slot| RawBody::from_frames(&self.bodies.frames, slot)))
    }
}

#[derive(Default)]
struct Unpacked {
    block: Option<i64>,
    first_seq: i64,
    frames: Frames,
}

impl Unpacked {
    /// Makes this the spot's block, and gives the event's place in it.
    fn seek(&mut self, sql: &mut dyn Connection, select: &str, location: &EventLocation) -> Result<Option<usize>> {
        if self.block != Some(location.block) {
            let row = sql.query_one(select, params![location.block])?;
            (self.first_seq, self.frames) =
                row.map(|row| (row.int(0), Frames::unpack(row.blob(1)))).unwrap_or_default();
            self.block = Some(location.block);
        }
        Ok(location.seq.checked_sub(self.first_seq).and_then(|slot| slot.try_into().ok()))
    }
}
