//! Carrying out a sink's read plan: from the feed where that has the events, and else from the store.

use std::{collections::HashMap, sync::Arc};

use super::{
    feed::{self, size},
    route::{hides_private, needs_memory, remembers, takes_all},
    schedule::{Chunk, Fetched, Key, LISTED_LANES, LoggedEvent, Pages, ReadPlan, Row, Usage},
};
use crate::{
    config::{Config, Mismatch, SinkConfig, WhenFull},
    event::{Document, Event, Kind},
    store::{
        Connection, Result,
        log::{events, loader::EventLoader},
        progress::{
            memory::{self, SubjectMemory},
            queue::{self, Queued, State},
            sinks,
        },
        subjects::list,
        unless_key_missing,
    },
    subject::{Present, SubjectKey, key_of_lane, subject_key},
    support::time::Time,
};

/// How many pages are sent again in one request.
const RESEND_BATCH: usize = 100;

/// An event with its payload is kept for other sinks only up to this size, which bounds the feed's memory.
const SHARED_PAYLOAD_BYTES: usize = 16 << 10;

pub(super) struct Fetch {
    pub config: Arc<Config>,
    pub sink: Arc<SinkConfig>,
    pub plan: ReadPlan,
    pub cursor: i64,
    /// The events after the cursor, if the feed has them.
    pub from_feed: Option<Vec<Row>>,
    pub now: Time,
}

impl Fetch {
    pub fn with_feed(self, events: Option<Vec<Arc<LoggedEvent>>>) -> Self {
        let rows = events.map(|events| events.into_iter().map(|event| self.plain_row(event, true)).collect());
        Self { from_feed: rows, ..self }
    }

    /// The result, if the feed's events are all that is needed.
    pub fn without_store(&mut self) -> Option<Fetched> {
        let needs_store = |row: &Row| {
            row.has_memory
                || (self.sink.include_payload && row.mismatch.is_none())
                || self.subjects(row, true).next().is_some()
        };
        if self.plan.reads_own_state()
            || self.sink.filters_payload()
            || self.from_feed.as_ref()?.iter().any(needs_store)
        {
            return None;
        }
        let log = Some((self.from_feed.take()?, self.cursor));
        Some(Fetched { log, may_be_muted: self.plan.may_be_muted, ..Fetched::default() })
    }

    pub fn with_store(&self, sql: &mut dyn Connection) -> Result<Fetched> {
        let (plan, name) = (&self.plan, &self.sink.name);
        let mut reader = Reader { fetch: self, loader: EventLoader::new(&self.config), bytes_left: plan.lane_bytes };
        let mut fetched = Fetched { may_be_muted: plan.may_be_muted, ..Fetched::default() };
        if plan.lists_lanes {
            fetched.lane_list = Some(queue::lanes(sql, name, self.sink.has_priority(), LISTED_LANES, self.now)?);
        }
        let lanes = Vec::from_iter(plan.lanes.iter().map(|(key, limit)| (&**key, *limit)));
        let chunks = reader.queued(sql, State::Waiting, &lanes)?;
        fetched.lanes = plan.lanes.iter().map(|(key, _)| key.clone()).zip(chunks).collect();
        if let Some(room) = plan.requests {
            reader.bytes_left = room.bytes;
            fetched.requests = reader.queued(sql, State::Requested, &[("", room.events)])?.pop();
        }
        if let Some((mute, room)) = plan.unmuted {
            reader.bytes_left = room.bytes;
            let chunk = reader.queued(sql, State::Muted, &[(&mute.to_string(), room.events)])?.pop();
            fetched.unmuted = chunk.map(|chunk| (mute, chunk));
        }
        if let Some((until, room)) = plan.log {
            fetched.log = Some(reader.log(sql, until, room)?);
        }
        if let Some(after) = &plan.pages_after {
            fetched.pages = Some(reader.pages(sql, after, &mut fetched.memory)?);
        }
        self.recall(sql, &mut fetched).map(|()| fetched)
    }

