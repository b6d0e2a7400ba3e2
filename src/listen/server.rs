//! A running listener. It ends in three steps, so that no delivery is refused or cut on the way:
//!
//! 1. [`Server::wind_down`]: it still accepts, but answers ask clients to close the connections that cannot be kept.
//! 2. [`Server::settle`]: it still accepts, and waits for the slow requests on those connections.
//! 3. [`Server::close`]: it stops accepting, and finishes the last requests. Only this step makes new clients wait.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use axum::Router;
use parking_lot::Mutex;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::watch,
    task::JoinHandle,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{
    activity::{Connections, Phase, State},
    connection::{Connection, Ending, Paused},
    socket::{Socket, close_listener},
};
use crate::config::Config;

/// How long closing waits for the requests that are under way.
const GRACE: Duration = Duration::from_secs(5);

/// How long closing waits for requests that are still arriving, if new clients are queueing for the next process
/// meanwhile. Those must still get their answer within Sentry's second.
const SHORT_GRACE: Duration = Duration::from_millis(400);

/// How long settling waits for a moment at which closing would cut no connection at all.
const QUIET_MOMENT: Duration = Duration::from_millis(700);

/// A busy server has no such moment. It then leaves connections younger than this to finish while it closes.
const NEW_CONNECTION: Duration = Duration::from_millis(200);

const CHECK_EVERY: Duration = Duration::from_millis(5);

pub(crate) struct Server {
    shared: Arc<Shared>,
    accepting: JoinHandle<TcpListener>,
    address: SocketAddr,
    configured: Option<SocketAddr>,
}

struct Shared {
    router: Router,
    /// Each connection takes its limits and its certificate from the config that is current when it is accepted.
    config: watch::Receiver<Arc<Config>>,
    uses_tls: bool,
    connections: Connections,
    ending: Arc<Mutex<Option<Ending>>>,
    closed: CancellationToken,
    paused: Mutex<Vec<Paused>>,
}

impl Server {
    pub fn start(
        socket: Socket,
        router: Router,
        config: watch::Receiver<Arc<Config>>,
        uses_tls: bool,
    ) -> io::Result<Self> {
        let address = socket.address()?;
        socket.listener.set_nonblocking(true)?;
        let listener = TcpListener::from_std(socket.listener)?;
        let shared = Arc::new(Shared {
            router,
            config,
            uses_tls,
            connections: Connections::default(),
            ending: Arc::default(),
            closed: CancellationToken::new(),
            paused: Mutex::default(),
        });
        for paused in socket.paused {
            shared.adopt(paused.stream, Some(paused.received));
        }
        for stream in socket.accepted {
            shared.adopt(stream, None);
        }
        let accepting = tokio::spawn(shared.clone().accept(listener));
        Ok(Self { shared, accepting, address, configured: socket.configured })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Whether the listener could go on listening under a config with this address.
    pub fn suits(&self, address: SocketAddr) -> bool {
        self.configured.is_none_or(|configured| configured == address) || self.address == address
    }

    /// `None` returns to normal service.
    pub fn wind_down(&self, ending: Option<Ending>) {
        *self.shared.ending.lock() = ending;
    }

    /// Waits for the connections that closing would cut.
    pub async fn settle(&self, limit: Duration) {
        let Some(ending) = *self.shared.ending.lock() else { return };
        let would_be_cut = |state: &State| !ending.keeps(state) && state.is_in_use();
        self.shared.wait_while(would_be_cut, QUIET_MOMENT).await;
        self.shared.wait_while(|state| would_be_cut(state) && state.opened_at.elapsed() > NEW_CONNECTION, limit).await;
    }

    /// Returns the socket if it stays open for the next process: in an upgrade, or because systemd holds it.
    pub async fn close(self, ending: Ending) -> Option<Socket> {
        let Self { shared, accepting, configured, .. } = self;
        *shared.ending.lock() = Some(ending);
        shared.closed.cancel();
        let mut listener = accepting.await.ok().and_then(|listener| listener.into_std().ok());
        let stays_open = ending == Ending::Upgrade || configured.is_none();
        if !stays_open && let Some(listener) = listener.take() {
            for stream in close_listener(listener) {
                shared.adopt(stream, None);
            }
        }
        let is_unfinished = |state: &State| state.is_in_use() || ending.keeps(state);
        shared.wait_while(is_unfinished, if stays_open { SHORT_GRACE } else { GRACE }).await;
        // A delivery that is being stored must get its answer, even if the database is slow.
        if shared.connections.any(|state| state.phase == Phase::Working) {
            shared.wait_while(|state| state.phase == Phase::Working, GRACE).await;
            shared.wait_while(|state| state.phase == Phase::Idle && is_unfinished(state), SHORT_GRACE / 4).await;
        }
        shared.connections.evict_all();
        let paused = std::mem::take(&mut *shared.paused.lock());
        listener.map(|listener| Socket { paused, ..Socket::new(listener, configured) })
    }
}

impl Shared {
    async fn accept(self: Arc<Self>, listener: TcpListener) -> TcpListener {
        while let Some(accepted) = self.closed.run_until_cancelled(listener.accept()).await {
            match accepted {
                Ok((stream, peer)) => {
                    let limit = self.config.borrow().server.limits.max_connections;
                    self.closed.run_until_cancelled(self.connections.make_room(limit)).await;
                    self.serve(stream, peer, None);
                }
                // Most likely the process is out of file descriptors.
                Err(error) => {
                    tracing::debug!(%error, "cannot accept a connection");
                    self.connections.evict_one();
                    sleep(Duration::from_millis(2)).await;
                }
            }
        }
        listener
    }

    /// Serves a connection that was accepted elsewhere. This fails only if its client has gone.
    fn adopt(self: &Arc<Self>, stream: std::net::TcpStream, received: Option<Vec<u8>>) {
        let peer = stream.set_nonblocking(true).and_then(|()| stream.peer_addr());
        if let (Ok(peer), Ok(stream)) = (peer, TcpStream::from_std(stream)) {
            self.serve(stream, peer, received);
        }
    }

    /// `received` is given for a connection that was paused. Such a connection is plain HTTP under any config.
    fn serve(self: &Arc<Self>, stream: TcpStream, peer: SocketAddr, received: Option<Vec<u8>>) {
        let (shared, slot, config) = (self.clone(), self.connections.add(), self.config.borrow().clone());
        let (limits, tls) = (config.server.limits, config.server.tls.clone());
        let tls = tls.filter(|_| self.uses_tls && received.is_none());
        if received.is_some() {
            slot.activity.enter(Phase::Idle);
        }
        let connection = Connection {
            peer,
            activity: slot.activity.clone(),
            router: self.router.clone(),
            ending: self.ending.clone(),
            closed: self.closed.clone(),
        };
        tokio::spawn(async move {
            let served = async {
                stream.set_nodelay(true)?;
                match tls {
                    Some(tls) => Box::pin(connection.serve_tls(stream, tls)).await.map(|()| None),
                    None => connection.serve_plain(stream, received.unwrap_or_default()).await,
                }
            };
            tokio::select! {
                biased;
                outcome = served => if let Ok(Some(paused)) = outcome {
                    shared.paused.lock().push(paused);
                },
                () = slot.activity.expired(limits) => {}
            }
            drop(slot);
        });
    }

    /// Waits for as long as any connection meets the condition, up to `limit`.
    async fn wait_while(&self, condition: impl Fn(&State) -> bool, limit: Duration) {
        let wait = async {
            while self.connections.any(&condition) {
                sleep(CHECK_EVERY).await;
            }
        };
        let _ = timeout(limit, wait).await;
    }
}
