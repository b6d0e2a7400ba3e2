//! One subject's record, and how an event changes it. Nothing here does I/O.
//!
//! Events may be counted in any order: vendors retry late, and an older store is worked through from its newest event.

use serde::{Deserialize, Serialize};

use super::{
    History, SubjectKey, describes_subject,
    opening::{self, CameWith, Opening},
    order::{Newest, Stamp},
    state::{Standing, State},
};
use crate::{
    event::{Deploy, Event, Incident, Kind, Resolver, Severity, Status},
    support::time::Time,
};

#[cfg(test)]
mod tests;

/// The environment that is handed down whenever a subject has been seen in it.
const PRODUCTION: &str = "production";

const MAX_ENVIRONMENTS: usize = 16;
const MAX_SERVICES: usize = 200;

/// A subject's rate is kept for this many hours.
const HOURS: i64 = 24;
const HOUR: i64 = 3_600_000;

/// What is known of a subject. It is stored as JSON.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SubjectRecord {
    pub events: u64,
    /// When its first event arrived, and its last.
    pub first_seen: Time,
    pub last_seen: Time,
    pub last_seq: i64,
    /// When a duplicate of one of its events last arrived while it was open.
    #[serde(skip_serializing_if = "is_default")]
    repeated_at: Option<Time>,
    pub vendor: String,
    pub status: Option<Status>,
    pub severity: Option<Severity>,
    pub title: Option<String>,
    /// Whether the title is that of a comment or the like, for want of one that describes the subject.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) has_borrowed_title: bool,
    pub url: Option<String>,
    pub project: Option<String>,
    pub project_id: Option<String>,
    /// Each with the time at which it was last seen, the latest last.
    pub(super) environments: Vec<(String, Time)>,
    #[serde(skip_serializing_if = "is_default")]
    pub private: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub test: bool,
    /// The latest deploy and incident that its events were linked to.
    #[serde(skip_serializing_if = "is_default")]
    pub deploy: Option<Deploy>,
    #[serde(skip_serializing_if = "is_default")]
    pub incident: Option<Incident>,
    /// For an incident: what it touches, in lower case. Scheduled maintenance has none.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) scope: Option<IncidentScope>,
    /// Hours since 1970, each with its number of events, the latest last.
    hours: Vec<(i64, u64)>,
    /// The newest event that described the subject, and the newest that gave its severity.
    described: Option<Stamp>,
    severity_set: Option<Stamp>,
    #[serde(skip_serializing_if = "is_default")]
    state: Option<State>,
    /// What schema version 2 stored in place of `state`: the event that gave the subject its status, and an occurrence
    /// that has reopened the subject since.
    #[serde(skip_serializing_if = "is_default")]
    status_set: Vec<(Stamp, Status)>,
    #[serde(skip_serializing_if = "is_default")]
    occurred: Option<Stamp>,
    /// For an incident: what its events said of `private` and of `test`.
    #[serde(skip_serializing_if = "is_default")]
    private_set: Newest<bool>,
    #[serde(skip_serializing_if = "is_default")]
    test_set: Newest<bool>,
    #[serde(skip_serializing_if = "is_default")]
    pub history: Option<History>,
    #[serde(skip_serializing_if = "is_default")]
    opening: Option<Opening>,
    /// Whether a reparse has counted its events again, so that a page for it may be a mistake.
    #[serde(skip_serializing_if = "is_default")]
    pub was_recounted: bool,
    /// When its last event expired, and with it all text that routing does not need.
    #[serde(skip_serializing_if = "is_default")]
    pub expired_at: Option<Time>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct IncidentScope {
    pub services: Vec<String>,
    /// Empty if it names none, and so rules none out.
    pub environments: Vec<String>,
}

/// The last that was heard of a subject: its last event, and when that or a later duplicate arrived.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct LastHeard {
    pub seq: i64,
    pub at: Time,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Takes a value from a newer event, and from an older one only if there is none yet.
fn update<T: Clone + PartialEq>(field: &mut Option<T>, value: Option<&T>, is_newer: bool) {
    if value.is_some() && (is_newer || field.is_none()) && field.as_ref() != value {
        *field = value.cloned();
    }
}

