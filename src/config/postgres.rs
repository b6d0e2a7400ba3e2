//! Reads a `postgres://` URL as libpq does, and accepts the extra options that database hosts print in theirs.

use std::{fmt, net::IpAddr, path::Path, time::Duration};

use percent_encoding::percent_decode_str;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::{
    support::text::with_causes,
    toolkit::{secret::Secret, tls},
};

const DEFAULT_PORT: u16 = 5432;

/// Options that only tune another client library, such as Prisma or node-postgres, or that tag the URL's origin.
/// Any other unknown option is an error, because a misspelt `sslmode` must not pass.
const IGNORED_OPTIONS: &[&str] = &[
    "client_encoding",
    "connection_limit",
    "fallback_application_name",
    "max_connection_lifetime",
    "max_idle_connection_lifetime",
    "pool_mode",
    "pool_timeout",
    "prepared_statements",
    "socket_timeout",
    "sslcompression",
    "sslsni",
    "statement_cache_size",
    "supa",
    "uselibpqcompat",
    "workaround",
];

/// A database to connect to.
#[derive(Clone)]
pub(crate) struct PostgresTarget {
    /// The servers that may be the primary, in the URL's order. There is at least one.
    pub hosts: Vec<PostgresHost>,
    /// The settings that all hosts share. It names no host.
    pub config: tokio_postgres::Config,
    pub tls: MakeRustlsConnect,
    /// Whether the URL says `pgbouncer=true`. A pooler is also detected without it.
    pub is_pooled: bool,
}

#[derive(Clone)]
pub(crate) struct PostgresHost {
    /// A host name, or the folder of a Unix socket.
    pub host: Host,
    /// The URL's `hostaddr`, which replaces the DNS lookup.
    pub address: Option<IpAddr>,
    pub port: u16,
}

impl PostgresTarget {
    /// A relative `sslrootcert` is resolved against `folder`.
    pub fn new(url: &Secret, folder: &Path) -> Result<Self, String> {
        let (address, query) = url.expose().split_once('?').unwrap_or((url.expose(), ""));
        let mut options = Options(query.split('&').filter(|option| !option.is_empty()).collect());
        let hosts = read_hosts(address, &mut options)?;
        let (ssl_mode, tls) = read_tls(&mut options, folder)?;
        let is_pooled = options.take("pgbouncer").as_deref() == Some("true");
        let keepalives_count = options.take("keepalives_count");
        remove_unneeded(&mut options)?;

        // The driver cuts a URL at its first `@`, even one in an option such as `user=name@server`.
        let mut config = parse(&format!("{}?{}", without_hosts(address), options.0.join("&").replace('@', "%40")))?;
        config.ssl_mode(ssl_mode);
        if config.get_application_name().is_none() {
            config.application_name("faultgate");
        }
        config.keepalives_idle(config.get_keepalives_idle().min(Duration::from_secs(30)));
        if let Some(count) = keepalives_count {
            config.keepalives_retries(count.parse().map_err(|_| "keepalives_count must be a number")?);
        }
        Ok(Self { hosts, config, tls, is_pooled })
    }
}

/// The `name=value` pairs of the URL's query that have not been read yet.
struct Options<'a>(Vec<&'a str>);

impl Options<'_> {
    /// Removes an option, and returns each value that it was given.
    fn take_all(&mut self, name: &str) -> Vec<String> {
        let prefix = format!("{name}=");
        let taken = self.0.extract_if(.., |option| option.starts_with(&prefix));
        taken.map(|option| percent_decode_str(&option[prefix.len()..]).decode_utf8_lossy().into_owned()).collect()
    }

    /// Removes an option, and returns its last value.
    fn take(&mut self, name: &str) -> Option<String> {
        self.take_all(name).pop()
    }

    /// Removes an option whose value is a comma-separated list.
    fn take_list(&mut self, name: &str) -> Vec<String> {
        self.take_all(name).iter().flat_map(|list| list.split(',')).map(str::to_owned).collect()
    }
}

fn parse(url: &str) -> Result<tokio_postgres::Config, String> {
    url.parse().map_err(|error| with_causes(&error))
}

