//! The signals that a server obeys, and the state that it reports to systemd.

use std::io;

use futures_util::FutureExt;
use nix::sys::signal::{SigSet, Signal as Number};
use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};

pub(super) struct Signals {
    pub stop: StopSignals,
    pub reload: Signal,
    pub upgrade: Signal,
}

/// SIGTERM and Ctrl-C.
pub(super) struct StopSignals {
    terminate: Signal,
    pub interrupt: Signal,
}

impl Signals {
    pub fn listen() -> io::Result<Self> {
        let listen = |number: Number| signal(SignalKind::from_raw(number as i32));
        let stop = StopSignals { terminate: listen(Number::SIGTERM)?, interrupt: listen(Number::SIGINT)? };
        let signals = Self { stop, reload: listen(Number::SIGHUP)?, upgrade: listen(Number::SIGUSR2)? };
        // With a handler, a limit on file size is an error like a full disk. Without one, it kills the process. The
        // handler stays in place when its stream is dropped.
        drop(listen(Number::SIGXFSZ)?);
        obeyed().thread_unblock()?;
        Ok(signals)
    }
}

impl StopSignals {
    pub async fn received(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }

    pub fn was_received(&mut self) -> bool {
        self.received().now_or_never().is_some()
    }
}

fn obeyed() -> SigSet {
    [Number::SIGTERM, Number::SIGINT, Number::SIGHUP, Number::SIGUSR2].into_iter().collect()
}

/// Makes signals wait. An upgrade's new program begins without handlers, and a signal at that moment would kill it.
/// It inherits the block, and lifts it in [`Signals::listen`].
pub(super) fn hold() -> io::Result<()> {
    Ok(obeyed().thread_block()?)
}

/// Undoes [`hold`]. `exec` has also let SIGPIPE kill the process again, which a handler undoes.
pub(super) fn recover_from_failed_exec() -> io::Result<()> {
    drop(signal(SignalKind::pipe())?);
    Ok(obeyed().thread_unblock()?)
}

/// Tells systemd the server's state. Without `NOTIFY_SOCKET` it does nothing.
pub(super) fn notify(state: NotifyState<'_>) {
    // `Type=notify-reload` wants to know when a reload began.
    let time = NotifyState::monotonic_usec_now().ok().filter(|_| matches!(state, NotifyState::Reloading));
    let states: Vec<_> = std::iter::once(state).chain(time).collect();
    if let Err(error) = sd_notify::notify(&states) {
        tracing::warn!(%error, "cannot report to systemd through NOTIFY_SOCKET");
    }
}
