//! A running server: the gateway and its listeners, and the two ways in which they end.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use futures_util::future::{OptionFuture, join_all};
use tokio::time::timeout;

use super::program::{Addresses, Program, file_version};
use crate::{
    Config, Gateway,
    cli::ConfigFile,
    gateway::{FIRST_CONTACT, SINKS_TIMEOUT},
    listen::{Ending, Server, Socket, Sockets, bind},
    settings::SecretsFile,
};

/// How long an upgrade waits for the sinks. A request that is still open then is sent again by the new program.
const SINKS_IN_UPGRADE: Duration = Duration::from_millis(1800);

/// How long a stop waits for the spool to empty. What is left in it waits for this node's next start.
const SPOOL_IN_STOP: Duration = Duration::from_secs(2);

/// How long the listeners go on accepting while slow requests finish.
const SLOW_REQUESTS: Duration = Duration::from_secs(5);

/// The same at the beginning of an upgrade, when the sinks are still running and the wait costs nothing.
const SLOW_REQUESTS_BEFORE_UPGRADE: Duration = Duration::from_secs(30);

/// With inherited sockets, clients are already waiting. So a node with a spool hardly waits for the database.
const FIRST_CONTACT_IF_INHERITED: Duration = Duration::from_millis(100);

pub(super) struct Node {
    pub gateway: Gateway,
    pub server: Server,
    pub admin: Option<Server>,
    /// The addresses in the config that it was started with.
    pub configured: Addresses,
}

impl Node {
    pub async fn start(config: Arc<Config>, inherited: Sockets) -> Result<Self> {
        let configured = Addresses::of(&config);
        let patience = if inherited.server.is_some() { FIRST_CONTACT_IF_INHERITED } else { FIRST_CONTACT };
        let gateway = Gateway::start(config, Vec::new(), patience).await?;
        if configured.admin.is_none() && inherited.admin.as_ref().is_some_and(Socket::is_activated) {
            tracing::warn!("systemd passed a socket for the admin listener, but the config has no [admin]");
        }
        // Old sockets that no longer suit are closed before a new one is bound, since a port may move from one to the other.
        let server = Socket::prepare(inherited.server, configured.server);
        let admin = configured.admin.map(move |address| (Socket::prepare(inherited.admin, address), address));
        let server = server.open().with_context(|| cannot_listen(configured.server, "server.listen"))?;
        let admin =
            admin.map(|(socket, address)| socket.open().with_context(|| cannot_listen(address, "admin.listen")));
        let admin = admin.transpose()?;

        let server = Server::start(server, gateway.whole_router(), gateway.config(), true)?;
        let admin = admin.map(|socket| Server::start(socket, gateway.admin_router(), gateway.config(), false));
        Ok(Self { server, admin: admin.transpose()?, gateway, configured })
    }

    fn listeners(&self) -> impl Iterator<Item = &Server> {
        std::iter::once(&self.server).chain(&self.admin)
    }

    async fn settle(&self, limit: Duration) {
        join_all(self.listeners().map(|listener| listener.settle(limit))).await;
    }

    /// Stops accepting, and finishes the last requests.
    pub async fn close(self, ending: Ending) -> (Gateway, Sockets) {
        let admin = OptionFuture::from(self.admin.map(|admin| admin.close(ending)));
        let (server, admin) = tokio::join!(self.server.close(ending), admin);
        (self.gateway, Sockets { server, admin: admin.flatten() })
    }

    /// Goes on receiving while the sinks finish, and closes the listeners last.
    pub async fn stop(self) {
        for listener in self.listeners() {
            listener.wind_down(Some(Ending::Stop));
        }
        let finish_sinks = async {
            let _ = timeout(SPOOL_IN_STOP, self.gateway.spool_emptied()).await;
            timeout(SINKS_TIMEOUT, self.gateway.stop_delivering()).await
        };
        let _ = tokio::join!(finish_sinks, self.settle(SLOW_REQUESTS));
        let (gateway, _) = self.close(Ending::Stop).await;
        gateway.close().await;
    }

    /// Does all of an upgrade that can be done while deliveries are still received. After an error, the node works as
    /// it did before.
    pub async fn prepare_upgrade(&self, program: &Program, file: &ConfigFile) -> Result<()> {
        let versions = || [&*program.path, file.path(), &SecretsFile::path_in(file.folder())].map(file_version);
        let checked = versions();
        self.check(program).await?;
        for listener in self.listeners() {
            listener.wind_down(Some(Ending::Upgrade));
        }
        self.settle(SLOW_REQUESTS_BEFORE_UPGRADE).await;
        let _ = timeout(SINKS_IN_UPGRADE, self.gateway.stop_delivering()).await;
        self.settle(SLOW_REQUESTS).await;
        if versions() == checked {
            return Ok(());
        }
        let outcome = self.check(program).await;
        if outcome.is_err() {
            for listener in self.listeners() {
                listener.wind_down(None);
            }
            self.gateway.start_delivering();
        }
        outcome
    }

    /// Proves that the new binary can start, also if it must listen on other addresses.
    async fn check(&self, program: &Program) -> Result<()> {
        let wanted = program.check().await?;
        let listeners = [
            ("server.listen", Some(wanted.server), Some(&self.server)),
            ("admin.listen", wanted.admin, self.admin.as_ref()),
        ];
        for (key, address, listener) in listeners {
            let is_kept = |address: &SocketAddr| listener.is_some_and(|listener| listener.suits(*address));
            let Some(address) = address.filter(|address| !is_kept(address)) else { continue };
            // A port that this node holds will be free by then, so only the host is tried.
            let is_ours = self.listeners().any(|listener| listener.address().port() == address.port());
            let trial = SocketAddr::new(address.ip(), if is_ours { 0 } else { address.port() });
            bind(trial).with_context(|| cannot_listen(address, key))?;
        }
        Ok(())
    }
}

fn cannot_listen(address: SocketAddr, key: &str) -> String {
    format!("cannot listen on {address} (for another address, change {key})")
}
