//! Finds the server that takes writes among the URL's hosts, and logs in to it.
//!
//! The hosts are tried in order, and so are the addresses of each. One that stays silent does not hold up the rest:
//! after a short head start, the next is tried beside it.

use std::{net::IpAddr, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tokio_postgres::{
    Client, SimpleQueryMessage,
    config::{Host, LoadBalanceHosts},
};

use super::{
    errors::{login_error, outage_advice},
    pooler::announced_process_id,
};
use crate::{
    config::{PostgresHost, PostgresTarget},
    store::db::sql::{Result, StoreError},
};

/// The time limit for connecting to one host, unless the URL has a `connect_timeout`.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// How long a host has to itself before the next one is tried too.
const HEAD_START: Duration = Duration::from_millis(250);

/// The head start once a host has worked. It is longer, so that a busy primary does not lose its place to a former
/// primary that has come back.
const HEAD_START_WHEN_KNOWN: Duration = Duration::from_secs(1);

const DESCRIBE_SERVER: &str = "SELECT pg_is_in_recovery() OR current_setting('transaction_read_only') = 'on',
    current_setting('server_encoding'), pg_backend_pid()";

/// A connection to the primary.
pub(super) struct Login {
    pub client: Client,
    /// Whether a pooler is in between, so that each transaction may run in another session.
    pub is_pooled: bool,
    server: Server,
}

/// A host, by its position in the URL, and the address at which it was reached.
#[derive(Clone, Copy)]
struct Server {
    host: usize,
    address: Option<IpAddr>,
}

pub(super) struct Connector {
    target: PostgresTarget,
    /// The server of the latest connection, which is tried first.
    last_working: Mutex<Option<Server>>,
}

impl Connector {
    pub fn new(target: PostgresTarget) -> Self {
        Self { target, last_working: Mutex::default() }
    }

    pub async fn connect(&self) -> Result<Login> {
        let last_working = *self.last_working.lock();
        let mut hosts: Vec<(usize, &PostgresHost)> = self.target.hosts.iter().enumerate().collect();
        if self.target.config.get_load_balance_hosts() == LoadBalanceHosts::Random {
            fastrand::shuffle(&mut hosts);
        }
        hosts.sort_by_key(|(index, _)| Some(*index) != last_working.map(|server| server.host));
        let head_start = if last_working.is_some() { HEAD_START_WHEN_KNOWN } else { HEAD_START };
        let time_limit = self.target.config.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT);
        let attempts = hosts.into_iter().map(|(index, host)| async move {
            let attempt = self.connect_to_host(index, host, last_working.and_then(|server| server.address), head_start);
            let silent = |_| Err(StoreError::unreachable("it did not answer in time"));
            let outcome = timeout(time_limit, attempt).await.unwrap_or_else(silent);
            outcome.map_err(|error| error.reworded(|cause| format!("PostgreSQL at {host}: {cause}")))
        });
        let login = first_success(attempts, head_start).await.map_err(|error| {
            if !error.is_unreachable() {
                return error;
            }
            error.reworded(|causes| format!("{causes}; {}", outage_advice(causes)))
        })?;
        *self.last_working.lock() = Some(login.server);
        Ok(login)
    }

    async fn connect_to_host(
        &self,
        index: usize,
        host: &PostgresHost,
        preferred: Option<IpAddr>,
        head_start: Duration,
    ) -> Result<Login> {
        let mut addresses = match (&host.host, host.address) {
            (Host::Tcp(name), None) => {
                let found = tokio::net::lookup_host((name.as_str(), host.port)).await;
                let found = found.map_err(|error| StoreError::unreachable(error.to_string()))?;
                found.map(|address| Some(address.ip())).collect()
            }
            (_, address) => vec![address],
        };
        addresses.sort_by_key(|address| *address != preferred);
        let attempts = addresses.into_iter().map(|address| self.log_in(host, Server { host: index, address }));
        first_success(attempts, head_start).await
    }

    async fn log_in(&self, host: &PostgresHost, server: Server) -> Result<Login> {
        let mut config = self.target.config.clone();
        match &host.host {
            Host::Tcp(name) => config.host(name),
            Host::Unix(folder) => config.host_path(folder),
        };
        config.port(host.port);
        if let Some(address) = server.address {
            config.hostaddr(address);
        }
        let (client, connection) = config.connect(self.target.tls.clone()).await.map_err(login_error)?;
        tokio::spawn(connection);

        let messages = client.simple_query(DESCRIBE_SERVER).await.map_err(login_error)?;
        let row = messages.iter().find_map(|message| match message {
            SimpleQueryMessage::Row(row) => Some(row),
            _ => None,
        });
        let [read_only, encoding, process_id] =
            [0, 1, 2].map(|column| row.and_then(|row| row.try_get(column).ok().flatten()).unwrap_or_default());
        if read_only != "f" {
            return Err(StoreError::unreachable("it is a standby or read-only, and faultgate needs the primary"));
        }
        if encoding != "UTF8" {
            return Err(StoreError::new(format!(
                "the database's encoding is {encoding}, and faultgate needs UTF8; create one with \
                 `CREATE DATABASE faultgate ENCODING 'UTF8' TEMPLATE template0`, and name it in store.url"
            )));
        }
        let is_direct = announced_process_id(&client).await.is_some_and(|id| id.to_string() == process_id);
        Ok(Login { client, is_pooled: self.target.is_pooled || !is_direct, server })
    }
}

/// Runs the attempts in order, and returns the first login. The next attempt starts when one has failed, or after
/// `head_start`. If all fail, the error lists every cause, and counts as an outage only if each of them does.
async fn first_success(
    mut waiting: impl ExactSizeIterator<Item = impl Future<Output = Result<Login>>>,
    head_start: Duration,
) -> Result<Login> {
    let (mut running, mut errors) = (FuturesUnordered::new(), Vec::new());
    loop {
        running.extend(waiting.next());
        tokio::select! {
            biased;
            outcome = running.next() => match outcome {
                Some(Ok(login)) => return Ok(login),
                Some(Err(error)) => errors.push(error),
                None => break,
            },
            () = sleep(head_start), if waiting.len() > 0 => {}
        }
    }
    let mut causes: Vec<String> = errors.iter().map(ToString::to_string).collect();
    causes.dedup();
    let is_outage = errors.iter().all(StoreError::is_unreachable);
    Err(if is_outage { StoreError::unreachable(causes.join("; ")) } else { StoreError::new(causes.join("; ")) })
}
