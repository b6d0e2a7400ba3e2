//! The state machine of a subject. An episode lasts from the subject's opening to its close.

use serde::{Deserialize, Serialize};

use super::{describes_subject, order::Stamp};
use crate::{
    event::{Event, Kind, Status},
    support::time::Time,
};

#[cfg(test)]
mod tests;

/// Where an event stands in its subject's history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Standing {
    /// The subject's status after it.
    #[serde(rename = "subject_status", skip_serializing_if = "Option::is_none")]
    pub status: Option<Status>,
    /// The episode that it is part of. It is `None` if that had ended before the event came.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub episode: Option<u64>,
    /// Whether the vendor's newer word on the subject came first.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub late: bool,
}

impl Standing {
    /// What the store decided. Events of schema versions 1 and 2, and those without a subject, have none.
    pub fn stored(event: &Event) -> Option<Self> {
        event.subject_status.map(|status| Self { status: Some(status), episode: event.episode, late: event.late })
    }

    /// What the store decided, or else what it would if this were the subject's only event.
    pub fn of(event: &Event) -> Self {
        Self::stored(event).unwrap_or_else(|| Self::claimed(event))
    }

    /// What the event itself says, whatever came before it.
    pub fn claimed(event: &Event) -> Self {
        State::default().add(1, event)
    }

    /// Whether the event is part of an episode that goes on.
    pub fn is_open(self) -> bool {
        self.status == Some(Status::Open) && self.episode.is_some()
    }

    pub fn is_closed(self) -> bool {
        self.status.is_some_and(Status::is_over)
    }

    /// Whether it shows that an episode is over. One that is not known is over only if the subject is closed.
    pub fn ends(self, episode: Option<u64>) -> bool {
        self.is_closed() || episode.is_some_and(|episode| self.episode > Some(episode))
    }
}

named_enum! {
    /// What resolved a subject in place of its vendor. An event has it as `details.resolved_by`.
    pub(crate) enum Resolver {
        /// A person did.
        Hand = "hand",
        /// Its source's `resolve_after` did.
        Time = "time",
    }
}

impl Resolver {
    pub const DETAIL: &str = "resolved_by";

    fn of(event: &Event) -> Option<Self> {
        event.detail_text(Self::DETAIL)?.parse().ok()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Phase {
    #[default]
    Unknown,
    Open,
    /// Open, but only occurrences say so.
    Occurring,
    Resolved,
    /// Resolved in a release or a commit. Older releases go on failing.
    AwaitsRelease,
    Ignored,
    /// Resolved here, while the vendor may still have it open.
    Ended,
}

/// What an event says of its subject.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Claim {
    Trouble,
    /// It has happened again. That comes whatever the subject's status is.
    Occurrence,
    /// It only mentions the status, as an assignment does.
    IsOpen,
    IsResolved,
    Close(Phase),
}

impl Claim {
    fn of(event: &Event) -> Option<Self> {
        Some(match (event.status, event.kind) {
            _ if !describes_subject(event) => return None,
            (Some(Status::Resolved), _) if Resolver::of(event).is_some() => Self::Close(Phase::Ended),
            (Some(Status::Resolved), Kind::ErrorResolved) if awaits_release(event) => Self::Close(Phase::AwaitsRelease),
            (Some(Status::Resolved), Kind::ErrorResolved) => Self::Close(Phase::Resolved),
            (Some(Status::Resolved), _) => Self::IsResolved,
            (Some(Status::Ignored), _) => Self::Close(Phase::Ignored),
            (None, Kind::ErrorOccurred) => Self::Occurrence,
            _ if event.reports_trouble() => Self::Trouble,
            (Some(Status::Open), _) => Self::IsOpen,
            (None, _) => return None,
        })
    }

    fn closes(self) -> bool {
        matches!(self, Self::IsResolved | Self::Close(_))
    }
}

fn awaits_release(event: &Event) -> bool {
    let mut ways = ["resolved_in", "activity"].into_iter().filter_map(|key| event.detail_text(key));
    ways.any(|way| way.contains("release") || way.contains("commit"))
}

/// An event's place among its subject's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Mark {
    stamp: Stamp,
    /// If the vendor says when the event's episode began: that time, and whether the event says that it is resolved.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    activation: Option<(Time, bool)>,
}

impl Mark {
    fn of(seq: i64, event: &Event) -> Self {
        let activated_at = event.detail_text("activated_at").and_then(|time| time.parse().ok());
        let is_resolved = event.status == Some(Status::Resolved);
        Self { stamp: Stamp::of(seq, event), activation: activated_at.map(|at| (at, is_resolved)) }
    }

    /// Whether the vendor's activations show this to be newer or older, if they can tell.
    fn by_activation(self, other: Self) -> Option<bool> {
        self.activation.zip(other.activation).filter(|(own, other)| own != other).map(|(own, other)| own > other)
    }

