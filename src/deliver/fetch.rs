//! Reading a sink's next work from the store.

use std::collections::HashMap;

use super::{
    lanes::{Key, Usage},
    route::{SubjectMemory, takes_all},
};
use crate::{
    config::{Config, SinkConfig},
    store::{
        Connection, Result,
        log::{
            events::{self, EventLocation},
            loader::EventLoader,
        },
        progress::queue::{self, Entry, Queued, State},
    },
};

/// What to read, and how much of each there is room for.
#[derive(Debug, Default)]
pub(super) struct ReadPlan {
    /// The log after this seq.
    pub log: Option<(i64, Usage)>,
    pub requests: Option<Usage>,
    /// Lanes to refill, each with its number of entries, and the bytes for all of them.
    pub lanes: Vec<(Key, usize)>,
    pub lane_bytes: usize,
}

impl ReadPlan {
    pub fn reads_queue(&self) -> bool {
        self.requests.is_some() || !self.lanes.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.log.is_none() && !self.reads_queue()
    }
}

/// An event, and what delivery must know of it without parsing it.
pub(super) struct LoadedEvent {
    pub document: crate::event::Document,
    pub lane: String,
    pub received_at: crate::support::time::Time,
    pub bytes: usize,
}

/// Some rows with their events. `None` stands for an event that is damaged or gone.
pub(super) struct Chunk<T> {
    pub rows: Vec<(T, Option<LoadedEvent>)>,
    /// Whether more may follow them.
    pub more: bool,
}

#[derive(Default)]
pub(super) struct Fetched {
    pub log: Option<Chunk<i64>>,
    pub requests: Option<Chunk<Entry>>,
    pub lanes: Vec<(Key, Chunk<Entry>)>,
    pub memory: HashMap<String, SubjectMemory>,
}

pub(super) fn fetch(sql: &mut dyn Connection, config: &Config, sink: &SinkConfig, plan: &ReadPlan) -> Result<Fetched> {
    let mut reader = Reader { loader: EventLoader::new(config), sink, bytes_left: plan.lane_bytes };
    let mut fetched = Fetched::default();
    for (key, limit) in &plan.lanes {
        if reader.bytes_left == 0 {
            break;
        }
        // One more than is wanted shows whether the lane goes on.
        let rows = queue::front(sql, &sink.name, State::Waiting, key, limit + 1)?;
        fetched.lanes.push((key.clone(), reader.queued(sql, rows, *limit)?));
    }
    if let Some(room) = plan.requests {
        reader.bytes_left = room.bytes;
        let rows = queue::front(sql, &sink.name, State::Requested, "", room.events + 1)?;
        fetched.requests = Some(reader.queued(sql, rows, room.events)?);
    }
    if let Some((cursor, room)) = plan.log {
        reader.bytes_left = room.bytes;
        let locations = events::head(sql).and_then(|head| events::between(sql, cursor, head, room.events + 1))?;
        fetched.log = Some(reader.part(
            sql,
            locations.into_iter().map(|location| (location.seq, location, None)).collect(),
            room.events,
        )?);
    }

    let logged = fetched.log.iter().flat_map(|part| &part.rows).map(|(_, loaded)| loaded);
    let requested = fetched.requests.iter().flat_map(|part| &part.rows).map(|(_, loaded)| loaded);
    let routed = logged.chain(requested).flatten().filter(|_| !takes_all(sink));
    let remembered = routed.filter(|loaded| SubjectMemory::is_used_by(sink, loaded.document.event()));
    let mut lanes: Vec<String> = remembered.map(|loaded| loaded.lane.clone()).collect();
    lanes.sort_unstable();
    lanes.dedup();
    let memories = queue::recall(sql, &sink.name, &lanes)?;
    fetched.memory = lanes.into_iter().zip(memories).filter_map(|(lane, memory)| Some((lane, memory?))).collect();
    Ok(fetched)
}

struct Reader<'a> {
    loader: EventLoader<'a>,
    sink: &'a SinkConfig,
    bytes_left: usize,
}

impl Reader<'_> {
    fn queued(&mut self, sql: &mut dyn Connection, rows: Vec<Queued>, limit: usize) -> Result<Chunk<Entry>> {
        let rows = rows.into_iter().map(|row| {
            let reparse = row.entry.record.reparse;
            (row.entry, row.location, Some(reparse))
        });
        self.part(sql, rows.collect(), limit)
    }

    /// A row from the queue says whether to parse its body anew; one from the log says nothing.
    fn part<T>(
        &mut self,
        sql: &mut dyn Connection,
        rows: Vec<(T, EventLocation, Option<bool>)>,
        limit: usize,
    ) -> Result<Chunk<T>> {
        let (found, mut read) = (rows.len(), Vec::with_capacity(rows.len()));
        for (row, location, reparse) in rows.into_iter().take(limit) {
            let mut document = if reparse == Some(true) {
                self.loader.reparsed(sql, &location)?
            } else {
                self.loader.event(sql, &location)?
            };
            if let Some(plain) = document.as_ref().filter(|_| self.sink.include_payload)
                && (reparse.is_some() || self.sink.filters_payload() || self.sink.matches(plain.event()))
            {
                document = self.loader.with_payload(sql, &location, plain)?.or(document);
            }
            let loaded = document.map(|document| LoadedEvent {
                lane: location.lane(),
                received_at: location.received_at,
                bytes: document.json().len(),
                document,
            });
            self.bytes_left = self.bytes_left.saturating_sub(loaded.as_ref().map_or(0, |loaded| loaded.bytes));
            read.push((row, loaded));
            if self.bytes_left == 0 {
                break;
            }
        }
        Ok(Chunk { more: read.len() < found, rows: read })
    }
}
