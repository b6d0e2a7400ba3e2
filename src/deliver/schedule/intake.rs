//! Routing the events that were read, and putting those that are to be sent into lanes.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use super::{
    Key, Schedule, Unsaved, add_attempt, attempt,
    lanes::{Item, Origin},
    plan::WINDOW,
};
use crate::{
    config::Mismatch,
    deliver::route::{self, Candidate, Cause, Outcome, Routed, Router, digest},
    event::{Document, Event, Kind, Severity},
    sink::{Digest, Page},
    store::{
        log::events::EventLocation,
        progress::{
            memory::SubjectMemory,
            queue::{DIGEST_RUN, Entry, LaneSummary, Record, State, UPDATE_RUN},
        },
    },
    support::{text::counted, time::Time},
};

/// The lane of a sink's digests. No subject's lane can have this name.
const DIGEST_LANE: &str = "#digest";

/// An event as it was read from the store. All the sinks that are keeping up share one.
pub(in crate::deliver) struct LoggedEvent {
    pub location: EventLocation,
    pub lane: Key,
    /// `None` if it is damaged or gone.
    pub document: Option<Arc<Document>>,
    /// The same with its payload, once a sink has made that for the others too.
    pub with_payload: Mutex<Option<Arc<Document>>>,
}

/// An event with what one sink's filters say of it.
pub(in crate::deliver) struct Row {
    pub event: Arc<LoggedEvent>,
    /// What to send in its place: the same with its payload.
    pub with_payload: Option<Arc<Document>>,
    pub mismatch: Option<Mismatch>,
    /// Whether the sink's memory of its subject was looked up.
    pub has_memory: bool,
}

/// Some entries of the queue with their events, and whether more follow them.
#[derive(Default)]
pub(in crate::deliver) struct Chunk {
    pub rows: Vec<(Entry, Row)>,
    pub more: bool,
}

