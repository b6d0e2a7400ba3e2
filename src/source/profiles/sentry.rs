//! Sentry's profile, with the headers that it sends besides the resource and the signature.

use http::{HeaderMap, HeaderName, HeaderValue};

use super::{Gap, OtherHeaders, Profile, samples};
use crate::{
    event::{Event, Kind},
    support::time::Time,
    vendor::sentry::{SERVICE_HOOK_TIME, is_service_hook},
};

static SERVICE_HOOK_ID: HeaderName = HeaderName::from_static("x-servicehook-guid");

const ISSUE_KINDS: &[Kind] =
    &[Kind::ErrorCreated, Kind::ErrorReopened, Kind::ErrorResolved, Kind::ErrorIgnored, Kind::ErrorAssigned];

pub(super) static SENTRY: Profile = Profile {
    addresses: &[
        // The US region.
        "35.184.238.160",
        "104.155.159.182",
        "104.155.149.19",
        "130.211.230.102",
        // The EU region.
        "34.141.31.19",
        "34.141.4.162",
        "35.234.78.236",
    ],
    other_headers: Some(OtherHeaders { store, renew }),
    setup: &[
        "In Sentry, open Settings, Developer Settings, Custom Integrations, and create an internal integration.",
        "Paste the URL as its Webhook URL, switch on Alert Rule Action, allow reading Issue & Event, and tick the resources that you want.",
        "Save, make its Client Secret this source's secret, and reload faultgate.",
        "Add the integration as an action of an alert rule, and send a test notification.",
    ],
    token_setup: Some(&[
        "In the Sentry project's settings, open Legacy Integrations and enable the WebHooks plugin.",
        "Paste the URL with its token under Callback URLs, save, and press Test Plugin.",
        "Add the action that sends a notification via WebHooks to your alert rules.",
    ]),
    samples: samples!("sentry": "event_alert.triggered" "issue.created" "issue.resolved" "issue.assigned" "issue.ignored"
        "issue.archived" "issue.unresolved" "error.created" "activity_alert.triggered" "metric_alert.critical"
        "metric_alert.warning" "metric_alert.open" "metric_alert.resolved" "comment.created" "comment.updated"
        "comment.deleted" "installation.created" "installation.deleted" "seer.pr_created"
        "preprod_artifact.size_analysis_completed" "legacy_plugin" "service_hook"),
    gaps: &[
        Gap { field: "environment", kinds: ISSUE_KINDS, note: "Sentry's issue events have no environment" },
        Gap { field: "release", kinds: ISSUE_KINDS, note: "Sentry's issue events have no release" },
        Gap { field: "tags", kinds: ISSUE_KINDS, note: "Sentry's issue events have no tags" },
    ],
    ..Profile::NONE
};

/// Notes that a request was a service hook's, which an unparsed body would not tell, and keeps the hook's id.
fn store(headers: &HeaderMap) -> HeaderMap {
    let mut stored = HeaderMap::new();
    if headers.keys().any(|name| name.as_str().starts_with("x-servicehook-")) {
        stored.insert(&SERVICE_HOOK_TIME, Time::now().seconds().into());
        stored.extend(headers.get(&SERVICE_HOOK_ID).map(|id| (SERVICE_HOOK_ID.clone(), id.clone())));
    }
    stored
}

fn renew(headers: &mut HeaderMap, event: &Event, key: &str) {
    let (now, vendor_type) = (Time::now().seconds(), event.vendor_type.as_deref());
    if is_service_hook(headers) || vendor_type == Some("service_hook") {
        headers.insert(&SERVICE_HOOK_TIME, now.into());
    } else if vendor_type != Some("legacy_plugin") {
        headers.insert("sentry-hook-timestamp", now.into());
        if let Ok(id) = HeaderValue::from_str(&blake3::hash(key.as_bytes()).to_hex()[..32]) {
            headers.insert("request-id", id);
        }
    }
}
