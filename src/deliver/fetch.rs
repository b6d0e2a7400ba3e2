//! Reading a sink's next work from the store.

use std::collections::HashMap;

use super::{
    lanes::{Key, Load},
    route::{Memory, takes_all},
};
use crate::{
    config::{Config, SinkConfig},
    store::{
        Connection, Result,
        log::{
            events::{self, Spot},
            loader::{Loaded, Stored},
        },
        progress::queue::{self, Entry, Queued, State},
    },
};

/// What to read, and how much of each there is room for.
#[derive(Debug, Default)]
pub(super) struct Wants {
    /// The log after this seq.
    pub log: Option<(i64, Load)>,
    pub requests: Option<Load>,
    /// Lanes to refill, each with its number of entries, and the bytes for all of them.
    pub lanes: Vec<(Key, usize)>,
    pub lane_bytes: usize,
}

impl Wants {
    pub fn reads_queue(&self) -> bool {
        self.requests.is_some() || !self.lanes.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.log.is_none() && !self.reads_queue()
    }
}

/// Some rows with their events. `None` stands for an event that is damaged or gone.
pub(super) struct Part<T> {
    pub rows: Vec<(T, Option<Loaded>)>,
    /// Whether more may follow them.
    pub more: bool,
}

#[derive(Default)]
pub(super) struct Fetched {
    pub log: Option<Part<i64>>,
    pub requests: Option<Part<Entry>>,
    pub lanes: Vec<(Key, Part<Entry>)>,
    pub memory: HashMap<String, Memory>,
}

pub(super) fn fetch(sql: &mut dyn Connection, config: &Config, sink: &SinkConfig, wants: &Wants) -> Result<Fetched> {
    let mut reader = Reader { stored: Stored::new(config), sink, bytes_left: wants.lane_bytes };
    let mut fetched = Fetched::default();
    for (key, limit) in &wants.lanes {
        if reader.bytes_left == 0 {
            break;
        }
        // One more than is wanted shows whether the lane goes on.
        let rows = queue::front(sql, &sink.name, State::Waiting, key, limit + 1)?;
        fetched.lanes.push((key.clone(), reader.queued(sql, rows, *limit)?));
    }
    if let Some(room) = wants.requests {
        reader.bytes_left = room.bytes;
        let rows = queue::front(sql, &sink.name, State::Requested, "", room.events + 1)?;
        fetched.requests = Some(reader.queued(sql, rows, room.events)?);
    }
    if let Some((cursor, room)) = wants.log {
        reader.bytes_left = room.bytes;
        let spots = events::after(sql, cursor, room.events + 1)?;
        fetched.log =
            Some(reader.part(sql, spots.into_iter().map(|spot| (spot.seq, spot, None)).collect(), room.events)?);
    }

    let logged = fetched.log.iter().flat_map(|part| &part.rows).map(|(_, loaded)| loaded);
    let requested = fetched.requests.iter().flat_map(|part| &part.rows).map(|(_, loaded)| loaded);
    let routed = logged.chain(requested).flatten().filter(|_| !takes_all(sink));
    let remembered = routed.filter(|loaded| Memory::is_used_by(sink, loaded.document.event()));
    let mut lanes: Vec<String> = remembered.map(|loaded| loaded.lane.clone()).collect();
    lanes.sort_unstable();
    lanes.dedup();
    let memories = queue::recall(sql, &sink.name, &lanes)?;
    fetched.memory = lanes.into_iter().zip(memories).filter_map(|(lane, memory)| Some((lane, memory?))).collect();
    Ok(fetched)
}

struct Reader<'a> {
    stored: Stored<'a>,
    sink: &'a SinkConfig,
    bytes_left: usize,
}

impl Reader<'_> {
    fn queued(&mut self, sql: &mut dyn Connection, rows: Vec<Queued>, limit: usize) -> Result<Part<Entry>> {
        let rows = rows.into_iter().map(|row| {
            let reparse = row.entry.record.reparse;
            (row.entry, row.spot, Some(reparse))
        });
        self.part(sql, rows.collect(), limit)
    }

    /// A row from the queue says whether to parse its body anew; one from the log says nothing.
    fn part<T>(
        &mut self,
        sql: &mut dyn Connection,
        rows: Vec<(T, Spot, Option<bool>)>,
        limit: usize,
    ) -> Result<Part<T>> {
        let (found, mut read) = (rows.len(), Vec::with_capacity(rows.len()));
        for (row, spot, reparse) in rows.into_iter().take(limit) {
            let needs_payload = |loaded: &Loaded| {
                reparse.is_some() || self.sink.filters_payload() || self.sink.matches(loaded.document.event())
            };
            let loaded = match self.stored.event(sql, &spot, reparse == Some(true))? {
                Some(loaded) if self.sink.include_payload && needs_payload(&loaded) => {
                    Some(self.stored.with_payload(sql, &spot, loaded)?)
                }
                other => other,
            };
            self.bytes_left = self.bytes_left.saturating_sub(loaded.as_ref().map_or(0, |loaded| loaded.bytes));
            read.push((row, loaded));
            if self.bytes_left == 0 {
                break;
            }
        }
        Ok(Part { more: read.len() < found, rows: read })
    }
}
