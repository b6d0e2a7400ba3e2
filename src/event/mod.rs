//! The normalized event: one shape for every vendor. Nothing here knows a vendor or does I/O.

mod context;
mod document;
mod kind;
mod redact;
mod tidy;
mod untrusted;

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use uuid::Uuid;

pub(crate) use self::{
    context::Resolver,
    document::Document,
    redact::{REDACTED, Redactor, Remains},
};
pub use self::{
    context::{Deploy, Incident, LinkedBy},
    kind::{Kind, Severity, Status},
};
pub use crate::support::{
    named::UnknownName,
    time::{InvalidTime, Time},
};

/// The source and the vendor of the events in which faultgate reports its own faults.
pub(crate) const NOTICE_SOURCE: &str = "faultgate";

/// One thing that a vendor reported. A field that is not known is left out of the JSON.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Event {
    /// The version of this shape: `1`.
    pub schema: u32,
    /// A UUIDv7 that stays the same in every retry and replay.
    #[schemars(with = "String", extend("format" = "uuid"))]
    pub id: Uuid,
    /// The configured name of the source that received it.
    pub source: String,
    /// `rollbar`, `bugsnag`, `sentry`, `rootly`, a built-in sender such as `alertmanager`, or `custom`; `faultgate` for its own notices.
    pub vendor: String,
    /// The vendor-neutral type.
    pub kind: Kind,
    /// The vendor's own name for the type.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vendor_type: Option<String>,
    /// How bad it is.
    pub severity: Severity,
    /// One line for a person: never empty, at most 300 characters.
    pub title: String,
    /// Whether the sender gave no text, so that `title` is one that faultgate made up.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub untitled: bool,
    /// Longer text: the error message, a comment, a summary.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// What it is about, unique within the source, such as `error:4711`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject: Option<String>,
    /// The subject's state, as this event gives it. `subject_status` also counts the other events.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<Status>,
    /// When it happened, or when it arrived if the vendor does not say.
    pub occurred_at: Time,
    /// When it arrived.
    pub received_at: Time,
    /// The page for a person to open; always http or https.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    /// The project's slug or name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub project: Option<String>,
    /// The vendor's id of the project.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub project_id: Option<String>,
    /// The environment or release stage.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub environment: Option<String>,
    /// The version or revision.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub release: Option<String>,
    /// Occurrences so far.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub count: Option<u64>,
    /// Who did it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub actor: Option<Person>,
    /// Whom the error hit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<Person>,
    /// The outermost exception first, then its causes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub exceptions: Vec<Exception>,
    /// Labels from the vendor.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub tags: BTreeMap<String, String>,
    /// Facts of this kind of event: thresholds, the assignee, a rule's name.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    pub details: Map<String, Value>,
    /// Whether it came from a test button or a test incident.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub test: bool,
    /// Whether it is a private incident, or about one.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub private: bool,
    /// Where it stands among the events of its request, if that gave several.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub part: Option<Part>,
    /// The fields that the vendor did not send, and that were taken from earlier events of its subject.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub inherited: Vec<String>,
    /// For an error or a triggered alert: the deploy that it is linked to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deploy: Option<Deploy>,
    /// For an error or a triggered alert: the incident that was open for its project.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub incident: Option<Incident>,
    /// The subject's status after this event.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject_status: Option<Status>,
    /// The subject's episode that it is part of: 1 until the first close, 2 after the next opening, and so on. It is
    /// left out if that episode had ended before the event came.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub episode: Option<u64>,
    /// Whether a newer event of its subject came first, as with a vendor's late retry.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub late: bool,
    /// How many events of this subject the sink's `throttle` held back since the last one it sent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub held_back: Option<u64>,
    /// The vendor's body as JSON, redacted. Only for sinks with `include_payload`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub payload: Option<Value>,
}

/// An event's place among the several that one request gave.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Part {
    /// The id of the request's first event.
    #[schemars(with = "String", extend("format" = "uuid"))]
    pub first: Uuid,
    /// This event's number, counted from 1.
    pub number: usize,
    /// How many events the request gave.
    pub of: usize,
}

/// Someone who acted, or whom an error hit.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Person {
    /// Their id at the vendor or in the application.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    /// Their name or user name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Their email address.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub email: Option<String>,
}

/// One exception of a chain.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Exception {
    /// Its class.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub r#type: Option<String>,
    /// Its message.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// Its stack, starting at the frame that threw.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub frames: Vec<Frame>,
}

/// One call on a stack.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Frame {
    /// The source file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    /// The line in it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<u64>,
    /// The column in that line.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub column: Option<u64>,
    /// The function or method.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub function: Option<String>,
    /// Whether it is the application's own code rather than a library's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub in_app: Option<bool>,
}