    fn is_after(self, other: Self) -> bool {
        self.by_activation(other).unwrap_or_else(|| self.stamp.is_newer_than(other.stamp))
    }
}

/// A subject's state. It is stored as JSON.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct State {
    phase: Phase,
    /// How many times it has opened.
    episode: u64,
    /// The newest event that gave it its status.
    latest: Mark,
    /// The newest close. What happened before that is part of an earlier episode.
    #[serde(skip_serializing_if = "Option::is_none")]
    close: Option<Mark>,
}

impl State {
    /// The state of a record of schema version 2, which has only a status and the event that gave it.
    pub(super) fn from_status(status: Status, stamp: Stamp) -> Self {
        let phase = match status {
            Status::Open => Phase::Open,
            Status::Resolved => Phase::Resolved,
            Status::Ignored => Phase::Ignored,
        };
        let latest = Mark { stamp, activation: None };
        Self { phase, episode: 1, latest, close: (status != Status::Open).then_some(latest) }
    }

    pub fn status(&self) -> Option<Status> {
        match self.phase {
            Phase::Unknown => None,
            Phase::Open | Phase::Occurring => Some(Status::Open),
            Phase::Resolved | Phase::AwaitsRelease | Phase::Ended => Some(Status::Resolved),
            Phase::Ignored => Some(Status::Ignored),
        }
    }

    fn is_open(&self) -> bool {
        self.status() == Some(Status::Open)
    }

    /// The standing of an event that says nothing of the subject.
    pub fn standing(&self) -> Standing {
        Standing { status: self.status(), episode: self.is_open().then_some(self.episode), late: false }
    }

    /// The newest event that gave it its status.
    pub(super) fn stamp(&self) -> Stamp {
        self.latest.stamp
    }

    /// Takes an event in, and says where it stands. Events may come in any order, and more than once.
    pub fn add(&mut self, seq: i64, event: &Event) -> Standing {
        let Some(claim) = Claim::of(event) else { return self.standing() };
        let mut mark = Mark::of(seq, event);
        // Silence proves nothing of the time since the last trouble. What happened then may still be on its way.
        if Resolver::of(event) == Some(Resolver::Time) {
            mark.stamp = self.latest.stamp.followed_by(seq);
        }
        let was_open = self.is_open();
        let is_newest = self.phase == Phase::Unknown || seq == self.latest.stamp.seq() || mark.is_after(self.latest);
        let is_past = !is_newest
            && (mark.by_activation(self.latest).is_some() || self.close.is_some_and(|close| !mark.is_after(close)));

        match (self.phase, claim) {
            // Occurrences give way to any word on the status since the last close, even an older one.
            (Phase::Occurring, Claim::Close(phase @ (Phase::Ignored | Phase::AwaitsRelease))) if !is_past => {
                self.enter(phase, mark);
            }
            (Phase::Open | Phase::Occurring, Claim::Trouble | Claim::IsOpen) if !is_past && !is_newest => {
                (self.phase, self.latest.stamp) = (Phase::Open, self.latest.stamp.no_surer_than(mark.stamp));
            }
            _ if !is_newest => {}
            (Phase::Ignored | Phase::AwaitsRelease, Claim::Occurrence) | (Phase::Ended, Claim::IsOpen) => {}
            (_, Claim::Close(Phase::Ended)) if self.standing().is_closed() => {}
            (phase @ Phase::Open, Claim::Occurrence) | (phase @ Phase::AwaitsRelease, Claim::IsResolved) => {
                self.enter(phase, mark);
            }
            (_, Claim::Occurrence) => self.enter(Phase::Occurring, mark),
            (_, Claim::Trouble | Claim::IsOpen) => self.enter(Phase::Open, mark),
            (_, Claim::IsResolved) => self.enter(Phase::Resolved, mark),
            (_, Claim::Close(phase)) => self.enter(phase, mark),
        }
        if claim.closes() && !is_past {
            self.close = Some(mark);
        }
        let is_part = if self.is_open() { !is_past && !claim.closes() } else { was_open };
        Standing { status: self.status(), episode: is_part.then_some(self.episode), late: !is_newest }
    }

    fn enter(&mut self, phase: Phase, mark: Mark) {
        // A later activation shows that the episode has ended, also if its close has not come.
        let goes_on = self.is_open() && mark.by_activation(self.latest).is_none();
        let before = std::mem::replace(&mut self.latest, mark);
        self.phase = phase;
        if self.is_open() && !goes_on {
            self.episode = self.episode.saturating_add(1);
            // A close is dated by its arrival, and the error may have been back by then.
            self.close.iter_mut().for_each(|close| close.stamp = close.stamp.no_later_than(mark.stamp));
        } else {
            self.latest.stamp = mark.stamp.no_earlier_than(before.stamp);
        }
    }
}
