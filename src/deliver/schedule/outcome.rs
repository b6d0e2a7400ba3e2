//! What the result of each request means. This is the whole retry policy.

use std::collections::HashSet;

use super::{
    Batch, Key, Schedule, add_attempt, attempt,
    breaker::{Failure, backoff},
    lanes::{Order, Rank},
    pacer::LONGEST_WAIT,
};
use crate::{
    deliver::route::{self, Finish},
    sink::{Fault, Purpose, SendReport, SinkError, Thread},
    store::progress::{
        entry::{Attempt, State},
        memory::SubjectMemory,
        sinks::Health,
    },
    support::{
        text::counted,
        time::{Time, describe_span},
    },
};

impl Schedule {
    pub fn finish(&mut self, batch: Batch, report: SendReport, now: Time) {
        self.in_flight -= 1;
        self.mark_unsaved();
        if let Some(pause) = report.pause {
            self.pacer.pause(pause, now);
        }
        if batch.is_resend {
            return self.finish_resend(report.outcome, now);
        }
        self.finish_skipped(&batch, now);
        if batch.deliveries.is_empty() {
            return self.pacer.unsent(self.interest.sink().pace());
        }
        if let Some((key, thread)) = batch.lanes.first().zip(report.thread) {
            self.keep_thread(key, thread);
        }
        match report.outcome {
            Ok(()) => self.answered(&batch, &report.failures, now),
            // Halving the batch finds the bad event, and lets the others through.
            Err(error) if error.fault == Fault::Rejected && batch.deliveries.len() > 1 => {
                for key in distinct(&batch.lanes) {
                    for item in self.lanes.started(&key) {
                        item.batch_limit = batch.deliveries.len() / 2;
                    }
                    self.lanes.release(key);
                }
            }
            Err(error) => {
                let fault = self.note_failure(&batch, &error, now);
                for key in distinct(&batch.lanes) {
                    self.fail_lane(key, &error, fault, now);
                }
            }
        }
        if let Some((count, reason)) = report.dropped {
            self.note_dropped(count.min(batch.deliveries.len() as u64), &reason, now);
        }
    }

    /// Ends the deliveries that the sink no longer wanted when their turn came.
    fn finish_skipped(&mut self, batch: &Batch, now: Time) {
        for (key, outcome) in &batch.skipped {
            let reason = outcome.explain(self.sink(), &self.mutes).reason;
            if let Some(item) = self.lanes.started(key).next() {
                item.entry.record.skipped = reason;
            }
            self.finish_front(key, Finish::Skipped, now);
        }
        for (key, _) in batch.skipped.iter().filter(|(key, _)| !batch.lanes.contains(key)) {
            self.lanes.release(key.clone());
        }
    }

    /// Ends the front of a lane that is under way, and tells the sink's memory how the delivery has fared.
    fn finish_front(&mut self, key: &Key, finish: Finish, now: Time) {
        let is_remembered = self.memories.get(key).is_some();
        let entry = if is_remembered { self.lanes.started(key).next().map(|item| item.entry.clone()) } else { None };
        let state = match finish {
            Finish::Delivered => State::Delivered,
            Finish::DeadLetter => State::Dead,
            Finish::Skipped => State::Discarded,
        };
        self.lanes.finish_front(key, state);
        if let Some(entry) = entry {
            self.remember(key, now, |memory| route::finished(&entry, finish, memory, now));
        }
    }

    /// An event without a subject, or a digest, has no later messages, and so needs no thread.
    fn keep_thread(&mut self, key: &Key, thread: Thread) {
        if self.lanes.started(key).next().is_some_and(|item| item.document.event().subject.is_some()) {
            self.keep(key, SubjectMemory { thread: Some(thread), ..self.memories.copy(key) });
        }
    }

    /// The request has succeeded, though single deliveries in it may have failed.
    fn answered(&mut self, batch: &Batch, failures: &[(usize, SinkError)], now: Time) {
        let first_error = failures.iter().map(|(_, error)| error).min_by_key(|error| error.fault == Fault::Rejected);
        let fault = match first_error {
            Some(error) if failures.len() >= batch.deliveries.len() => self.note_failure(batch, error, now),
            _ => {
                self.sink_answers(now);
                if let Some(error) = first_error {
                    self.count_failure(attempt(&error.message, now));
                }
                Fault::Unknown
            }
        };
        // What follows a delivery that is tried again is sent again too, which keeps the order.
        let mut retried = HashSet::new();
        for (index, (delivery, key)) in batch.deliveries.iter().zip(&batch.lanes).enumerate() {
            match failures.iter().find(|(failed, _)| *failed == index) {
                _ if !retried.is_empty() && retried.contains(key) => {}
                None => {
                    self.finish_front(key, Finish::Delivered, now);
                    self.progress.delivered += u64::from(matches!(delivery.purpose, Purpose::Event));
                    (self.progress.last_delivered_at, self.progress.rejected_in_a_row) = (Some(now), 0);
                }
                Some((_, error)) if error.fault == Fault::Rejected => self.reject_front(key, error, now),
                Some((_, error)) => {
                    self.fail_lane(key.clone(), error, fault, now);
                    retried.insert(key);
                }
            }
        }
        for key in distinct(&batch.lanes).into_iter().filter(|key| !retried.contains(key)) {
            self.lanes.release(key);
        }
    }

    /// When an outage ends, the lanes that failed because of it need not wait for the end of their backoff.
    pub(super) fn sink_answers(&mut self, now: Time) {
        if let Some(began) = self.breaker.succeed(now) {
            tracing::info!(sink = self.sink().name, "the sink answers again");
            self.lanes.wake(began, usize::MAX);
        }
    }

