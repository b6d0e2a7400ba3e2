//! The state of a subject, as the first message of its thread shows it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    event::{Event, Kind, Severity, Status},
    support::time::Time,
};

/// How far the clocks of our own nodes may differ.
const CLOCK_SKEW: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SubjectState {
    pub status: Option<Status>,
    pub severity: Severity,
    /// The kind and the times of the event that brought the subject into this state.
    pub kind: Kind,
    occurred_at: Time,
    received_at: Time,
}

impl SubjectState {
    pub fn new(event: &Event) -> Self {
        let Event { kind, severity, received_at, .. } = *event;
        Self { status: status_of(event), severity, kind, occurred_at: event.happened_at(), received_at }
    }

    /// The state that the event leads to, if it changes anything.
    pub fn after(self, event: &Event, is_replay: bool) -> Option<Self> {
        let next = Self::new(event);
        let status = next.status?;
        if self.is_newer_than(event, is_replay) {
            return None;
        }
        let is_changed = match event.kind.family() {
            _ if self.status != Some(status) => true,
            _ if status != Status::Open => false,
            // People set an incident's severity, so it can fall too. And it has stages while it is open.
            "incident" => next.severity != self.severity || ![self.kind, Kind::IncidentUpdated].contains(&next.kind),
            _ => event.reports_trouble() && next.severity > self.severity,
        };
        is_changed.then_some(next)
    }

    pub fn is_over(self) -> bool {
        matches!(self.status, Some(Status::Resolved | Status::Ignored))
    }

    /// Whether the subject has reopened or become more severe since that state.
    pub fn is_worse_than(self, earlier: Self) -> bool {
        !self.is_over() && (earlier.is_over() || self.severity > earlier.severity)
    }

    /// Whether the event is a replay, or a vendor's late retry, of something from before this state.
    fn is_newer_than(self, event: &Event, is_replay: bool) -> bool {
        let skew = if is_replay { Duration::ZERO } else { CLOCK_SKEW };
        event.received_at + skew < self.received_at || event.predates(self.occurred_at)
    }
}

/// What the event says of its subject's status. A comment or a status page post says nothing of it.
fn status_of(event: &Event) -> Option<Status> {
    let is_about_subject = matches!(event.kind.family(), "error" | "alert" | "incident" | "maintenance")
        && event.kind != Kind::ErrorCommented;
    event.status.filter(|_| is_about_subject).or_else(|| event.reports_trouble().then_some(Status::Open))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn event(kind: Kind, severity: Severity, occurred_minute: i64, received_minute: i64) -> Event {
        let [occurred_at, received_at] = [occurred_minute, received_minute].map(|at| Time::from_millis(at * 60_000));
        Event { severity, occurred_at, received_at, ..Event::new(kind, "t") }
    }

    #[test]
    fn only_a_new_status_or_a_rise_changes_an_errors_state() {
        let open = SubjectState::new(&event(Kind::ErrorAlerted, Severity::Error, 1, 1));
        let after =
            |kind, severity| open.after(&event(kind, severity, 2, 2), false).map(|next| next.is_worse_than(open));
        assert_eq!(after(Kind::ErrorOccurred, Severity::Warning), None);
        assert_eq!(after(Kind::ErrorCommented, Severity::Critical), None);
        assert_eq!(after(Kind::ErrorOccurred, Severity::Critical), Some(true));
        assert_eq!(after(Kind::ErrorResolved, Severity::Critical), Some(false));
    }

    #[test]
    fn old_news_does_not_reopen() {
        let resolved = SubjectState::new(&event(Kind::ErrorResolved, Severity::Error, 10, 10));
        let reopens = |kind, occurred, received| {
            resolved.after(&event(kind, Severity::Error, occurred, received), false).is_some()
        };
        assert!(!reopens(Kind::ErrorCreated, 1, 1), "a replay");
        assert!(!reopens(Kind::ErrorOccurred, 9, 11) && !reopens(Kind::ErrorReopened, 5, 11), "a late retry");
        assert!(reopens(Kind::ErrorOccurred, 11, 12) && reopens(Kind::ErrorReopened, 9, 11));
    }

    #[test]
    fn an_incident_shows_its_stage_and_its_current_severity() {
        let open = SubjectState::new(&event(Kind::IncidentCreated, Severity::Critical, 1, 1));
        let changes = |kind, severity| open.after(&event(kind, severity, 2, 2), false).is_some();
        assert!(!changes(Kind::IncidentUpdated, Severity::Critical));
        assert!(
            changes(Kind::IncidentUpdated, Severity::Error) && changes(Kind::IncidentMitigated, Severity::Critical)
        );
    }
}
