//! What becomes of an event at a sink: it is sent, skipped, muted, throttled or digested. Nothing here does I/O.
//!
//! The store has judged the event's subject. A sink only knows what it has told people, and so what it still owes them.
//! All that it remembers is saved with its cursor.

pub(super) mod digest;
mod held;
mod mute;
mod outcome;
pub(super) mod paging;
mod throttle;

use std::time::Duration;

use uuid::Uuid;

pub(super) use self::{mute::Mutes, outcome::Outcome};
use crate::{
    config::{Mismatch, SinkConfig},
    event::Event,
    sink::{Chat, Page, Paging, Role},
    store::progress::{
        memory::{LONG_MEMORY, SubjectMemory, Until},
        queue::{Entry, Record},
        sinks::DigestWindow,
    },
    subject::{Privacy, Standing},
    support::time::Time,
};

/// Why an event is being routed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    /// The sink has come to it in the log.
    Arrival,
    /// An operator asked for it. No mute, throttle or digest holds it back.
    Request,
    /// It was muted, and its mute has ended.
    MuteEnd,
    /// It was left out for another event, which has not got through after all.
    StandIn,
}

/// An event to decide on.
pub(super) struct Candidate<'a> {
    pub event: &'a Event,
    pub seq: i64,
    pub lane: &'a str,
    pub cause: Cause,
    /// On its arrival, where it stood then. Otherwise, where it stands now.
    pub standing: Standing,
    /// The filter that leaves it out, if any does.
    pub mismatch: Option<Mismatch>,
    pub privacy: Privacy,
    /// Whether earlier events of its subject may be waiting to be sent.
    pub is_behind_others: bool,
}

/// A sink's rules, and its state apart from each subject's.
pub(super) struct Router<'a> {
    pub sink: &'a SinkConfig,
    pub mutes: &'a Mutes,
    pub digest: &'a mut DigestWindow,
    /// See [`crate::store::progress::sinks::Progress::forwarded`].
    pub forwarded: &'a mut Option<Uuid>,
    /// How many subjects have something waiting to be sent.
    pub waiting: usize,
    pub now: Time,
}

impl Router<'_> {
    /// Decides on an event. If it is to be sent, `record` gets what must go with it. If it is not, but shows that the
    /// episode of an open page is over, this also gives that page to close.
    pub fn route(
        &mut self,
        candidate: &Candidate<'_>,
        memory: &mut SubjectMemory,
        record: &mut Record,
    ) -> (Outcome, Option<Page>) {
        let is_arrival = candidate.cause == Cause::Arrival;
        let ends_episode = is_arrival && candidate.standing.ends(memory.episode);
        memory.held.retain(|held| !ends_episode && (held.seq != candidate.seq || candidate.cause == Cause::Request));
        let kind = candidate.event.kind;
        if is_arrival && kind.changes_state() && !kind.repeats() && !candidate.standing.late {
            memory.windows.clear();
        }
        let outcome = self.decide(candidate, memory, record);
        held::follow(candidate, outcome, memory);
        if candidate.standing.is_open() && (is_arrival || outcome == Outcome::Send) {
            memory.episode = candidate.standing.episode;
        }
        (outcome, (ends_episode && record.page.is_none()).then(|| paging::close_open(memory)).flatten())
    }

    fn decide(&mut self, candidate: &Candidate<'_>, memory: &mut SubjectMemory, record: &mut Record) -> Outcome {
        let sink = self.sink;
        // The close of a page passes whatever the filters and the mutes say.
        if let Some(outcome) = sink.paging().and_then(|_| paging::close(candidate, memory, record)) {
            return outcome;
        }
        if let Some(skip) = skip(sink, candidate) {
            return skip;
        }
        let mutes = self.mutes.holding(sink, candidate, self.now);
        if let Some(&longest) = mutes.first() {
            held::hold(candidate, Until::Unmuted(mutes), memory);
            return Outcome::Muted(longest);
        }
        if let Some(weightier) = held::weightier(candidate, self.mutes, memory) {
            held::hold(candidate, Until::Failed(weightier), memory);
            return Outcome::Outweighed;
        }
        sink.paging().inspect(|paging| paging::forget_ended(paging, candidate.is_behind_others, memory, self.now));
        if sink.throttle.is_some_and(|span| throttle::holds_back(span, candidate, memory)) {
            return Outcome::Throttled;
        }
        if sink.digest.is_some_and(|rule| digest::gathers(rule, self.digest, candidate, memory, self.waiting, self.now))
        {
            return Outcome::Digested;
        }
        if sink.sends_original() && self.has_forwarded(candidate) {
            return Outcome::SameRequest;
        }
        if let Some(paging) = sink.paging().filter(|_| Paging::opens(candidate.event)) {
            record.page = Some(paging::open(paging, candidate, memory));
        }
        send(candidate, memory, record)
    }

    /// Whether an earlier event of the same request has taken its body along. If not, this one does. A request's events
    /// follow each other in the log, so only the latest request is remembered.
    fn has_forwarded(&mut self, candidate: &Candidate<'_>) -> bool {
        match candidate.event.part {
            Some(part) if candidate.cause != Cause::Request => self.forwarded.replace(part.first) == Some(part.first),
            _ => false,
        }
    }
}

