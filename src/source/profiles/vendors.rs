//! The profiles of Rollbar, BugSnag and Rootly.

use super::{Gap, Profile, samples};
use crate::event::Kind;

pub(super) static ROLLBAR: Profile = Profile {
    addresses: &["35.184.69.251"],
    setup: &[
        "In the Rollbar project, open Settings, Notifications, Webhook.",
        "Paste the URL with its token, and enable the integration.",
        "Add a rule for each trigger that you want, then send a test notification.",
    ],
    samples: samples!("rollbar": "new_item" "occurrence" "exp_repeat_item" "item_velocity" "reactivated_item"
        "reopened_item" "resolved_item" "deploy" "test"),
    ..Profile::NONE
};

pub(super) static BUGSNAG: Profile = Profile {
    addresses: &[
        "104.196.245.109",
        "104.196.254.247",
        "107.23.160.224",
        "34.231.155.113",
        "34.235.33.231",
        "52.207.146.211",
        "52.55.78.127",
    ],
    setup: &[
        "In the BugSnag project's settings, open Data forwarding and choose Webhook.",
        "Paste the URL with its token, press Test, and save.",
        "Switch on each trigger that you want.",
    ],
    samples: samples!("bugsnag": "firstException" "exception" "powerTen" "errorEventFrequency" "reopened" "comment"
        "errorStateManualChange" "projectSpiking" "projectSamplingStarted" "projectApproachingRateLimit" "release"),
    gaps: &[Gap {
        field: "environment",
        kinds: &[Kind::ProjectSpiking, Kind::ProjectRateLimited, Kind::ProjectNearRateLimit],
        note: "BugSnag's project notices have no environment",
    }],
    ..Profile::NONE
};

pub(super) static ROOTLY: Profile = Profile {
    addresses: &["34.232.217.139", "18.213.181.255"],
    setup: &[
        "In Rootly, open Settings, Webhooks, and add an endpoint with this URL, which must be public and https.",
        "Save, make the signing secret that Rootly shows once this source's secret, and reload faultgate.",
        "Rootly has no test button: create a test incident.",
    ],
    samples: samples!("rootly": "incident.created" "incident.updated" "incident.in_triage" "incident.mitigated"
        "incident.resolved" "incident.cancelled" "incident.deleted" "incident.scheduled.created"
        "incident.scheduled.updated" "incident.scheduled.in_progress"
        "incident.scheduled.completed" "incident.scheduled.deleted" "incident_post_mortem.created"
        "incident_post_mortem.updated" "incident_post_mortem.published"
        "incident_post_mortem.deleted" "incident_status_page_event.created"
        "incident_status_page_event.updated" "incident_status_page_event.deleted"
        "incident_event.created" "incident_event.updated" "incident_event.deleted" "alert.created"
        "alert.updated" "alert.acknowledged" "alert.resolved" "alert.deleted" "pulse.created"
        "genius_workflow_run.queued" "genius_workflow_run.started" "genius_workflow_run.completed"
        "genius_workflow_run.failed" "genius_workflow_run.canceled" "shift.started"
        "audit_log.created"),
    gaps: &[Gap {
        field: "project",
        kinds: &[Kind::IncidentCreated, Kind::AlertTriggered],
        note: "Rootly's events have no project",
    }],
    ..Profile::NONE
};
