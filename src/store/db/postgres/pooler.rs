//! Tells whether a connection goes through a pooler such as PgBouncer.
//!
//! At login, the client is given a process id to use in cancel requests. PostgreSQL gives the id of the process that
//! runs the session. A pooler has to invent one, because it moves the client from process to process. So the connection
//! is direct exactly if that id equals `pg_backend_pid()`. A plain TCP proxy passes the id on, and counts as direct.

use std::{
    convert::Infallible,
    future::{Ready, ready},
    io,
    pin::Pin,
    task::{Context, Poll},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_postgres::{
    Client,
    tls::{ChannelBinding, TlsConnect, TlsStream},
};

/// The process id that the client was given at login.
///
/// The driver has no getter for it. So we let the driver write a cancel request into memory, and read the id from
/// there. Nothing is sent to the server.
pub(super) async fn announced_process_id(client: &Client) -> Option<i32> {
    let mut written = Vec::new();
    client.cancel_token().cancel_query_raw(Capture(&mut written), SkipTls).await.ok()?;
    // The request ends with the process id and a secret key, of four bytes each.
    let [a, b, c, d, ..] = *written.last_chunk::<8>()?;
    Some(i32::from_be_bytes([a, b, c, d]))
}

/// A stand-in for the server's socket. It keeps what is written, and agrees when asked for TLS.
struct Capture<'a>(&'a mut Vec<u8>);

/// A TLS connector that leaves the stream as it is.
struct SkipTls;

impl<'a> TlsConnect<Capture<'a>> for SkipTls {
    type Stream = Capture<'a>;
    type Error = Infallible;
    type Future = Ready<Result<Capture<'a>, Infallible>>;

    fn connect(self, stream: Capture<'a>) -> Self::Future {
        ready(Ok(stream))
    }
}

impl TlsStream for Capture<'_> {
    fn channel_binding(&self) -> ChannelBinding {
        ChannelBinding::none()
    }
}

impl AsyncRead for Capture<'_> {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut &b"S"[..]).poll_read(context, buffer)
    }
}

impl AsyncWrite for Capture<'_> {
    fn poll_write(mut self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.0.extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
