//! Sending pages again, for a service such as Alertmanager that forgets them when it restarts.
//!
//! A round reads the sink's pages from the store a batch at a time, so it needs no list of them in memory.

use super::{Key, PageToResend, Schedule, attempt};
use crate::{
    sink::{Delivery, Fault, Purpose, SinkError},
    support::time::Time,
};

pub(super) struct Resending {
    /// When the latest round began.
    began_at: Time,
    /// During a round: the lane after which more pages follow.
    next_after: Option<Key>,
    /// The batch that has been read, and whether one is being sent.
    ready: Vec<PageToResend>,
    is_under_way: bool,
}

impl Resending {
    pub fn new(began_at: Option<Time>, now: Time) -> Self {
        Self { began_at: began_at.unwrap_or(now).min(now), next_after: None, ready: Vec::new(), is_under_way: false }
    }

    pub fn is_under_way(&self) -> bool {
        self.is_under_way
    }

    /// A newer event of the subject is about to be sent, which makes what was read of its page out of date.
    pub fn drop_page(&mut self, lane: &Key) {
        self.ready.retain(|page| page.lane != *lane);
    }

    pub fn start(&mut self) -> Vec<Delivery> {
        self.is_under_way = true;
        let delivery = |PageToResend { page, changed_at, document, .. }| Delivery {
            purpose: Purpose::Resend(changed_at),
            page: Some(page),
            ..Delivery::of(document)
        };
        self.ready.drain(..).map(delivery).collect()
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

    /// When the next pages are to be read.
    pub(super) fn next_resend(&self) -> Option<Time> {
        let (state, every) = (&self.resending, self.sink.paging()?.resend?.every);
        let is_idle = state.ready.is_empty() && !state.is_under_way && self.may_resend();
        is_idle.then(|| if state.next_after.is_some() { state.began_at } else { state.began_at + every })
    }

    pub(super) fn pages_to_read(&self, now: Time) -> Option<Key> {
        self.next_resend().filter(|at| *at <= now).map(|_| self.resending.next_after.clone().unwrap_or_default())
    }

    pub(super) fn take_pages(&mut self, mut pages: Vec<PageToResend>, next_after: Option<Key>, now: Time) {
        if self.resending.next_after.is_none() {
            (self.resending.began_at, self.progress.resent_at) = (now, Some(now));
        }
        // A subject that has something waiting sends its own news, in order.
        pages.retain(|page| !self.lanes.has(&page.lane));
        (self.resending.ready, self.resending.next_after) = (pages, next_after);
    }

    /// A failure does not open the breaker, whose backoff would delay a new page. The next round tries again.
    pub(super) fn finish_resend(&mut self, outcome: Result<(), SinkError>, now: Time) {
        self.resending.is_under_way = false;
        let Err(error) = outcome else { return self.sink_answers(now) };
        let failure = attempt(&format!("sending the open pages again: {}", error.message), now);
        if self.log.allows(now) {
            tracing::warn!(sink = self.sink.name, error = failure.error, "the open pages could not be sent again");
        }
        self.count_failure(failure);
        self.resending.next_after.take_if(|_| error.fault != Fault::Rejected);
    }
}
