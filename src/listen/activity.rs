//! What each connection is doing, so that slow ones time out and a full server makes room for a new one.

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

/// How long a connection is safe from being closed to make room.
const SAFE_FOR: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Headers,
    /// The handler has the request, and keeps the time limit of its body.
    Body,
    /// The sender has done its part and is authentic.
    Working,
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
    /// Protects the connection until its answer is ready.
    pub fn protect(&self) {
        self.enter(Phase::Working);
    }

    pub(super) fn enter(&self, phase: Phase) {
        *self.0.state.lock() = (phase, Instant::now());
    }

    fn state(&self) -> (Phase, Instant) {
        *self.0.state.lock()
    }

    /// Ends when the connection must be closed.
    pub(super) async fn expired(&self, limits: Limits) {
        let overdue = async {
            loop {
                let (now, (phase, since)) = (Instant::now(), self.state());
                // No phase that begins later can end sooner, so changes of phase need not wake this.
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
    /// By the address of their activity, which is unique while it is in here.
    open: Arc<Mutex<HashMap<usize, Activity>>>,
    closed: Arc<Notify>,
}

/// A connection's place among them, which it gives up when dropped.
pub(super) struct Slot {
    pub activity: Activity,
    all: Connections,
}

impl Connections {
    /// Waits for a place. Refusing newcomers would let anyone lock the vendors out, so room is made instead.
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

/// A stream whose first byte after an idle time starts the clock for the headers.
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
