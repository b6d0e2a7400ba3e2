//! The lines that name an event's deploy and its incident.

use std::time::Duration;

use super::ContextLine;
use crate::{event::Event, support::text::counted};

impl ContextLine {
    /// As in `4 minutes after release 4.2.0`.
    pub fn deploy(event: &Event) -> Option<Self> {
        let deploy = event.deploy.as_ref()?;
        let what = deploy.release.as_ref().map_or("a deploy".to_owned(), |release| format!("release {release}"));
        // Some vendors cut their times to whole seconds.
        let happened_at = event.happened_at() + Duration::from_millis(999);
        let text = match happened_at.since(deploy.at) {
            // A deploy may be reported only once it has finished, when its release is already failing.
            _ if happened_at < deploy.at => format!("From {what}"),
            span if span.as_secs() < 60 => format!("Less than a minute after {what}"),
            span => format!("{} after {what}", in_words(span)),
        };
        Some(Self::new(&text, "Open the deploy", deploy.url.as_deref()))
    }

    /// As in `During incident: Checkout down`.
    pub fn incident(event: &Event) -> Option<Self> {
        let incident = event.incident.as_ref()?;
        Some(Self::new(&format!("During incident: {}", incident.title), "Open the incident", incident.url.as_deref()))
    }
}

/// A span in its largest unit, rounded down.
pub(super) fn in_words(span: Duration) -> String {
    match span.as_secs() {
        seconds @ ..60 => counted(seconds, "second"),
        seconds @ ..3600 => counted(seconds / 60, "minute"),
        seconds @ ..86_400 => counted(seconds / 3600, "hour"),
        seconds => counted(seconds / 86_400, "day"),
    }
}