    /// Tells the breaker of a failed request, and gives the fault that it counts as.
    fn note_failure(&mut self, batch: &Batch, error: &SinkError, now: Time) -> Fault {
        let first = batch.lanes.first().and_then(|key| self.lanes.started(key).next());
        let (seq, failed_at) = first.map(|item| (item.entry.seq, item.entry.record.first_tried_at)).unwrap_or_default();
        // A firewall that blocks one event's text also answers 403. If others have got through since, the fault is the event's.
        let is_overtaken = failed_at.is_some_and(|at| self.progress.last_delivered_at >= Some(at));
        let fault = if is_overtaken && error.fault == Fault::Misconfigured { Fault::Unknown } else { error.fault };
        let failure = attempt(&error.message, now);
        if fault == Fault::Rejected {
            self.sink_answers(now);
        } else {
            let before = self.breaker.health();
            let report = Failure {
                fault,
                seq,
                was_untried: failed_at.is_none(),
                was_overtaken: is_overtaken,
                was_probe: batch.is_probe,
            };
            self.breaker.fail(&report, &self.interest.sink().retry, now, &mut self.random);
            if let Some(wait) = error.retry_after.filter(|_| fault != Fault::Unknown) {
                self.pacer.pause(wait, now);
            }
            self.log_failure(before, &failure);
        }
        self.count_failure(failure);
        fault
    }

    pub(super) fn count_failure(&mut self, failure: Attempt) {
        self.progress.failed += 1;
        self.progress.last_error = Some(failure);
    }

    /// Ends a lane's request after its front has failed. The front is tried again later, or becomes a dead letter.
    fn fail_lane(&mut self, key: Key, error: &SinkError, fault: Fault, now: Time) {
        if fault == Fault::Rejected {
            self.reject_front(&key, error, now);
            return self.lanes.release(key);
        }
        let (retry, failure) = (self.sink().retry, attempt(&error.message, now));
        let Some(item) = self.lanes.started(&key).next() else { return };
        add_attempt(&mut item.entry, failure.clone());
        let record = &mut item.entry.record;
        record.failures = record.failures.saturating_add(1);
        let (failures, deadline) = (record.failures, *record.first_tried_at.get_or_insert(now) + retry.give_up_after);
        let wait = error.retry_after.unwrap_or_default().min(LONGEST_WAIT);
        item.entry.due_at = (now + backoff(&retry, failures, &mut self.random)).min(deadline).max(now + wait);
        item.is_saved = false;
        if now >= deadline {
            self.dead_letter(&key, &failure);
            self.lanes.release(key);
        } else if fault != Fault::Unknown && failures == 1 {
            // The whole sink waits, so this lane needs no backoff of its own, and stays first in line.
            self.lanes.release(key);
        } else {
            self.lanes.park(key);
        }
    }

    fn reject_front(&mut self, key: &Key, error: &SinkError, now: Time) {
        let failure = attempt(&error.message, now);
        self.add_to_front(key, &failure);
        self.progress.rejected_in_a_row += 1;
        self.dead_letter(key, &failure);
    }

    fn add_to_front(&mut self, key: &Key, failure: &Attempt) {
        if let Some(item) = self.lanes.started(key).next() {
            add_attempt(&mut item.entry, failure.clone());
        }
    }

    /// Only probes are tried while a sink is down, so the rest of its backlog becomes dead letters without a try.
    pub(super) fn give_up_on_expired(&mut self, now: Time) {
        let give_up_after = self.sink().retry.give_up_after;
        for untried in [true, false] {
            while self.breaker.is_down()
                && let Some(Rank { key, .. }) = self.lanes.ready(untried).first(Order::OldestFirst)
                && self
                    .lanes
                    .upcoming(&key)
                    .is_some_and(|item| self.breaker.has_been_down_for(give_up_after, item.entry.queued_at))
            {
                let cause = self.progress.last_error.as_ref().map_or("", |last| &last.error);
                let last = attempt(&format!("the sink was down for {}: {cause}", describe_span(give_up_after)), now);
                self.lanes.start(&key);
                self.add_to_front(&key, &last);
                self.dead_letter(&key, &last);
                self.lanes.release(key);
            }
        }
    }

    /// Makes a dead letter of the front of a lane that is under way.
    fn dead_letter(&mut self, key: &Key, last: &Attempt) {
        let event = self.lanes.started(key).next().map(|item| item.document.id().to_string());
        if self.log.allows(last.at) {
            tracing::error!(
                sink = self.sink().name,
                event,
                error = last.error,
                "gave up on an event; see `faultgate dead list`"
            );
        }
        self.progress.given_up += 1;
        self.finish_front(key, Finish::DeadLetter, last.at);
        self.mark_unsaved();
    }

    /// The service took a batch, but dropped some of it without saying which events. They cannot be sent again.
    fn note_dropped(&mut self, count: u64, reason: &str, now: Time) {
        let failure = attempt(&format!("the service dropped {}: {reason}", counted(count, "event")), now);
        if self.log.allows(now) {
            tracing::error!(sink = self.sink().name, "{}", failure.error);
        }
        self.progress.delivered = self.progress.delivered.saturating_sub(count);
        self.progress.dropped += count;
        self.progress.last_error = Some(failure);
    }

    fn log_failure(&mut self, before: Health, failure: &Attempt) {
        let (sink, error, health) = (&self.interest.sink().name, &failure.error, self.breaker.health());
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

/// Each lane once.
fn distinct(lanes: &[Key]) -> Vec<Key> {
    let mut seen = HashSet::with_capacity(lanes.len());
    lanes.iter().filter(|key| seen.insert(*key)).cloned().collect()
}
