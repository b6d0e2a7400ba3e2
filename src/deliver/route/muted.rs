//! The muted events that a subject may still have to send. When their mutes end, only the weightiest goes.
//!
//! The lighter ones stay until that event has left the sink, since a new filter may yet leave it out. A critical error of
//! staging and a plain one of production are muted, and the sink comes to match only production: the second must go.

use std::cmp::Reverse;

use super::{
    candidate::{Candidate, Cause},
    mutes::Mutes,
    outcome::Outcome,
};
use crate::{
    event::{Severity, Status},
    store::progress::{
        entry::MutedBy,
        memory::{MutedEvent, SubjectMemory, Until},
    },
    vendor::Facts,
};

/// The most muted events that one subject keeps. Beyond that, the lightest is dropped.
const MAX_MUTED: usize = 16;

/// An error is told best by its worst event, and an incident or an alert by its latest.
fn weight(Candidate { event, standing, seq, .. }: &Candidate<'_>) -> i64 {
    // An assignment or a comment does not take the place of the trouble itself.
    if !Facts::of(event).reports_trouble() {
        return 0;
    }
    if event.kind.family() == "error" {
        return 1 + event.severity as i64;
    }
    if standing.late { 1 } else { seq.saturating_add(Severity::ALL.len() as i64) }
}

/// Keeps the event, if it shows its subject to be open. Of the events that filters and mutes are likely to treat alike,
/// one is enough.
pub(super) fn keep(candidate: &Candidate<'_>, until: Until, memory: &mut SubjectMemory) {
    let Candidate { event, seq, standing, .. } = *candidate;
    if !standing.is_open() || !(Facts::of(event).reports_trouble() || event.status == Some(Status::Open)) {
        return;
    }
    let environments = event.environments().collect::<Vec<_>>().join(" ");
    let (severity, kind) = (event.severity, Some(event.kind));
    let new = MutedEvent { seq, weight: weight(candidate), severity, environments, kind, until };
    let is_alike = |old: &&mut MutedEvent| {
        (old.severity, old.kind, &old.environments, &old.until) == (severity, kind, &new.environments, &new.until)
    };
    match memory.muted.iter_mut().find(is_alike) {
        Some(old) if (old.weight, old.seq) < (new.weight, new.seq) => *old = new,
        Some(_) => {}
        None => memory.muted.push(new),
    }
    memory.muted.sort_by_key(|muted| Reverse((muted.weight, muted.seq)));
    memory.muted.truncate(MAX_MUTED);
}

/// For an event whose mute has ended: the seq of a weightier event that is about to be routed too.
pub(super) fn weightier(candidate: &Candidate<'_>, mutes: &Mutes, memory: &SubjectMemory) -> Option<i64> {
    if candidate.cause != Cause::MuteEnd {
        return None;
    }
    let free = memory.muted.iter().find(|muted| muted.muted_by().is_some_and(|mute| mutes.has_ended(mute)))?;
    ((free.weight, free.seq) > (weight(candidate), candidate.seq)).then_some(free.seq)
}

/// Does for the subject's other muted events what follows from this event's outcome.
pub(super) fn follow(candidate: &Candidate<'_>, outcome: Outcome, memory: &mut SubjectMemory) {
    if candidate.cause == Cause::Request || memory.muted.is_empty() {
        return;
    }
    let own_weight = weight(candidate);
    let is_covered = |muted: &MutedEvent| candidate.standing.is_open() && muted.weight <= own_weight;
    match outcome {
        Outcome::Send => {
            for muted in memory.muted.iter_mut().filter(|muted| is_covered(muted)) {
                muted.until = Until::Replaced(candidate.seq);
            }
        }
        Outcome::Digested => memory.muted.retain(|muted| !is_covered(muted)),
        Outcome::Outweighed => {}
        _ => free_replaced(candidate.seq, memory),
    }
}

/// Has the events routed again in whose place the event with this seq was to go.
pub(super) fn free_replaced(seq: i64, memory: &mut SubjectMemory) {
    for muted in memory.muted.iter_mut().filter(|muted| muted.until == Until::Replaced(seq)) {
        muted.until = Until::Unmuted(vec![MutedBy::Nothing]);
    }
}

/// Forgets the events in whose place the event with this seq has gone.
pub(super) fn drop_replaced(seq: i64, memory: &mut SubjectMemory) {
    memory.muted.retain(|muted| muted.until != Until::Replaced(seq));
}