impl SubjectRecord {
    /// Counts an event, and takes from it what the vendor sent.
    pub fn add(&mut self, seq: i64, event: &Event) -> Standing {
        self.count(event.received_at);
        self.history.get_or_insert_with(|| History::after(self.last_seq)).add(seq);
        self.learn(seq, event)
    }

    /// A duplicate is no event, but it is a sign of life.
    pub fn add_duplicate(&mut self, arrived_at: Time) {
        self.repeated_at = self.repeated_at.max(Some(arrived_at));
    }

    pub fn last_heard(&self) -> LastHeard {
        LastHeard { seq: self.last_seq, at: self.last_seen.max(self.repeated_at.unwrap_or_default()) }
    }

    /// The deploy that the subject came with, if the event that has just been added shows one. `before` is the
    /// subject's standing without that event.
    pub fn came_with(&mut self, seq: i64, event: &Event, before: Standing) -> Option<CameWith> {
        let after = self.standing();
        opening::follow(&mut self.opening, seq, event, (before, after))
    }

    /// Whether it belongs to a project, by its name or its id. An incident does by its services.
    pub fn is_of_project(&self, lower_case: &str) -> bool {
        self.project.iter().chain(&self.project_id).any(|project| project.to_lowercase() == lower_case)
            || self.scope.as_ref().is_some_and(|scope| scope.services.iter().any(|service| service == lower_case))
    }

    /// Takes from an event what the vendor sent. Doing so twice changes nothing.
    pub fn learn(&mut self, seq: i64, event: &Event) -> Standing {
        let (is_last, at) = (seq > self.last_seq, event.received_at);
        if self.last_seq == 0 {
            (self.first_seen, self.vendor) = (at, event.vendor.clone());
        }
        (self.first_seen, self.last_seen) = (self.first_seen.min(at), self.last_seen.max(at));
        self.last_seq = self.last_seq.max(seq);

        let describes = describes_subject(event);
        let stamp = Stamp::of(seq, event);
        let standing = self.add_to_state(seq, event);
        // A resolve has only the time of its arrival, so its stamp looks new. Rollbar's activations can still show it late.
        let is_retry = standing.late && is_last;
        // A resolve here only repeats what the record says, so it must not make the sender's next event look old.
        let is_newer = describes && !is_retry && Resolver::of(event).is_none() && stamp.advance(&mut self.described);
        self.add_title(event, is_newer);
        self.add_place(event, is_newer);
        if describes {
            self.add_severity(stamp, event, is_newer);
        }
        if event.is_about_incident() {
            self.add_incident_flags(stamp, event, describes);
        } else if is_newer {
            (self.private, self.test) = (event.private, event.test);
        }
        if is_newer && matches!(event.kind.family(), "incident" | "maintenance") {
            self.scope = (event.kind.family() == "incident").then(|| IncidentScope::of(event));
        }
        update(&mut self.deploy, event.deploy.as_ref(), is_newer);
        update(&mut self.incident, event.incident.as_ref(), is_last);
        // An old event that the backfill counts must not bring an expired record's texts back.
        match self.expired_at {
            Some(at) if !is_last => self.expire(at),
            _ => self.expired_at = None,
        }
        standing
    }

    /// Any event's title is better than none, until an event names the subject itself.
    fn add_title(&mut self, event: &Event, is_newer: bool) {
        let names_subject = describes_subject(event) && !event.untitled;
        if self.title.is_none() || (names_subject && (is_newer || self.has_borrowed_title)) {
            update(&mut self.title, Some(&event.title), true);
            self.has_borrowed_title = !names_subject;
        }
    }

    /// Takes the project, the URL and the environments, unless the event has only inherited them from this record.
    fn add_place(&mut self, event: &Event, is_newer: bool) {
        if !event.inherits("project") {
            update(&mut self.project, event.project.as_ref(), is_newer);
        }
        if !event.inherits("project_id") {
            update(&mut self.project_id, event.project_id.as_ref(), is_newer);
        }
        if !event.inherits("url") && (describes_subject(event) || event.kind == Kind::ErrorCommented) {
            update(&mut self.url, event.url.as_ref(), is_newer);
        }
        if !event.inherits("environment") {
            self.add_environments(event, is_newer);
        }
    }

