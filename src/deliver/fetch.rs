//! Carrying out a sink's read plan: from the feed where that has the events, and else from the store.

use std::{collections::HashMap, sync::Arc};

use super::{
    feed::{self, size},
    route::{Interest, Screening},
    schedule::{Chunk, Fetched, Key, LISTED_LANES, LoggedEvent, Pages, ReadPlan, Row, Usage},
};
use crate::{
    config::{Config, Mismatch, WhenFull},
    event::{Document, Event, Kind},
    store::{
        Connection, Result,
        log::{events, loader::EventLoader},
        progress::{
            entry::{MutedBy, Run},
            memory::{self, SubjectMemory},
            queue::{self, Line, Queued},
            sinks,
        },
        subjects::list,
        unless_key_missing,
    },
    subject::{Asked, SubjectKey, key_of_lane},
    support::time::Time,
};

/// How many pages are sent again in one request.
const RESEND_BATCH: usize = 100;

/// An event with its payload is kept for other sinks only up to this size, which bounds the feed's memory.
const SHARED_PAYLOAD_BYTES: usize = 16 << 10;

pub(super) struct Fetch {
    pub config: Arc<Config>,
    pub interest: Interest,
    pub plan: ReadPlan,
    pub cursor: i64,
    /// The events after the cursor, if the feed has them.
    pub from_feed: Option<Vec<Row>>,
    pub now: Time,
}

impl Fetch {
    pub fn with_feed(self, events: Option<Vec<Arc<LoggedEvent>>>) -> Self {
        let row = |event: Arc<LoggedEvent>| self.plain_row(self.asked_from_log(&event), event);
        let rows = events.map(|events| events.into_iter().map(row).collect());
        Self { from_feed: rows, ..self }
    }

    /// The result, if the feed's events are all that is needed.
    pub fn without_store(&mut self) -> Option<Fetched> {
        let sink = self.interest.sink();
        let needs_store = |row: &Row| {
            row.screening.needs_memory() || self.needs_payload(row) || self.records_needed(row).next().is_some()
        };
        if self.plan.reads_own_state() || sink.filters_payload() || self.from_feed.as_ref()?.iter().any(needs_store) {
            return None;
        }
        Some(Fetched { log: Some((self.from_feed.take()?, self.cursor)), ..Fetched::default() })
    }

    pub fn with_store(&self, sql: &mut dyn Connection) -> Result<Fetched> {
        let (plan, sink) = (&self.plan, self.interest.sink());
        let mut reader = Reader { fetch: self, loader: EventLoader::new(&self.config), bytes_left: plan.lane_bytes };
        let mut fetched = Fetched::default();
        if plan.lists_lanes {
            fetched.lane_list = Some(queue::lanes(sql, &sink.name, sink.has_priority(), LISTED_LANES, self.now)?);
        }
        let lanes = Vec::from_iter(plan.lanes.iter().map(|(key, limit)| (Line::Waiting(key), *limit)));
        fetched.lanes = plan.lanes.iter().map(|(key, _)| key.clone()).zip(reader.queued(sql, &lanes)?).collect();
        if let Some(room) = plan.requests {
            reader.bytes_left = room.bytes;
            fetched.requests = reader.queued(sql, &[(Line::Requested, room.events)])?.pop();
        }
        if let Some((muted_by, room)) = plan.unmuted {
            reader.bytes_left = room.bytes;
            let chunk = reader.queued(sql, &[(Line::Muted(muted_by), room.events)])?.pop();
            fetched.unmuted = chunk.map(|chunk| (muted_by, chunk));
        }
        if let Some((until, room)) = plan.log {
            fetched.log = Some(reader.log(sql, until, room)?);
        }
        if let Some(after) = &plan.pages_after {
            fetched.pages = Some(reader.pages(sql, after, &mut fetched.memory)?);
        }
        self.recall(sql, &mut fetched)?;
        Ok(fetched)
    }

    /// Adds the sink's memory and the store's records of the subjects that need them.
    fn recall(&self, sql: &mut dyn Connection, fetched: &mut Fetched) -> Result<()> {
        let queued = fetched.requests.iter().chain(fetched.unmuted.iter().map(|(_, chunk)| chunk));
        let queued = queued.flat_map(|chunk| &chunk.rows).map(|(_, row)| row);
        let routed = fetched.log.iter().flat_map(|(rows, _)| rows).chain(queued);
        let paged = fetched.pages.iter().flat_map(|pages| &pages.lanes).filter_map(|(lane, _)| key_of_lane(lane));
        fetched.present = list::present(sql, routed.clone().flat_map(|row| self.records_needed(row)).chain(paged))?;

        // A lane that is read back is not routed again, but its memory must learn what gets through.
        let refilled = fetched.lanes.iter().filter(|_| self.interest.remembers(self.plan.muting));
        let remembered = routed.filter(|row| row.screening.needs_memory()).map(|row| &row.event.lane);
        let mut lanes: Vec<&Key> = remembered.chain(refilled.map(|(key, _)| key)).collect();
        lanes.sort_unstable();
        lanes.dedup();
        let name = self.interest.sink().name.as_str();
        let found = memory::recall(sql, &Vec::from_iter(lanes.iter().map(|lane| (name, &***lane))))?;
        fetched.memory.extend(lanes.into_iter().zip(found).filter_map(|(lane, memory)| Some((lane.clone(), memory?))));
        Ok(())
    }