/// Turns `postgres://USER@HOSTS/DATABASE` into `postgres://USER@/DATABASE`.
fn without_hosts(address: &str) -> String {
    let start = address.find('@').map(|at| at + 1).or(address.find("://").map(|at| at + 3)).unwrap_or(0);
    let (before, rest) = address.split_at(start);
    format!("{before}{}", rest.find('/').map_or("", |slash| &rest[slash..]))
}

/// The option `host` adds to the hosts before the path, unless it names a socket's folder. Otherwise `host` and `port`
/// replace what is before the path.
fn read_hosts(address: &str, options: &mut Options<'_>) -> Result<Vec<PostgresHost>, String> {
    let parsed = parse(address)?;
    let named = |name: String| if name.starts_with('/') { Host::Unix(name.into()) } else { Host::Tcp(name) };
    let mut hosts: Vec<Host> = options.take_list("host").into_iter().map(named).collect();
    let ports = options.take_list("port").iter().map(|port| port.parse()).collect::<Result<Vec<u16>, _>>();
    let mut ports = ports.map_err(|_| "port must be a number")?;
    let addresses = options.take_list("hostaddr").iter().map(|ip| ip.parse()).collect::<Result<Vec<IpAddr>, _>>();
    let addresses = addresses.map_err(|_| "hostaddr must be an IP address")?;
    let are_named = |hosts: &[Host]| {
        !hosts.is_empty() && hosts.iter().all(|host| matches!(host, Host::Tcp(name) if !name.is_empty()))
    };
    if are_named(parsed.get_hosts()) && are_named(&hosts) && addresses.len() != hosts.len() {
        if ports.len() <= 1 {
            ports = vec![ports.first().or(parsed.get_ports().first()).copied().unwrap_or(DEFAULT_PORT); hosts.len()];
        }
        hosts = [parsed.get_hosts(), &hosts].concat();
        ports = [parsed.get_ports(), &ports].concat();
    }
    if hosts.is_empty() {
        hosts = parsed.get_hosts().to_vec();
    }
    if hosts.is_empty() {
        hosts = addresses.iter().map(|address| Host::Tcp(address.to_string())).collect();
    }
    if ports.is_empty() {
        ports = parsed.get_ports().to_vec();
    }
    if hosts.is_empty() {
        return Err("names no host; write it as \"postgres://USER:PASSWORD@HOST/DATABASE\"".to_owned());
    }
    if (ports.len() > 1 && ports.len() != hosts.len()) || (!addresses.is_empty() && addresses.len() != hosts.len()) {
        return Err("`port` and `hostaddr` must have one entry for each host".to_owned());
    }
    let hosts = hosts.into_iter().enumerate().map(|(index, host)| PostgresHost {
        host,
        address: addresses.get(index).copied(),
        port: ports.get(index).or(ports.first()).copied().unwrap_or(DEFAULT_PORT),
    });
    Ok(hosts.collect())
}

fn read_tls(options: &mut Options<'_>, folder: &Path) -> Result<(SslMode, MakeRustlsConnect), String> {
    if options.take("sslcert").or(options.take("sslkey")).is_some() {
        return Err("client certificates (sslcert, sslkey) are not supported; sign in with a password".to_owned());
    }
    let root_file = options.take("sslrootcert").filter(|file| !file.is_empty());
    let trusts_system = root_file.as_deref() == Some("system");
    // `ssl=true` is JDBC's spelling, which libpq accepts too.
    let default_mode = match (trusts_system, options.take("ssl").as_deref()) {
        (true, _) => "verify-full",
        (_, None | Some("false")) => "prefer",
        (_, Some(_)) => "require",
    };
    let mode = options.take("sslmode").unwrap_or_else(|| default_mode.to_owned());
    let ssl_mode = match mode.as_str() {
        "disable" => SslMode::Disable,
        "allow" | "prefer" => SslMode::Prefer,
        // `no-verify` is node-postgres's name for `require`.
        "require" | "no-verify" | "verify-ca" | "verify-full" => SslMode::Require,
        _ => return Err("sslmode must be disable, prefer, require, verify-ca or verify-full".to_owned()),
    };
    // Anyone can get a certificate from a public authority, so trusting those proves nothing without the name.
    // libpq refuses a weaker mode here. It is made stricter instead, so that an older config still loads.
    let checks_name = mode == "verify-full" || (trusts_system && ssl_mode != SslMode::Disable);
    let roots = match root_file.filter(|_| !trusts_system) {
        Some(file) => Some(tls::roots(false, Some(&folder.join(file)))?),
        None if checks_name || mode == "verify-ca" => Some(tls::roots(true, None)?),
        None => None,
    };
    Ok((ssl_mode, MakeRustlsConnect::new(tls::lenient_client(roots, checks_name)?)))
}

