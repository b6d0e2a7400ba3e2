//! Whether a sink wants an event.
//!
//! [`Interest::skip`] is the answer. The other methods are its short cuts, for callers that have not parsed the event,
//! have not read the store, or only ask again. A property test holds them to that answer.

use std::sync::Arc;

use super::{
    candidate::{Candidate, Cause},
    mutes::Muting,
    outcome::Outcome,
};
use crate::{
    config::{Mismatch, SinkConfig},
    event::Event,
    sink::{Chat, Delivery, Paging, Purpose, Role},
    subject::{Asked, Present, Privacy, Standing, SubjectKey},
};

/// What can be told of an event before the store is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::deliver) enum Screening {
    /// The event is sent without being routed, or even parsed.
    AsItIs,
    /// The filters leave the event out, and it changes nothing that the sink remembers.
    Skip(Mismatch),
    /// The event is routed, and the sink remembers nothing of it.
    Route,
    /// The event is routed with the sink's memory of its subject. Even a mismatch can close a page or end a throttle.
    RouteWithMemory(Option<Mismatch>),
}

impl Screening {
    pub fn mismatch(self) -> Option<Mismatch> {
        match self {
            Self::AsItIs | Self::Route => None,
            Self::Skip(mismatch) => Some(mismatch),
            Self::RouteWithMemory(mismatch) => mismatch,
        }
    }

    pub fn needs_memory(self) -> bool {
        matches!(self, Self::RouteWithMemory(_))
    }
}

#[derive(Clone)]
pub(crate) struct Interest {
    sink: Arc<SinkConfig>,
    hides_private: bool,
    /// Whether anything but a mute makes the sink look into its events.
    looks_at_events: bool,
    /// Whether anything but a mute makes the sink remember subjects.
    remembers_subjects: bool,
}

impl Interest {
    pub fn new(sink: Arc<SinkConfig>) -> Self {
        let calms = sink.throttle.is_some() || sink.digest.is_some();
        Self {
            hides_private: matches!(sink.role(), Role::Chat(Chat { include_private: false, .. })),
            looks_at_events: calms || sink.is_for_people() || sink.filters() || sink.has_priority(),
            remembers_subjects: calms
                || sink.paging().is_some()
                || sink.thread_for().is_some()
                || sink.mention_from().is_some(),
            sink,
        }
    }

    pub fn sink(&self) -> &Arc<SinkConfig> {
        &self.sink
    }

    /// Why the event is not for this sink, if it is not. The close of a page is not asked about, since it always goes.
    pub(super) fn skip(&self, candidate: &Candidate<'_>) -> Option<Outcome> {
        if let Some(outcome) = self.skip_by_config(candidate.mismatch, candidate.privacy) {
            return Some(outcome);
        }
        let is_owed_only_while_open = match self.sink.paging() {
            Some(paging) if paging.is_change(candidate.event) => false,
            Some(_) if Paging::opens(candidate.event) => true,
            Some(_) => return Some(Outcome::NoTrouble),
            None => candidate.cause == Cause::MuteEnd,
        };
        (is_owed_only_while_open && !candidate.standing.is_open()).then_some(Outcome::Over)
    }

    /// The part of [`Interest::skip`] that can change while an event waits: the filters, and what is private.
    pub(in crate::deliver) fn skip_by_config(&self, mismatch: Option<Mismatch>, privacy: Privacy) -> Option<Outcome> {
        if let Some(mismatch) = mismatch {
            return Some(Outcome::Filtered(mismatch));
        }
        (self.hides_private && privacy != Privacy::Public).then_some(Outcome::Private)
    }

    /// Asks again for a delivery that has waited. Its event must be marked if it has become private.
    pub(in crate::deliver) fn skip_at_send(&self, delivery: &Delivery) -> Option<Outcome> {
        if !self.looks_at_events || delivery.page.as_ref().is_some_and(|page| page.closes) {
            return None;
        }
        let event = delivery.event();
        let mismatch = if matches!(delivery.purpose, Purpose::Event) { self.sink.mismatch(event) } else { None };
        self.skip_by_config(mismatch, if event.private { Privacy::Private } else { Privacy::Public })
    }

    /// Whether a replay should offer the event to the sink: it would be sent if its subject stood as it must.
    pub fn may_take(&self, event: &Event) -> bool {
        let best_case = Candidate {
            event,
            seq: 0,
            lane: "",
            cause: Cause::Request,
            standing: Standing::FIRST_OPENING,
            mismatch: self.sink.mismatch(event),
            privacy: Privacy::Public,
            is_behind_others: false,
        };
        (self.sink.paging().is_some() && Paging::closes(event)) || self.skip(&best_case).is_none()
    }

    /// Whether every event is [sent as it is](Screening::AsItIs).
    pub(in crate::deliver) fn takes_all(&self, muting: Muting) -> bool {
        !self.looks_at_events && muting == Muting::None
    }

    /// Whether the sink remembers anything of subjects.
    pub(in crate::deliver) fn remembers(&self, muting: Muting) -> bool {
        self.remembers_subjects || muting == Muting::Possible
    }

    /// Screens an event that has met the filters, for a sink that does not [take all](Interest::takes_all).
    pub(in crate::deliver) fn screen(&self, event: &Event, mismatch: Option<Mismatch>, muting: Muting) -> Screening {
        // An incident that is lowered below the filters may call people again when it rises.
        let may_be_lowered = self.sink.mention_from().is_some() && event.kind.family() == "incident";
        let may_change_memory = || {
            mismatch.is_none() || may_be_lowered || event.kind.changes_state() || self.may_end_episode(event, muting)
        };
        if event.subject.is_some() && self.remembers(muting) && may_change_memory() {
            return Screening::RouteWithMemory(mismatch);
        }
        mismatch.map_or(Screening::Route, Screening::Skip)
    }

    /// A page or a muted event must end even with an episode whose end is filtered out. An event of
    /// a subject's first episode can end none.
    fn may_end_episode(&self, event: &Event, muting: Muting) -> bool {
        let is_unjudged = || Asked::OnArrival.record_needed(event).is_some();
        (muting == Muting::Possible || self.sink.paging().is_some())
            && (is_unjudged() || Standing::without_record(event).ends(Standing::FIRST_OPENING.episode))
    }

    /// Whether routing may need the record of an event's incident.
    pub(in crate::deliver) fn asks_privacy(&self, screening: Screening) -> bool {
        self.hides_private && screening.mismatch().is_none()
    }

    /// The records that routing the event reads: its subject's for its standing, and its incident's for its privacy.
    pub(in crate::deliver) fn records_needed(
        &self,
        event: &Event,
        screening: Screening,
        asked: Asked,
    ) -> impl Iterator<Item = SubjectKey> + use<> {
        let own = if screening.needs_memory() { asked.record_needed(event) } else { None };
        let incident = if self.asks_privacy(screening) { Present::incident_of(event) } else { None };
        own.into_iter().chain(incident)
    }
}