    fn records_needed(&self, row: &Row) -> impl Iterator<Item = SubjectKey> {
        let keys = row.to_route().map(|(event, asked)| self.interest.records_needed(event, row.screening, asked));
        keys.into_iter().flatten()
    }

    fn asked_from_log(&self, event: &LoggedEvent) -> Option<Asked> {
        let was_absent = event.location.seq <= self.plan.returned_seq && self.interest.sink().paging().is_some();
        Some(if was_absent { Asked::AfterAbsence } else { Asked::OnArrival })
    }

    /// A payload is made only for an event that may be sent, unless the filters look into it.
    fn needs_payload(&self, row: &Row) -> bool {
        let sink = self.interest.sink();
        sink.filters_payload() || (sink.include_payload && row.screening.mismatch().is_none())
    }

    /// A row before its payload is read. Filters that look into the payload screen the event later.
    fn plain_row(&self, asked: Option<Asked>, event: Arc<LoggedEvent>) -> Row {
        let row = Row { event, with_payload: None, screening: Screening::AsItIs, asked, is_dropped: false };
        if self.interest.sink().filters_payload() { row } else { self.screened(row) }
    }

    fn screened(&self, row: Row) -> Row {
        let (sink, location) = (self.interest.sink(), &row.event.location);
        let screening = match &row.event.document {
            // The event only waits for its turn, and meets the filters again when that has come.
            _ if row.asked.is_none() => Screening::AsItIs,
            _ if row.event.is_recovered && row.asked != Some(Asked::Now) => Screening::Skip(Mismatch::Recovered),
            Some(plain) if !self.interest.takes_all(self.plan.muting) => {
                let mismatch = sink.mismatch(row.with_payload.as_ref().unwrap_or(plain).event());
                self.interest.screen(plain.event(), mismatch, self.plan.muting)
            }
            _ if sink.is_own_notice(&location.source, location.subject.as_deref()) => {
                Screening::Skip(Mismatch::OwnNotice)
            }
            _ => Screening::AsItIs,
        };
        Row { screening, ..row }
    }

    /// An event whose body cannot be decrypted becomes a dead letter, unless no payload could get it past the filters.
    fn without_key(&self, row: Row) -> Row {
        let row = self.screened(row);
        let could_match = |plain: &Arc<Document>| self.interest.sink().could_match_payload(plain.event());
        match row.screening.mismatch() {
            Some(Mismatch::Match(_)) if row.event.document.as_ref().is_some_and(could_match) => {}
            Some(_) => return row,
            None => {}
        }
        self.screened(Row { event: Arc::new(LoggedEvent::without_key(row.event.location.clone())), ..row })
    }
}

/// Reads events until they fill the room that there is.
struct Reader<'a> {
    fetch: &'a Fetch,
    loader: EventLoader<'a>,
    bytes_left: usize,
}

