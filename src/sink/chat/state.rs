//! The state of a subject, as the first message of its thread shows it.

use serde::{Deserialize, Serialize};

use crate::{
    event::{Event, Kind, Severity, Status},
    subject::{Standing, claimed_status, describes_subject},
    support::time::Time,
    vendor::Facts,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SubjectState {
    pub status: Option<Status>,
    pub severity: Severity,
    /// The kind of the event that brought the subject into this state.
    pub kind: Kind,
    /// That event's times, which the previous release needs to read the thread during a rolling upgrade.
    occurred_at: Time,
    received_at: Time,
}

impl SubjectState {
    pub fn new(event: &Event, standing: Standing) -> Self {
        let Event { kind, severity, received_at, .. } = *event;
        let status = standing.status.filter(|_| describes_subject(event));
        Self { status, severity, kind, occurred_at: event.happened_at(), received_at }
    }

    /// The state that the event leads to, if it changes anything.
    pub fn after(self, event: &Event, standing: Standing) -> Option<Self> {
        let next = Self::new(event, standing);
        // The message names the event's kind, which must fit the status.
        let status = next.status.filter(|status| claimed_status(event) == Some(*status))?;
        let is_changed = match event.kind.family() {
            _ if self.status != Some(status) => true,
            _ if !standing.is_open() => false,
            "incident" if standing.late => false,
            // People set an incident's severity, so it can fall too. And it has stages while it is open.
            "incident" => next.severity != self.severity || ![self.kind, Kind::IncidentUpdated].contains(&next.kind),
            _ => Facts::of(event).reports_trouble() && next.severity > self.severity,
        };
        is_changed.then_some(next)
    }

    pub fn is_over(self) -> bool {
        self.status.is_some_and(Status::is_over)
    }

    /// Whether the subject has reopened or become more severe since that state.
    pub fn is_worse_than(self, earlier: Self) -> bool {
        !self.is_over() && (earlier.is_over() || self.severity > earlier.severity)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OPEN: Standing = Standing { status: Some(Status::Open), episode: Some(1), late: false };
    const RESOLVED: Standing = Standing { status: Some(Status::Resolved), episode: None, late: false };

    fn event(kind: Kind, severity: Severity) -> Event {
        Event { severity, ..Event::new(kind, "t") }
    }

    #[test]
    fn only_a_new_status_or_a_rise_changes_an_errors_state() {
        let open = SubjectState::new(&event(Kind::ErrorAlerted, Severity::Error), OPEN);
        let after = |kind, severity, standing| {
            open.after(&event(kind, severity), standing).map(|next| next.is_worse_than(open))
        };
        assert_eq!(after(Kind::ErrorOccurred, Severity::Warning, OPEN), None);
        assert_eq!(after(Kind::ErrorCommented, Severity::Critical, OPEN), None);
        assert_eq!(after(Kind::ErrorOccurred, Severity::Critical, OPEN), Some(true));
        assert_eq!(after(Kind::ErrorResolved, Severity::Critical, RESOLVED), Some(false));
        assert_eq!(after(Kind::ErrorResolved, Severity::Critical, Standing { late: true, ..OPEN }), None);
    }

    #[test]
    fn trouble_reopens_only_if_the_store_says_so() {
        let resolved = SubjectState::new(&event(Kind::ErrorResolved, Severity::Error), RESOLVED);
        let reopens = |standing| resolved.after(&event(Kind::ErrorOccurred, Severity::Error), standing).is_some();
        assert_eq!([RESOLVED, OPEN].map(reopens), [false, true]);
    }

    #[test]
    fn an_incident_shows_its_stage_and_its_current_severity() {
        let open = SubjectState::new(&event(Kind::IncidentCreated, Severity::Critical), OPEN);
        let changes = |kind, severity, late| open.after(&event(kind, severity), Standing { late, ..OPEN }).is_some();
        assert!(!changes(Kind::IncidentUpdated, Severity::Critical, false));
        assert!(changes(Kind::IncidentUpdated, Severity::Error, false));
        assert!(changes(Kind::IncidentMitigated, Severity::Critical, false));
        assert!(!changes(Kind::IncidentUpdated, Severity::Error, true));
    }
}
