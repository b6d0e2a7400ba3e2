//! A body and its headers, as `parse`, `send` and `sinks preview` take them, and the event that they give.

use std::{io::Read, path::Path};

use anyhow::{Context, Result, anyhow};
use axum::http::{HeaderMap, HeaderName, HeaderValue};

use crate::{
    config::Source,
    event::{Event, Redactor},
    vendor::{Mapping, Vendor},
};

#[derive(clap::Args)]
pub(in crate::cli) struct Headers {
    /// A request header, such as 'Sentry-Hook-Resource: issue'. May be repeated
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE", value_parser = header)]
    headers: Vec<(HeaderName, HeaderValue)>,
}

impl Headers {
    pub fn to_map(&self) -> HeaderMap {
        self.headers.iter().cloned().collect()
    }
}

fn header(text: &str) -> Result<(HeaderName, HeaderValue), &'static str> {
    let (name, value) = text.split_once(':').unwrap_or_default();
    name.trim().parse().ok().zip(value.trim().parse().ok()).ok_or("expected 'Name: value'")
}

/// A file's bytes, or standard input's for `-`.
pub(super) fn read_body(path: &Path) -> Result<Vec<u8>> {
    if path != Path::new("-") {
        return std::fs::read(path).with_context(|| format!("cannot read {}", path.display()));
    }
    let mut body = Vec::new();
    std::io::stdin().read_to_end(&mut body).context("cannot read standard input")?;
    Ok(body)
}

/// The events that the server would make of a body, with the settings of the source if there is one.
pub(super) fn read_events(
    vendor: &Vendor,
    source: Option<&Source>,
    redactor: &Redactor,
    headers: &HeaderMap,
    body: &[u8],
    with_payload: bool,
) -> Result<Vec<Event>> {
    let events = match source {
        Some(source) => source.events(redactor, headers, body),
        None => vendor.events(vendor.name(), &Mapping::default(), redactor, headers, body),
    };
    let events = events.map_err(|cause| anyhow!("unparsed: {cause}"))?;
    let payload = with_payload.then(|| vendor.payload(redactor, headers, body)).flatten().map(|(payload, _)| payload);
    Ok(events.into_iter().map(|event| Event { payload: payload.clone(), ..event }).collect())
}
