//! Serving a router on a port that anyone can reach: TLS, time limits, and a bound on connections.

mod activity;

use std::{convert::Infallible, io, net::SocketAddr, sync::Arc, time::Duration};

use axum::{Router, extract::ConnectInfo, http::Request};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpSocket, TcpStream},
    sync::watch,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tower_service::Service;

pub(crate) use self::activity::Activity;
use self::activity::{Connections, Phase, Watched};
use crate::config::Config;

/// The size of a connection's read buffer, which is also the limit on a request's headers.
const BUFFER: usize = 64 << 10;

/// How long a stop waits for the requests that are under way.
const GRACE: Duration = Duration::from_secs(5);

/// How long the rest of a refused body is read and discarded before its connection is closed.
const LINGER: Duration = Duration::from_secs(1);

pub(crate) fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    // If the backlog overflows, the client's kernel retries only after a second, and by then Sentry has given up.
    socket.listen(4096)
}

/// One listener. Each connection takes its limits and its certificate from the config that is current when it
/// is accepted.
#[derive(Clone)]
pub(crate) struct Server {
    pub router: Router,
    pub config: watch::Receiver<Arc<Config>>,
    pub uses_tls: bool,
    pub stop: CancellationToken,
}

impl Server {
    /// Serves until `stop`, and then lets the requests that are under way finish.
    pub async fn run(self, listener: TcpListener) {
        let (connections, tasks) = (Connections::default(), TaskTracker::new());
        let accept = async {
            loop {
                match listener.accept().await {
                    Ok((stream, peer)) => {
                        let config = self.config.borrow().clone();
                        let slot = connections.admit(config.server.limits.max_connections).await;
                        let server = self.clone();
                        tasks.spawn(async move {
                            tokio::select! {
                                biased;
                                _ = server.connection(stream, peer, &config, &slot.activity) => {}
                                () = slot.activity.expired(config.server.limits) => {}
                            }
                        });
                    }
                    // Most likely the process is out of file descriptors.
                    Err(error) => {
                        tracing::debug!(%error, "cannot accept a connection");
                        connections.evict_one();
                        sleep(Duration::from_millis(2)).await;
                    }
                }
            }
        };
        self.stop.run_until_cancelled(accept).await;
        drop(listener);
        tasks.close();
        let _ = timeout(GRACE, tasks.wait()).await;
    }

    async fn connection(
        &self,
        stream: TcpStream,
        peer: SocketAddr,
        config: &Config,
        activity: &Activity,
    ) -> io::Result<()> {
        stream.set_nodelay(true)?;
        match config.server.tls.clone().filter(|_| self.uses_tls) {
            Some(tls) => {
                Box::pin(async { self.serve_http(TlsAcceptor::from(tls).accept(stream).await?, peer, activity).await })
                    .await
            }
            None => self.serve_http(stream, peer, activity).await,
        }
    }

    async fn serve_http(
        &self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
        peer: SocketAddr,
        activity: &Activity,
    ) -> io::Result<()> {
        let service = service_fn(|mut request: Request<Incoming>| {
            activity.enter(Phase::Body);
            request.extensions_mut().insert(ConnectInfo(peer));
            request.extensions_mut().insert(activity.clone());
            let (answer, activity) = (self.router.clone().call(request), activity.clone());
            async move {
                let answer = answer.await;
                activity.enter(Phase::Idle);
                answer.map_err(|never: Infallible| never)
            }
        });
        {
            let io = TokioIo::new(Watched { stream: &mut stream, activity: activity.clone() });
            // With `half_close`, a delivery is still stored when its sender has given up waiting for the answer.
            let mut http = std::pin::pin!(
                http1::Builder::new().half_close(true).max_buf_size(BUFFER).serve_connection(io, service)
            );
            // Polling a token takes its lock. With a child token each, the connections do not contend for one lock.
            if self.stop.child_token().run_until_cancelled(http.as_mut()).await.is_none() {
                http.as_mut().graceful_shutdown();
                return http.await.map_err(io::Error::other);
            }
        }
        // Closing with unread data would reset the connection, and the sender might never see why it was refused.
        let drain = async {
            stream.shutdown().await?;
            tokio::io::copy(&mut (&mut stream).take(16 << 20), &mut tokio::io::sink()).await.map(drop)
        };
        timeout(LINGER, drain).await?
    }
}
