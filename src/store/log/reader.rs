//! Reading events out of their blocks, exactly as they were stored.

use super::{
    block::{Frames, RawBody},
    events::EventLocation,
};
use crate::store::db::sql::{Connection, Result, unless_damaged};

/// Keeps the latest block unpacked, since the next event is probably in it too. `None` stands for a damaged event.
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

    /// The fingerprint of the rules by which the event that [`Reader::json`] last gave was redacted, if it is known.
    pub fn rules(&self) -> Option<i64> {
        let after_last = self.documents.slot(self.documents.last_seq?)? + 1;
        Some(i64::from_le_bytes(self.documents.frames.get(after_last)?.try_into().ok()?))
    }

    pub fn raw_body(&mut self, sql: &mut dyn Connection, location: &EventLocation) -> Result<Option<RawBody>> {
        let slot = self.bodies.seek(sql, "SELECT first_seq, bodies FROM blocks WHERE last_seq = $1", location)?;
        Ok(slot.and_then(|slot| RawBody::from_frames(&self.bodies.frames, slot)))
    }
}

#[derive(Default)]
struct Unpacked {
    last_seq: Option<i64>,
    first_seq: i64,
    frames: Frames,
}

impl Unpacked {
    /// Unpacks the event's block unless that is the current one, and gives the event's index in it.
    fn seek(&mut self, sql: &mut dyn Connection, select: &str, location: &EventLocation) -> Result<Option<usize>> {
        if self.last_seq != Some(location.block) {
            let row = unless_damaged(sql.query_one(select, params![location.block]))?.flatten();
            (self.first_seq, self.frames) =
                row.map(|row| (row.int(0), Frames::unpack(row.blob(1)))).unwrap_or_default();
            self.last_seq = Some(location.block);
        }
        Ok(self.slot(location.seq))
    }

    fn slot(&self, seq: i64) -> Option<usize> {
        seq.checked_sub(self.first_seq)?.try_into().ok()
    }
}