    /// Adds the sink's memory and the store's records of the subjects that need them.
    fn recall(&self, sql: &mut dyn Connection, fetched: &mut Fetched) -> Result<()> {
        let queued = fetched.requests.iter().chain(fetched.unmuted.iter().map(|(_, chunk)| chunk));
        let queued = queued.flat_map(|chunk| &chunk.rows).map(|(_, row)| (row, false));
        let routed = fetched.log.iter().flat_map(|(rows, _)| rows).map(|row| (row, true)).chain(queued);
        let paged = fetched.pages.iter().flat_map(|pages| &pages.lanes).filter_map(|(lane, _)| key_of_lane(lane));
        let subjects = routed.clone().flat_map(|(row, is_from_log)| self.subjects(row, is_from_log));
        fetched.present = list::present(sql, subjects.chain(paged))?;

        // A lane that is read back is not routed again, but its memory must learn what gets through.
        let refilled = fetched.lanes.iter().filter(|_| remembers(&self.sink, self.plan.may_be_muted));
        let remembered = routed.filter(|(row, _)| row.has_memory).map(|(row, _)| &row.event.lane);
        let mut lanes: Vec<&Key> = remembered.chain(refilled.map(|(key, _)| key)).collect();
        lanes.sort_unstable();
        lanes.dedup();
        let found = memory::recall(sql, &Vec::from_iter(lanes.iter().map(|lane| (&*self.sink.name, &***lane))))?;
        fetched.memory.extend(lanes.into_iter().zip(found).filter_map(|(lane, memory)| Some((lane.clone(), memory?))));
        Ok(())
    }

    /// The subjects whose records are needed to route the event: its own if time has passed since the store judged it,
    /// or the store did not, and its incident's if that could be private.
    fn subjects(&self, row: &Row, is_from_log: bool) -> impl Iterator<Item = SubjectKey> {
        let asks_privacy = hides_private(&self.sink) && row.mismatch.is_none();
        let event = row.event.document.as_ref().filter(|_| row.has_memory || asks_privacy).map(|plain| plain.event());
        let is_fresh = is_from_log && row.event.location.seq > self.plan.returned_seq;
        let own = event.filter(|event| row.has_memory && !(is_fresh && event.subject_status.is_some()));
        own.and_then(subject_key).into_iter().chain(event.filter(|_| asks_privacy).and_then(Present::incident_of))
    }

    /// A row before its payload is read. Filters that look into that have to wait for it.
    fn plain_row(&self, event: Arc<LoggedEvent>, is_routed: bool) -> Row {
        self.row(event, None, is_routed && !self.sink.filters_payload())
    }

    /// An event that only waits for its turn is not routed. It meets the filters again when that has come.
    fn row(&self, event: Arc<LoggedEvent>, with_payload: Option<Arc<Document>>, is_routed: bool) -> Row {
        let (sink, may_be_muted) = (&self.sink, self.plan.may_be_muted);
        let is_own_notice = sink.is_own_notice(&event.location.source, event.location.subject.as_deref());
        let (mut mismatch, mut has_memory) = (is_own_notice.then_some(Mismatch::OwnNotice), false);
        if let Some(plain) = event.document.as_ref().filter(|_| is_routed && !takes_all(sink, may_be_muted)) {
            let filtered = with_payload.as_ref().filter(|_| sink.filters_payload()).unwrap_or(plain);
            mismatch = sink.mismatch(filtered.event());
            has_memory = needs_memory(sink, plain.event(), mismatch.is_none(), may_be_muted);
        }
        Row { event, with_payload, mismatch, has_memory, is_dropped: false }
    }

