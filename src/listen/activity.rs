//! Tracks what each connection is doing. Slow connections time out, and a server that has reached `max_connections`
//! evicts the one that has been waiting the longest.

use std::{
    collections::HashMap,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::Notify,
    time::{Instant, sleep_until, timeout},
};

use crate::config::Limits;

/// A connection is not evicted until it has been in one phase for this long.
const SAFE_FOR: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// The TLS handshake or a request's headers are arriving.
    Headers,
    /// The handler is reading the body. It enforces `body_timeout` itself.
    Body,
    /// The whole request has arrived and is authentic. The connection is never evicted in this phase.
    Working,
    /// Between requests.
    Idle,
    Evicted,
}

/// One connection's phase, and since when it has been in it.
#[derive(Clone)]
pub(crate) struct Activity(Arc<Tracked>);

struct Tracked {
    state: Mutex<(Phase, Instant)>,
    evicted: Notify,
}

impl Activity {
    /// Protects the connection from eviction until its answer is ready.
    pub fn protect(&self) {
        self.enter(Phase::Working);
    }

    pub(super) fn enter(&self, phase: Phase) {
        *self.0.state.lock() = (phase, Instant::now());
    }

    fn state(&self) -> (Phase, Instant) {
        *self.0.state.lock()
    }

    /// Returns when the connection has timed out or has been evicted.
    pub(super) async fn expired(&self, limits: Limits) {
        let overdue = async {
            loop {
                let (now, (phase, since)) = (Instant::now(), self.state());
                // A phase that begins after now cannot time out before `recheck`. So it is enough to look again then,
                // and a change of phase does not need to wake this task.
                let recheck = now + limits.header_timeout.min(limits.idle_timeout);
                let deadline = match phase {
                    Phase::Headers => since + limits.header_timeout,
                    Phase::Idle => since + limits.idle_timeout,
                    _ => recheck,
                };
                if deadline <= now {
                    return;
                }
                sleep_until(deadline.min(recheck)).await;
            }
        };
        tokio::select! {
            () = overdue => {}
            () = self.0.evicted.notified() => {}
        }
    }
}

/// A listener's open connections.
#[derive(Clone, Default)]
pub(super) struct Connections {
    /// Keyed by the memory address of the activity, which is unique as long as the map holds it.
    open: Arc<Mutex<HashMap<usize, Activity>>>,
    closed: Arc<Notify>,
}

/// A connection's entry in [`Connections`]. Dropping it removes the entry.
pub(super) struct Slot {
    pub activity: Activity,
    all: Connections,
}

impl Connections {
    /// Waits until there is room for a new connection, evicting old ones if needed. If new connections were refused
    /// instead, anyone could lock the vendors out by holding connections open.
    pub async fn admit(&self, limit: usize) -> Slot {
        while self.open.lock().len() >= limit {
            self.evict_one();
            let _ = timeout(SAFE_FOR / 10, self.closed.notified()).await;
        }
        let activity =
            Activity(Arc::new(Tracked { state: Mutex::new((Phase::Headers, Instant::now())), evicted: Notify::new() }));
        self.open.lock().insert(Arc::as_ptr(&activity.0).addr(), activity.clone());
        Slot { activity, all: self.clone() }
    }

    /// Closes the connection that has kept us waiting the longest.
    pub fn evict_one(&self) {
        let open = self.open.lock();
        let waiting = open.values().map(|activity| (activity.state(), activity));
        let waiting = waiting.filter(|((phase, _), _)| !matches!(phase, Phase::Working | Phase::Evicted));
        if let Some((_, activity)) =
            waiting.min_by_key(|((_, since), _)| *since).filter(|((_, since), _)| since.elapsed() >= SAFE_FOR)
        {
            activity.enter(Phase::Evicted);
            activity.0.evicted.notify_one();
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.all.open.lock().remove(&Arc::as_ptr(&self.activity.0).addr());
        self.all.closed.notify_one();
    }
}

/// A stream that moves its connection from `Idle` to `Headers` when the next request's first byte arrives.
pub(super) struct Watched<S> {
    pub stream: S,
    pub activity: Activity,
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.stream).poll_read(context, buffer);
        if polled.is_ready() && self.activity.state().0 == Phase::Idle {
            self.activity.enter(Phase::Headers);
        }
        polled
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
