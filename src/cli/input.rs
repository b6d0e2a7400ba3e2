//! A body and its headers, as `parse`, `send` and `sinks preview` take them.

use std::{io::Read, path::Path};

use anyhow::{Context, Result};
use axum::http::{HeaderMap, HeaderName, HeaderValue};

#[derive(clap::Args)]
pub(super) struct Headers {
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
