//! Putting what is to be sent into lanes: events, updates and digests.

use std::sync::Arc;

use super::{
    Key, Row, Schedule, add_attempt, attempt,
    lanes::{Item, Origin},
    plan::WINDOW,
};
use crate::{
    deliver::route::{Candidate, Cause, digest},
    event::{Document, Event, Kind, Severity},
    sink::{Digest, Page},
    store::{
        StoreError,
        progress::entry::{Entry, Record, Run, State},
    },
    support::{text::counted, time::Time},
};

/// The lane of a sink's digests. No subject's lane can have this name.
pub(super) const DIGEST_LANE: &str = "#digest";

impl Schedule {
    /// A change of state that is not posted still shows in the first message of its subject's thread.
    pub(super) fn update_thread(
        &mut self,
        entry: Entry,
        Candidate { event, standing, .. }: &Candidate<'_>,
        row: &Row,
        now: Time,
    ) {
        let thread = self.memories.get(&entry.lane).and_then(|memory| memory.thread.as_ref());
        // While the lane has entries, the thread lags behind them. One update is then enough for a storm of repeats.
        let is_news = if self.lanes.has(&entry.lane) {
            event.status.is_some() && (event.kind.changes_state() || event.is_about_incident())
        } else {
            thread.is_some_and(|thread| thread.is_changed_by(event, *standing))
        };
        if self.sink().thread_for().is_some() && is_news {
            self.enqueue(Entry { run: Run::Update, ..entry }, row, Cause::Arrival, now);
        }
    }

    /// Closes a page for which there is no resolve to send. `seq` is the event that shows it to be over.
    pub(super) fn queue_close(&mut self, seq: i64, lane: &Key, page: Page, now: Time) {
        let document = Arc::new(page.closing_event().into());
        let record = Record { page: Some(page), ..Record::default() };
        let entry = Entry { seq, run: Run::Update, lane: lane.clone(), queued_at: now, record, ..Entry::default() };
        self.push(new_item(entry, document, Severity::Debug, Origin::Log), false);
    }

    pub(super) fn enqueue(&mut self, entry: Entry, row: &Row, cause: Cause, now: Time) {
        // The page must not go out before this decision is saved. After a crash the subject may be closed, the sink
        // would then skip the event, and nothing would close the page.
        let is_decided_by_time = cause != Cause::Arrival || entry.seq <= self.progress.returned_seq;
        let must_be_saved = is_decided_by_time && entry.record.page.is_some();
        let origin = if matches!(cause, Cause::Request | Cause::Handover) { Origin::Request } else { Origin::Log };
        if let Some(item) = self.item(entry, row, origin, now) {
            self.push(Item { has_row: cause != Cause::Arrival, ..item }, must_be_saved);
        }
    }

    /// Adds an item at the end of its lane.
    fn push(&mut self, mut item: Item, must_be_saved: bool) {
        self.progress.place += 1;
        item.entry.place = self.progress.place;
        let (key, used) = (item.entry.lane.clone(), self.lanes.usage(item.origin));
        let is_full = self.sink().has_priority() && (used.events >= WINDOW.events || used.bytes >= WINDOW.bytes);
        self.resending.drop_page(&key);
        self.lanes.push(item, if is_full || must_be_saved { 0 } else { self.lane_depth() });
        self.lanes.trim_new(&key, self.progress.place);
        self.mark_unsaved();
    }

    /// Pairs an entry with what is sent for it. If its event is unreadable, it becomes a dead letter instead.
    pub(super) fn item(&mut self, entry: Entry, row: &Row, origin: Origin, now: Time) -> Option<Item> {
        let placeholder = entry.record.digest.as_ref().map(|digest| placeholder(digest));
        let Some(mut document) =
            placeholder.clone().or_else(|| row.with_payload.clone()).or_else(|| row.event.document.clone())
        else {
            if row.is_dropped {
                self.lanes.erase(entry.seq, entry.run);
                self.mark_unsaved();
            } else {
                self.dead_letter_unreadable(entry, row.event.is_key_missing, now);
            }
            return None;
        };
        let plain = placeholder.as_ref().or(row.event.document.as_ref()).filter(|_| self.sink().has_priority());
        let severity = plain.map_or(Severity::Debug, |document| document.event().severity);
        if let held_back @ Some(_) = entry.record.throttled {
            document = Arc::new(Event { held_back, ..document.event().clone() }.into());
        }
        Some(new_item(entry, document, severity, origin))
    }

    fn dead_letter_unreadable(&mut self, mut entry: Entry, is_key_missing: bool, now: Time) {
        let error = if is_key_missing {
            format!("{}, and retry", StoreError::missing_key())
        } else {
            "the stored event is unreadable; restore the store from a backup, or discard it".to_owned()
        };
        if self.log.allows(now) {
            let (sink, seq) = (&self.sink().name, entry.seq);
            tracing::error!(sink, seq, error, "a stored event is unreadable, and has become a dead letter");
        }
        add_attempt(&mut entry, attempt(&error, now));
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
        let is_due = digest::due_at(self.sink().digest, window).is_some_and(|due| due <= now || now < window.began_at);
        if !is_due || self.has_digest_waiting() {
            return;
        }
        let Some(gathered) = std::mem::take(&mut self.progress.digest).gathered else { return };
        let document = placeholder(&gathered.digest);
        let record =
            Record { digest: Some(Arc::new(gathered.digest)), mentions: gathered.mentions, ..Record::default() };
        let entry = Entry {
            seq: gathered.last_seq,
            run: Run::Digest,
            lane: DIGEST_LANE.into(),
            queued_at: now,
            record,
            ..Entry::default()
        };
        let severity = document.event().severity;
        self.push(new_item(entry, document, severity, Origin::Log), false);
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
fn placeholder(digest: &Digest) -> Arc<Document> {
    let severity = digest.top.first().map_or(Severity::Info, |row| row.severity);
    Arc::new(
        Event { severity, ..Event::new(Kind::Other, format!("Digest of {}", counted(digest.events, "event"))) }.into(),
    )
}
