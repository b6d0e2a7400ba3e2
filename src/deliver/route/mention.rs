//! Calling people once in an episode, with its first message that is severe enough.

use super::candidate::{Candidate, Cause};
use crate::{config::SinkConfig, sink::Paging, store::progress::memory::SubjectMemory, vendor::Facts};

/// Forgets the call when its episode ends. People set an incident's severity, so an incident that they have lowered
/// may rise and call again.
pub(super) fn follow_state(sink: &SinkConfig, candidate: &Candidate<'_>, memory: &mut SubjectMemory) {
    let Candidate { event, standing, .. } = *candidate;
    let is_graded = event.kind.family() == "incident" && !standing.late && Facts::of(event).states_severity();
    let is_lowered = is_graded && Paging::opens(event) && !sink.may_mention(event);
    if standing.ends(memory.episode) || is_lowered {
        memory.mentioned = None;
    }
}

/// Notes the event as the one that calls people, if it does, and says so. The event is about to be sent or digested.
pub(super) fn claim(sink: &SinkConfig, candidate: &Candidate<'_>, memory: &mut SubjectMemory) -> bool {
    let calls = sink.may_mention(candidate.event)
        && candidate.standing.is_open()
        && candidate.cause != Cause::Request
        && memory.mentioned.is_none();
    if calls {
        memory.mentioned = Some(candidate.seq);
    }
    calls
}

/// A message that never arrived has called nobody, so the next one does.
pub(super) fn not_delivered(seq: i64, memory: &mut SubjectMemory) {
    if memory.mentioned == Some(seq) {
        memory.mentioned = None;
    }
}