/// Why the event is not for this sink, if it is not.
fn skip(sink: &SinkConfig, candidate: &Candidate<'_>) -> Option<Outcome> {
    let is_owed_while_open = match sink.paging() {
        _ if candidate.mismatch.is_some() => return candidate.mismatch.map(Outcome::Filtered),
        _ if hides_private(sink) && candidate.privacy != Privacy::Public => return Some(Outcome::Private),
        Some(paging) if paging.is_change(candidate.event) => false,
        Some(_) if !Paging::opens(candidate.event) => return Some(Outcome::NoTrouble),
        Some(_) => true,
        None => matches!(candidate.cause, Cause::MuteEnd | Cause::StandIn),
    };
    (is_owed_while_open && !candidate.standing.is_open()).then_some(Outcome::Over)
}

fn send(candidate: &Candidate<'_>, memory: &mut SubjectMemory, record: &mut Record) -> Outcome {
    if candidate.cause != Cause::Request {
        record.held_back = Some(std::mem::take(&mut memory.held_back)).filter(|count| *count > 0);
    }
    Outcome::Send
}

/// Notes that an event which was to be sent has got through.
pub(super) fn delivered(entry: &Entry, memory: &mut SubjectMemory, now: Time) {
    memory.held.retain(|held| held.until != Until::Failed(entry.seq));
    throttle::delivered(entry.seq, memory);
    paging::delivered(entry, memory, now);
}

/// Notes that it never will. What was left out for its sake is then to be routed again.
pub(super) fn failed(seq: i64, memory: &mut SubjectMemory) {
    held::release(seq, memory);
    throttle::failed(seq, memory);
}

pub(super) fn hides_private(sink: &SinkConfig) -> bool {
    matches!(sink.role(), Role::Chat(Chat { include_private: false, .. }))
}

/// Whether the sink gets every event as it is, so that none need be parsed.
pub(super) fn takes_all(sink: &SinkConfig, may_be_muted: bool) -> bool {
    !(sink.is_for_people() || sink.filters() || sink.has_priority() || sink.throttle.is_some() || may_be_muted)
}

/// Whether the sink remembers anything of subjects.
pub(super) fn remembers(sink: &SinkConfig, may_be_muted: bool) -> bool {
    may_be_muted
        || sink.paging().is_some()
        || sink.throttle.is_some()
        || sink.digest.is_some()
        || sink.thread_for().is_some()
}

/// Whether routing the event needs the sink's memory of its subject. Most events that a sink skips do not.
pub(super) fn needs_memory(sink: &SinkConfig, event: &Event, is_matched: bool, may_be_muted: bool) -> bool {
    let may_end_episode = || event.subject_status.is_none() || Standing::without_record(event).ends(Some(1));
    let is_telling =
        is_matched || event.kind.changes_state() || ((may_be_muted || sink.paging().is_some()) && may_end_episode());
    event.subject.is_some() && is_telling && remembers(sink, may_be_muted)
}

/// Until when the store must keep a memory.
pub(super) fn needed_until(sink: &SinkConfig, memory: &SubjectMemory, now: Time) -> Time {
    if memory.page.as_ref().is_some_and(|page| !page.closes) || !memory.held.is_empty() {
        return now + LONG_MEMORY;
    }
    let closed_page = memory.page.as_ref().map(|_| paging::RESEND_CLOSED_FOR);
    let spans = [sink.throttle, sink.thread_for(), sink.digest.map(|rule| rule.every), closed_page];
    now + spans.into_iter().flatten().max().unwrap_or(Duration::ZERO)
}

/// Whether a replay should offer this event to the sink. [`Router::route`] may still skip it.
pub(crate) fn is_candidate(sink: &SinkConfig, event: &Event) -> bool {
    match sink.paging() {
        Some(_) if Paging::closes(event) => true,
        Some(paging) => (Paging::opens(event) || paging.is_change(event)) && sink.matches(event),
        None => sink.matches(event),
    }
}
