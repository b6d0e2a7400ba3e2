//! The throttle: one repeat passes in each window, and after it any that is more severe than all that have passed.

use std::time::Duration;

use super::{Candidate, Cause, held};
use crate::store::progress::memory::{SubjectMemory, ThrottleWindow, Until};

/// The most environments for which one subject has a window. Beyond that, the oldest window ends early.
const MAX_WINDOWS: usize = 16;

/// Counts the event as held back and says so, or else as passed.
pub(super) fn holds_back(span: Duration, candidate: &Candidate<'_>, memory: &mut SubjectMemory) -> bool {
    let Candidate { event, seq, cause, standing, .. } = *candidate;
    if !event.kind.repeats() || event.test || cause == Cause::Request {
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
    match window.passed.iter().find(|(severity, _)| *severity >= event.severity) {
        None => window.passed.push((event.severity, Some(seq))),
        Some(_) if cause == Cause::MuteEnd => {}
        Some(&(_, undelivered)) => {
            undelivered.inspect(|other| held::hold(candidate, Until::Failed(*other), memory));
            memory.held_back = memory.held_back.saturating_add((cause == Cause::Arrival).into());
            return true;
        }
    }
    false
}

pub(super) fn delivered(seq: i64, memory: &mut SubjectMemory) {
    for (_, undelivered) in memory.windows.iter_mut().flat_map(|window| &mut window.passed) {
        undelivered.take_if(|other| *other == seq);
    }
}

/// Only what got through counts.
pub(super) fn failed(seq: i64, memory: &mut SubjectMemory) {
    memory.windows.retain_mut(|window| {
        window.passed.retain(|(_, undelivered)| *undelivered != Some(seq));
        !window.passed.is_empty()
    });
}