    fn count(&mut self, at: Time) {
        self.events = self.events.saturating_add(1);
        let hour = at.millis() / HOUR;
        match self.hours.iter_mut().rfind(|(known, _)| *known == hour) {
            Some((_, count)) => *count = count.saturating_add(1),
            None => {
                self.hours.push((hour, 1));
                self.hours.sort_unstable();
                self.hours.retain(|(hour, _)| *hour > self.last_seen.max(at).millis() / HOUR - HOURS);
            }
        }
    }

    fn add_severity(&mut self, stamp: Stamp, event: &Event, is_newer: bool) {
        // Where the payload of a resolve, an assignment or an update has no level, the event's severity is only a default.
        let is_action =
            matches!(event.kind, Kind::ErrorResolved | Kind::ErrorIgnored | Kind::ErrorAssigned | Kind::AlertResolved)
                || (event.kind == Kind::AlertUpdated && event.severity == event.kind.default_severity());
        let sets_severity =
            if is_action { is_newer && self.severity_set.is_none() } else { stamp.advance(&mut self.severity_set) };
        update(&mut self.severity, Some(&event.severity), sets_severity);
    }

    pub(super) fn state(&self) -> State {
        let from_status = || {
            let occurred = self.occurred.filter(|_| self.status == Some(Status::Open));
            let stamps = self.status_set.last().map(|(stamp, _)| *stamp).into_iter().chain(occurred);
            Some(State::from_status(self.status?, stamps.max_by_key(|stamp| stamp.seq).unwrap_or_default()))
        };
        self.state.or_else(from_status).unwrap_or_default()
    }

    /// Its status, and its episode if one goes on.
    pub fn standing(&self) -> Standing {
        self.state().standing()
    }

    /// The seq of the event that last gave it its status.
    pub fn status_seq(&self) -> i64 {
        self.state().seq()
    }

    fn add_to_state(&mut self, seq: i64, event: &Event) -> Standing {
        let mut state = self.state();
        let standing = state.add(seq, event);
        if let Some(status) = standing.status {
            (self.state, self.status, self.occurred) = (Some(state), Some(status), None);
            self.status_set.clear();
        }
        standing
    }

    fn add_incident_flags(&mut self, stamp: Stamp, event: &Event, describes: bool) {
        // An `incident.*` type that we do not know may leave a flag out. So such an event can set a flag, but not clear it.
        let is_new_type =
            event.kind == Kind::Other && event.vendor_type.as_ref().is_some_and(|name| name.starts_with("incident."));
        for (name, flag, history, value) in [
            ("private", &mut self.private, &mut self.private_set, event.private),
            ("test", &mut self.test, &mut self.test_set, event.test),
        ] {
            if (describes || (is_new_type && value)) && !event.inherits(name) {
                history.add(stamp, value);
                *flag = history.get().unwrap_or_default();
            }
        }
    }

    fn add_environments(&mut self, event: &Event, is_newer: bool) {
        // An incident's or an alert's events list all that it touches at the time; an error's each name one more.
        if matches!(event.kind.family(), "incident" | "maintenance" | "alert") && event.environment.is_some() {
            if !is_newer && !self.environments.is_empty() {
                return;
            }
            self.environments.clear();
        }
        let at = event.happened_at();
        // The event's own `environment` comes last, so that it counts as the latest.
        let others = event.detail_list("environments").filter(|name| Some(*name) != event.environment.as_deref());
        for name in others.chain(event.environment.as_deref()) {
            let known = self.environments.iter().position(|(known, _)| known == name);
            let (name, seen) = known.map_or_else(|| (name.to_owned(), at), |index| self.environments.remove(index));
            let seen = seen.max(at);
            self.environments.insert(self.environments.partition_point(|(_, other)| *other <= seen), (name, seen));
        }
        while self.environments.len() > MAX_ENVIRONMENTS {
            let oldest = self.environments.iter().position(|(name, _)| !name.eq_ignore_ascii_case(PRODUCTION));
            self.environments.remove(oldest.unwrap_or_default());
        }
    }

