//! Reading events out of their blocks, exactly as they were stored.

use std::collections::HashMap;

use super::{
    block::{Frames, RawBody, Trailer},
    events::EventLocation,
};
use crate::{
    store::db::sql::{Connection, Result, Row, unless_damaged},
    toolkit::encryption::Keys,
};

/// How many blocks one round trip reads ahead, and how large each may be.
const AHEAD_BLOCKS: usize = 128;
const AHEAD_BLOCK_BYTES: usize = 64 << 10;

/// Keeps the latest block unpacked, since the next event is probably in it too. `None` stands for a damaged event.
#[derive(Default)]
pub(crate) struct Reader {
    documents: Unpacked,
    bodies: Unpacked,
}

impl Reader {
    pub fn json(&mut self, sql: &mut dyn Connection, location: &EventLocation) -> Result<Option<String>> {
        let slot = self.documents.seek(sql, "documents", location, &Keys::default())?;
        Ok(slot.and_then(|slot| String::from_utf8(self.documents.frames.get(slot)?.to_vec()).ok()))
    }

    /// The trailer of the block whose event [`Reader::json`] last gave.
    pub fn trailer(&self) -> Trailer {
        let last = self.documents.last_seq.and_then(|seq| self.documents.slot(seq));
        last.map(|last| Trailer::read(&self.documents.frames, last + 1)).unwrap_or_default()
    }

    /// It fails if the body is encrypted and none of these keys fits.
    pub fn raw_body(
        &mut self,
        sql: &mut dyn Connection,
        location: &EventLocation,
        keys: &Keys,
    ) -> Result<Option<RawBody>> {
        let slot = self.bodies.seek(sql, "bodies", location, keys)?;
        Ok(slot.and_then(|slot| RawBody::from_frames(&self.bodies.frames, slot)))
    }
}

#[derive(Default)]
struct Unpacked {
    last_seq: Option<i64>,
    first_seq: i64,
    frames: Frames,
    /// Blocks that were read ahead. A large one is not, and has no row here.
    ahead: HashMap<i64, Option<Row>>,
}

impl Unpacked {
    /// Unpacks the event's block unless that is the current one, and gives the event's index in it.
    fn seek(
        &mut self,
        sql: &mut dyn Connection,
        column: &str,
        location: &EventLocation,
        keys: &Keys,
    ) -> Result<Option<usize>> {
        if self.last_seq != Some(location.block) {
            let select = format!("SELECT first_seq, {column} FROM blocks WHERE last_seq = $1");
            if let Some(blocks) = location.companions.as_ref().filter(|_| !self.ahead.contains_key(&location.block)) {
                let next = blocks.iter().copied().skip_while(|block| *block != location.block).take(AHEAD_BLOCKS);
                let small = format!("{select} AND length({column}) <= {AHEAD_BLOCK_BYTES}");
                let found =
                    unless_damaged(sql.query_each(&small, &Vec::from_iter(next.clone().map(|block| params![block]))))?;
                self.ahead = next.zip(found.into_iter().flatten().map(|mut rows| rows.pop())).collect();
            }
            let unpack = |row: &Row| Frames::decrypt(row.blob(1), keys).map(|frames| (row.int(0), frames));
            let found = match self.ahead.get(&location.block) {
                Some(Some(row)) => Some(unpack(row)),
                _ => unless_damaged(sql.query_one(&select, params![location.block]))?.flatten().as_ref().map(unpack),
            };
            (self.first_seq, self.frames) = found.transpose()?.unwrap_or_default();
            self.last_seq = Some(location.block);
        }
        Ok(self.slot(location.seq))
    }

    fn slot(&self, seq: i64) -> Option<usize> {
        seq.checked_sub(self.first_seq)?.try_into().ok()
    }
}
