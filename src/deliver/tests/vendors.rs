//! A small model of each vendor: what is true of one subject there, and the webhooks that it sends of that.
//!
//! Nothing here uses the product's code, so that the two can disagree.

use fastrand::Rng;
use serde_json::{Value, json};

use crate::support::time::Time;

pub const LEVELS: [&str; 3] = ["warning", "error", "critical"];
pub const PLACES: [&str; 2] = ["production", "staging"];

/// A report of trouble: an index in [`LEVELS`], and the environments that it is about.
#[derive(Clone, Debug)]
pub struct Trouble {
    pub level: usize,
    pub places: Vec<&'static str>,
}

pub struct Webhook {
    pub vendor: &'static str,
    pub resource: Option<&'static str>,
    pub body: Value,
    /// The episode that it belongs to, and the trouble that it reports.
    pub episode: usize,
    pub trouble: Option<Trouble>,
    pub makes_private: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Truth {
    New,
    Open,
    Fixed,
    /// Archived, or fixed in a release that is not out yet. It goes on occurring.
    Shelved,
}

pub struct Subject {
    pub vendor: &'static str,
    pub number: usize,
    pub truth: Truth,
    pub episode: usize,
    is_private: bool,
    level: usize,
    /// Where it has been seen. An incident and a Rollbar item stay in the same environments.
    places: Vec<&'static str>,
    activated_at: Time,
    occurred_at: Time,
}

impl Subject {
    pub fn new(number: usize, dice: &mut Rng) -> Self {
        let vendor = ["sentry", "rollbar", "bugsnag", "rootly"][number % 4];
        let places = match vendor {
            "rootly" if dice.bool() => vec!["staging", "production"],
            "rootly" | "rollbar" => vec![PLACES[dice.usize(..2)]],
            _ => Vec::new(),
        };
        let ((activated_at, occurred_at), level) = (Default::default(), dice.usize(..3));
        Self {
            vendor,
            number,
            truth: Truth::New,
            episode: 0,
            is_private: false,
            level,
            places,
            activated_at,
            occurred_at,
        }
    }

    pub fn name(&self) -> String {
        format!("{}:{}", if self.vendor == "rootly" { "incident" } else { "error" }, self.number)
    }

    /// Whether the vendor sends a webhook again, so that they can arrive in any order.
    pub fn retries(&self) -> bool {
        matches!(self.vendor, "rollbar" | "rootly")
    }

    /// Lets the next thing happen to it. That must be at least a second after the last.
    pub fn advance(&mut self, now: Time, dice: &mut Rng) -> Webhook {
        let before = self.truth;
        self.truth = match (before, dice.usize(..10)) {
            (Truth::Open, 0..2) => Truth::Fixed,
            (Truth::Open, 2) if matches!(self.vendor, "sentry" | "bugsnag") => Truth::Shelved,
            (Truth::Shelved, 0..6) => Truth::Shelved,
            _ => Truth::Open,
        };
        if self.truth == Truth::Open && before != Truth::Open {
            (self.episode, self.activated_at) = (self.episode + 1, now);
        }
        let is_close = before == Truth::Open && self.truth != Truth::Open;
        let mut places = self.places.clone();
        if !is_close && self.vendor != "rootly" {
            (self.level, self.occurred_at) = (dice.usize(..if self.vendor == "bugsnag" { 2 } else { 3 }), now);
            places = if self.retries() { places } else { vec![PLACES[dice.usize(..2)]] };
        }
        let (resource, body) = match self.vendor {
            "sentry" => self.sentry(before, &mut places, dice),
            "rollbar" => (None, self.rollbar(before)),
            "bugsnag" => (None, self.bugsnag(before, places.first().unwrap_or(&"production"))),
            _ => (None, self.rootly(before, now, dice)),
        };
        self.places.extend(places.iter().filter(|place| !self.places.contains(place)).collect::<Vec<_>>());
        let trouble = (self.truth == Truth::Open).then_some(Trouble { level: self.level, places });
        Webhook { vendor: self.vendor, resource, body, episode: self.episode, trouble, makes_private: self.is_private }
    }

