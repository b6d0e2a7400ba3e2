//! Which deliveries go next, and what each outcome means. This is the whole retry policy.

use std::{collections::BTreeMap, time::Duration};

use super::{Schedule, add_attempt, attempt};
use crate::{
    deliver::{
        breaker::{Failure, backoff},
        lanes::{Item, Key},
        pacer::LONGEST_WAIT,
    },
    sink::{Delivery, Fault, SinkError},
    store::progress::{
        queue::{Attempt, State},
        sinks::Health,
    },
    support::time::{Time, describe_span},
};

/// A batch ends once it is this large.
const BATCH_BYTES: usize = 1 << 20;

/// Deliveries that are under way together.
pub(in crate::deliver) struct Batch {
    pub deliveries: Vec<Delivery>,
    lanes: Vec<Key>,
    is_probe: bool,
}

impl Schedule {
    /// When a batch could next start, if only time stands in its way.
    pub fn next_send_at(&self) -> Option<Time> {
        let slots = if self.breaker.is_down() { 1 } else { self.sink.concurrency() };
        let ready = [true, false]
            .into_iter()
            .filter(|untried| self.in_flight < slots && !self.lanes.ready(*untried).is_empty());
        ready.map(|untried| self.breaker.opens_at(untried).max(self.pacer.not_before())).min()
    }

    pub fn next_batch(&mut self, now: Time) -> Option<Batch> {
        self.expire(now);
        self.next_send_at().filter(|at| *at <= now)?;
        let is_probe = self.breaker.is_down();
        let mut batch = Batch { deliveries: Vec::new(), lanes: Vec::new(), is_probe };
        let (mut limit, mut bytes) = (if is_probe { 1 } else { self.sink.max_batch() }, 0);
        // The batch's own lanes, by the place of what each has next.
        let mut continued: BTreeMap<i64, Key> = BTreeMap::new();
        while batch.deliveries.len() < limit && bytes < BATCH_BYTES {
            let idle = self.pick(now);
            let is_new = idle.is_some_and(|(place, _)| continued.keys().next().is_none_or(|next| place < next));
            let Some(key) =
                (if is_new { idle.map(|(_, key)| key.clone()) } else { continued.pop_first().map(|(_, key)| key) })
            else {
                break;
            };
            let Some(item) = self.lanes.upcoming(&key) else { break };
            limit = limit.min(largest_batch(item));
            if batch.deliveries.len() >= limit {
                break;
            }
            bytes += item.bytes;
            batch.deliveries.push(Delivery {
                run: item.entry.run,
                page: item.entry.record.page.clone(),
                ..Delivery::of(item.document.clone())
            });
            self.lanes.start(&key);
            if batch.deliveries.len() < limit {
                continued.extend(self.lanes.upcoming(&key).map(|next| (next.entry.place, key.clone())));
            }
            batch.lanes.extend(is_new.then_some(key));
        }
        self.pacer.sent(self.sink.pace(), now);
        self.in_flight += 1;
        Some(batch)
    }

    /// The idle lane to serve next: the one that has waited longest, unless the sink is down.
    fn pick(&self, now: Time) -> Option<(&i64, &Key)> {
        let ready = |untried: bool| Some(self.lanes.ready(untried)).filter(|_| self.breaker.opens_at(untried) <= now);
        let ready_lanes = || [true, false].into_iter().filter_map(ready);
        if !self.breaker.is_down() {
            return ready_lanes().filter_map(BTreeMap::first_key_value).min();
        }
        // If the sink may only have met bad events, the newest untried one is the least likely to share their fault.
        let newest = ready(true).filter(|_| self.breaker.is_in_doubt()).and_then(BTreeMap::last_key_value);
        // Otherwise probes take turns, so that no bad event is the only one ever tried. One failure in an outage
        // says nothing against an event, and does not cost it its place.
        let excused = u32::from(self.breaker.health() == Health::Down);
        let failures = |key: &Key| self.lanes.upcoming(key).map(|item| item.entry.record.failures.max(excused));
        newest.or_else(|| ready_lanes().flatten().min_by_key(|(place, key)| (failures(key), **place)))
    }

    /// Only probes are tried while a sink is down, so the rest of its backlog must be given up on untried.
    fn expire(&mut self, now: Time) {
        let give_up_after = self.sink.retry.give_up_after;
        for untried in [true, false] {
            while let Some((_, key)) = self.lanes.ready(untried).first_key_value()
                && self
                    .lanes
                    .upcoming(key)
                    .is_some_and(|item| self.breaker.has_been_down_for(give_up_after, item.entry.queued_at))
            {
                let key = key.clone();
                let cause = self.progress.last_error.as_ref().map_or("", |last| &last.error);
                let last = attempt(&format!("the sink was down for {}: {cause}", describe_span(give_up_after)), now);
                self.lanes.start(&key);
                self.lanes.started(&key).for_each(|item| add_attempt(&mut item.entry, last.clone()));
                self.dead_letter(key, &last);
            }
        }
    }

