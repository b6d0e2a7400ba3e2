//! What becomes of an event at a sink: it is sent, skipped, muted, throttled or digested. Nothing here does I/O.
//!
//! [`Router::route`] takes those steps in a row. All that they remember is saved with the sink's cursor.

pub(super) mod digest;
mod mute;
mod paging;

use std::time::Duration;

pub(super) use self::mute::Mutes;
use crate::{
    config::{Mismatch, SinkConfig},
    event::Event,
    sink::{Chat, Paging, Role},
    store::progress::{
        decisions::{Decision, Explained},
        memory::{LONG_MEMORY, SubjectMemory},
        queue::Record,
        sinks::DigestWindow,
    },
    support::time::{Time, describe_span},
};

/// What becomes of an event, and by which rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Send,
    Filtered(Mismatch),
    /// It is about a private incident, or one that the sink has not seen.
    Private,
    /// For a pager: it is no trouble, it is from before its page's latest change, or it closes a page that is not open.
    NoTrouble,
    Late,
    NoPage,
    /// With the mute's id.
    Muted(i64),
    Throttled,
    Digested,
}

/// Why an event is being routed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    /// The sink has come to it in the log.
    Arrival,
    /// An operator asked for it. It has passed the filters, and no mute, throttle or digest holds it back.
    Request,
    /// It was muted, and its mute has ended.
    MuteEnd,
}

/// An event to decide on.
pub(super) struct Candidate<'a> {
    pub event: &'a Event,
    pub seq: i64,
    pub lane: &'a str,
    pub cause: Cause,
    /// The filter that leaves it out, if any does.
    pub mismatch: Option<Mismatch>,
}

/// An outcome, and what must be done with it.
pub(super) struct Routed {
    pub outcome: Outcome,
    /// Whether it is now the event that its subject sends when the mute ends.
    pub is_held: bool,
    /// The seq of the event that was held for that until now, if that one no longer is.
    pub unheld: Option<i64>,
}

/// A sink's rules, and its state apart from each subject's.
pub(super) struct Router<'a> {
    pub sink: &'a SinkConfig,
    pub mutes: &'a Mutes,
    pub digest: &'a mut DigestWindow,
    /// How many subjects have something waiting to be sent.
    pub waiting: usize,
    pub now: Time,
}

impl Router<'_> {
    /// Decides on an event. If it is to be sent, `record` gets what must go with it.
    pub fn route(&mut self, candidate: &Candidate<'_>, memory: &mut SubjectMemory, record: &mut Record) -> Routed {
        let outcome = self.decide(candidate, memory, record);
        mute::update_hold(self.sink, self.mutes, candidate, outcome, memory)
    }

    fn decide(&mut self, candidate: &Candidate<'_>, memory: &mut SubjectMemory, record: &mut Record) -> Outcome {
        let (sink, event) = (self.sink, candidate.event);
        observe(sink, candidate, memory);
        digest::follow_status(self.digest, candidate);
        // The close of a page passes whatever the filters and the mutes say.
        if sink.paging().is_some() && Paging::closes(event) {
            return paging::close(candidate, memory, record).unwrap_or_else(|| send(candidate, memory, record));
        }
        if let Some(skip) = skip(sink, candidate, memory) {
            return skip;
        }
        if let Some(mute) = self.mutes.holding(sink, candidate, self.now) {
            return Outcome::Muted(mute);
        }
        if is_throttled(sink, candidate, memory) {
            return Outcome::Throttled;
        }
        if sink.digest.is_some_and(|rule| digest::gathers(rule, self.digest, candidate, memory, self.waiting, self.now))
        {
            return Outcome::Digested;
        }
        if let Some(paging) = sink.paging().filter(|_| Paging::opens(event)) {
            paging::open(paging, candidate, memory, record);
        }
        send(candidate, memory, record)
    }
}

/// Learns from an event, also if the sink does not match it.
fn observe(sink: &SinkConfig, candidate: &Candidate<'_>, memory: &mut SubjectMemory) {
    let event = candidate.event;
    if event.kind.changes_state() && candidate.cause == Cause::Arrival {
        (memory.sent_at, memory.sent_severity) = (None, None);
    }
    let is_newest = memory.private.is_none_or(|(_, as_of)| as_of <= event.occurred_at);
    if hides_private(sink) && is_newest && matches!(event.kind.family(), "incident" | "maintenance") {
        memory.private = Some((event.private, event.occurred_at));
    }
}