    fn title(&self) -> String {
        format!("About {}.", self.name())
    }

    fn sentry(&self, before: Truth, places: &mut Vec<&'static str>, dice: &mut Rng) -> (Option<&'static str>, Value) {
        let level = ["warning", "error", "fatal"][self.level];
        let issue = |action: &str, how: &str| {
            let issue = json!({ "id": self.number, "title": self.title(), "level": level, "status": action, "project": { "slug": "shop" } });
            (Some("issue"), json!({ "action": action, "data": { "issue": issue, "resolution_type": how } }))
        };
        let report = json!({
            "event_id": dice.u64(..).to_string(), "issue_id": self.number, "title": self.title(), "level": level,
            "environment": places.first(), "datetime": self.occurred_at,
            "url": "https://sentry.example.com/api/0/projects/org/shop/events/e/",
        });
        let occurrence = (Some("error"), json!({ "action": "created", "data": { "error": report } }));
        match (before, self.truth, dice.bool()) {
            (Truth::Open, Truth::Fixed, _) => issue("resolved", "now"),
            (Truth::Open, Truth::Shelved, true) => issue("resolved", "in_next_release"),
            (Truth::Open, Truth::Shelved, false) => issue("ignored", ""),
            (Truth::Shelved, Truth::Shelved, _) => occurrence,
            (Truth::Shelved | Truth::Fixed, _, true) => {
                // This names no environment, so it may be about any in which the issue has been seen.
                places.clone_from(&self.places);
                issue("unresolved", "")
            }
            (Truth::New | Truth::Open | Truth::Fixed, ..) if dice.bool() => occurrence,
            _ => (Some("event_alert"), json!({ "action": "triggered", "data": { "event": report } })),
        }
    }

    fn rollbar(&self, before: Truth) -> Value {
        let name = match (before, self.truth) {
            (Truth::New, _) => "new_item",
            (_, Truth::Fixed) => "resolved_item",
            (Truth::Fixed, _) => "reactivated_item",
            _ => "occurrence",
        };
        let occurrence =
            json!({ "uuid": self.occurred_at, "timestamp": self.occurred_at.seconds(), "level": LEVELS[self.level] });
        json!({ "event_name": name, "data": { "item": {
            "id": self.number, "title": self.title(), "level": LEVELS[self.level], "environment": self.places[0],
            "status": if self.truth == Truth::Open { 1 } else { 2 },
            "last_activated_timestamp": self.activated_at.seconds(), "last_occurrence": occurrence,
        } } })
    }

    fn bugsnag(&self, before: Truth, place: &str) -> Value {
        let status = match self.truth {
            Truth::Fixed => "fixed",
            Truth::Shelved => "ignored",
            _ => "open",
        };
        let trigger = match (before, self.truth) {
            (Truth::New, _) => json!({ "type": "firstException" }),
            (before, after) if before == after => json!({ "type": "exception" }),
            (_, Truth::Open) => json!({ "type": "reopened" }),
            _ => json!({ "type": "errorStateManualChange", "stateChange": status }),
        };
        json!({ "account": { "id": "a" }, "project": { "id": "p", "name": "shop" }, "trigger": trigger, "error": {
            "errorId": self.number, "exceptionClass": self.title(), "severity": LEVELS[self.level], "status": status,
            "receivedAt": self.occurred_at, "releaseStage": place,
        } })
    }

    fn rootly(&mut self, before: Truth, now: Time, dice: &mut Rng) -> Value {
        self.is_private |= dice.usize(..6) == 0;
        let (kind, status) = match (before, self.truth) {
            (Truth::New, _) => ("incident.created", "started"),
            (_, Truth::Open) => ("incident.updated", "started"),
            _ => ("incident.resolved", "resolved"),
        };
        json!({ "event": { "id": dice.u64(..).to_string(), "type": kind, "issued_at": now }, "data": {
            "id": self.number, "title": self.title(), "status": status, "private": self.is_private,
            "severity": format!("SEV{}", 2 - self.level), "environments": self.places, "services": ["shop"],
        } })
    }
}
