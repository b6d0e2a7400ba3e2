//! Telling a sink that is down from events that are bad, and probing it with one request at a time.
//!
//! This is a circuit breaker. Failures of several different events, with no success between, mean that the sink is
//! down. But those may all be bad events, so one that has never been tried is the preferred probe, and it does not
//! wait for their backoff.

use std::time::Duration;

use crate::{
    config::Retry,
    sink::Fault,
    store::progress::sinks::{Health, Progress},
    support::time::Time,
};

/// How many different events must fail in a row.
const FAILURE_THRESHOLD: usize = 3;

/// The longest that an untried event waits to probe a sink which may only have met bad events.
const MAX_UNTRIED_WAIT: Duration = Duration::from_secs(30);

pub(super) struct Breaker {
    health: Health,
    /// Whether the failure was clearly the sink's, such as a refused connection, and not possibly an event's.
    is_certain: bool,
    /// The events that have failed since the last success.
    failed_events: Vec<i64>,
    /// How many tries have failed since the last success, also of one event and of resends. People are told that a pager
    /// is down by this count, since a single page that nobody gets does not open the breaker.
    failed_in_a_row: u64,
    failing_since: Time,
    last_failure: Time,
    untried: Probes,
    retried: Probes,
}

/// How many probes have failed, and when the next may go. Untried and retried events each have their own.
#[derive(Clone, Copy, Default)]
struct Probes {
    failed: u32,
    next: Time,
}

/// A failed request.
pub(super) struct Failure {
    pub fault: Fault,
    pub seq: i64,
    pub was_untried: bool,
    /// Whether other events have got through since this event first failed.
    pub was_overtaken: bool,
    /// Requests that were already under way when the sink went down do not lengthen the wait.
    pub was_probe: bool,
}

/// The wait after this many failures: doubling up to the cap, less up to a quarter so that retries spread out.
pub(super) fn backoff(retry: &Retry, failures: u32, random: &mut fastrand::Rng) -> Duration {
    let full = retry.initial.saturating_mul(2_u32.saturating_pow(failures.saturating_sub(1))).min(retry.max);
    full.mul_f64(1.0 - random.f64() / 4.0)
}

impl Breaker {
    /// A sink that was down is probed at once, since what made it fail may have been fixed.
    pub fn resume(saved: &Progress, now: Time) -> Self {
        Self { health: saved.health, failed_in_a_row: saved.failed_in_a_row, ..Self::healthy(now) }
    }

    fn healthy(now: Time) -> Self {
        let probes = Probes::default();
        Self {
            health: Health::Healthy,
            is_certain: false,
            failed_events: Vec::new(),
            failed_in_a_row: 0,
            failing_since: now,
            last_failure: now,
            untried: probes,
            retried: probes,
        }
    }

    pub fn retry_now(&mut self) {
        (self.untried, self.retried) = Default::default();
    }

    pub fn health(&self) -> Health {
        self.health
    }

    pub fn failed_in_a_row(&self) -> u64 {
        self.failed_in_a_row
    }

    /// A resend that fails does not open the breaker, whose backoff would delay a new page.
    pub fn fail_resend(&mut self) {
        self.failed_in_a_row += 1;
    }

    /// For a sink that has nothing left to send, and so no later try to show that its service is back.
    pub fn forget_failures(&mut self) {
        self.failed_in_a_row = 0;
    }

    pub fn is_down(&self) -> bool {
        matches!(self.health, Health::Down | Health::Misconfigured)
    }

    /// Whether the sink may only have met bad events.
    pub fn is_in_doubt(&self) -> bool {
        self.is_down() && !self.is_certain
    }

    /// When an event may next be tried.
    pub fn opens_at(&self, is_untried: bool) -> Time {
        if is_untried { self.untried.next } else { self.retried.next }
    }

    /// Whether the sink has been seen to fail for all of `span`, counted from `since` at the earliest.
    pub fn has_been_down_for(&self, span: Duration, since: Time) -> bool {
        self.is_down() && self.last_failure >= since.max(self.failing_since) + span
    }

    /// The sink answered. If that ends an outage, gives the time at which it began.
    pub fn succeed(&mut self, now: Time) -> Option<Time> {
        let began = self.is_down().then_some(self.failing_since);
        *self = Self::healthy(now);
        began
    }

    pub fn fail(&mut self, failure: &Failure, retry: &Retry, now: Time, random: &mut fastrand::Rng) {
        if self.health == Health::Healthy {
            (self.health, self.failing_since) = (Health::Failing, now);
        }
        self.last_failure = now;
        if !failure.was_overtaken {
            self.failed_in_a_row += 1;
        }
        if self.failed_events.len() < FAILURE_THRESHOLD && !self.failed_events.contains(&failure.seq) {
            self.failed_events.push(failure.seq);
        }
        let is_certain = failure.fault != Fault::Unknown;
        let extends_outage = failure.was_probe
            || (is_certain && !self.is_certain)
            || (!self.is_down() && self.failed_events.len() >= FAILURE_THRESHOLD);
        if !extends_outage {
            return;
        }
        self.is_certain = is_certain;
        self.health = if failure.fault == Fault::Misconfigured { Health::Misconfigured } else { Health::Down };

        self.retried.failed = self.retried.failed.saturating_add(1);
        let wait =
            if failure.fault == Fault::Misconfigured { retry.max } else { backoff(retry, self.retried.failed, random) };
        self.retried.next = now + wait;
        if is_certain {
            self.untried = self.retried;
        } else if failure.was_untried {
            self.untried.failed = self.untried.failed.saturating_add(1);
            self.untried.next = now + backoff(retry, self.untried.failed, random).min(MAX_UNTRIED_WAIT);
        }
    }
}