    /// Takes a batch's outcome, and how long the sink has asked to be left alone.
    pub fn finish(&mut self, batch: Batch, outcome: Result<(), SinkError>, pause: Option<Duration>, now: Time) {
        self.in_flight -= 1;
        self.is_dirty = true;
        if let Some(pause) = pause {
            self.pacer.pause(pause, now);
        }
        match outcome {
            Ok(()) => {
                self.answered(now);
                self.progress.delivered += batch.deliveries.len() as u64;
                self.progress.last_delivered_at = Some(now);
                for key in batch.lanes {
                    (0..self.lanes.started(&key).count()).for_each(|_| self.lanes.finish_front(&key, State::Delivered));
                    self.lanes.release(key);
                }
            }
            // Halving it finds the bad event, and lets the others through.
            Err(error) if error.fault == Fault::Rejected && batch.deliveries.len() > 1 => {
                for key in batch.lanes {
                    self.lanes.started(&key).for_each(|item| item.batch_limit = batch.deliveries.len() / 2);
                    self.lanes.release(key);
                }
            }
            Err(error) => self.failed(batch, &error, now),
        }
    }

    /// When an outage ends, what failed because of it need not sit out its backoff.
    fn answered(&mut self, now: Time) {
        if let Some(began) = self.breaker.succeed(now) {
            tracing::info!(sink = self.sink.name, "the sink answers again");
            self.lanes.wake(began, usize::MAX, now);
        }
    }

    fn failed(&mut self, batch: Batch, error: &SinkError, now: Time) {
        let failure = attempt(&error.message, now);
        let first = batch.lanes.first().and_then(|key| self.lanes.started(key).next()).map(|item| &item.entry);
        let Some((seq, failed_at)) = first.map(|entry| (entry.seq, entry.record.first_tried_at)) else { return };
        // A firewall that dislikes one event's text also answers 403. Others got through meanwhile, so it is the event.
        let is_own_fault = error.fault == Fault::Misconfigured
            && failed_at.is_some_and(|at| self.progress.last_delivered_at >= Some(at));
        let fault = if is_own_fault { Fault::Unknown } else { error.fault };
        let wait = error.retry_after.unwrap_or_default().min(LONGEST_WAIT);
        if fault == Fault::Rejected {
            self.answered(now);
        } else {
            let before = self.breaker.health();
            let report = Failure { fault, seq, was_untried: failed_at.is_none(), was_probe: batch.is_probe };
            self.breaker.fail(&report, &self.sink.retry, now, &mut self.random);
            if fault != Fault::Unknown && !wait.is_zero() {
                self.pacer.pause(wait, now);
            }
            self.report(before, &failure);
        }

        let retry = self.sink.retry;
        for key in batch.lanes {
            let Some(item) = self.lanes.started(&key).next() else { continue };
            add_attempt(&mut item.entry, failure.clone());
            let record = &mut item.entry.record;
            record.failures = record.failures.saturating_add(1);
            let (failures, deadline) =
                (record.failures, *record.first_tried_at.get_or_insert(now) + retry.give_up_after);
            item.entry.due_at = (now + backoff(&retry, failures, &mut self.random)).min(deadline).max(now + wait);
            item.is_saved = false;
            if fault == Fault::Rejected || now >= deadline {
                self.dead_letter(key, &failure);
            } else if fault != Fault::Unknown && failures == 1 {
                // The whole sink waits, so this lane can keep its place at the head of the line.
                self.lanes.release(key);
            } else {
                self.lanes.park(key);
            }
        }
        self.progress.failed += 1;
        self.progress.last_error = Some(failure);
    }

    /// Makes a dead letter of the front of a lane that is under way.
    fn dead_letter(&mut self, key: Key, last: &Attempt) {
        let event = self.lanes.started(&key).next().map(|item| item.document.id().to_string());
        if self.log.allows(last.at) {
            tracing::error!(
                sink = self.sink.name,
                event,
                error = last.error,
                "gave up on an event; see `faultgate dead list`"
            );
        }
        self.progress.given_up += 1;
        self.lanes.finish_front(&key, State::Dead);
        self.lanes.release(key);
        self.is_dirty = true;
    }

    fn report(&mut self, before: Health, failure: &Attempt) {
        let (sink, error, health) = (&self.sink.name, &failure.error, self.breaker.health());
        if self.breaker.is_down() && health != before {
            tracing::error!(
                sink,
                error,
                "the sink is {health}; its events are kept, and it is probed with one at a time"
            );
        } else if self.log.allows(failure.at) {
            tracing::warn!(sink, error, "a delivery failed, and will be tried again");
        }
    }
}

/// An event that keeps failing goes alone, so that it cannot take others down with it.
fn largest_batch(item: &Item) -> usize {
    if item.entry.record.failures >= 2 { 1 } else { item.batch_limit }
}
