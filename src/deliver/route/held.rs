//! The events that a subject may still have to send. Of those that are free to go, only the weightiest does.
//!
//! The others stand by until it is delivered, since it may yet be refused, or be left out by a new filter.

use super::{Candidate, Cause, Mutes, Outcome};
use crate::{
    event::{Severity, Status},
    store::progress::{
        memory::{Held, SubjectMemory, Until},
        queue::STAND_IN,
    },
    vendor::Facts,
};

/// The most events that one subject holds. Beyond that, the lightest goes.
const MAX_HELD: usize = 16;

/// An error is told best by its worst event, and an incident or an alert by its latest.
fn weight(Candidate { event, standing, seq, .. }: &Candidate<'_>) -> i64 {
    match event.kind.family() {
        // An assignment or a comment does not take the place of the trouble itself.
        _ if !Facts::of(event).reports_trouble() => 0,
        "error" => 1 + event.severity as i64,
        _ if standing.late => 1,
        _ => seq.saturating_add(Severity::ALL.len() as i64),
    }
}

/// Keeps the event, if it shows its subject to be open. Of those that filters and mutes are likely to treat alike, one
/// is enough.
pub(super) fn hold(candidate: &Candidate<'_>, until: Until, memory: &mut SubjectMemory) {
    let Candidate { event, seq, standing, .. } = *candidate;
    if !standing.is_open() || !(Facts::of(event).reports_trouble() || event.status == Some(Status::Open)) {
        return;
    }
    let environments = event.environments().collect::<Vec<_>>().join(" ");
    let (severity, kind) = (event.severity, Some(event.kind));
    let new = Held { seq, weight: weight(candidate), severity, environments, kind, until };
    let is_alike = |old: &&mut Held| {
        (old.severity, old.kind, &old.environments, &old.until) == (severity, kind, &new.environments, &new.until)
    };
    match memory.held.iter_mut().find(is_alike) {
        Some(old) if (old.weight, old.seq) < (new.weight, new.seq) => *old = new,
        Some(_) => {}
        None => memory.held.push(new),
    }
    memory.held.sort_by_key(|held| std::cmp::Reverse((held.weight, held.seq)));
    memory.held.truncate(MAX_HELD);
}

/// For an event that was held: the seq of a weightier one that is about to be routed too.
pub(super) fn weightier(candidate: &Candidate<'_>, mutes: &Mutes, memory: &SubjectMemory) -> Option<i64> {
    let free = memory.held.iter().find(|held| held.mute().is_some_and(|mute| mutes.has_ended(mute)))?;
    let was_held = matches!(candidate.cause, Cause::MuteEnd | Cause::StandIn);
    (was_held && (free.weight, free.seq) > (weight(candidate), candidate.seq)).then_some(free.seq)
}

/// Does for the held events what follows from the outcome for this one.
pub(super) fn follow(candidate: &Candidate<'_>, outcome: Outcome, memory: &mut SubjectMemory) {
    let own = weight(candidate);
    let is_covered = |held: &Held| candidate.standing.is_open() && held.weight <= own;
    match (outcome, candidate.cause) {
        (Outcome::Outweighed, _) | (_, Cause::Request) => {}
        (Outcome::Send, _) => {
            let covered = memory.held.iter_mut().filter(|held| is_covered(held));
            covered.for_each(|held| held.until = Until::Failed(candidate.seq));
        }
        (Outcome::Digested, _) => memory.held.retain(|held| !is_covered(held)),
        _ => release(candidate.seq, memory),
    }
}

/// Frees the events that stood by for this one.
pub(super) fn release(seq: i64, memory: &mut SubjectMemory) {
    let standing_by = memory.held.iter_mut().filter(|held| held.until == Until::Failed(seq));
    standing_by.for_each(|held| held.until = Until::Unmuted(vec![STAND_IN]));
}
