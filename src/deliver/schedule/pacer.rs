//! When a sink may next send, by its `rate_limit` and by what its service has asked for.

use std::time::Duration;

use crate::{settings::RateLimit, support::time::Time};

/// The longest wait that a service can ask for.
pub(super) const LONGEST_WAIT: Duration = Duration::from_hours(1);

/// A generic cell rate algorithm whose whole state is one time, so that it can be saved and moved between nodes.
pub(super) struct Pacer {
    /// In microseconds, as intervals can be shorter than a millisecond.
    next: i64,
}

impl Pacer {
    pub fn new(not_before: Time, now: Time) -> Self {
        Self { next: not_before.min(now + LONGEST_WAIT).millis() * 1000 }
    }

    pub fn not_before(&self) -> Time {
        Time::from_millis(self.next.saturating_add(999) / 1000)
    }

    pub fn sent(&mut self, pace: Option<RateLimit>, now: Time) {
        let Some(pace) = pace else { return };
        let interval = i64::try_from(pace.interval.as_micros()).unwrap_or(i64::MAX);
        // Timers tick in milliseconds, so at a high rate, a few requests may go at once to make up for that.
        let credit = interval.saturating_mul(i64::from(pace.burst) - 1).max(if interval < 20_000 { 3000 } else { 0 });
        self.next = self.next.max((now.millis() * 1000).saturating_sub(credit)).saturating_add(interval);
    }

    /// Takes back the latest request, which was not made after all.
    pub fn unsent(&mut self, pace: Option<RateLimit>) {
        let interval = pace.map_or(0, |pace| i64::try_from(pace.interval.as_micros()).unwrap_or(i64::MAX));
        self.next = self.next.saturating_sub(interval).max(0);
    }

    pub fn pause(&mut self, wait: Duration, now: Time) {
        self.next = self.next.max((now + wait.min(LONGEST_WAIT)).millis().saturating_add(1) * 1000);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When each request goes, if as many as possible are sent for `span`.
    fn sends(pace: RateLimit, span: i64) -> Vec<i64> {
        let (start, mut times) = (1_000_000_000, Vec::new());
        let mut pacer = Pacer::new(Time::default(), Time::from_millis(start));
        for now in (start..start + span).map(Time::from_millis) {
            while pacer.not_before() <= now {
                pacer.sent(Some(pace), now);
                times.push(now.millis() - start);
            }
        }
        times
    }

    #[test]
    fn keeps_the_pace_at_any_rate() {
        assert_eq!(sends("20/s".parse().unwrap(), 200), [0, 50, 100, 150]);
        assert!((5000..=5020).contains(&sends("5000/s".parse().unwrap(), 1000).len()));
        assert_eq!(sends(RateLimit { interval: Duration::from_secs(1), burst: 3 }, 2500), [0, 0, 0, 1000, 2000]);
    }
}
