//! Gathering a storm's events into one message.
//!
//! Memory stays bounded: the digest keeps only its top subjects, and each subject's count is in its own memory.

use super::candidate::Candidate;
use crate::{
    config::DigestRule,
    event::{Event, Severity},
    sink::{DigestDeploy, DigestRow},
    store::progress::{
        memory::{DigestTally, SubjectMemory},
        sinks::{DigestWindow, Gathered},
    },
    subject::parent_key,
    support::time::Time,
    vendor::Facts,
};

/// Adds the event to the digest and says so, or counts it as a message that goes alone.
pub(super) fn gathers(
    rule: DigestRule,
    window: &mut DigestWindow,
    candidate: &Candidate<'_>,
    memory: &mut SubjectMemory,
    waiting: usize,
    now: Time,
) -> bool {
    if window.gathered.is_none() && !(window.began_at..window.began_at + rule.every).contains(&now) {
        *window = DigestWindow { began_at: now, ..DigestWindow::default() };
    }
    // Messages that wait from an earlier window will go out in this one.
    let is_full = window.gathered.is_some() || window.messages >= rule.after || waiting >= rule.after as usize;
    let event = candidate.event;
    if !is_full || event.severity == Severity::Critical || event.private || candidate.cause.is_out_of_turn() {
        window.messages = window.messages.saturating_add(1);
        return false;
    }
    let gathered = window.gathered.get_or_insert_with(|| Gathered { first_seq: candidate.seq, ..Gathered::default() });
    add(gathered, candidate, memory);
    true
}

fn add(gathered: &mut Gathered, candidate: &Candidate<'_>, memory: &mut SubjectMemory) {
    let (event, first_seq) = (candidate.event, gathered.first_seq);
    let earlier = memory.digested.filter(|tally| tally.first_seq == first_seq);
    let tally = DigestTally {
        first_seq,
        events: earlier.map_or(1, |tally| tally.events.saturating_add(1)),
        severity: earlier.map_or(event.severity, |tally| tally.severity.max(event.severity)),
    };
    memory.digested = Some(tally);
    gathered.last_seq = candidate.seq;
    if Facts::of(event).reports_trouble() && event.kind.family() != "incident" {
        share_deploy(gathered, event);
    }

    let digest = &mut gathered.digest;
    digest.since = if digest.events == 0 { event.received_at } else { digest.since.min(event.received_at) };
    digest.until = digest.until.max(event.received_at);
    digest.events = digest.events.saturating_add(1);
    digest.subjects = digest.subjects.saturating_add(earlier.is_none().into());

    // A subject's severity and count only ever rise, so comparing at each of its events keeps the top exact.
    let mut row = digest.take_row(candidate.lane).unwrap_or_else(|| DigestRow {
        key: candidate.lane.to_owned(),
        title: event.title.clone(),
        url: event.url.clone(),
        project: event.project.clone(),
        events: 0,
        severity: tally.severity,
        status: None,
        incident: parent_key(event),
    });
    (row.events, row.severity, row.status) = (tally.events, tally.severity, candidate.standing.status);
    if Facts::of(event).reports_trouble() {
        row.title.clone_from(&event.title);
    }
    digest.add_row(row);
}

/// The digest names a deploy only while all of its errors are linked to that one.
fn share_deploy(gathered: &mut Gathered, event: &Event) {
    let linked = event.deploy.as_ref();
    if gathered.has_trouble {
        let shared = gathered.digest.deploy.as_ref();
        if shared.map(|deploy| deploy.id) != linked.map(|deploy| deploy.id) {
            gathered.digest.deploy = None;
        }
    } else {
        gathered.has_trouble = true;
        gathered.digest.deploy = linked.map(|deploy| DigestDeploy {
            id: deploy.id,
            release: deploy.release.clone(),
            at: deploy.at,
            url: deploy.url.clone(),
        });
    }
}

/// When the digest that is being gathered is to go out. A sink that no longer has `digest` sends it at once.
pub(in crate::deliver) fn due_at(rule: Option<DigestRule>, window: &DigestWindow) -> Option<Time> {
    window.gathered.as_ref().map(|_| rule.map_or(window.began_at, |rule| window.began_at + rule.every))
}