/// Removes the options that change nothing for faultgate, and refuses those that ask for something it cannot do.
fn remove_unneeded(options: &mut Options<'_>) -> Result<(), String> {
    for name in IGNORED_OPTIONS {
        options.take(name);
    }
    // faultgate always picks a server that takes writes. `read-only` is overridden, so that an older config still loads.
    let wanted = options.take("target_session_attrs");
    if !matches!(wanted.as_deref(), None | Some("any" | "read-write" | "primary" | "read-only")) {
        return Err("target_session_attrs must be read-write, primary or any, since faultgate writes".to_owned());
    }
    if options.take("gssencmode").as_deref() == Some("require") {
        return Err("gssencmode=require is not supported; use sslmode to encrypt the connection".to_owned());
    }
    if options.take("schema").is_some_and(|schema| schema != "public") {
        return Err("`schema` is not supported; run ALTER ROLE … SET search_path for the user instead".to_owned());
    }
    Ok(())
}

impl fmt::Display for PostgresHost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Host::Tcp(name) if name.contains(':') => write!(f, "[{name}]:{}", self.port),
            Host::Tcp(name) => write!(f, "{name}:{}", self.port),
            Host::Unix(folder) => write!(f, "{}:{}", folder.display(), self.port),
        }
    }
}

impl fmt::Display for PostgresTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts: Vec<String> = self.hosts.iter().map(ToString::to_string).collect();
        write!(f, "postgres://{}/{}", hosts.join(","), self.config.get_dbname().unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(rest: &str) -> Result<PostgresTarget, String> {
        PostgresTarget::new(&Secret::new(format!("postgresql://{rest}")), Path::new(""))
    }

    #[test]
    fn the_urls_that_hosts_print_are_accepted() {
        for (url, shown) in [
            ("u@a:6543/db?pgbouncer=true&connection_limit=1&supa=base-pooler.x", "a:6543/db"),
            ("u@a/db?sslmode=require&channel_binding=require&options=endpoint%3Dep-1", "a:5432/db"),
            ("u@a,[::1]:7/db?target_session_attrs=primary&schema=public&ssl=true", "a:5432,[::1]:7/db"),
            ("u@localhost/db?host=/run/sql&port=6", "/run/sql:6/db"),
            ("u@a/db?sslmode=require&sslrootcert=system", "a:5432/db"),
            ("u@a/db?sslmode=disable&sslrootcert=system", "a:5432/db"),
            ("u@a/db?target_session_attrs=read-only", "a:5432/db"),
            ("u@a:7/db?host=b", "a:7,b:7/db"),
            ("u@a/db?host=b&port=6", "a:5432,b:6/db"),
            ("u@a/db?port=6", "a:6/db"),
            ("/db?host=a,b&port=1,2&user=u@server", "a:1,b:2/db"),
        ] {
            let target = read(url).unwrap();
            assert_eq!(target.to_string(), format!("postgres://{shown}"));
            assert!(target.config.get_hosts().is_empty() && target.config.get_user().is_some(), "{url}");
        }
    }

    #[test]
    fn options_that_cannot_be_honoured_are_refused() {
        for (query, expected) in [
            ("sslmod=verify-full", "sslmod"),
            ("target_session_attrs=standby", "since faultgate writes"),
            ("schema=other", "search_path"),
            ("port=1,2", "one entry for each host"),
        ] {
            let error = read(&format!("u@a/db?{query}")).err().unwrap();
            assert!(error.contains(expected), "{query}: {error}");
        }
    }
}
