//! Routing the events that were read.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use super::{Key, Pages, Schedule, Unsaved, enqueue::DIGEST_LANE, lanes::Origin};
use crate::{
    config::Mismatch,
    deliver::route::{self, Candidate, Cause, Outcome, Router},
    event::{Document, Event},
    sink::Page,
    store::{
        log::events::EventLocation,
        progress::{
            memory::SubjectMemory,
            queue::{DIGEST_RUN, Entry, LaneSummary, Record, STAND_IN, State},
        },
    },
    subject::{Asked, Present, Standing},
    support::time::Time,
};

/// An event as it was read from the store. All the sinks that are keeping up share one.
pub(in crate::deliver) struct LoggedEvent {
    pub location: EventLocation,
    pub lane: Key,
    /// `None` if it is damaged or gone, or if its body is needed and cannot be decrypted.
    pub document: Option<Arc<Document>>,
    pub is_key_missing: bool,
    /// The same with its payload, once a sink has made that for the others too.
    pub with_payload: Mutex<Option<Arc<Document>>>,
}

impl LoggedEvent {
    pub fn new(location: EventLocation, document: Option<Document>) -> Self {
        let (lane, document) = (location.lane().into(), document.map(Arc::new));
        Self { location, lane, document, is_key_missing: false, with_payload: Mutex::default() }
    }

    pub fn without_key(location: EventLocation) -> Self {
        Self { is_key_missing: true, ..Self::new(location, None) }
    }
}

/// An event with what one sink's filters say of it.
#[derive(Clone)]
pub(in crate::deliver) struct Row {
    pub event: Arc<LoggedEvent>,
    /// What to send in its place: the same with its payload.
    pub with_payload: Option<Arc<Document>>,
    pub mismatch: Option<Mismatch>,
    /// Whether the sink's memory of its subject was looked up.
    pub has_memory: bool,
    /// Whether the event is missing for a good reason, and not by damage.
    pub is_dropped: bool,
}

/// Some entries of the queue with their events, and whether more follow them.
#[derive(Default)]
pub(in crate::deliver) struct Chunk {
    pub rows: Vec<(Entry, Row)>,
    pub more: bool,
}

/// What was read for a [`super::ReadPlan`].
#[derive(Default)]
pub(in crate::deliver) struct Fetched {
    /// The events, and the seq up to which they are all that the log holds.
    pub log: Option<(Vec<Row>, i64)>,
    pub requests: Option<Chunk>,
    pub unmuted: Option<(i64, Chunk)>,
    pub lanes: Vec<(Key, Chunk)>,
    pub lane_list: Option<Vec<LaneSummary>>,
    pub pages: Option<Pages>,
    pub present: Present,
    pub memory: HashMap<Key, SubjectMemory>,
    pub may_be_muted: bool,
}

/// What all the events of one read are routed with.
#[derive(Clone, Copy)]
struct Reading<'a> {
    present: &'a Present,
    takes_all: bool,
    now: Time,
}

impl Schedule {
    /// What was saved earlier comes first, because the rest may add to the ends of its lanes.
    pub fn take_in(&mut self, fetched: Fetched, now: Time) {
        for (lane, memory) in fetched.memory {
            self.memory.entry(lane).or_insert((memory, false));
        }
        if let Some(summaries) = fetched.lane_list {
            self.lanes.list(summaries);
            self.listed_at = now;
        }
        for (key, chunk) in fetched.lanes {
            let items = chunk.rows.into_iter().filter_map(|(entry, row)| self.item(entry, &row, Origin::Queue, now));
            let items = items.collect();
            self.lanes.refill(key, items, chunk.more);
        }
        if let Some(pages) = fetched.pages {
            self.take_pages(pages, &fetched.present, now);
        }
        let takes_all = route::takes_all(&self.sink, fetched.may_be_muted);
        let reading = Reading { present: &fetched.present, takes_all, now };
        if let Some((mute, chunk)) = fetched.unmuted {
            if !chunk.more && !self.lanes.has_unsaved_under(mute) {
                self.holding_mutes.remove(&mute);
            }
            let cause = if mute == STAND_IN { Cause::StandIn } else { Cause::MuteEnd };
            for (entry, row) in chunk.rows {
                // One that went before it may have made it needless.
                if !self.lanes.has_changed(&entry) {
                    self.admit(Entry { queued_at: now, ..entry }, &row, cause, reading);
                }
            }
        }
        if let Some((rows, reached)) = fetched.log {
            rows.iter().for_each(|row| self.take_from_log(row, reading));
            if reached > self.checkpoint.cursor {
                (self.checkpoint.cursor, self.checkpoint.cursor_id) = (reached, None);
                self.unsaved = self.unsaved.max(Unsaved::OnlySkips);
            }
        }
        if let Some(chunk) = fetched.requests {
            self.may_have_requests = chunk.more;
            for (mut entry, row) in chunk.rows {
                (entry.due_at, entry.record.failures, entry.record.first_tried_at) = (Time::default(), 0, None);
                self.admit(entry, &row, Cause::Request, reading);
            }
        }
        self.lanes.trim();
    }

