//! Serves HTTP on one connection, until it ends or is paused for an upgrade.

use std::{convert::Infallible, future::poll_fn, io, net::SocketAddr, pin::pin, sync::Arc, task::Poll, time::Duration};

use axum::{
    Router,
    extract::ConnectInfo,
    http::{HeaderValue, Request, header::CONNECTION},
};
use bytes::Bytes;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tower_service::Service;

use super::{
    activity::{Activity, Phase, State},
    watched::Watched,
};

/// The size of a connection's read buffer, which is also the limit on a request's headers.
const BUFFER: usize = 64 << 10;

/// How long the rest of a refused body is read and discarded before its connection is closed.
const LINGER: Duration = Duration::from_secs(1);

/// Why a listener is winding down.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    Stop,
    Upgrade,
}

impl Ending {
    /// Whether the connection can go on in the next process.
    pub(super) fn keeps(self, connection: &State) -> bool {
        self == Self::Upgrade && connection.received.is_some()
    }
}

/// A plain HTTP connection between two requests or in the middle of one, ready to be served by another process.
pub(super) struct Paused {
    pub stream: std::net::TcpStream,
    /// What has been read of the current request.
    pub received: Vec<u8>,
}

/// One connection, and what it shares with its listener.
pub(super) struct Connection {
    pub peer: SocketAddr,
    pub activity: Activity,
    pub router: Router,
    /// Set while the listener is winding down.
    pub ending: Arc<Mutex<Option<Ending>>>,
    /// Cancelled once the listener has stopped accepting.
    pub closed: CancellationToken,
}

impl Connection {
    pub async fn serve_plain(&self, mut stream: TcpStream, replay: Vec<u8>) -> io::Result<Option<Paused>> {
        self.activity.state().received = Some(Vec::new());
        match self.serve_http(&mut stream, replay.into(), true).await {
            Some(received) => Ok(Some(Paused { stream: stream.into_std()?, received })),
            None => self.close(stream).await.map(|()| None),
        }
    }

    pub async fn serve_tls(&self, stream: TcpStream, tls: Arc<rustls::ServerConfig>) -> io::Result<()> {
        // Until HTTP begins, the connection counts as waiting for its client.
        self.activity.state().is_read_blocked = true;
        let mut stream = TlsAcceptor::from(tls).accept(stream).await?;
        self.serve_http(&mut stream, Bytes::new(), false).await;
        self.close(stream).await
    }

    /// If the connection is paused for an upgrade, returns what has been read of its current request.
    async fn serve_http(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        replay: Bytes,
        is_plain: bool,
    ) -> Option<Vec<u8>> {
        let service = service_fn(|mut request: Request<Incoming>| async move {
            self.activity.enter(Phase::Body);
            request.extensions_mut().insert(ConnectInfo(self.peer));
            request.extensions_mut().insert(self.activity.clone());
            let Ok(mut answer) = self.router.clone().call(request).await;
            // Closing an idle connection can cross with its next request. Announcing it in an answer cannot.
            let ending = *self.ending.lock();
            if ending.is_some_and(|ending| !ending.keeps(&self.activity.state())) {
                answer.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            self.activity.enter(Phase::Idle);
            self.activity.state().received = is_plain.then(Vec::new);
            Ok::<_, Infallible>(answer)
        });
        let io = TokioIo::new(Watched { stream, replay, activity: self.activity.clone() });
        // With `half_close`, a delivery is still stored when its sender has given up waiting for the answer.
        let mut http = pin!(http1::Builder::new().half_close(true).max_buf_size(BUFFER).serve_connection(io, service));
        // Polling a token takes its lock. With a child token each, the connections do not contend for one lock.
        if self.closed.child_token().run_until_cancelled(http.as_mut()).await.is_some() {
            return None;
        }
        // The listener has closed. Serve on, but only until a point at which the connection can be paused or closed.
        poll_fn(|context| {
            if http.as_mut().poll(context).is_ready() {
                return Poll::Ready(None);
            }
            let ending = *self.ending.lock();
            let state = self.activity.state();
            let is_kept = ending.is_some_and(|ending| ending.keeps(&state));
            match (state.awaits_client(), is_kept) {
                (true, true) => Poll::Ready(state.received.clone()),
                (true, false) if state.phase == Phase::Idle => Poll::Ready(None),
                _ => Poll::Pending,
            }
        })
        .await
    }

    /// Closing with unread data would reset the connection, and the sender might never see why it was refused.
    async fn close(&self, mut stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
        self.activity.state().received = None;
        self.activity.enter(Phase::Closing);
        let drain = async {
            stream.shutdown().await?;
            tokio::io::copy(&mut (&mut stream).take(16 << 20), &mut tokio::io::sink()).await.map(drop)
        };
        timeout(LINGER, drain).await?
    }
}
