//! Going round a pager's pages: when the sink starts, and from time to time.
//!
//! A page whose episode has ended unseen is closed, as when the resolve expired while the sink was out of the config.
//! The others are sent again to a service such as Alertmanager, which forgets them when it restarts.
//!
//! A round reads the pages from the store a batch at a time, so it needs no list of them in memory.

use std::{sync::Arc, time::Duration};

use super::{Key, Schedule, attempt, fetched::Pages};
use crate::{
    deliver::route::paging::{self, End, OpenPage, RESEND_CLOSED_FOR},
    event::Document,
    sink::{Delivery, Fault, Paging, Purpose, SinkError},
    store::progress::memory::SubjectMemory,
    subject::{Present, Standing, key_of_lane},
    support::time::Time,
};

/// The time between rounds for a service that forgets nothing.
const ROUND_EVERY: Duration = Duration::from_hours(1);

#[derive(Default)]
pub(super) struct Resending {
    /// When the latest round began.
    began_at: Time,
    /// During a round: the lane after which more pages follow.
    next_after: Option<Key>,
    /// The batches that have been read, the next one last, and the one that is being sent.
    ready: Vec<Vec<(Key, Delivery)>>,
    under_way: Option<Vec<(Key, Delivery)>>,
}

impl Resending {
    pub fn is_under_way(&self) -> bool {
        self.under_way.is_some()
    }

    /// A newer event of the subject is about to be sent, which makes what was read of its page out of date.
    pub fn drop_page(&mut self, lane: &Key) {
        for batch in self.ready.iter_mut().chain(&mut self.under_way) {
            batch.retain(|(key, _)| key != lane);
        }
        self.ready.retain(|batch| !batch.is_empty());
    }

    pub fn start(&mut self) -> Vec<Delivery> {
        self.under_way = self.ready.pop();
        self.under_way.iter().flatten().map(|(_, delivery)| delivery.clone()).collect()
    }
}

impl Schedule {
    /// While the sink is down, its backlog probes it. Pages do so only if there is none.
    fn may_resend(&self) -> bool {
        !self.breaker.is_down() || self.lanes.len() == 0
    }

    pub(super) fn has_pages_ready(&self) -> bool {
        !self.resending.ready.is_empty() && self.may_resend()
    }

    /// When the next pages are to be read. A sink that is back first catches up on what is left of the log.
    pub(super) fn next_resend(&self) -> Option<Time> {
        let (state, every) = (&self.resending, self.sink().paging()?.resend.map_or(ROUND_EVERY, |resend| resend.every));
        let is_idle = state.ready.is_empty() && !state.is_under_way() && self.may_resend();
        (is_idle && self.checkpoint.cursor >= self.progress.returned_seq.min(self.head))
            .then(|| if state.next_after.is_some() { state.began_at } else { state.began_at + every })
    }

    pub(super) fn pages_to_read(&self, now: Time) -> Option<Key> {
        self.next_resend().filter(|at| *at <= now).map(|_| self.resending.next_after.clone().unwrap_or_default())
    }

    pub(super) fn take_pages(&mut self, pages: Pages, present: &Present, now: Time) {
        let begins_round = self.resending.next_after.is_none();
        if begins_round {
            self.resending.began_at = now;
        }
        self.resending.next_after = pages.next_after;
        let (sink, mut batch) = (self.sink().clone(), Vec::new());
        let Some(paging) = sink.paging() else { return };
        for (lane, document) in pages.lanes {
            self.end_if_over(paging, &lane, present, now);
            // A subject that has something waiting sends its own news, in order.
            if !self.lanes.has(&lane) {
                let resend = self.remember(&lane, now, |memory| resend(memory, document, now));
                batch.extend(resend.map(|delivery| (lane, delivery)));
            }
        }
        let has_nothing =
            begins_round && self.resending.next_after.is_none() && batch.is_empty() && self.lanes.len() == 0;
        if has_nothing && self.breaker.failed_in_a_row() > 0 {
            self.breaker.forget_failures();
            self.mark_unsaved();
        }
        if !batch.is_empty() {
            self.resending.ready.push(batch);
        }
    }

    fn end_if_over(&mut self, paging: &Paging, lane: &Key, present: &Present, now: Time) {
        let Some(page) = self.memories.get(lane).and_then(|memory| OpenPage::of(memory, self.lanes.has(lane))) else {
            return;
        };
        // A close that is still ahead of the cursor is left to the log, which keeps the order.
        let record = present.record(key_of_lane(lane)).filter(|record| record.status_seq() <= self.checkpoint.cursor);
        let (standing, seq) =
            record.map_or((Standing::default(), 0), |record| (record.standing(), record.status_seq()));
        match page.end(paging, standing, now) {
            Some(End::Closed | End::LaterEpisode) => {
                if let Some(page) = self.remember(lane, now, paging::close) {
                    self.queue_close(seq, lane, page, now);
                }
            }
            Some(End::Expired) => self.remember(lane, now, paging::forget),
            None => {}
        }
    }

    /// After a failure, the next round tries again.
    pub(super) fn finish_resend(&mut self, outcome: Result<(), SinkError>, now: Time) {
        let mut batch = self.resending.under_way.take().unwrap_or_default();
        let Err(error) = outcome else { return self.sink_answers(now) };
        // Halving the batch finds the page that is refused, and lets the others through.
        if error.fault == Fault::Rejected && batch.len() > 1 {
            let rest = batch.split_off(batch.len() / 2);
            return self.resending.ready.extend([rest, batch]);
        }
        let failure = attempt(&format!("sending the open pages again: {}", error.message), now);
        if self.log.allows(now) {
            tracing::warn!(sink = self.sink().name, error = failure.error, "the open pages could not be sent again");
        }
        self.count_failure(failure);
        if error.fault != Fault::Rejected {
            self.breaker.fail_resend();
            (self.resending.ready, self.resending.next_after) = Default::default();
        }
    }
}

/// The delivery that repeats the page, if the service has it and should go on having it.
fn resend(memory: &mut SubjectMemory, document: Option<Arc<Document>>, now: Time) -> Option<Delivery> {
    let (page, sent) = memory.page.clone().zip(memory.paged)?;
    if page.closes && now.since(sent.at) >= RESEND_CLOSED_FOR {
        memory.paged = None;
        return None;
    }
    Some(Delivery { purpose: Purpose::Resend(sent.at), page: Some(page), ..Delivery::of(document?) })
}
