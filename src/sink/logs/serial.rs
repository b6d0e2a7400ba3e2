//! Running a sink's blocking writes one at a time.

use std::{io, sync::Arc};

/// The lock is held until a write ends, even if its caller has timed out, so that a retry cannot overlap it.
#[derive(Default)]
pub(super) struct SerialWrites(Arc<tokio::sync::Mutex<()>>);

impl SerialWrites {
    pub async fn run(&self, write: impl FnOnce() -> io::Result<()> + Send + 'static) -> io::Result<()> {
        let lock = self.0.clone().lock_owned().await;
        tokio::task::spawn_blocking(move || (write(), lock).0).await?
    }
}
