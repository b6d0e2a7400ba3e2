//! What an event is told by other events: the deploy that it came after, and the incident that it is part of.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use super::{Event, Kind, Person, Redactor, Severity, Time};

/// A resolve is dated by its arrival, so an error that came back at once can seem older than it by this much.
const WEBHOOK_DELAY: Duration = Duration::from_mins(2);

/// By how much the clocks of two nodes may differ without a change in the order of their events.
const CLOCKS_DIFFER: Duration = Duration::from_secs(1);

const SPOOLED: &str = "spooled";

/// The deploy that an error or an alert is linked to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Deploy {
    /// The id of the `deploy.created` event.
    #[schemars(with = "String", extend("format" = "uuid"))]
    pub id: Uuid,
    /// The source that reported it.
    pub source: String,
    /// The version or revision that went out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub release: Option<String>,
    /// When it went out.
    pub at: Time,
    /// Its page; always http or https.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    /// Who deployed it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub actor: Option<Person>,
    /// What links the event to it.
    pub by: LinkedBy,
}

named_enum! {
    /// What links an event to a deploy.
    pub enum LinkedBy {
        /// The event names the deploy's release or commit.
        Release = "release",
        /// It was the project's latest deploy, shortly before the event.
        Time = "time",
    }
}

/// The incident that was open for an event's project when the event arrived.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Incident {
    /// Its subject, such as `incident:42`.
    pub subject: String,
    /// The source that reported it.
    pub source: String,
    /// Its title.
    pub title: String,
    /// How bad it was when the event arrived. Events that an earlier release stored lack it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub severity: Option<Severity>,
    /// Its page; always http or https.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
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

    pub fn of(event: &Event) -> Option<Self> {
        event.detail_text(Self::DETAIL)?.parse().ok()
    }
}

impl Event {
    /// When it happened. A clock that runs ahead cannot put that after its arrival.
    pub(crate) fn happened_at(&self) -> Time {
        self.occurred_at.min(self.received_at)
    }

    /// The latest time at which it can have happened, if the vendor gave a time. For one without, the log's order
    /// counts, unless it has waited in a spool: another node may have stored newer events meanwhile.
    pub(crate) fn happened_by(&self) -> Option<Time> {
        let margin = match self.occurred_at.millis() % 1000 {
            _ if self.kind == Kind::ErrorReopened => WEBHOOK_DELAY,
            _ if !self.has_own_time() => CLOCKS_DIFFER,
            // A time in whole seconds may stand for any moment in its second.
            0 => Duration::from_millis(999),
            _ => Duration::ZERO,
        };
        (self.has_own_time() || self.was_spooled()).then(|| self.occurred_at + margin)
    }

    /// Notes that it has waited in a spool, if that matters for its order.
    pub(crate) fn mark_spooled(&mut self) {
        if self.kind.changes_state() && !self.has_own_time() {
            self.detail(SPOOLED, true);
        }
    }

    pub(crate) fn was_spooled(&self) -> bool {
        self.details.contains_key(SPOOLED)
    }

    /// Whether its subject is an incident. That covers the incident's timeline entries and the like too.
    pub(crate) fn is_about_incident(&self) -> bool {
        self.subject.as_ref().is_some_and(|subject| subject.starts_with("incident:"))
    }

    pub(crate) fn inherits(&self, field: &str) -> bool {
        self.inherited.iter().any(|name| name == field)
    }

    pub(crate) fn detail_text(&self, key: &str) -> Option<&str> {
        self.details.get(key)?.as_str()
    }

    /// The text items of a list in `details`.
    pub(crate) fn detail_list(&self, key: &str) -> impl Iterator<Item = &str> {
        self.details.get(key).and_then(Value::as_array).into_iter().flatten().filter_map(Value::as_str)
    }

    /// Its environments: those in `details` if there are any, else its one.
    pub(crate) fn environments(&self) -> impl Iterator<Item = &str> {
        let only = self.environment.as_deref().filter(|_| self.detail_list("environments").next().is_none());
        self.detail_list("environments").chain(only)
    }

    /// Redacts the fields that context can be added to. The large ones, which it never touches, are passed over.
    pub(crate) fn finish_context(&mut self, redactor: &Redactor) {
        let large = (std::mem::take(&mut self.exceptions), std::mem::take(&mut self.tags), self.message.take());
        self.finish(redactor);
        (self.exceptions, self.tags, self.message) = large;
    }

    /// The event as its sender gave it: without what it inherited, its links and its standing.
    pub(crate) fn without_context(mut self) -> Self {
        for name in std::mem::take(&mut self.inherited) {
            match name.as_str() {
                "environment" => {
                    self.environment = None;
                    self.details.shift_remove("environments");
                }
                "project" => self.project = None,
                "project_id" => self.project_id = None,
                "url" => self.url = None,
                "private" => self.private = false,
                "test" => self.test = false,
                _ => {}
            }
        }
        Self { deploy: None, incident: None, subject_status: None, episode: None, late: false, ..self }
    }

    /// An event that was read anew, with the context that the stored one was given.
    pub(crate) fn with_context_of(mut self, stored: &Self) -> Self {
        for (name, field, value) in [
            ("environment", &mut self.environment, &stored.environment),
            ("project", &mut self.project, &stored.project),
            ("project_id", &mut self.project_id, &stored.project_id),
            ("url", &mut self.url, &stored.url),
        ] {
            if field.is_none() && stored.inherits(name) {
                field.clone_from(value);
                self.inherited.push(name.to_owned());
            }
        }
        for (name, flag) in [("private", &mut self.private), ("test", &mut self.test)] {
            if !*flag && stored.inherits(name) {
                *flag = true;
                self.inherited.push(name.to_owned());
            }
        }
        if self.inherits("environment") {
            self.detail("environments", stored.details.get("environments").cloned());
        }
        if self.kind == Kind::ErrorCommented && stored.kind == self.kind {
            self.title.clone_from(&stored.title);
        }
        (self.deploy, self.incident) = (stored.deploy.clone(), stored.incident.clone());
        if (&self.subject, self.status) == (&stored.subject, stored.status) {
            (self.subject_status, self.episode, self.late) = (stored.subject_status, stored.episode, stored.late);
        }
        self
    }
}