    /// An event whose body cannot be decrypted becomes a dead letter, unless no payload could get it past the filters.
    fn row_without_key(&self, event: Arc<LoggedEvent>, is_routed: bool) -> Row {
        let row = self.row(event, None, is_routed);
        let could_match = |plain: &Arc<Document>| self.sink.could_match_payload(plain.event());
        match row.mismatch {
            Some(Mismatch::Match(_)) if row.event.document.as_ref().is_some_and(could_match) => {}
            Some(_) => return row,
            None => {}
        }
        self.row(Arc::new(LoggedEvent::without_key(row.event.location.clone())), None, is_routed)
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
                rows.push(self.complete(sql, row.clone(), true)?);
                if self.bytes_left == 0 {
                    break;
                }
            }
            return Ok((rows, cursor));
        }
        // After a failover, the feed may know of a head that the store no longer has. A full store may have moved the
        // cursor.
        let (head, saved) = sinks::head_and_cursor(sql, &self.fetch.sink.name)?;
        let (until, cursor) = (until.min(head), cursor.max(saved.min(until)));
        let locations = events::between(sql, cursor, until, room.events)?;
        let is_all = locations.len() < room.events;
        for location in locations {
            let event = feed::load(sql, &mut self.loader, location, false)?;
            rows.push(self.row(sql, event, true)?);
            if self.bytes_left == 0 {
                return Ok((rows, cursor));
            }
        }
        Ok((rows, if is_all { until } else { cursor }))
    }

    /// The fronts of as many of these lanes as there is room for.
    fn queued(&mut self, sql: &mut dyn Connection, state: State, lanes: &[(&str, usize)]) -> Result<Vec<Chunk>> {
        // One more than is wanted shows whether a lane goes on.
        let asked = Vec::from_iter(lanes.iter().map(|(lane, limit)| (*lane, limit + 1)));
        let mut chunks = Vec::new();
        for (found, (_, limit)) in queue::fronts(sql, &self.fetch.sink.name, state, &asked)?.into_iter().zip(lanes) {
            if self.bytes_left > 0 {
                chunks.push(self.chunk(sql, state, found, *limit)?);
            }
        }
        Ok(chunks)
    }

    fn chunk(&mut self, sql: &mut dyn Connection, state: State, found: Vec<Queued>, limit: usize) -> Result<Chunk> {
        let (count, mut rows) = (found.len(), Vec::new());
        for Queued { entry, location, .. } in found.into_iter().take(limit) {
            // Nothing keeps an event in the store while it only stands by, or once it has been dropped.
            let may_be_gone = entry.record.stands_in || self.fetch.config.when_full == WhenFull::Drop;
            let is_dropped = may_be_gone && location.id.is_nil() && events::locate(sql, entry.seq)?.is_none();
            let event = match entry.record.page.as_ref().filter(|_| entry.is_made_close()) {
                Some(page) => feed::made(entry.seq, page.closing_event()),
                None => feed::load(sql, &mut self.loader, location, entry.record.reparse)?,
            };
            let row = self.row(sql, event, state != State::Waiting)?;
            // A held event that the filters now leave out must leave the memory too.
            let has_memory = row.has_memory || (state == State::Muted && row.event.location.subject.is_some());
            rows.push((entry, Row { is_dropped, has_memory, ..row }));
            if self.bytes_left == 0 {
                break;
            }
        }
        Ok(Chunk { more: rows.len() < count, rows })
    }

    fn row(&mut self, sql: &mut dyn Connection, event: Arc<LoggedEvent>, is_routed: bool) -> Result<Row> {
        self.complete(sql, self.fetch.plain_row(event, is_routed), is_routed)
    }

    /// A payload is made only for an event that may be sent, unless the filters look into it.
    fn complete(&mut self, sql: &mut dyn Connection, mut row: Row, is_routed: bool) -> Result<Row> {
        let sink = &self.fetch.sink;
        if sink.filters_payload() || (sink.include_payload && row.mismatch.is_none()) {
            row = match unless_key_missing(self.with_payload(sql, &row.event))? {
                None => self.fetch.row_without_key(row.event, is_routed),
                Some(with_payload) if sink.filters_payload() => self.fetch.row(row.event, with_payload, is_routed),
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
        let Fetch { sink, now, .. } = self.fetch;
        let resends = sink.paging().is_some_and(|paging| paging.resend.is_some());
        let found = memory::pages(sql, &sink.name, after, *now, RESEND_BATCH)?;
        let next_after = found.last().filter(|_| found.len() == RESEND_BATCH).map(|(lane, _)| lane.as_str().into());
        let sent = found.iter().filter_map(|(_, memory)| memory.paged.filter(|_| resends));
        let (locations, mut lanes) = (events::locate_each(sql, sent.map(|sent| sent.seq))?, Vec::new());
        for (lane, memory) in found {
            let mut document = None;
            if let Some(sent) = memory.paged.filter(|_| resends) {
                let event =
                    locations.iter().find(|found| found.seq == sent.seq).map(|found| self.loader.event(sql, found));
                let expired = || Event::new(Kind::Other, format!("{lane} (its event has expired)")).into();
                document = Some(Arc::new(event.transpose()?.flatten().unwrap_or_else(expired)));
            }
            lanes.push((lane.as_str().into(), document));
            known.insert(lane.into(), memory);
        }
        Ok(Pages { lanes, next_after })
    }
}