    fn take_from_log(&mut self, row: &Row, reading: Reading<'_>) {
        let location = &row.event.location;
        let outcome = match row.mismatch {
            // By far the commonest case for a sink with filters, and one that changes nothing.
            Some(mismatch) if !row.has_memory => Outcome::Filtered(mismatch),
            _ => {
                let entry = Entry { seq: location.seq, queued_at: location.received_at, ..Entry::default() };
                self.admit(entry, row, Cause::Arrival, reading)
            }
        };
        self.decisions.add(location.seq, outcome, || outcome.explain(&self.sink, &self.mutes));
        (self.checkpoint.cursor, self.checkpoint.cursor_id) = (location.seq, Some(location.id));
        self.unsaved = self.unsaved.max(Unsaved::OnlySkips);
    }

    /// Routes an event, and does what follows from the outcome.
    fn admit(&mut self, mut entry: Entry, row: &Row, cause: Cause, reading: Reading<'_>) -> Outcome {
        entry.lane = if entry.run == DIGEST_RUN { DIGEST_LANE.into() } else { row.event.lane.clone() };
        let now = reading.now;
        if cause != Cause::Arrival {
            self.lanes.erase(entry.seq, entry.run);
            self.mark_unsaved();
        }
        // A digest was routed when it was made.
        let document = row.event.document.as_ref().filter(|_| !reading.takes_all && entry.run != DIGEST_RUN);
        let Some(event) = document.map(|document| document.event()) else {
            self.enqueue(entry, row, cause, now);
            return Outcome::Send;
        };

        let standing = self.standing(&entry, event, cause, reading.present);
        entry.record.standing =
            Some(standing).filter(|_| self.sink.thread_for().is_some() && standing != Standing::without_record(event));
        let lane = entry.lane.clone();
        let candidate = Candidate {
            event,
            seq: entry.seq,
            lane: &lane,
            cause,
            standing,
            mismatch: row.mismatch,
            privacy: reading.present.privacy(event),
            is_behind_others: self.lanes.may_have(&lane),
        };
        let (outcome, ended_page) = self.route(&candidate, row, &mut entry.record, now);
        if let Some(page) = ended_page {
            self.queue_close(entry.seq, &lane, page, now);
        }
        let count = match (outcome, cause) {
            (Outcome::Throttled, Cause::Arrival) => Some(&mut self.progress.held_back),
            (Outcome::Muted(_), Cause::Arrival) => Some(&mut self.progress.muted),
            (Outcome::Digested, _) => Some(&mut self.progress.digested),
            _ => None,
        };
        if count.map(|count| *count += 1).is_some() {
            self.mark_unsaved();
        }
        match (outcome, cause) {
            (Outcome::Send, _) => self.enqueue(entry, row, cause, now),
            (Outcome::Muted(_) | Outcome::Digested, Cause::Arrival) => self.update_thread(entry, &candidate, row, now),
            (Outcome::Digested, _) => {
                entry.record.was_digested = true;
                self.lanes.write(State::Delivered, entry);
            }
            // A dead letter keeps its tries.
            (_, Cause::Request) if !entry.record.history.is_empty() => {
                entry.record.skipped = outcome.explain(&self.sink, &self.mutes).reason;
                self.lanes.write(State::Discarded, entry);
            }
            _ => {}
        }
        outcome
    }

    fn standing(&self, entry: &Entry, event: &Event, cause: Cause, present: &Present) -> Standing {
        let asked = match cause {
            _ if entry.is_made_close() => Asked::OfSubject,
            Cause::Arrival if entry.seq <= self.progress.returned_seq && self.sink.paging().is_some() => {
                Asked::AfterAbsence
            }
            Cause::Arrival => Asked::OnArrival,
            _ => Asked::Now,
        };
        Standing::of(event, entry.seq, asked, present)
    }

    fn route(
        &mut self,
        candidate: &Candidate<'_>,
        row: &Row,
        record: &mut Record,
        now: Time,
    ) -> (Outcome, Option<Page>) {
        let before = if row.has_memory { self.recall(&row.event.lane) } else { SubjectMemory::default() };
        let mut memory = before.clone();
        let (sink, mutes, waiting) = (&self.sink, &self.mutes, self.lanes.len());
        let (digest, forwarded) = (&mut self.progress.digest, &mut self.progress.forwarded);
        let routed = Router { sink, mutes, digest, forwarded, waiting, now }.route(candidate, &mut memory, record);
        if memory != before {
            self.update_held_rows(&before.held, &memory.held, now);
            if row.has_memory {
                self.keep(&row.event.lane, memory);
            }
        }
        routed
    }
}
