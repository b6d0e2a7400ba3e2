//! A stream that keeps its connection's [`Activity`] up to date.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::Instant,
};

use super::activity::{Activity, Phase};

/// How much of a request is kept so that an upgrade can hand it over. An upgrade waits for a larger request instead.
pub(super) const MAX_RECEIVED: usize = 64 << 10;

pub(super) struct Watched<S> {
    pub stream: S,
    /// What the process before an upgrade had read of the current request. It is read before the stream.
    pub replay: Bytes,
    pub activity: Activity,
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let polled = if self.replay.is_empty() {
            Pin::new(&mut self.stream).poll_read(context, buffer)
        } else {
            let length = self.replay.len().min(buffer.remaining());
            buffer.put_slice(&self.replay.split_to(length));
            Poll::Ready(Ok(()))
        };
        let mut state = self.activity.state();
        state.is_read_blocked = polled.is_pending();
        if polled.is_ready() {
            state.last_read_at = Instant::now();
            // The next request's first byte starts the clock for its headers.
            if state.phase == Phase::Idle {
                (state.phase, state.since) = (Phase::Headers, state.last_read_at);
            }
            let bytes = &buffer.filled()[before..];
            match &mut state.received {
                Some(received) if received.len() + bytes.len() <= MAX_RECEIVED => received.extend_from_slice(bytes),
                too_large => *too_large = None,
            }
        }
        polled
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.activity.state().has_unsent_bytes = true;
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.stream).poll_flush(context);
        self.activity.state().has_unsent_bytes = polled.is_pending();
        polled
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
