//! Loading and checking the config. Every mistake in it is reported here, before anything starts.

mod filter;
mod postgres;
mod redact;
mod schema;
mod server;
mod sink;
mod source;
mod starter;
mod store;

#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, fmt, path::Path, sync::Arc, time::Duration};

pub(crate) use self::{
    filter::{Filter, kinds_matching},
    postgres::{PostgresHost, PostgresTarget},
    schema::schema,
    server::{Admin, Limits, Server},
    sink::{Retry, SinkConfig},
    source::Source,
    starter::write_starter,
    store::StoreLocation,
};
use self::{redact::read_redact, store::read_store};
use crate::{
    event::Redactor,
    settings::{Problem, Table, read_text},
};

/// A checked config. See `docs/config.md` for its keys.
pub struct Config {
    pub(crate) server: Server,
    pub(crate) admin: Option<Admin>,
    pub(crate) store: StoreLocation,
    /// `None` keeps events for ever.
    pub(crate) retention: Option<Duration>,
    /// The limit on the store's size, in bytes.
    pub(crate) max_size: Option<u64>,
    pub(crate) sources: BTreeMap<String, Arc<Source>>,
    pub(crate) sinks: BTreeMap<String, Arc<SinkConfig>>,
    pub(crate) redactor: Redactor,
    warnings: Vec<String>,
}

/// What is wrong with a config: the file, line and key, and the likely fix. It never quotes a secret.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub(crate) String);

impl Config {
    /// Reads a config file. Relative paths in it start at its folder.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        let text = read_text(path).map_err(|error| {
            ConfigError(format!(
                "cannot read {}: {error}; name the config with --config, or write one with `faultgate init`",
                path.display()
            ))
        })?;
        Self::read(&text, &path.display().to_string(), path.parent().unwrap_or(Path::new("")))
    }

    /// Reads a config from text. Relative paths in it start at `folder`.
    pub fn from_toml(text: &str, folder: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::read(text, "config", folder.as_ref())
    }

    /// Settings that are valid but probably mistakes, each with its file and line.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    fn read(text: &str, file: &str, folder: &Path) -> Result<Self, ConfigError> {
        let mut warnings = Vec::new();
        let built = Table::parse(text, folder).and_then(|root| Self::build(root, &mut warnings));
        let mut config = built.map_err(|problem| ConfigError(problem.locate(file, text)))?;
        config.warnings = warnings.iter().map(|warning| warning.locate(file, text)).collect();
        Ok(config)
    }

    fn build(mut root: Table<'_>, warnings: &mut Vec<Problem>) -> Result<Self, Problem> {
        let (server, admin, store) = (root.table("server")?, root.optional_table("admin")?, root.table("store")?);
        let (sources, sinks, redact) = (root.table("sources")?, root.table("sinks")?, root.table("redact")?);
        root.finish()?;

        let server = Server::new(server)?;
        let admin = admin.map(|table| Admin::new(table, &server)).transpose()?;
        let store = read_store(store)?;
        let no_sources =
            sources.problem("", "there is no source, so nothing can be received; add a table such as [sources.sentry]");
        let sources = sources.each(|name, table| Source::new(name, table, warnings).map(Arc::new))?;
        warnings.extend(sources.is_empty().then_some(no_sources));
        let sinks = sinks.each(|name, table| SinkConfig::new(name, table, &sources, warnings).map(Arc::new))?;
        Ok(Self {
            server,
            admin,
            store: store.location,
            retention: store.retention,
            max_size: store.max_size,
            sources,
            sinks,
            redactor: read_redact(redact)?,
            warnings: Vec::new(),
        })
    }

    pub(crate) fn source(&self, name: &str) -> Result<&Arc<Source>, String> {
        find(&self.sources, "source", name)
    }

    pub(crate) fn sink(&self, name: &str) -> Result<&Arc<SinkConfig>, String> {
        find(&self.sinks, "sink", name)
    }
}

fn find<'a, T>(all: &'a BTreeMap<String, T>, what: &str, name: &str) -> Result<&'a T, String> {
    all.get(name).ok_or_else(|| {
        format!(
            "the config has no {what} `{name}`; {}",
            crate::support::text::suggest(name, all.keys().map(String::as_str))
        )
    })
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("sources", &self.sources.keys())
            .field("sinks", &self.sinks.keys())
            .finish_non_exhaustive()
    }
}
