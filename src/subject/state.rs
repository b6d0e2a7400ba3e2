//! The state machine of a subject. An episode lasts from the subject's opening to its close.
//!
//! The newest event takes its subject from the phase of a row to the phase in the column of what the event claims. With
//! a dash, the event changes nothing. A step from another phase to `Open` or `Occurring` begins an episode.
//!
//! | phase | trouble | occurrence | is open | is resolved | resolve | resolve in a release | ignore | resolve here |
//! |---|---|---|---|---|---|---|---|---|
//! | Unknown | Open | Occurring | Open | Resolved | Resolved | AwaitsRelease | Ignored | Ended |
//! | Open | Open | Open | Open | Resolved | Resolved | AwaitsRelease | Ignored | Ended |
//! | Occurring | Open | Occurring | Open | Resolved | Resolved | AwaitsRelease | Ignored | Ended |
//! | Resolved | Open | Occurring | Open | Resolved | Resolved | AwaitsRelease | Ignored | - |
//! | AwaitsRelease | Open | - | Open | AwaitsRelease | Resolved | AwaitsRelease | Ignored | - |
//! | Ignored | Open | - | Open | Resolved | Resolved | AwaitsRelease | Ignored | - |
//! | Ended | Open | Occurring | - | Resolved | Resolved | AwaitsRelease | Ignored | - |
//!
//! A late event, which happened before the newest, changes the phase only of a subject that is `Occurring`. An event of
//! an earlier episode changes nothing.

use serde::{Deserialize, Serialize};

use super::{describes_subject, order::Stamp};
use crate::{
    event::{Event, Kind, Resolver, Status},
    support::time::Time,
    vendor::Facts,
};

#[cfg(test)]
mod tests;

/// Where an event stands in its subject's history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Standing {
    /// The subject's status after the event.
    #[serde(rename = "subject_status", skip_serializing_if = "Option::is_none")]
    pub status: Option<Status>,
    /// The episode that the event is part of, or `None` if that episode had ended before the event came.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub episode: Option<u64>,
    /// Whether a newer event of the subject came first.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub late: bool,
}

impl Standing {
    /// The standing of the trouble that first opens a subject.
    pub const FIRST_OPENING: Self = Self { status: Some(Status::Open), episode: Some(1), late: false };

    /// Whether the event is part of an episode that goes on.
    pub fn is_open(self) -> bool {
        self.status == Some(Status::Open) && self.episode.is_some()
    }

    pub fn is_closed(self) -> bool {
        self.status.is_some_and(Status::is_over)
    }

    /// Whether the standing shows that an episode is over: the subject is closed, or is in a later episode.
    pub fn ends(self, episode: Option<u64>) -> bool {
        self.is_closed() || episode.is_some_and(|episode| self.episode > Some(episode))
    }
}

/// The status that the event itself gives its subject, whatever came before.
pub(crate) fn claimed_status(event: &Event) -> Option<Status> {
    State::default().add(1, event).status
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
    /// Resolved here, by hand or by time, while the vendor may still have the subject open.
    Ended,
}

/// What an event says of its subject.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Claim {
    Trouble,
    /// The error has happened again. Sentry sends occurrences whatever the status is.
    Occurrence,
    /// The event only mentions the status, as an assignment does.
    IsOpen,
    IsResolved,
    Close(Phase),
}

impl Claim {
    fn of(event: &Event) -> Option<Self> {
        if !describes_subject(event) {
            return None;
        }
        let facts = Facts::of(event);
        match (event.status, event.kind) {
            (Some(Status::Resolved), _) if Resolver::of(event).is_some() => Some(Self::Close(Phase::Ended)),
            (Some(Status::Resolved), Kind::ErrorResolved) if facts.awaits_release() => {
                Some(Self::Close(Phase::AwaitsRelease))
            }
            (Some(Status::Resolved), Kind::ErrorResolved) => Some(Self::Close(Phase::Resolved)),
            (Some(Status::Resolved), _) => Some(Self::IsResolved),
            (Some(Status::Ignored), _) => Some(Self::Close(Phase::Ignored)),
            (None, Kind::ErrorOccurred) => Some(Self::Occurrence),
            _ if facts.reports_trouble() => Some(Self::Trouble),
            (Some(Status::Open), _) => Some(Self::IsOpen),
            (None, _) => None,
        }
    }

    fn closes(self) -> bool {
        matches!(self, Self::IsResolved | Self::Close(_))
    }
}

/// An event's place among its subject's events.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Mark {
    stamp: Stamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    activation: Option<Activation>,
}

/// The vendor's own word on which episode an event belongs to. Within one episode, the resolve comes last.
///
/// Rollbar retries for minutes, so a resolve can arrive after the regression that followed it.
/// Opened 10:00, resolved 10:05, reopened 10:07: the late resolve still names 10:00, so it closes nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "(Time, bool)", into = "(Time, bool)")]
struct Activation {
    began_at: Time,
    is_resolved: bool,
}

impl From<(Time, bool)> for Activation {
    fn from((began_at, is_resolved): (Time, bool)) -> Self {
        Self { began_at, is_resolved }
    }
}

impl From<Activation> for (Time, bool) {
    fn from(activation: Activation) -> Self {
        (activation.began_at, activation.is_resolved)
    }
}

impl Mark {
    /// Whether the vendor's activations tell the two events apart.
    fn differs_in_activation(self, other: Self) -> bool {
        self.activation.zip(other.activation).is_some_and(|(own, other)| own != other)
    }