pub(in crate::deliver) struct PageToResend {
    pub lane: Key,
    pub page: Page,
    pub changed_at: Time,
    pub document: Arc<Document>,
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
    /// The pages, and the lane after which more follow.
    pub pages: Option<(Vec<PageToResend>, Option<Key>)>,
    pub memory: HashMap<Key, SubjectMemory>,
    pub may_be_muted: bool,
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
        if let Some((pages, next)) = fetched.pages {
            self.take_pages(pages, next, now);
        }
        let takes_all = route::takes_all(&self.sink, fetched.may_be_muted);
        if let Some((mute, chunk)) = fetched.unmuted {
            if !chunk.more {
                self.holding_mutes.remove(&mute);
            }
            for (entry, row) in chunk.rows {
                self.admit(Entry { queued_at: now, ..entry }, &row, Cause::MuteEnd, takes_all, now);
            }
        }
        if let Some((rows, reached)) = fetched.log {
            rows.iter().for_each(|row| self.take_from_log(row, takes_all, now));
            if reached > self.checkpoint.cursor {
                (self.checkpoint.cursor, self.checkpoint.cursor_id) = (reached, None);
                self.unsaved = self.unsaved.max(Unsaved::OnlySkips);
            }
        }
        if let Some(chunk) = fetched.requests {
            self.may_have_requests = chunk.more;
            for (mut entry, row) in chunk.rows {
                (entry.due_at, entry.record.failures, entry.record.first_tried_at) = (Time::default(), 0, None);
                self.admit(entry, &row, Cause::Request, takes_all, now);
            }
        }
        self.lanes.trim();
    }

    fn take_from_log(&mut self, row: &Row, takes_all: bool, now: Time) {
        let location = &row.event.location;
        let outcome = match row.mismatch {
            // By far the commonest case for a sink with filters, and one that changes nothing.
            Some(mismatch) if !row.has_memory && self.sink.paging().is_none() => Outcome::Filtered(mismatch),
            _ => {
                let entry = Entry {
                    seq: location.seq,
                    lane: row.event.lane.clone(),
                    queued_at: location.received_at,
                    ..Entry::default()
                };
                self.admit(entry, row, Cause::Arrival, takes_all, now)
            }
        };
        self.decisions.add(location.seq, outcome, || outcome.explain(&self.sink, &self.mutes));
        (self.checkpoint.cursor, self.checkpoint.cursor_id) = (location.seq, Some(location.id));
        self.unsaved = self.unsaved.max(Unsaved::OnlySkips);
    }

    /// Routes an event, and does what follows from the outcome.
    fn admit(&mut self, mut entry: Entry, row: &Row, cause: Cause, takes_all: bool, now: Time) -> Outcome {
        entry.lane = if entry.run == DIGEST_RUN { DIGEST_LANE.into() } else { row.event.lane.clone() };
        let origin = if cause == Cause::Request { Origin::Request } else { Origin::Log };
        let has_row = cause != Cause::Arrival;
        // A digest or an update was routed when it was made.
        let document = row.event.document.as_ref().filter(|_| !takes_all && entry.run >= 0);
        let Some(event) = document.map(|document| document.event()) else {
            self.enqueue(entry, row, origin, has_row, now);
            return Outcome::Send;
        };

        let Routed { outcome, is_held, unheld } = self.route(&mut entry, event, row, cause, now);
        if let Some(seq) = unheld {
            self.lanes.erase(seq, 0);
        }
        if cause == Cause::Arrival && matches!(outcome, Outcome::Muted(_) | Outcome::Digested) {
            self.update_thread(&entry, event, row, now);
        }
        match outcome {
            Outcome::Send => self.enqueue(entry, row, origin, has_row, now),
            Outcome::Muted(mute) if is_held => self.hold(entry, mute),
            _ if cause == Cause::Arrival => {}
            _ if entry.record.history.is_empty() => self.lanes.erase(entry.seq, entry.run),
            _ => {
                add_attempt(
                    &mut entry,
                    attempt("not sent again: its subject has since been closed, reopened or made private", now),
                );
                self.lanes.write(State::Discarded, entry);
            }
        }
        let count = match outcome {
            Outcome::Throttled => Some(&mut self.progress.held_back),
            Outcome::Muted(_) if cause == Cause::Arrival => Some(&mut self.progress.muted),
            Outcome::Digested => Some(&mut self.progress.digested),
            _ => None,
        };
        if count.map(|count| *count += 1).is_some() || has_row || unheld.is_some() {
            self.mark_unsaved();
        }
        outcome
    }

    fn route(&mut self, entry: &mut Entry, event: &Event, row: &Row, cause: Cause, now: Time) -> Routed {
        let known = self.memory.get(&entry.lane).filter(|_| row.has_memory);
        let before = known.map(|(memory, _)| memory.clone()).unwrap_or_default();
        let mut memory = before.clone();
        let mut router = Router {
            sink: &self.sink,
            mutes: &self.mutes,
            digest: &mut self.progress.digest,
            waiting: self.lanes.len(),
            now,
        };
        let candidate = Candidate { event, seq: entry.seq, lane: &entry.lane, cause, mismatch: row.mismatch };
        let routed = router.route(&candidate, &mut memory, &mut entry.record);
        if row.has_memory && memory != before {
            self.memory.insert(entry.lane.clone(), (memory, true));
            self.mark_unsaved();
        }
        routed
    }

    /// Keeps an event in the queue until its mute ends.
    fn hold(&mut self, entry: Entry, mute: i64) {
        let record = Record { was_muted: true, ..Record::default() };
        self.lanes.write(State::Muted, Entry { lane: mute.to_string().into(), record, ..entry });
        self.holding_mutes.insert(mute);
    }

    /// A change of state that is not posted still shows in the first message of its subject's thread.
    fn update_thread(&mut self, entry: &Entry, event: &Event, row: &Row, now: Time) {
        let thread = self.memory.get(&entry.lane).and_then(|(memory, _)| memory.thread.as_ref());
        // While the lane has entries, the thread lags behind them. One update is then enough for a storm of repeats.
        let is_news = match self.lanes.has(&entry.lane) {
            true => route::changes_status(event),
            false => thread.is_some_and(|thread| thread.is_changed_by(event)),
        };
        if self.sink.thread_for().is_some() && is_news {
            self.enqueue(Entry { run: UPDATE_RUN, ..entry.clone() }, row, Origin::Log, false, now);
        }
    }

    fn enqueue(&mut self, entry: Entry, row: &Row, origin: Origin, has_row: bool, now: Time) {
        if let Some(item) = self.item(entry, row, origin, now) {
            self.push(Item { has_row, ..item });
        }
    }

    /// Adds an item at the end of its lane.
    fn push(&mut self, mut item: Item) {
        self.progress.place += 1;
        item.entry.place = self.progress.place;
        let (key, used) = (item.entry.lane.clone(), self.lanes.usage(item.origin));
        let is_full = self.sink.has_priority() && (used.events >= WINDOW.events || used.bytes >= WINDOW.bytes);
        // Were an unmuted event sent before it is saved, a crash could forget its page, and so never close that.
        let goes_by_store = is_full || item.entry.record.was_muted;
        self.resending.drop_page(&key);
        self.lanes.push(item, if goes_by_store { 0 } else { self.lane_depth() });
        self.lanes.trim_new(&key, self.progress.place);
        self.mark_unsaved();
    }

    /// Pairs an entry with what is sent for it. If its event is unreadable, it becomes a dead letter instead.
    fn item(&mut self, entry: Entry, row: &Row, origin: Origin, now: Time) -> Option<Item> {
        let stand_in = entry.record.digest.as_ref().map(|digest| stand_in(digest));
        let Some(mut document) =
            stand_in.clone().or_else(|| row.with_payload.clone()).or_else(|| row.event.document.clone())
        else {
            self.dead_letter_unreadable(entry, now);
            return None;
        };
        let plain = stand_in.as_ref().or(row.event.document.as_ref()).filter(|_| self.sink.has_priority());
        let severity = plain.map_or(Severity::Debug, |document| document.event().severity);
        if let held_back @ Some(_) = entry.record.held_back {
            document = Arc::new(Event { held_back, ..document.event().clone() }.into());
        }
        Some(new_item(entry, document, severity, origin))
    }

    fn dead_letter_unreadable(&mut self, mut entry: Entry, now: Time) {
        if self.log.allows(now) {
            tracing::error!(
                sink = self.sink.name,
                seq = entry.seq,
                "a stored event is unreadable, and has become a dead letter"
            );
        }
        add_attempt(
            &mut entry,
            attempt("the stored event is unreadable; restore the store from a backup, or discard it", now),
        );
        self.progress.given_up += 1;
        self.lanes.write(State::Dead, entry);
        self.mark_unsaved();
    }

    /// While one digest cannot be sent, the next goes on gathering.
    pub(super) fn has_digest_waiting(&self) -> bool {
        self.lanes.has(DIGEST_LANE)
    }

    /// Queues the digest that has gathered, once its time is up. It must not be called while a read is under way.
    pub fn queue_digest(&mut self, now: Time) {
        let window = &self.progress.digest;
        // The second condition is for a clock that was set back.
        let is_due = digest::due_at(self.sink.digest, window).is_some_and(|due| due <= now || now < window.began_at);
        if !is_due || self.has_digest_waiting() {
            return;
        }
        let Some(gathered) = std::mem::take(&mut self.progress.digest).gathered else { return };
        let document = stand_in(&gathered.digest);
        let record = Record { digest: Some(Arc::new(gathered.digest)), ..Record::default() };
        let entry = Entry {
            seq: gathered.last_seq,
            run: DIGEST_RUN,
            lane: DIGEST_LANE.into(),
            queued_at: now,
            record,
            ..Entry::default()
        };
        let severity = document.event().severity;
        self.push(new_item(entry, document, severity, Origin::Log));
    }
}

fn new_item(entry: Entry, document: Arc<Document>, severity: Severity, origin: Origin) -> Item {
    let is_from_queue = origin == Origin::Queue;
    let bytes = document.json().len();
    Item {
        entry,
        document,
        bytes,
        severity,
        origin,
        has_row: is_from_queue,
        is_saved: is_from_queue,
        batch_limit: usize::MAX,
    }
}

/// The event that lends a digest its id and its title.
fn stand_in(digest: &Digest) -> Arc<Document> {
    let severity = digest.top.first().map_or(Severity::Info, |row| row.severity);
    Arc::new(
        Event { severity, ..Event::new(Kind::Other, format!("Digest of {}", counted(digest.events, "event"))) }.into(),
    )
}
