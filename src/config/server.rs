//! `[server]` and `[admin]`.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs},
    num::NonZeroU32,
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Secrets;
use crate::{
    settings::{Many, Problem, Size, Span, Table, network},
    toolkit::secret::Secret,
    vendor::verify_token,
};

/// The upper limit of `max_body`. Both databases limit a blob to about 1 GB, and a body must fit into one.
const LARGEST_BODY: usize = 512 << 20;

#[derive(Deserialize, JsonSchema)]
pub(super) struct ServerOptions {
    /// The address and port that vendors send to. `:8080` means all addresses. The default is 127.0.0.1:8080.
    listen: Option<String>,
    /// The URL at which vendors reach this server. The sources' URLs begin with it, and are served with its path and without.
    public_url: Option<String>,
    /// Addresses and CIDR ranges whose X-Forwarded-For header is trusted.
    #[serde(default)]
    trusted_proxies: Vec<String>,
    /// Serves HTTPS with these PEM files, which are read again at each reload.
    tls: Option<TlsOptions>,
    /// The largest body, before and after unzipping. The default is 10MiB.
    max_body: Option<Size>,
    /// The memory limit for all large bodies that are being received. The default is 64MiB, or `max_body` if that is more.
    max_in_flight: Option<Size>,
    /// The limit on open connections. The default is 1024.
    max_connections: Option<NonZeroU32>,
    /// The time limit for a TLS handshake and a request's headers. The default is 10s.
    header_timeout: Option<Span>,
    /// The time limit for a request's body. The default is 30s.
    body_timeout: Option<Span>,
    /// How long a connection may be idle between requests. The default is 75s.
    idle_timeout: Option<Span>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct TlsOptions {
    /// The certificate, followed by its chain.
    cert: PathBuf,
    /// The private key.
    key: PathBuf,
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct AdminOptions {
    /// The address and port of the console, the API and the metrics. The default is 127.0.0.1:8081.
    listen: Option<String>,
    /// The URL at which people reach the console. Chat messages and pages link to it.
    public_url: Option<String>,
    /// A Bearer token that may do everything. A list accepts any of its tokens, for a rotation.
    token: Option<Many<Secret>>,
    /// The people and programs that use the API and the console, by name.
    #[serde(default)]
    users: BTreeMap<String, UserOptions>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct UserOptions {
    /// The user's Bearer token. A list accepts any of its tokens, for a rotation.
    token: Many<Secret>,
    /// What the user may do.
    role: Role,
}

named_enum! {
    /// What a user may do.
    pub(crate) enum Role {
        /// Changes nothing, and sees no payload, nothing private, and none of what services answer.
        Viewer = "viewer",
        /// Sees and changes everything.
        Operator = "operator",
    }
}

/// Who uses the API, the console or the command line.
#[derive(Clone, Debug, Serialize, JsonSchema)]
pub(crate) struct User {
    /// The name under `admin.users`, or `admin` for `admin.token`.
    pub name: String,
    /// What the user may do.
    pub role: Role,
}

impl User {
    /// The name of whoever has `admin.token`.
    pub const SHARED: &str = "admin";
}

pub(crate) struct Server {
    pub listen: SocketAddr,
    public_url: Option<String>,
    /// The path of `public_url`, without a trailing slash. A proxy may or may not strip it.
    pub prefix: String,
    pub trusted_proxies: Vec<IpNet>,
    /// `None` for plain HTTP, and for a config that was loaded without its secrets.
    pub tls: Option<Arc<rustls::ServerConfig>>,
    is_https: bool,
    pub limits: Limits,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Limits {
    pub max_body: usize,
    pub max_in_flight: usize,
    pub max_connections: usize,
    pub header_timeout: Duration,
    pub body_timeout: Duration,
    pub idle_timeout: Duration,
}

pub(crate) struct Admin {
    pub listen: SocketAddr,
    /// The console's URL, without a trailing slash.
    pub public_url: Option<Arc<str>>,
    pub users: Vec<(User, Many<Secret>)>,
}

impl Server {
    pub(super) fn new(mut table: Table<'_>, secrets: Secrets) -> Result<Self, Problem> {
        let options: ServerOptions = table.take()?;
        table.finish()?;
        let max_body = options.max_body.map_or(10 << 20, |size| size.0);
        let limits = Limits {
            max_body,
            max_in_flight: options.max_in_flight.map_or(max_body.max(64 << 20), |size| size.0),
            max_connections: options.max_connections.map_or(1024, |count| count.get() as usize),
            header_timeout: Span::or(options.header_timeout, Duration::from_secs(10)),
            body_timeout: Span::or(options.body_timeout, Duration::from_secs(30)),
            // Load balancers keep an idle connection for a minute. If we closed it first, they could send a request
            // on a connection that is already closing.
            idle_timeout: Span::or(options.idle_timeout, Duration::from_secs(75)),
        };
        if max_body > LARGEST_BODY {
            return Err(table.problem("max_body", "can be at most 512MiB"));
        }
        if limits.max_in_flight < max_body {
            return Err(
                table.problem("max_in_flight", "must be at least `max_body`, or the largest body could never be read")
            );
        }
        let proxies = options.trusted_proxies.iter().map(|proxy| network(proxy)).collect::<Result<_, _>>();
        let is_https = options.tls.is_some();
        let tls = options.tls.filter(|_| secrets == Secrets::Required).map(|files| {
            crate::toolkit::tls::server(&table.folder().join(files.cert), &table.folder().join(files.key))
        });
        let public_url = public_url(&table, options.public_url, "https://hooks.example.com")?;
        let parsed = public_url.as_deref().and_then(|url| url::Url::parse(url).ok());
        Ok(Self {
            listen: address(&table, options.listen, 8080)?,
            prefix: parsed.map(|url| url.path().trim_end_matches('/').to_owned()).unwrap_or_default(),
            public_url,
            trusted_proxies: proxies.map_err(|cause| table.problem("trusted_proxies", cause))?,
            tls: tls.transpose().map_err(|cause| table.problem("tls", cause))?,
            is_https,
            limits,
        })
    }

    /// The URL at which this machine reaches a listener on `address`.
    pub fn local_url(&self, address: SocketAddr) -> String {
        format!("{}://{}", if self.is_https { "https" } else { "http" }, reachable_locally(address))
    }

    /// The URL at which vendors reach a listener on `address`.
    pub fn base_url(&self, address: SocketAddr) -> String {
        self.public_url.clone().unwrap_or_else(|| self.local_url(address))
    }
}

impl Admin {
    pub(super) fn new(mut table: Table<'_>, server: &Server, secrets: Secrets) -> Result<Self, Problem> {
        let AdminOptions { listen, public_url: url, token, users } = table.take()?;
        table.finish()?;
        let listen = address(&table, listen, 8081)?;
        if listen == server.listen && listen.port() != 0 {
            return Err(table.problem("listen", "is the same as server.listen; choose another port"));
        }
        let shared = token.map(|token| (User::SHARED.to_owned(), UserOptions { token, role: Role::Operator }));
        let users = shared.into_iter().chain(users);
        let users = Vec::from_iter(users.map(|(name, UserOptions { token, role })| (User { name, role }, token)));
        if secrets == Secrets::Required {
            check_users(&table, &users)?;
        }
        Ok(Self { listen, public_url: public_url(&table, url, "https://faultgate.example.com")?.map(Arc::from), users })
    }

    /// Whose token this is.
    pub fn user(&self, offered: &[u8]) -> Option<&User> {
        let fits = |tokens: &Many<Secret>| tokens.iter().any(|token| verify_token(token.expose(), offered).is_ok());
        self.users.iter().find(|(_, tokens)| fits(tokens)).map(|(user, _)| user)
    }
}

/// A token must tell who made a change.
fn check_users(table: &Table<'_>, users: &[(User, Many<Secret>)]) -> Result<(), Problem> {
    if users.is_empty() {
        return Err(table.problem("", "nobody could sign in; set `token`, or add a table such as [admin.users.kim]"));
    }
    for (index, (user, tokens)) in users.iter().enumerate() {
        let shares =
            |others: &Many<Secret>| others.iter().any(|other| tokens.iter().any(|own| own.expose() == other.expose()));
        let cause = match users[..index].iter().find(|(other, others)| other.name == user.name || shares(others)) {
            Some((other, _)) if other.name == user.name => {
                "`admin` stands for admin.token; choose another name".to_owned()
            }
            Some((other, _)) => format!("has the same token as `{}`; make one with `openssl rand -hex 16`", other.name),
            None => continue,
        };
        return Err(table.problem(&format!("users.{}", user.name), cause));
    }
    Ok(())
}

/// Checks a `public_url`, and removes its trailing slash so that paths can be appended.
fn public_url(table: &Table<'_>, text: Option<String>, example: &str) -> Result<Option<String>, Problem> {
    let Some(text) = text else { return Ok(None) };
    if !url::Url::parse(&text).is_ok_and(|url| matches!(url.scheme(), "http" | "https")) {
        return Err(table.problem("public_url", format!("must be a full URL, as in \"{example}\"")));
    }
    Ok(Some(text.trim().trim_end_matches('/').to_owned()))
}

/// The address at which this machine reaches a listener. One on all addresses always takes IPv4.
pub(crate) fn reachable_locally(address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() { (Ipv4Addr::LOCALHOST, address.port()).into() } else { address }
}

/// The address of a listener whose `listen` is not set. The container image changes it to all addresses, since
/// loopback cannot be reached from outside a container.
pub(super) fn default_address(port: u16) -> Result<SocketAddr, String> {
    let Some(host) = std::env::var("FAULTGATE_DEFAULT_HOST").ok().filter(|host| !host.is_empty()) else {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    };
    let host: IpAddr = host.parse().map_err(|_| "FAULTGATE_DEFAULT_HOST must be an IP address, such as 0.0.0.0")?;
    Ok((host, port).into())
}

fn address(table: &Table<'_>, text: Option<String>, default_port: u16) -> Result<SocketAddr, Problem> {
    let Some(text) = text else { return default_address(default_port).map_err(|cause| table.problem("listen", cause)) };
    if let Some(port) = text.strip_prefix(':').and_then(|port| port.parse().ok()) {
        return Ok((Ipv6Addr::UNSPECIFIED, port).into());
    }
    let found = text.to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| {
        table.problem(
            "listen",
            format!("expected an address and a port, as in \"0.0.0.0:{default_port}\" or \":{default_port}\""),
        )
    })
}
