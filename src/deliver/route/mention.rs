//! Calling people once in an episode, with its first message that is severe enough.

use super::candidate::{Candidate, Cause};
use crate::{config::SinkConfig, sink::Paging, store::progress::memory::SubjectMemory};

/// Forgets the call when its episode ends. People set an incident's severity, so an incident that they have lowered
/// may rise and call again.
pub(super) fn follow_state(sink: &SinkConfig, candidate: &Candidate<'_>, memory: &mut SubjectMemory) {
    let Candidate { event, standing, .. } = *candidate;
    let is_lowered =
        event.kind.family() == "incident" && Paging::opens(event) && !standing.late && !sink.may_mention(event);
    if standing.ends(memory.episode) || is_lowered {
        memory.mentioned = None;
    }
}

/// Whether the event, which is about to be sent or digested, calls people.
pub(super) fn calls(sink: &SinkConfig, candidate: &Candidate<'_>, memory: &mut SubjectMemory) -> bool {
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
