//! Whether a sink gets an event: its filters, its throttle, and what it remembers of the event's subject.
//!
//! Decisions rest on the events' own times and on memory that is saved with the cursor, so a restart repeats them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    config::SinkConfig,
    event::{Event, Kind},
    sink::{Chat, Page, Paging, Role},
    store::progress::queue::{Decision, Record},
    support::time::Time,
};

/// How long a page or an incident's privacy is remembered after the subject's latest event.
const LONG_MEMORY: Duration = Duration::from_hours(90 * 24);

/// A resolve is dated by its arrival, so an error that came back at once can seem older than it by this much.
const WEBHOOK_DELAY: Duration = Duration::from_mins(2);

/// What a sink remembers of one subject.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct SubjectMemory {
    /// When the latest repeat that went out arrived.
    sent_at: Option<Time>,
    held_back: u64,
    page: Option<Page>,
    opened: Option<Mark>,
    closed: Option<Mark>,
    /// Whether the incident is private, and as of when.
    private: Option<(bool, Time)>,
}

/// A point in a subject's history, by order of arrival and by the vendor's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Mark {
    seq: i64,
    at: Time,
}

impl Mark {
    /// Whether the event is from before this point: sent again by an operator, or late from the vendor.
    fn is_after(self, seq: i64, event: &Event) -> bool {
        let slack = match event.occurred_at.millis() % 1000 {
            _ if event.kind == Kind::ErrorReopened => WEBHOOK_DELAY,
            // A time in whole seconds may stand for any moment in its second.
            0 => Duration::from_millis(999),
            _ => Duration::ZERO,
        };
        seq < self.seq || (event.has_own_time() && event.occurred_at + slack < self.at)
    }

    fn advance(mark: &mut Option<Self>, seq: i64, at: Time) {
        *mark = Some(mark.map_or(Self { seq, at }, |old| Self { seq: seq.max(old.seq), at: at.max(old.at) }));
    }
}

impl SubjectMemory {
    pub fn is_used_by(sink: &SinkConfig, event: &Event) -> bool {
        let by_role = match sink.role() {
            Role::Plain | Role::Chat(Chat { include_private: true, .. }) => false,
            Role::Chat(_) => is_about_incident(event),
            Role::Pager(_) => true,
        };
        event.subject.is_some() && (by_role || sink.throttle.is_some())
    }

    pub fn needed_until(&self, sink: &SinkConfig, now: Time) -> Time {
        let is_lasting = self.opened.is_some() || self.closed.is_some() || self.private.is_some();
        now + sink.throttle.unwrap_or_default().max(if is_lasting { LONG_MEMORY } else { Duration::ZERO })
    }
}

fn is_about_incident(event: &Event) -> bool {
    event.subject.as_ref().is_some_and(|subject| subject.starts_with("incident:"))
}

/// Whether the sink gets every event as it is, so that none need be looked into.
pub(super) fn takes_all(sink: &SinkConfig) -> bool {
    matches!(sink.role(), Role::Plain) && sink.throttle.is_none() && !sink.filters()
}

/// Whether a replay should offer this event to the sink. [`route`] still has the last word.
pub(crate) fn is_candidate(sink: &SinkConfig, event: &Event) -> bool {
    match sink.paging() {
        Some(_) if Paging::closes(event) => true,
        Some(paging) => (Paging::opens(event) || paging.is_change(event)) && sink.matches(event),
        None => sink.matches(event),
    }
}

/// Decides on an event, and notes in `record` what must go with it. One that an operator `requested` has passed the
/// filters already, and is not throttled.
pub(super) fn route(
    sink: &SinkConfig,
    event: &Event,
    seq: i64,
    requested: bool,
    record: &mut Record,
    memory: &mut SubjectMemory,
) -> Decision {
    if event.kind.changes_state() && !requested {
        memory.sent_at = None;
    }
    let is_wanted = || requested || sink.matches(event);
    let is_taken = match sink.role() {
        Role::Plain | Role::Chat(Chat { include_private: true, .. }) => is_wanted(),
        Role::Chat(_) => may_be_public(event, memory) && is_wanted(),
        Role::Pager(_) if Paging::closes(event) => close_page(event, seq, requested, record, memory),
        Role::Pager(_) if Paging::opens(event) => {
            !memory.closed.is_some_and(|closed| closed.is_after(seq, event)) && is_wanted()
        }
        Role::Pager(paging) => paging.is_change(event) && is_wanted(),
    };
    if !is_taken {
        return Decision::Skip;
    }
    if !requested {
        if let Some(window) = sink.throttle.filter(|_| event.kind.repeats() && !event.test) {
            if memory.sent_at.is_some_and(|sent_at| event.received_at.since(sent_at) < window) {
                memory.held_back += 1;
                return Decision::Throttle;
            }
            memory.sent_at = Some(event.received_at);
        }
        record.held_back = Some(std::mem::take(&mut memory.held_back)).filter(|count| *count > 0);
    }
    if let Some(paging) = sink.paging().filter(|_| Paging::opens(event)) {
        Mark::advance(&mut memory.opened, seq, event.occurred_at.min(event.received_at));
        memory.page = memory.page.take().filter(|page| !page.closes).or_else(|| Some(paging.open(event)));
        record.page = memory.page.clone();
    }
    Decision::Send
}

/// Learns from every incident event, also those that the sink does not match.
fn may_be_public(event: &Event, memory: &mut SubjectMemory) -> bool {
    let family = event.kind.family();
    if matches!(family, "incident" | "maintenance")
        && memory.private.is_none_or(|(_, as_of)| as_of <= event.occurred_at)
    {
        memory.private = Some((event.private, event.occurred_at));
    }
    let unknown = matches!(family, "timeline" | "retrospective");
    !event.private && !memory.private.map_or(unknown, |(private, _)| private)
}

/// A close is sent whatever the filters say, but only for a page that this sink opened.
fn close_page(event: &Event, seq: i64, requested: bool, record: &mut Record, memory: &mut SubjectMemory) -> bool {
    if memory.opened.is_some_and(|opened| opened.is_after(seq, event)) {
        return false;
    }
    Mark::advance(&mut memory.closed, seq, event.occurred_at);
    if let Some(page) = memory.page.as_mut().filter(|page| requested || !page.closes) {
        page.closes = true;
        record.page = Some(page.clone());
    }
    record.page.is_some()
}
