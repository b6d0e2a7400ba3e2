//! The time of a record. Loki silently drops a line that has the time and the text of another, so events that share
//! a millisecond get different times within it.

use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::SystemTime,
};

use schemars::JsonSchema;
use serde::Deserialize;
use uuid::Uuid;

use crate::event::Event;

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(inline)]
pub(super) enum Timestamp {
    #[default]
    Occurred,
    Received,
    Sent,
}

impl Timestamp {
    /// Nanoseconds since 1970.
    pub fn nanos(self, event: &Event) -> u64 {
        let time = match self {
            Self::Occurred => event.occurred_at,
            Self::Received => event.received_at,
            Self::Sent => return next_instant(),
        };
        time.millis().unsigned_abs().saturating_mul(1_000_000).saturating_add(within_millisecond(event.id))
    }
}

/// The current time, but always later than the last that this gave.
fn next_instant() -> u64 {
    static LAST: AtomicU64 = AtomicU64::new(0);
    let now = SystemTime::UNIX_EPOCH.elapsed().ok().and_then(|span| u64::try_from(span.as_nanos()).ok());
    LAST.fetch_max(now.unwrap_or_default(), Ordering::Relaxed);
    LAST.fetch_add(1, Ordering::Relaxed)
}

/// Nanoseconds that come from the id, so that a retry has the same time and can be dropped as a repeat.
///
/// An id has the millisecond in which it was made, and a counter within that. With three digits of each, the events
/// that a node receives within a second all differ, which a hash would not ensure.
fn within_millisecond(id: Uuid) -> u64 {
    let (high, low) = id.as_u64_pair();
    let (millisecond, counter) = (high >> 16, low >> 32);
    millisecond % 1000 * 1000 + counter % 1000
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use uuid::ContextV7;

    use super::*;

    #[test]
    fn the_ids_of_one_second_give_different_times() {
        let context = ContextV7::new();
        let id = |number: u32| Uuid::new_v7(uuid::Timestamp::from_unix(&context, 1_773_480_413, number * 10_000));
        let times: BTreeSet<u64> = (0..100_000).map(id).map(within_millisecond).collect();
        assert!(times.len() == 100_000 && times.last() < Some(&1_000_000), "{}", times.len());
    }
}
