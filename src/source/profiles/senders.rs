//! The profiles of the built-in senders, and of a custom one.

use http::HeaderMap;

use super::{OtherHeaders, Profile, samples};
use crate::source::{Sample, headers};

/// Stores all of a request's headers, since a mended rule may read one that the old rule did not.
const ALL_HEADERS: OtherHeaders =
    OtherHeaders { store: HeaderMap::clone, renew: |stored, _, _| headers::end_to_end(stored) };

const SILENCES: &str = "an alert that ends while it is silenced gets no resolve, so its page would stay \
    open; set resolve_after above the sender's repeat_interval, as in resolve_after = \"9h\"";

pub(super) static ALERTMANAGER: Profile = Profile {
    other_headers: Some(ALL_HEADERS),
    setup: &[
        "In Alertmanager's config, add a receiver with this URL under webhook_configs, and route alerts to it.",
        "Leave send_resolved on and max_alerts at 0, and reload Alertmanager.",
        "Give this source a resolve_after that is longer than the route's repeat_interval.",
    ],
    samples: samples!("alertmanager": "firing" "resolved"),
    lost_resolves: Some(SILENCES),
    ..Profile::NONE
};

pub(super) static GRAFANA: Profile = Profile {
    other_headers: Some(ALL_HEADERS),
    setup: &[
        "In Grafana, open Alerting, Contact points, and add one of the type Webhook with this URL.",
        "Under HMAC signature, which needs Grafana 12, give it this source's secret and leave the timestamp header empty.",
        "Press Test, save, and choose the contact point in a notification policy.",
        "Give this source a resolve_after that is longer than the policy's repeat interval.",
    ],
    token_setup: Some(&[
        "In Grafana, open Alerting, Contact points, and add one of the type Webhook with this URL and its token.",
        "Press Test, save, and choose the contact point in a notification policy.",
        "Give this source a resolve_after that is longer than the policy's repeat interval.",
    ]),
    samples: samples!("grafana": "firing" "resolved" "no_data" "test"),
    lost_resolves: Some(SILENCES),
    ..Profile::NONE
};

pub(super) static GITHUB: Profile = Profile {
    other_headers: Some(ALL_HEADERS),
    setup: &[
        "In the repository's or the organization's settings, open Webhooks and add one with this URL.",
        "Give it this source's secret, if the source has one. Either content type works.",
        "Choose individual events, tick only Deployment statuses, and save. GitHub then sends a ping.",
    ],
    samples: samples!("github": "deployment_status" "ping"),
    ..Profile::NONE
};

pub(super) static BUGSINK: Profile = Profile {
    other_headers: Some(ALL_HEADERS),
    setup: &[
        "In the Bugsink project's alerting settings, add a service of the kind Custom with this URL and its token.",
        "If this server has a private address, switch Bugsink's ALERTS_WEBHOOK_DENY_NON_GLOBAL off.",
        "Press Test. Bugsink sends no resolves, so give this source a resolve_after.",
    ],
    samples: samples!("bugsink": "NEW" "REGRESSED" "TEST"),
    ..Profile::NONE
};

pub(super) static GLITCHTIP: Profile = Profile {
    other_headers: Some(ALL_HEADERS),
    setup: &[
        "In the GlitchTip project's alerts, add a recipient that is a general webhook, with this URL and its token.",
        "If this server has a private address, switch GlitchTip's GLITCHTIP_ALLOW_PRIVATE_IPS on.",
        "GlitchTip sends no resolves for errors, so give this source a resolve_after.",
    ],
    samples: samples!("glitchtip": "issues" "monitor_down" "monitor_up"),
    ..Profile::NONE
};

pub(super) static CUSTOM: Profile = Profile {
    other_headers: Some(ALL_HEADERS),
    setup: &[
        "Have the sender post to this URL, with the source's token or signed with its secret.",
        r#"Without rules, the body is an event, such as {"kind": "deploy.created", "project": "shop", "release": "4.2.0"}."#,
        "For any other body, add rules to the source, and try them with `faultgate parse --source`.",
    ],
    samples: &[
        Sample {
            name: "deploy.created",
            body: r#"{"kind": "deploy.created", "project": "sample", "release": "1.0.0"}"#,
        },
        Sample {
            name: "alert.triggered",
            body: r#"{"kind": "alert.triggered", "subject": "sample", "title": "Disk full"}"#,
        },
        Sample {
            name: "alert.resolved",
            body: r#"{"kind": "alert.resolved", "subject": "sample", "title": "Disk full"}"#,
        },
    ],
    ..Profile::NONE
};