impl Event {
    /// An event that arrived just now, with the severity and status that its kind implies.
    pub fn new(kind: Kind, title: impl Into<String>) -> Self {
        let now = Time::now();
        Self {
            schema: 1,
            id: Uuid::now_v7(),
            source: String::new(),
            vendor: String::new(),
            kind,
            vendor_type: None,
            severity: kind.default_severity(),
            title: title.into(),
            untitled: false,
            message: None,
            subject: None,
            status: kind.implied_status(),
            occurred_at: now,
            received_at: now,
            url: None,
            project: None,
            project_id: None,
            environment: None,
            release: None,
            count: None,
            actor: None,
            user: None,
            exceptions: Vec::new(),
            tags: BTreeMap::new(),
            details: Map::with_capacity(7),
            test: false,
            private: false,
            part: None,
            inherited: Vec::new(),
            deploy: None,
            incident: None,
            subject_status: None,
            episode: None,
            late: false,
            held_back: None,
            payload: None,
        }
    }

    /// The event as one line of JSON.
    pub fn to_json(&self) -> String {
        let mut json = Vec::with_capacity(1536);
        // Writing to memory fails only on a map whose keys are not text, and an event has none.
        let _ = serde_json::to_writer(&mut json, self);
        String::from_utf8(json).unwrap_or_default()
    }

    /// Adds a fact to `details`, unless it is null or an empty list.
    pub(crate) fn detail(&mut self, key: &str, value: impl Into<Value>) {
        let value = value.into();
        if !value.is_null() && value.as_array().is_none_or(|list| !list.is_empty()) {
            self.details.insert(key.to_owned(), value);
        }
    }

    /// Sets `subject` from its type and the vendor's id.
    pub(crate) fn about(&mut self, what: &str, id: Option<&str>) {
        self.subject = id.map(|id| format!("{what}:{}", id.trim()));
    }

    pub(crate) fn happened(&mut self, at: Option<Time>) {
        self.occurred_at = at.unwrap_or(self.occurred_at);
    }

    /// Sets the status that the payload gives, unless the kind itself is a change of status.
    pub(crate) fn reported_status(&mut self, status: Option<Status>) {
        if self.status.is_none() || self.kind == Kind::ErrorCreated {
            self.status = status.or(self.status);
        }
    }

    /// Its index among the events of its request.
    pub(crate) fn index(&self) -> usize {
        self.part.map_or(0, |part| part.number.saturating_sub(1))
    }

    /// Whether the vendor said when it happened.
    pub(crate) fn has_own_time(&self) -> bool {
        self.occurred_at != self.received_at
    }

    /// Visits every piece of free text with the name that it has in the JSON. The fields that routing and
    /// duplicate detection depend on are not free text.
    fn each_text(&mut self, visit: &mut impl FnMut(&str, &mut String)) {
        visit("title", &mut self.title);
        if let Some(incident) = &mut self.incident {
            visit("title", &mut incident.title);
        }
        let mut optional = |name: &str, text: &mut Option<String>| {
            if let Some(text) = text {
                visit(name, text);
            }
        };
        optional("vendor_type", &mut self.vendor_type);
        optional("message", &mut self.message);
        optional("url", &mut self.url);
        optional("project", &mut self.project);
        optional("project_id", &mut self.project_id);
        optional("environment", &mut self.environment);
        optional("release", &mut self.release);
        if let Some(incident) = &mut self.incident {
            optional("url", &mut incident.url);
        }
        if let Some(deploy) = &mut self.deploy {
            optional("release", &mut deploy.release);
            optional("url", &mut deploy.url);
        }
        let deployer = self.deploy.as_mut().and_then(|deploy| deploy.actor.as_mut());
        for person in self.actor.iter_mut().chain(&mut self.user).chain(deployer) {
            optional("id", &mut person.id);
            optional("name", &mut person.name);
            optional("email", &mut person.email);
        }
        for exception in &mut self.exceptions {
            optional("type", &mut exception.r#type);
            optional("message", &mut exception.message);
            for frame in &mut exception.frames {
                optional("file", &mut frame.file);
                optional("function", &mut frame.function);
            }
        }
    }
}

impl Person {
    /// A person, if anything is known of them.
    pub(crate) fn known(id: Option<String>, name: Option<String>, email: Option<String>) -> Option<Self> {
        // Sentry puts the address in the name of a user who has none, where a rule for `email` would miss it.
        let name = name.filter(|name| Some(name) != email.as_ref());
        Some(Self { id, name, email }).filter(|person| person.label().is_some())
    }

    /// The best single thing to call them.
    pub(crate) fn label(&self) -> Option<&str> {
        self.name.as_deref().or(self.email.as_deref()).or(self.id.as_deref())
    }
}

impl std::fmt::Display for Exception {
    /// Writes `Type: message`, or whichever of the two is known.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match (&self.r#type, &self.message) {
            (Some(class), Some(message)) => write!(f, "{class}: {message}"),
            (Some(only), None) | (None, Some(only)) => f.write_str(only),
            (None, None) => Ok(()),
        }
    }
}

impl std::fmt::Display for Frame {
    /// Writes `function (file:line:column)`, or as much of it as is known.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut place = self.file.clone().unwrap_or_else(|| "?".to_owned());
        for number in self.line.into_iter().chain(self.line.and(self.column)) {
            place = format!("{place}:{number}");
        }
        match &self.function {
            Some(function) => write!(f, "{function} ({place})"),
            None => f.write_str(&place),
        }
    }
}