    fn is_after(self, other: Self) -> bool {
        if self.differs_in_activation(other) {
            self.activation > other.activation
        } else {
            self.stamp.is_newer_than(other.stamp)
        }
    }
}

/// How an event compares with those that its subject has had.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    Newest,
    /// It happened before the newest event, but after the last close.
    Late,
    EarlierEpisode,
}

/// A subject's state. It is stored as JSON.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct State {
    phase: Phase,
    /// How many times the subject has opened.
    episode: u64,
    /// The newest event that gave the subject its status.
    latest: Mark,
    /// The newest close. What happened before that close is part of an earlier episode.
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

    /// A state that an event which stood like this can have met. `later` is the subject's state today.
    pub(super) fn before(standing: Standing, later: Self) -> Self {
        let known = standing.status.map(|status| Self::from_status(status, Stamp::default())).unwrap_or_default();
        match standing.episode {
            Some(episode) => Self { phase: Phase::Open, episode, ..Self::default() },
            None => Self { episode: later.episode.saturating_sub(later.is_open().into()), ..known },
        }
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

    /// The seq of the newest event that gave the subject its status.
    pub(super) fn seq(&self) -> i64 {
        self.latest.stamp.seq
    }

    /// Takes an event in, and says where it stands. Events may come in any order, and more than once.
    pub fn add(&mut self, seq: i64, event: &Event) -> Standing {
        let Some(claim) = Claim::of(event) else { return self.standing() };
        let (mark, was_open) = (self.mark(seq, event), self.is_open());
        let order = self.order_of(mark);
        match order {
            Order::Newest => self.add_newest(claim, mark),
            Order::Late => self.add_late(claim, mark),
            Order::EarlierEpisode => return Standing { status: self.status(), episode: None, late: true },
        }
        if claim.closes() {
            self.close = Some(mark);
        }
        // A close is part of the episode that it ends. A late close ends none, so it is part of none.
        let is_part = if self.is_open() { !claim.closes() } else { was_open };
        Standing { status: self.status(), episode: is_part.then_some(self.episode), late: order == Order::Late }
    }

    fn mark(&self, seq: i64, event: &Event) -> Mark {
        let is_resolved = event.status == Some(Status::Resolved);
        let activation = Facts::of(event).episode_began_at().map(|began_at| Activation { began_at, is_resolved });
        // Silence proves nothing of the time since the last trouble, so a resolve by time is dated as that trouble.
        // Last error 10:00, resolved by time 11:00: an error of 10:30 that arrives at 11:05 opens the subject again.
        // The same goes for a person's resolve of an alert or an incident, which its sender may date by its start.
        let resolver = Resolver::of(event);
        if resolver == Some(Resolver::Time) || (resolver.is_some() && event.kind.family() != "error") {
            return Mark { stamp: self.latest.stamp.followed_by(seq), activation };
        }
        Mark { stamp: Stamp::of(seq, event), activation }
    }

    fn order_of(&self, mark: Mark) -> Order {
        if self.phase == Phase::Unknown || mark.stamp.seq == self.seq() || mark.is_after(self.latest) {
            return Order::Newest;
        }
        if mark.differs_in_activation(self.latest) || self.close.is_some_and(|close| !mark.is_after(close)) {
            return Order::EarlierEpisode;
        }
        Order::Late
    }

    /// The table at the top of this file.
    fn add_newest(&mut self, claim: Claim, mark: Mark) {
        let phase = match (self.phase, claim) {
            (Phase::Ignored | Phase::AwaitsRelease, Claim::Occurrence) => return,
            (Phase::Open, Claim::Occurrence) => Phase::Open,
            (_, Claim::Occurrence) => Phase::Occurring,
            // The vendor does not know of a resolve here, so its assignments still call the subject open.
            (Phase::Ended, Claim::IsOpen) => return,
            (_, Claim::Trouble | Claim::IsOpen) => Phase::Open,
            (Phase::AwaitsRelease, Claim::IsResolved) => Phase::AwaitsRelease,
            (_, Claim::IsResolved) => Phase::Resolved,
            (_, Claim::Close(Phase::Ended)) if self.standing().is_closed() => return,
            (_, Claim::Close(phase)) => phase,
        };
        self.enter(phase, mark);
    }

    fn add_late(&mut self, claim: Claim, mark: Mark) {
        match (self.phase, claim) {
            // Archived 10:00, occurred 10:05, and the archive is counted last: the occurrence would have changed nothing.
            (Phase::Occurring, Claim::Close(phase @ (Phase::Ignored | Phase::AwaitsRelease))) => {
                self.enter(phase, mark)
            }
            (Phase::Open | Phase::Occurring, Claim::Trouble | Claim::IsOpen) => {
                self.phase = Phase::Open;
                self.latest.stamp = self.latest.stamp.backed_by(mark.stamp);
            }
            _ => {}
        }
    }

    fn enter(&mut self, phase: Phase, mark: Mark) {
        // A later activation shows that the episode has ended, also if its close has not come.
        let episode_goes_on = self.is_open() && !mark.differs_in_activation(self.latest);
        let before = std::mem::replace(&mut self.latest, mark);
        self.phase = phase;
        if !self.is_open() || episode_goes_on {
            self.latest.stamp = mark.stamp.no_earlier_than(before.stamp);
            return;
        }
        self.episode = self.episode.saturating_add(1);
        // A close is dated by its arrival, and the error may have been back by then. Resolve arrives 10:01, regression
        // of 10:00:30 follows: an occurrence of 10:00:45 belongs to the new episode.
        if let Some(close) = &mut self.close {
            close.stamp = close.stamp.no_later_than(mark.stamp);
        }
    }
}