impl Reader<'_> {
    fn log(&mut self, sql: &mut dyn Connection, until: i64, room: Usage) -> Result<(Vec<Row>, i64)> {
        let (cursor, mut rows) = (self.fetch.cursor, Vec::new());
        self.bytes_left = room.bytes;
        if let Some(from_feed) = &self.fetch.from_feed {
            for row in from_feed {
                rows.push(self.complete(sql, row.clone())?);
                if self.bytes_left == 0 {
                    break;
                }
            }
            return Ok((rows, cursor));
        }
        // After a failover, the feed may know of a head that the store no longer has. A full store may have moved the
        // cursor.
        let (head, saved) = sinks::head_and_cursor(sql, &self.fetch.interest.sink().name)?;
        let (until, cursor) = (until.min(head), cursor.max(saved.min(until)));
        let locations = events::between(sql, cursor, until, room.events)?;
        let is_all = locations.len() < room.events;
        for location in locations {
            let event = feed::load(sql, &mut self.loader, location)?;
            rows.push(self.complete(sql, self.fetch.plain_row(self.fetch.asked_from_log(&event), event))?);
            if self.bytes_left == 0 {
                return Ok((rows, cursor));
            }
        }
        Ok((rows, if is_all { until } else { cursor }))
    }

    /// The fronts of as many of these lines as there is room for.
    fn queued(&mut self, sql: &mut dyn Connection, lines: &[(Line<'_>, usize)]) -> Result<Vec<Chunk>> {
        // One more than is wanted shows whether a line goes on.
        let asked = Vec::from_iter(lines.iter().map(|(line, limit)| (*line, limit + 1)));
        let mut chunks = Vec::new();
        for (found, (line, limit)) in
            queue::fronts(sql, &self.fetch.interest.sink().name, &asked)?.into_iter().zip(lines)
        {
            if self.bytes_left > 0 {
                chunks.push(self.chunk(sql, *line, found, *limit)?);
            }
        }
        Ok(chunks)
    }

    fn chunk(&mut self, sql: &mut dyn Connection, line: Line<'_>, found: Vec<Queued>, limit: usize) -> Result<Chunk> {
        // Nothing keeps an event in the store while another is to go in its place, or once it has been dropped.
        let may_be_gone = line == Line::Muted(MutedBy::Nothing) || self.fetch.config.when_full == WhenFull::Drop;
        let (count, mut rows) = (found.len(), Vec::new());
        for Queued { entry, location, .. } in found.into_iter().take(limit) {
            let is_dropped = may_be_gone && location.id.is_nil() && events::locate(sql, entry.seq)?.is_none();
            let (event, asked) = match entry.record.page.as_ref().filter(|_| entry.is_made_close()) {
                Some(page) if entry.run == Run::Update => (feed::made_close(entry.seq, page), Asked::OfSubject),
                Some(page) => (feed::made_close(entry.seq, page), Asked::ToWithdraw),
                None if entry.record.reparse => (feed::load_reparsed(sql, &mut self.loader, location)?, Asked::Now),
                None => (feed::load(sql, &mut self.loader, location)?, Asked::Now),
            };
            // A digest was routed when it was made, and so was an entry that waits in its lane.
            let is_routed = !matches!(line, Line::Waiting(_)) && entry.record.digest.is_none();
            let mut row = self.complete(sql, self.fetch.plain_row(is_routed.then_some(asked), event))?;
            // A muted event that the filters now leave out must leave the memory too.
            if matches!(line, Line::Muted(_)) && row.event.location.subject.is_some() {
                row.screening = Screening::RouteWithMemory(row.screening.mismatch());
            }
            rows.push((entry, Row { is_dropped, ..row }));
            if self.bytes_left == 0 {
                break;
            }
        }
        Ok(Chunk { more: rows.len() < count, rows })
    }

    /// Adds the payload if it is needed, and counts the row's size.
    fn complete(&mut self, sql: &mut dyn Connection, mut row: Row) -> Result<Row> {
        if self.fetch.needs_payload(&row) {
            row = match unless_key_missing(self.with_payload(sql, &row.event))? {
                None => self.fetch.without_key(row),
                Some(with_payload) if self.fetch.interest.sink().filters_payload() => {
                    self.fetch.screened(Row { with_payload, ..row })
                }
                Some(with_payload) => Row { with_payload, ..row },
            };
        }
        let bytes = row.with_payload.as_ref().map_or_else(|| size(&row.event), |document| document.json().len());
        self.bytes_left = self.bytes_left.saturating_sub(bytes);
        Ok(row)
    }

    fn with_payload(&mut self, sql: &mut dyn Connection, event: &LoggedEvent) -> Result<Option<Arc<Document>>> {
        let Some(plain) = &event.document else { return Ok(None) };
        if let shared @ Some(_) = event.with_payload.lock().clone() {
            return Ok(shared);
        }
        let made = self.loader.with_payload(sql, &event.location, plain)?.map(Arc::new);
        let is_wanted_again = self.fetch.config.sinks.values().filter(|sink| sink.include_payload).nth(1).is_some();
        if is_wanted_again {
            *event.with_payload.lock() = made.clone().filter(|made| made.json().len() <= SHARED_PAYLOAD_BYTES);
        }
        Ok(made)
    }

    /// The next pages of a round. Their memory is added to `known`.
    fn pages(
        &mut self,
        sql: &mut dyn Connection,
        after: &str,
        known: &mut HashMap<Key, SubjectMemory>,
    ) -> Result<Pages> {
        let (sink, now) = (self.fetch.interest.sink(), self.fetch.now);
        let resends = sink.paging().is_some_and(|paging| paging.resend.is_some());
        let found = memory::pages(sql, &sink.name, after, now, RESEND_BATCH)?;
        let next_after = found.last().filter(|_| found.len() == RESEND_BATCH).map(|(lane, _)| lane.as_str().into());
        let sent = found.iter().filter_map(|(_, memory)| memory.paged.filter(|_| resends));
        let (locations, mut lanes) = (events::locate_each(sql, sent.map(|sent| sent.seq))?, Vec::new());
        for (lane, memory) in found {
            let mut document = None;
            if let Some(sent) = memory.paged.filter(|_| resends) {
                let event =
                    locations.iter().find(|found| found.seq == sent.seq).map(|found| self.loader.event(sql, found));
                let expired = || Event::new(Kind::Other, format!("{lane} (its event is gone)")).into();
                document = Some(Arc::new(event.transpose()?.flatten().unwrap_or_else(expired)));
            }
            lanes.push((lane.as_str().into(), document));
            known.insert(lane.into(), memory);
        }
        Ok(Pages { lanes, next_after })
    }
}
