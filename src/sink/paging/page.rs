//! What the paging sinks share: which events open and close a page, and what identifies one.

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{
    event::{Event, Kind, Status},
    subject::claimed_status,
    support::time::Time,
    vendor::Facts,
};

/// How a paging sink differs from the others.
#[derive(Clone, Debug, Default)]
pub(crate) struct Paging {
    /// Whether it also takes deploys and pulses, which page nobody.
    pub takes_changes: bool,
    /// The user's own labels for each page.
    pub labels: BTreeMap<String, String>,
    /// Set for a service that forgets its pages when it restarts.
    pub resend: Option<Resend>,
}

/// How open pages are sent again.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Resend {
    pub every: Duration,
    /// How long after its latest event was sent a page still counts as open.
    pub expire_after: Duration,
}

/// A page's start and labels, fixed when it opened. Later events of the subject reuse them, because their own fields
/// may differ: a Sentry resolve has no environment, and a severity can change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Page {
    pub opened_at: Time,
    pub labels: BTreeMap<String, String>,
    /// Whether this delivery ends the page.
    pub closes: bool,
}

impl Paging {
    /// Whether the event reports trouble that should page someone.
    pub fn opens(event: &Event) -> bool {
        let facts = Facts::of(event);
        facts.reports_trouble() && !event.test && !facts.is_feedback()
    }

    /// Whether the event is the news that its subject's trouble is over.
    pub fn closes(event: &Event) -> bool {
        (event.kind.changes_state() || event.kind.family() == "incident")
            && claimed_status(event).is_some_and(Status::is_over)
    }

    /// Whether the sink takes the event as a change event, which pages nobody.
    pub fn is_change(&self, event: &Event) -> bool {
        self.takes_changes && matches!(event.kind, Kind::DeployCreated | Kind::PulseCreated) && !event.test
    }

    /// Whether the service has by itself ended a page whose latest event was sent at this time.
    pub fn has_expired(&self, sent_at: Time, now: Time) -> bool {
        self.resend.is_some_and(|resend| now >= sent_at + resend.expire_after)
    }

    /// The page that this event opens.
    pub fn open(&self, event: &Event) -> Page {
        let own = [
            ("alertname", Some(format!("faultgate_{}", event.kind.family()))),
            ("severity", Some(event.severity.to_string())),
            ("vendor", Some(event.vendor.clone())),
            ("project", event.project.clone()),
            ("environment", event.environment.clone()),
        ];
        let mut labels: BTreeMap<_, _> =
            own.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))).collect();
        labels.extend(self.labels.clone());
        // These two labels identify the page, so the user's labels may not replace them.
        labels.extend([("source".to_owned(), event.source.clone()), ("subject".to_owned(), subject(event))]);
        Page { opened_at: event.happened_at(), labels, closes: false }
    }
}

impl Page {
    /// The source and the subject by which the service knows the page.
    pub fn key(&self) -> (&str, &str) {
        let label = |name: &str| self.labels.get(name).map_or("", String::as_str);
        (label("source"), label("subject"))
    }

    /// The lane of the events that open and close the page.
    pub fn lane(&self) -> String {
        let (source, subject) = self.key();
        subject.strip_prefix("event:").map_or_else(|| format!("{source}/{subject}"), str::to_owned)
    }

    /// What closes the page if no resolve does, as when that has expired or was overtaken by the next opening.
    pub fn closing_event(&self) -> Event {
        let (source, subject) = self.key();
        // An event has a say only in a subject of its own family.
        let (kind, subject) = match subject.split(':').next() {
            Some("error") => (Kind::ErrorResolved, subject.to_owned()),
            Some("incident") => (Kind::IncidentResolved, subject.to_owned()),
            Some("alert") => (Kind::AlertResolved, subject.to_owned()),
            _ => (Kind::AlertResolved, format!("alert:{subject}")),
        };
        Event {
            status: Some(Status::Resolved),
            source: source.to_owned(),
            subject: Some(subject),
            ..Event::new(kind, "Its subject was closed meanwhile")
        }
    }
}

/// What a page is about. An event without a subject is a page of its own.
fn subject(event: &Event) -> String {
    event.subject.clone().unwrap_or_else(|| format!("event:{}", event.id))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_whose_subject_is_resolved_or_ignored_opens_no_page() {
        for kind in [Kind::ErrorCreated, Kind::ErrorAlerted, Kind::AlertTriggered, Kind::IncidentCreated] {
            let opens = |status| Paging::opens(&Event { status, ..Event::new(kind, "t") });
            let statuses = [None, Some(Status::Open), Some(Status::Resolved), Some(Status::Ignored)];
            assert_eq!(statuses.map(opens), [true, true, false, false], "{kind}");
        }
    }
}
