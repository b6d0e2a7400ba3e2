//! `[context]`.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::settings::{Problem, Span, Table};

#[derive(Deserialize, JsonSchema)]
pub(super) struct ContextOptions {
    /// How long after a deploy an error is linked to it by time. The default is 1h.
    deploy_window: Option<Span>,
    /// How long an open incident may be silent before errors are no longer linked to it. The default is 24h.
    incident_window: Option<Span>,
}

/// How far an event's links to deploys and incidents reach.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ContextWindows {
    pub deploy: Duration,
    pub incident: Duration,
}

pub(super) fn read_context(mut table: Table<'_>) -> Result<ContextWindows, Problem> {
    let ContextOptions { deploy_window, incident_window } = table.take()?;
    table.finish()?;
    Ok(ContextWindows {
        deploy: Span::or(deploy_window, Duration::from_hours(1)),
        incident: Span::or(incident_window, Duration::from_hours(24)),
    })
}
