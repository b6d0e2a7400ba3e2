//! `[watch]`.

use std::{path::PathBuf, time::Duration};

use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use super::{Config, Secrets};
use crate::{
    event::NOTICE_SOURCE,
    notice::Notice,
    settings::{Problem, Span, Table},
    toolkit::{secret::Secret, tls},
};

#[derive(Deserialize, JsonSchema)]
pub(super) struct WatchOptions {
    /// How long a fault must last before it is told, and be gone before it is resolved. The default is 5m.
    after: Option<Span>,
    /// A dead man's switch, which is called while the store takes writes and no pager is down.
    heartbeat: Option<HeartbeatOptions>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct HeartbeatOptions {
    /// The URL to GET. It is treated as a secret.
    url: Option<Secret>,
    /// The time between two calls. The default is 1m.
    every: Option<Span>,
    /// A PEM file of authorities to trust besides the system's.
    ca_file: Option<PathBuf>,
}

/// How faultgate watches itself.
pub(crate) struct Watch {
    pub after: Duration,
    pub heartbeat: Option<Heartbeat>,
}

pub(crate) struct Heartbeat {
    pub url: Secret,
    pub every: Duration,
    pub ca_file: Option<PathBuf>,
}

pub(super) fn read_watch(mut table: Table<'_>, secrets: Secrets) -> Result<Watch, Problem> {
    let WatchOptions { after, heartbeat } = table.take()?;
    table.finish()?;
    let heartbeat = heartbeat.map(|options| read_heartbeat(&table, options, secrets)).transpose()?;
    Ok(Watch { after: Span::or(after, Duration::from_mins(5)), heartbeat })
}

fn read_heartbeat(table: &Table<'_>, options: HeartbeatOptions, secrets: Secrets) -> Result<Heartbeat, Problem> {
    let url = options.url.or_else(|| secrets.placeholder(&["watch", "heartbeat", "url"]).map(Secret::new));
    let url = url.ok_or_else(|| table.problem("heartbeat", "`url` is missing; add it"))?;
    if !Url::parse(url.expose()).is_ok_and(|url| matches!(url.scheme(), "http" | "https")) {
        return Err(table.problem("heartbeat.url", "must be a full URL that starts with https:// or http://"));
    }
    let ca_file = options.ca_file.map(|file| table.folder().join(file)).filter(|_| secrets == Secrets::Required);
    tls::roots(false, ca_file.as_deref()).map_err(|cause| table.problem("heartbeat.ca_file", cause))?;
    Ok(Heartbeat { url, every: Span::or(options.every, Duration::from_mins(1)), ca_file })
}

/// Compares `[watch]` with the tables of the sources and the sinks.
pub(super) fn check(
    config: &Config,
    sources: &Table<'_>,
    sinks: &Table<'_>,
    warnings: &mut Vec<Problem>,
) -> Result<(), Problem> {
    if config.watch.is_none() {
        let idle = config.sources.values().filter(|source| source.silent_after.is_some());
        let note = "has no effect without a [watch] table; add one, or remove this";
        warnings.extend(idle.map(|source| sources.problem(&format!("{}.silent_after", source.name), note)));
        return Ok(());
    }
    if config.sources.contains_key(NOTICE_SOURCE) {
        let cause = "with [watch], faultgate's own notices have this source's name; rename it, or remove [watch]";
        return Err(sources.problem(NOTICE_SOURCE, cause));
    }
    for pager in config.sinks.values().filter(|sink| sink.paging().is_some()) {
        let notice = Notice::sink_down(&pager.name, "down", true).triggered();
        if !config.sinks.values().any(|sink| sink.matches(&notice)) {
            let note = format!(
                "no other sink would get the notice that this pager is down; add one, or add {{ source = \
                 \"{NOTICE_SOURCE}\" }} to another's `match`"
            );
            warnings.push(sinks.problem(&pager.name, note));
        }
    }
    Ok(())
}
