//! `[store]`.

use std::{
    fmt,
    path::{Path, PathBuf},
    time::Duration,
};

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Secrets, postgres::PostgresTarget};
use crate::{
    settings::{Many, Problem, Size, Span, Table},
    toolkit::{encryption::Keys, secret::Secret},
};

#[derive(Deserialize, JsonSchema)]
pub(super) struct StoreOptions {
    /// `sqlite:FILE` or `postgres://…`. The default is `sqlite:faultgate.db`.
    url: Option<Secret>,
    /// How long events are kept, or `forever`. The default is 7d.
    retention: Option<String>,
    /// Above this size, the oldest events that no sink is owed are removed ahead of `retention`. The default is no limit.
    max_size: Option<Size>,
    /// What happens once sinks are owed all of `max_size`. The default is `refuse`.
    when_full: Option<WhenFull>,
    /// With PostgreSQL: a local SQLite file that takes deliveries while the database is away.
    spool: Option<PathBuf>,
    /// The limit on the spool's size. The default is 1GiB.
    spool_max_size: Option<Size>,
    /// Encrypts the stored bodies: 32 bytes in base64. Of a list, the first key writes and any reads.
    encryption_key: Option<Many<Secret>>,
}

named_enum! {
    /// What a full store does.
    #[derive(Default)]
    pub(crate) enum WhenFull {
        /// Deliveries get 500.
        #[default]
        Refuse = "refuse",
        /// The oldest dead letters are dropped, and then the oldest backlog of the sinks that are not pagers.
        Drop = "drop",
    }
}

#[derive(Clone)]
pub(crate) struct SpoolConfig {
    pub path: PathBuf,
    pub max_size: u64,
}

/// The checked `[store]` table.
pub(super) struct StoreSettings {
    pub location: StoreLocation,
    pub retention: Option<Duration>,
    pub max_size: Option<u64>,
    pub when_full: WhenFull,
    pub spool: Option<SpoolConfig>,
    pub keys: Keys,
}

/// The lower limit of `max_size`. Anything less is probably a number whose unit was forgotten.
const SMALLEST_STORE: usize = 1 << 20;

/// Where the store is.
#[derive(Clone)]
pub(crate) enum StoreLocation {
    Sqlite(PathBuf),
    Postgres(Box<PostgresTarget>),
}

impl StoreLocation {
    /// A relative path in `url` is resolved against `folder`.
    pub fn parse(url: &Secret, folder: &Path) -> Result<Self, String> {
        match url.expose().split_once(':') {
            Some(("sqlite", path)) => match path.strip_prefix("//").unwrap_or(path) {
                "" | ":memory:" => Err("the store must be a file, as in \"sqlite:faultgate.db\"".to_owned()),
                path => Ok(Self::Sqlite(folder.join(path))),
            },
            Some(("postgres" | "postgresql", _)) => Ok(Self::Postgres(Box::new(PostgresTarget::new(url, folder)?))),
            _ => Err("expected \"sqlite:FILE\" or \"postgres://USER:PASSWORD@HOST/DATABASE\"".to_owned()),
        }
    }

    /// Whether both are one store, reached with the same password and options.
    pub fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Postgres(one), Self::Postgres(other)) if one.config != other.config => false,
            _ => self.to_string() == other.to_string(),
        }
    }
}

impl fmt::Display for StoreLocation {
    /// Leaves out the user and the password.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => write!(f, "sqlite:{}", path.display()),
            Self::Postgres(database) => database.fmt(f),
        }
    }
}

pub(super) fn read_store(mut table: Table<'_>, secrets: Secrets) -> Result<StoreSettings, Problem> {
    let StoreOptions { url, retention, max_size, when_full, spool, spool_max_size, encryption_key } = table.take()?;
    table.finish()?;
    let url = url.unwrap_or_else(|| Secret::new("sqlite:faultgate.db"));
    let location = StoreLocation::parse(&url, table.folder()).map_err(|cause| table.problem("url", cause))?;
    let retention = match retention.as_deref().unwrap_or("7d") {
        "forever" | "off" => None,
        span => Some(
            span.parse::<Span>().map_err(|cause| table.problem("retention", format!("{cause}; or \"forever\"")))?.0,
        ),
    };
    if max_size.is_some_and(|size| size.0 < SMALLEST_STORE) {
        return Err(table.problem("max_size", "must be at least 1MiB; write it with its unit, as in \"5GiB\""));
    }
    if when_full == Some(WhenFull::Drop) && max_size.is_none() {
        return Err(table.problem("when_full", "has no effect without `max_size`; set that, or remove this"));
    }
    let when_full = when_full.unwrap_or_default();
    let spool = read_spool(&table, &location, spool, spool_max_size)?;
    // A command whose shell lacks a key's variable can still do all that needs no body.
    let given = encryption_key.iter().flat_map(|keys| keys.iter()).filter(|key| !secrets.is_unset(key));
    let keys = Keys::new(given).map_err(|index| {
        let cause = format!("key {} is not 32 bytes in base64; make one with `openssl rand -base64 32`", index + 1);
        table.problem("encryption_key", cause)
    })?;
    Ok(StoreSettings { location, retention, max_size: max_size.map(|size| size.0 as u64), when_full, spool, keys })
}

fn read_spool(
    table: &Table<'_>,
    location: &StoreLocation,
    file: Option<PathBuf>,
    max_size: Option<Size>,
) -> Result<Option<SpoolConfig>, Problem> {
    let Some(file) = file else {
        let unused = || table.problem("spool_max_size", "has no effect without `spool`; set that, or remove this");
        return max_size.map_or(Ok(None), |_| Err(unused()));
    };
    if matches!(location, StoreLocation::Sqlite(_)) {
        return Err(table.problem("spool", "is only for a PostgreSQL store, as SQLite is already local; remove it"));
    }
    let path = table.folder().join(&file);
    if file.as_os_str().is_empty() || path.is_dir() {
        return Err(table.problem("spool", "must name a file, as in \"spool.db\""));
    }
    Ok(Some(SpoolConfig { path, max_size: max_size.map_or(1 << 30, |size| size.0 as u64) }))
}