    /// Every environment that it has been seen in, the latest last.
    pub fn environments(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.environments.iter().map(|(name, _)| name.as_str())
    }

    /// The environment that it hands down.
    pub fn environment(&self) -> Option<&str> {
        self.environments().rfind(|name| name.eq_ignore_ascii_case(PRODUCTION)).or(self.environments().next_back())
    }

    /// Its events in each of the last 24 hours, the current one last.
    pub fn events_by_hour(&self, now: Time) -> Vec<u64> {
        let current = now.millis() / HOUR;
        let count = |hour| self.hours.iter().find(|(known, _)| *known == hour).map_or(0, |(_, count)| *count);
        (current + 1 - HOURS..=current).map(count).collect()
    }

    /// Whether the two agree in all that decides who hears of the subject.
    pub(super) fn is_routed_like(&self, other: &Self) -> bool {
        (self.status, self.severity, self.private, self.test, &self.scope)
            == (other.status, other.severity, other.private, other.test, &other.scope)
    }

    pub fn is_open_incident(&self) -> bool {
        self.scope.is_some() && self.status == Some(Status::Open)
    }

    /// Whether errors may be linked to it.
    pub fn takes_errors(&self) -> bool {
        self.is_open_incident() && !self.private && !self.test
    }

    /// The event with which faultgate itself resolves the subject, if that is open.
    pub fn resolve(&self, (source, subject): &SubjectKey, by: Resolver, reason: String) -> Option<Event> {
        let kind = match subject.split(':').next().filter(|_| self.status == Some(Status::Open))? {
            "alert" => Kind::AlertResolved,
            "incident" if self.scope.is_none() && self.expired_at.is_none() => Kind::MaintenanceCompleted,
            "incident" => Kind::IncidentResolved,
            _ => Kind::ErrorResolved,
        };
        let mut event = Event {
            source: source.clone(),
            vendor: self.vendor.clone(),
            subject: Some(subject.clone()),
            status: Some(Status::Resolved),
            message: Some(reason),
            ..Event::new(kind, self.title.as_ref().unwrap_or(subject))
        };
        // A sink whose `min_severity` let the trouble through should hear of its end.
        event.severity = self.severity.unwrap_or(event.severity);
        event.detail(Resolver::DETAIL, by.as_str());
        Some(event)
    }

    /// The record from which the subject's stored events are counted again. `first` is the oldest of those, as it is stored.
    ///
    /// If earlier events have expired, the context of `first` tells what they had left: whether the subject was private,
    /// and in which episode.
    pub fn before(self, first_seq: i64, first: &Event, stored_events: u64) -> Self {
        if self.events <= stored_events {
            return Self::default();
        }
        Self {
            events: self.events - stored_events,
            first_seen: self.first_seen,
            last_seen: self.first_seen,
            last_seq: first_seq.saturating_sub(1).max(1),
            private: first.private,
            test: first.test,
            state: Some(State::before(Standing::without_record(first), self.state())),
            vendor: self.vendor,
            severity: self.severity,
            title: self.title,
            url: self.url,
            project: self.project,
            project_id: self.project_id,
            environments: self.environments,
            ..Self::default()
        }
    }

    /// Sets the seqs of its stored events. One that a reparse has added was counted at another seq than it has.
    pub fn list_events(&mut self, seqs: Vec<i64>) {
        self.last_seq = seqs.iter().copied().fold(self.last_seq, i64::max);
        self.history = Some(History { recent: seqs, ..History::default() });
    }

    /// Drops all text that routing does not need.
    pub fn expire(&mut self, now: Time) {
        (self.title, self.url, self.deploy, self.incident, self.scope) = Default::default();
        self.hours.clear();
        (self.history, self.opening) = (Some(History::default()), None);
        self.expired_at = Some(now);
    }
}

impl IncidentScope {
    fn of(event: &Event) -> Self {
        let services = event.detail_list("services").chain(event.detail_list("service_slugs"));
        let environments = event.environments().filter(|_| !event.inherits("environment"));
        Self {
            services: services.take(MAX_SERVICES).map(str::to_lowercase).collect(),
            environments: environments.map(str::to_lowercase).collect(),
        }
    }
}
