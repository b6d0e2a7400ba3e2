//! Loading and checking the config. Every mistake in it is reported here, before anything starts.

mod context;
mod filter;
mod partial;
mod postgres;
mod redact;
mod schema;
mod server;
mod sink;
mod source;
mod starter;
mod store;
mod watch;

#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, fmt, path::Path, sync::Arc, time::Duration};

pub(crate) use self::{
    context::ContextWindows,
    filter::{condition, kinds_matching},
    partial::Secrets,
    postgres::{PostgresHost, PostgresTarget},
    schema::schema,
    server::{Admin, Limits, Role, Server, User, reachable_locally},
    sink::{DigestRule, Mismatch, Retry, SinkConfig},
    source::Source,
    starter::write_starter,
    store::{SpoolConfig, StoreLocation, WhenFull},
    watch::{Heartbeat, Watch},
};
use self::{redact::read_redact, store::read_store};
use crate::{
    event::Redactor,
    settings::{Problem, Table, Variables, read_text},
    toolkit::encryption::Keys,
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
    pub(crate) when_full: WhenFull,
    pub(crate) spool: Option<SpoolConfig>,
    /// For the stored bodies.
    pub(crate) keys: Keys,
    pub(crate) sources: BTreeMap<String, Arc<Source>>,
    pub(crate) sinks: BTreeMap<String, Arc<SinkConfig>>,
    pub(crate) redactor: Redactor,
    pub(crate) context: ContextWindows,
    pub(crate) watch: Option<Watch>,
    warnings: Vec<String>,
}

/// What is wrong with a config: the file, line and key, and the likely fix. It never quotes a secret.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub(crate) String);

impl Config {
    /// Reads a config file. Relative paths in it start at its folder. Variables such as `FAULTGATE_SERVER__LISTEN`
    /// override its keys. A `secrets.env` in that folder is read as variables too.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::load_with(Some(path.as_ref()), Secrets::Required)
    }

    /// Without a file, the variables are the whole config.
    pub(crate) fn load_with(file: Option<&Path>, secrets: Secrets) -> Result<Self, ConfigError> {
        let folder = file.and_then(Path::parent).unwrap_or(Path::new(""));
        let variables = Variables::read(folder);
        let Some(path) = file else { return Self::read("", None, folder, &variables, secrets) };
        let text = read_text(path).map_err(|error| {
            ConfigError(format!(
                "cannot read {}: {error}; name the config with --config, or write one with `faultgate init`",
                path.display()
            ))
        })?;
        Self::read(&text, Some(&path.display().to_string()), folder, &variables, secrets)
    }

    /// Reads a config from text. Relative paths in it start at `folder`. No variable overrides its keys.
    pub fn from_toml(text: &str, folder: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::read(text, Some("config"), folder.as_ref(), &Variables::default(), Secrets::Required)
    }

    /// Settings that are valid but probably mistakes, each with its file and line.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    fn read(
        text: &str,
        file: Option<&str>,
        folder: &Path,
        variables: &Variables,
        secrets: Secrets,
    ) -> Result<Self, ConfigError> {
        let mut warnings = Vec::new();
        let root = Table::parse(text, folder, variables, &|path| secrets.placeholder(path));
        let built = root.and_then(|root| Self::build(root, secrets, &mut warnings));
        let locate = |problem: &Problem| problem.locate(file, text, &variables.names());
        // What was passed over in secrets.env may be the very cause of a problem.
        let passed_over: String = variables.file.warnings.iter().map(|warning| format!(" ({warning})")).collect();
        let mut config = built.map_err(|problem| ConfigError(locate(&problem) + &passed_over))?;
        config.warnings = variables.file.warnings.iter().cloned().chain(warnings.iter().map(locate)).collect();
        Ok(config)
    }

    fn build(mut root: Table<'_>, secrets: Secrets, warnings: &mut Vec<Problem>) -> Result<Self, Problem> {
        let (server, admin, store) = (root.table("server")?, root.optional_table("admin")?, root.table("store")?);
        let (source_tables, sink_tables, redact) =
            (root.table("sources")?, root.table("sinks")?, root.table("redact")?);
        let context = context::read_context(root.table("context")?)?;
        let watch = root.optional_table("watch")?.map(|table| watch::read_watch(table, secrets)).transpose()?;
        root.finish()?;

        let server = Server::new(server, secrets)?;
        let admin = admin.map(|table| Admin::new(table, &server, secrets)).transpose()?;
        let store = read_store(store, secrets)?;
        let no_sources = source_tables
            .problem("", "there is no source, so nothing can be received; add a table such as [sources.sentry]");
        let sources =
            source_tables.clone().each(|name, table| secrets.read_source(name, table, warnings).map(Arc::new))?;
        if sources.is_empty() {
            warnings.push(no_sources);
        }
        let sinks = read_sinks(&sink_tables, secrets, &sources, warnings)?;
        let config = Self {
            server,
            admin,
            store: store.location,
            retention: store.retention,
            max_size: store.max_size,
            when_full: store.when_full,
            spool: store.spool,
            keys: store.keys,
            sources,
            sinks,
            redactor: read_redact(redact)?,
            context,
            watch,
            warnings: Vec::new(),
        };
        for sink in config.sinks.values() {
            let dead_ends = filter::dead_ends(sink, &config).into_iter();
            warnings.extend(dead_ends.map(|(key, note)| sink_tables.problem(&format!("{}.{key}", sink.name), note)));
        }
        watch::check(&config, &source_tables, &sink_tables, warnings)?;
        Ok(config)
    }

    /// Replaces the settings that a reload cannot change with those that the server is running with.
    pub(crate) fn keep_store_of(&mut self, running: &Self) {
        self.store = running.store.clone();
        let max_size = self.spool.as_ref().map(|spool| spool.max_size);
        self.spool = running.spool.clone().map(|old| SpoolConfig { max_size: max_size.unwrap_or(old.max_size), ..old });
    }

    pub(crate) fn source(&self, name: &str) -> Result<&Arc<Source>, String> {
        find(&self.sources, "source", name)
    }

    pub(crate) fn sink(&self, name: &str) -> Result<&Arc<SinkConfig>, String> {
        find(&self.sinks, "sink", name)
    }
}

fn read_sinks(
    tables: &Table<'_>,
    secrets: Secrets,
    sources: &BTreeMap<String, Arc<Source>>,
    warnings: &mut Vec<Problem>,
) -> Result<BTreeMap<String, Arc<SinkConfig>>, Problem> {
    let sinks = tables.clone().each(|name, table| secrets.read_sink(name, table, sources, warnings).map(Arc::new))?;
    for (name, old) in sinks.values().filter_map(|sink| Some((&sink.name, sink.renamed_from.as_ref()?))) {
        let rival = sinks.values().find(|other| other.name != *name && other.renamed_from.as_ref() == Some(old));
        let cause = match rival {
            _ if sinks.contains_key(old) => format!("`{old}` is still a sink; remove that one, or this key"),
            Some(rival) => format!("`{}` is renamed from `{old}` too; only one sink can take its place", rival.name),
            None => continue,
        };
        return Err(tables.problem(&format!("{name}.renamed_from"), cause));
    }
    Ok(sinks)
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
