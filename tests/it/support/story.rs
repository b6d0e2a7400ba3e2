//! Small deliveries that happened just now, for tests that tell a story across vendors.

use std::time::Duration;

use faultgate::event::Time;
use serde_json::{Value, json};

use super::{Gate, answer};

/// A body, with its vendor and Sentry's resource header.
#[derive(Clone)]
pub struct Hook {
    vendor: &'static str,
    resource: &'static str,
    pub body: Value,
}

pub fn seconds_ago(seconds: i64) -> String {
    Time::from_millis(Time::now().millis() - seconds * 1000).to_string()
}

pub fn in_seconds(seconds: u64) -> String {
    (Time::now() + Duration::from_secs(seconds)).to_string()
}

fn merged(mut base: Value, more: Value) -> Value {
    base.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    base
}

/// A Sentry alert rule has fired for an issue of a project.
pub fn alert_in(project: &str, issue: usize, fields: Value) -> Hook {
    let event = json!({
        "event_id": uuid::Uuid::now_v7(), "issue_id": issue, "title": format!("Failure {issue}"), "level": "error",
        "datetime": seconds_ago(0), "timestamp": Time::now().millis() as f64 / 1000.0,
        "url": format!("https://sentry.example.com/api/0/projects/org/{project}/events/e/"),
        "web_url": format!("https://sentry.example.com/issues/{issue}/"),
    });
    Hook {
        vendor: "sentry",
        resource: "event_alert",
        body: json!({ "action": "triggered", "data": { "event": merged(event, fields) } }),
    }
}

pub fn alert(issue: usize, fields: Value) -> Hook {
    alert_in("ledger", issue, fields)
}

/// Someone has resolved, ignored or unresolved a Sentry issue, or it is new.
pub fn issue(action: &str, issue: usize) -> Hook {
    let status = if matches!(action, "resolved" | "ignored") { action } else { "unresolved" };
    let issue = json!({ "id": issue, "title": format!("Failure {issue}"), "level": "error", "status": status, "project": { "slug": "ledger" } });
    Hook { vendor: "sentry", resource: "issue", body: json!({ "action": action, "data": { "issue": issue } }) }
}

pub fn comment(issue: usize) -> Hook {
    let data =
        json!({ "comment": "On it", "comment_id": fastrand::u32(..), "issue_id": issue, "project_slug": "ledger" });
    Hook { vendor: "sentry", resource: "comment", body: json!({ "action": "created", "data": data }) }
}

/// BugSnag has seen a release in production, this many seconds ago.
pub fn release(project: &str, version: &str, age: i64, fields: Value) -> Hook {
    let release = json!({ "id": uuid::Uuid::now_v7(), "version": version, "releaseStage": "production", "releaseTime": seconds_ago(age) });
    let body = json!({ "account": { "id": "1" }, "project": { "id": project, "name": project }, "trigger": { "type": "release" }, "release": merged(release, fields) });
    Hook { vendor: "bugsnag", resource: "", body }
}

pub fn from_rootly(kind: &str, data: Value) -> Hook {
    let body =
        json!({ "event": { "id": uuid::Uuid::now_v7(), "type": kind, "issued_at": seconds_ago(0) }, "data": data });
    Hook { vendor: "rootly", resource: "", body }
}

pub fn from_rollbar(body: Value) -> Hook {
    Hook { vendor: "rollbar", resource: "", body }
}

/// A Rootly incident of the service `Ledger`.
pub fn incident(action: &str, id: &str, fields: Value) -> Hook {
    let status = if action == "resolved" { action } else { "started" };
    let data = json!({ "id": id, "title": format!("Outage {id}"), "status": status, "url": format!("https://rootly.example.com/{id}"), "services": [{ "name": "Ledger" }] });
    from_rootly(&format!("incident.{action}"), merged(data, fields))
}

impl Gate {
    /// Sends a delivery that must be stored, and gives its event's id.
    pub async fn tell(&self, hook: Hook) -> String {
        let mut request = self.signed(hook.vendor, hook.body.to_string().into_bytes());
        if !hook.resource.is_empty() {
            request = request.header("sentry-hook-resource", hook.resource);
        }
        let (status, answer) = answer(request).await;
        assert_eq!(status, 202, "{answer}");
        answer["id"].as_str().unwrap().to_owned()
    }

    pub async fn tell_all(&self, hooks: impl IntoIterator<Item = Hook>) {
        for hook in hooks {
            self.tell(hook).await;
        }
    }

    /// Sends a delivery, and gives its event as it was stored.
    pub async fn stored(&self, hook: Hook) -> Value {
        self.api(&format!("events/{}", self.tell(hook).await)).await
    }
}

/// Runs each of these `async fn(store: &str)` on SQLite, and as an ignored test on PostgreSQL. `store` is the start of
/// the config's `[store]` table.
macro_rules! on_both_stores {
    ($($case:ident)+) => {
        mod sqlite {
            $(#[tokio::test]
            async fn $case() {
                super::$case("[store]\n").await;
            })+
        }

        mod postgres {
            $(#[tokio::test]
            #[ignore = "needs PostgreSQL's server programs"]
            async fn $case() {
                let database = crate::support::Postgres::start();
                super::$case(&database.store()).await;
            })+
        }
    };
}
pub(crate) use on_both_stores;