/// Why the event is not for this sink, if it is not.
fn skip(sink: &SinkConfig, candidate: &Candidate<'_>, memory: &SubjectMemory) -> Option<Outcome> {
    let event = candidate.event;
    if let Some(mismatch) = candidate.mismatch {
        return Some(Outcome::Filtered(mismatch));
    }
    if hides_private(sink) {
        // These kinds do not say whether their incident is private.
        let is_in_doubt = matches!(event.kind.family(), "timeline" | "retrospective");
        return (event.private || memory.private.map_or(is_in_doubt, |(private, _)| private))
            .then_some(Outcome::Private);
    }
    sink.paging().and_then(|paging| paging::skip(paging, candidate, memory))
}

/// One repeat passes in each window, and after it any that is more severe than all that have passed in that window.
fn is_throttled(sink: &SinkConfig, candidate: &Candidate<'_>, memory: &mut SubjectMemory) -> bool {
    let event = candidate.event;
    let applies = event.kind.repeats() && !event.test && candidate.cause != Cause::Request;
    let Some(window) = sink.throttle.filter(|_| applies) else { return false };
    let is_in_window = memory.sent_at.is_some_and(|sent_at| event.received_at.since(sent_at) < window);
    if !is_in_window {
        (memory.sent_at, memory.sent_severity) = (Some(event.received_at), None);
    } else if candidate.cause == Cause::Arrival && memory.sent_severity >= Some(event.severity) {
        memory.held_back = memory.held_back.saturating_add(1);
        return true;
    }
    memory.sent_severity = memory.sent_severity.max(Some(event.severity));
    false
}

fn send(candidate: &Candidate<'_>, memory: &mut SubjectMemory, record: &mut Record) -> Outcome {
    if candidate.cause != Cause::Request {
        record.held_back = Some(std::mem::take(&mut memory.held_back)).filter(|count| *count > 0);
    }
    Outcome::Send
}

fn hides_private(sink: &SinkConfig) -> bool {
    matches!(sink.role(), Role::Chat(Chat { include_private: false, .. }))
}

/// Whether the event may change what its subject's thread or digest row shows.
pub(super) fn changes_status(event: &Event) -> bool {
    event.status.is_some() && (event.kind.changes_state() || event.is_about_incident())
}

/// Whether the sink gets every event as it is, so that none need be parsed.
pub(super) fn takes_all(sink: &SinkConfig, may_be_muted: bool) -> bool {
    !(sink.is_for_people() || sink.filters() || sink.has_priority() || sink.throttle.is_some() || may_be_muted)
}

/// Whether routing the event needs the sink's memory of its subject. Most events that a sink skips do not.
pub(super) fn needs_memory(sink: &SinkConfig, event: &Event, is_matched: bool, may_be_muted: bool) -> bool {
    let remembers_all = may_be_muted
        || sink.paging().is_some()
        || sink.throttle.is_some()
        || sink.digest.is_some()
        || sink.thread_for().is_some();
    let is_telling = is_matched || event.kind.changes_state() || Paging::closes(event);
    event.subject.is_some() && ((remembers_all && is_telling) || (hides_private(sink) && event.is_about_incident()))
}

/// Until when the store must keep a memory.
pub(super) fn needed_until(sink: &SinkConfig, memory: &SubjectMemory, now: Time) -> Time {
    if memory.opened.is_some() || memory.closed.is_some() || memory.private.is_some() || memory.muted.is_some() {
        return now + LONG_MEMORY;
    }
    let spans = [sink.throttle, sink.thread_for(), sink.digest.map(|rule| rule.every)];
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

impl Outcome {
    /// The outcome as it is stored, with its rule in words.
    pub fn explain(self, sink: &SinkConfig, mutes: &Mutes) -> Explained {
        let (decision, reason) = match self {
            Self::Send => return Explained { decision: Decision::Send, reason: None },
            Self::Filtered(mismatch) => (Decision::Skip, sink.explain(mismatch)),
            Self::Private => {
                (Decision::Skip, "include_private: its incident is private, or is not known to be public".to_owned())
            }
            Self::NoTrouble => (
                Decision::Skip,
                "it neither opens nor closes a page; tests, user feedback and what is resolved or ignored open none"
                    .to_owned(),
            ),
            Self::Late => (Decision::Skip, "it is from before its page was last opened or closed".to_owned()),
            Self::NoPage => {
                (Decision::Skip, "it would close a page, but this sink has none open for its subject".to_owned())
            }
            Self::Muted(id) => (Decision::Mute, format!("mute {id}: {}", mutes.reason(id))),
            Self::Throttled => {
                let window = describe_span(sink.throttle.unwrap_or_default());
                (Decision::Throttle, format!("throttle: a repeat that was as severe had been sent within {window}"))
            }
            Self::Digested => {
                let (after, every) = sink.digest.map(|rule| (rule.after, rule.every)).unwrap_or_default();
                (
                    Decision::Digest,
                    format!("digest: events gather after {after} messages within {}", describe_span(every)),
                )
            }
        };
        Explained { decision, reason: Some(reason) }
    }
}
