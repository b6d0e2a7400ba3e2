//! Which deliveries go next.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use super::{
    Key, Schedule,
    lanes::{Item, Order, Origin, Rank, Shelf},
};
use crate::{
    deliver::route::Outcome,
    sink::{Delivery, Purpose},
    store::progress::{entry::Run, sinks::Health},
    support::time::Time,
};

/// A batch ends once it is this large.
const BATCH_BYTES: usize = 1 << 20;

/// With `priority`, one request in this many goes to the oldest lane, so that none starves.
const OLDEST_EVERY: u64 = 5;

/// For a sink that people do not read, an event has waited only after this time. That spares the busiest sinks a
/// second look at each event.
const WAIT: Duration = Duration::from_secs(1);

/// Deliveries that are under way together.
#[derive(Default)]
pub(in crate::deliver) struct Batch {
    pub deliveries: Vec<Delivery>,
    /// The lane of each delivery. A batch of pages that are sent again has none.
    pub(super) lanes: Vec<Key>,
    pub(super) is_probe: bool,
    pub(super) is_resend: bool,
    /// Whether the config or an incident's privacy may have changed since any of them was routed.
    pub has_waited: bool,
    /// The deliveries that were taken out again, each from the front of its lane.
    pub(super) skipped: Vec<(Key, Outcome)>,
}

impl Batch {
    /// Takes out the deliveries for which `judge` gives an outcome. Such a delivery that is not at the front of its
    /// lane is left for a later batch, with the deliveries behind it.
    pub fn skip(&mut self, mut judge: impl FnMut(&mut Delivery) -> Option<Outcome>) {
        let outcomes: Vec<_> = self.deliveries.iter_mut().map(&mut judge).collect();
        if self.is_resend || outcomes.iter().all(Option::is_none) {
            return;
        }
        let (deliveries, lanes) = (std::mem::take(&mut self.deliveries), std::mem::take(&mut self.lanes));
        let mut cut_short = Vec::new();
        for ((delivery, key), outcome) in deliveries.into_iter().zip(lanes).zip(outcomes) {
            match outcome {
                _ if cut_short.contains(&key) => {}
                Some(_) if self.lanes.contains(&key) => cut_short.push(key),
                Some(outcome) => self.skipped.push((key, outcome)),
                None => {
                    self.deliveries.push(delivery);
                    self.lanes.push(key);
                }
            }
        }
    }
}

impl Schedule {
    /// When a batch could next start, if only time stands in its way.
    pub fn next_send_at(&self) -> Option<Time> {
        let slots = if self.breaker.is_down() { 1 } else { self.sink().concurrency() };
        // A close must not overtake a resend of its page, which would open the page again.
        if self.in_flight >= slots || self.resending.is_under_way() {
            return None;
        }
        let ready = [true, false].into_iter().filter(|untried| !self.lanes.ready(*untried).is_empty());
        let opens_at =
            ready.map(|untried| self.breaker.opens_at(untried)).chain(self.has_pages_ready().then(Time::default));
        Some(opens_at.min()?.max(self.pacer.not_before()))
    }

    pub fn next_batch(&mut self, now: Time) -> Option<Batch> {
        self.give_up_on_expired(now);
        self.next_send_at().filter(|at| *at <= now)?;
        self.requests += 1;
        let batch = if self.has_pages_ready() {
            Batch { deliveries: self.resending.start(), is_resend: true, has_waited: true, ..Batch::default() }
        } else {
            self.fill_batch(now)
        };
        self.pacer.sent(self.sink().pace(), now);
        self.in_flight += 1;
        Some(batch)
    }

    fn fill_batch(&mut self, now: Time) -> Batch {
        let mut batch = Batch { is_probe: self.breaker.is_down(), ..Batch::default() };
        let (mut limit, mut bytes) = (if batch.is_probe { 1 } else { self.sink().max_batch() }, 0);
        // The batch's own lanes, by the place of what each has next.
        let mut continued: BTreeMap<i64, Key> = BTreeMap::new();
        while batch.deliveries.len() < limit && bytes < BATCH_BYTES {
            let idle = self.pick(now).filter(|rank| continued.keys().next().is_none_or(|next| rank.place < *next));
            let Some(key) = idle.map(|rank| rank.key).or_else(|| Some(continued.pop_first()?.1)) else { break };
            let Some(item) = self.lanes.upcoming(&key) else { break };
            limit = limit.min(largest_batch(item));
            if batch.deliveries.len() >= limit {
                break;
            }
            bytes += item.bytes;
            batch.has_waited |= self.sink().is_for_people()
                || item.origin != Origin::Log
                || item.entry.record.failures > 0
                || now.since(item.entry.queued_at) >= WAIT;
            batch.deliveries.push(self.delivery(item, now));
            self.lanes.start(&key);
            if let Some(next) = self.lanes.upcoming(&key) {
                continued.insert(next.entry.place, key.clone());
            }
            batch.lanes.push(key);
        }
        batch
    }

    fn delivery(&self, item: &Item, now: Time) -> Delivery {
        let entry = &item.entry;
        let purpose = match &entry.record.digest {
            Some(digest) => Purpose::Digest(Arc::clone(digest)),
            None if entry.run == Run::Update && entry.record.page.is_none() => Purpose::UpdateOnly,
            None => Purpose::Event,
        };
        let thread = self.sink().thread_for().and_then(|thread_for| {
            self.memories.get(&entry.lane)?.thread.clone().filter(|thread| now.since(thread.posted_at) < thread_for)
        });
        Delivery {
            replay: entry.run.replay(),
            purpose,
            mentions: entry.record.mentions,
            page: entry.record.page.clone(),
            thread,
            standing: entry.record.standing,
            ..Delivery::of(item.document.clone())
        }
    }

    /// The idle lane to send from next.
    fn pick(&self, now: Time) -> Option<Rank> {
        let ready = |untried: bool| Some(self.lanes.ready(untried)).filter(|_| self.breaker.opens_at(untried) <= now);
        let shelves = || [true, false].into_iter().filter_map(ready);
        let is_worst_first = self.sink().has_priority() && !self.requests.is_multiple_of(OLDEST_EVERY);
        let order = if is_worst_first { Order::WorstFirst } else { Order::OldestFirst };
        if !self.breaker.is_down() {
            return shelves().filter_map(|shelf| shelf.first(order)).min_by_key(|rank| order.of(rank));
        }
        // If the sink may only have met bad events, the newest untried one is the least likely to share their fault.
        let newest = ready(true).filter(|_| self.breaker.is_in_doubt()).and_then(Shelf::newest);
        // Otherwise the lane with the fewest failures probes, so that no bad event is the only one ever tried. One
        // failure in an outage is not the event's fault, and is not counted against it.
        let excused = u32::from(self.breaker.health() == Health::Down);
        let failures = |key: &Key| self.lanes.upcoming(key).map(|item| item.entry.record.failures.max(excused));
        newest.or_else(|| shelves().flat_map(Shelf::all).min_by_key(|rank| (failures(&rank.key), order.of(rank))))
    }
}

/// An event that keeps failing goes alone, so that it cannot make others fail with it.
fn largest_batch(item: &Item) -> usize {
    if item.entry.record.failures >= 2 { 1 } else { item.batch_limit }
}
