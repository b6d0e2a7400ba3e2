//! The throttle: one repeat passes in each window, and after it any that is more severe than all that have passed.

use std::time::Duration;

use super::candidate::{Candidate, Cause};
use crate::store::progress::memory::{SubjectMemory, ThrottleWindow};

/// The most environments for which one subject has a window. Beyond that, the oldest window ends early.
const MAX_WINDOWS: usize = 16;

/// A change of state ends the subject's windows, so that a regression is never throttled.
pub(super) fn follow_state(Candidate { event, standing, .. }: &Candidate<'_>, memory: &mut SubjectMemory) {
    if event.kind.changes_state() && !event.kind.repeats() && !standing.late {
        memory.windows.clear();
    }
}

/// Says whether the event is throttled, and counts it either way.
pub(super) fn throttles(span: Duration, candidate: &Candidate<'_>, memory: &mut SubjectMemory) -> bool {
    let Candidate { event, seq, cause, standing, .. } = *candidate;
    if !event.kind.repeats() || event.test || cause.is_out_of_turn() {
        return false;
    }
    let scope = Some((standing.episode, event.environment.clone()));
    memory.windows.retain(|window| event.received_at.since(window.since) < span);
    let Some(window) = memory.windows.iter_mut().find(|window| window.scope == scope || window.scope.is_none()) else {
        let passed = vec![(event.severity, Some(seq))];
        memory.windows.insert(0, ThrottleWindow { scope, since: event.received_at, passed });
        memory.windows.truncate(MAX_WINDOWS);
        return false;
    };
    if window.passed.iter().all(|(severity, _)| *severity < event.severity) {
        window.passed.push((event.severity, Some(seq)));
        return false;
    }
    // A mute only delays its event, so the throttle must not drop that event when the mute ends.
    if cause == Cause::MuteEnd {
        return false;
    }
    memory.throttled = memory.throttled.saturating_add(1);
    true
}

pub(super) fn delivered(seq: i64, memory: &mut SubjectMemory) {
    for (_, undelivered) in memory.windows.iter_mut().flat_map(|window| &mut window.passed) {
        if *undelivered == Some(seq) {
            *undelivered = None;
        }
    }
}

/// An event that never got through does not count, so the next repeat passes.
pub(super) fn not_delivered(seq: i64, memory: &mut SubjectMemory) {
    for window in &mut memory.windows {
        window.passed.retain(|(_, undelivered)| *undelivered != Some(seq));
    }
    memory.windows.retain(|window| !window.passed.is_empty());
}
