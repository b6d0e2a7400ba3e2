//! Reading stored events.

use uuid::Uuid;

use super::{
    block::{Frames, Original},
    sql::{Connection, Result, Row},
};
use crate::event::Event;

/// The columns that [`Spot::from_row`] reads.
pub(super) const SPOT: &str = "seq, block";

/// Where an event is.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Spot {
    pub seq: i64,
    block: i64,
}

impl Spot {
    pub(super) fn new(seq: i64, block: i64) -> Self {
        Self { seq, block }
    }

    pub(super) fn from_row(row: &Row) -> Self {
        Self::new(row.int(0), row.int(1))
    }
}

/// The newest seq ever given.
pub(crate) fn head(sql: &mut dyn Connection) -> Result<i64> {
    Ok(sql.query_int("SELECT head FROM meta", params![])?.unwrap_or_default())
}

/// The next events of the log.
pub(crate) fn after(sql: &mut dyn Connection, seq: i64, limit: usize) -> Result<Vec<Spot>> {
    let rows =
        sql.query(&format!("SELECT {SPOT} FROM events WHERE seq > $1 ORDER BY seq LIMIT $2"), params![seq, limit])?;
    Ok(rows.iter().map(Spot::from_row).collect())
}

pub(crate) fn find(sql: &mut dyn Connection, id: Uuid) -> Result<Option<Spot>> {
    let row = sql.query_one(&format!("SELECT {SPOT} FROM events WHERE id = $1"), params![&id.as_bytes()[..]])?;
    Ok(row.as_ref().map(Spot::from_row))
}

/// Reads events out of their blocks, keeping the latest block unpacked. `None` stands for a damaged event.
#[derive(Default)]
pub(crate) struct Reader {
    documents: Unpacked,
    bodies: Unpacked,
}

impl Reader {
    /// The event, and the length of its JSON.
    pub fn event(&mut self, sql: &mut dyn Connection, spot: Spot) -> Result<Option<(Event, usize)>> {
        let slot = self.documents.seek(sql, "SELECT first_seq, documents FROM blocks WHERE last_seq = $1", spot)?;
        let json = slot.and_then(|slot| std::str::from_utf8(self.documents.frames.get(slot)?).ok());
        Ok(json.and_then(|json| Some((serde_json::from_str(json).ok()?, json.len()))))
    }

    pub fn original(&mut self, sql: &mut dyn Connection, spot: Spot) -> Result<Option<Original>> {
        let slot = self.bodies.seek(sql, "SELECT first_seq, bodies FROM blocks WHERE last_seq = $1", spot)?;
        Ok(slot.and_then(|slot| Original::from_frames(&self.bodies.frames, slot)))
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
    fn seek(&mut self, sql: &mut dyn Connection, select: &str, spot: Spot) -> Result<Option<usize>> {
        if self.block != Some(spot.block) {
            let row = sql.query_one(select, params![spot.block])?;
            (self.first_seq, self.frames) =
                row.map(|row| (row.int(0), Frames::unpack(row.blob(1)))).unwrap_or_default();
            self.block = Some(spot.block);
        }
        Ok(spot.seq.checked_sub(self.first_seq).and_then(|slot| slot.try_into().ok()))
    }
}
