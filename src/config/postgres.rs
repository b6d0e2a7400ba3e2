//! Reading a `postgres://` URL, with `sslmode` and `sslrootcert` as libpq understands them.

use std::{fmt, path::Path, time::Duration};

use tokio_postgres::config::{SslMode, TargetSessionAttrs};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::support::{secret::Secret, text::with_causes, tls};

/// A database to connect to.
#[derive(Clone)]
pub(crate) struct PostgresTarget {
    pub config: tokio_postgres::Config,
    pub tls: MakeRustlsConnect,
}

impl PostgresTarget {
    /// `folder` is where a relative `sslrootcert` starts.
    pub fn new(url: &Secret, folder: &Path) -> Result<Self, String> {
        let (address, query) = url.expose().split_once('?').unwrap_or((url.expose(), ""));
        let mut options: Vec<&str> = query.split('&').filter(|option| !option.is_empty()).collect();
        let mut take = |name: &str| {
            let option = options.extract_if(.., |option| option.starts_with(name)).last()?;
            Some(percent_encoding::percent_decode_str(option.strip_prefix(name)?).decode_utf8_lossy().into_owned())
        };
        let (mode, root_file) = (take("sslmode="), take("sslrootcert="));
        let mode =
            mode.as_deref().unwrap_or(if root_file.as_deref() == Some("system") { "verify-full" } else { "prefer" });

        let mut config: tokio_postgres::Config =
            format!("{address}?{}", options.join("&")).parse().map_err(|error| with_causes(&error))?;
        config.ssl_mode(match mode {
            "disable" => SslMode::Disable,
            "allow" | "prefer" => SslMode::Prefer,
            "require" | "verify-ca" | "verify-full" => SslMode::Require,
            _ => return Err("sslmode must be disable, prefer, require, verify-ca or verify-full".to_owned()),
        });
        if config.get_application_name().is_none() {
            config.application_name("faultgate");
        }
        // Of several hosts, the primary.
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        config.keepalives_idle(Duration::from_secs(30));

        let roots = match root_file.filter(|file| file != "system") {
            Some(file) => Some(tls::roots(false, Some(&folder.join(file)))?),
            None if mode.starts_with("verify") => Some(tls::roots(true, None)?),
            None => None,
        };
        let tls = tls::lenient_client(roots, mode == "verify-full")?;
        Ok(Self { config, tls: MakeRustlsConnect::new(tls) })
    }
}

impl fmt::Display for PostgresTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let host = match self.config.get_hosts().first() {
            Some(tokio_postgres::config::Host::Tcp(host)) => host.as_str(),
            _ => "",
        };
        let port = self.config.get_ports().first().unwrap_or(&5432);
        write!(f, "postgres://{host}:{port}/{}", self.config.get_dbname().unwrap_or_default())
    }
}
