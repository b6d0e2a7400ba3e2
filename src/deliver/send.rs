//! One call to a sink, guarded against all that can go wrong with it.

use std::{future::poll_fn, panic::AssertUnwindSafe, sync::Arc, task::Poll, time::Duration};

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::schedule::Batch;
use crate::{
    config::SinkConfig, sink::SinkError, store::progress::lease::LEASE_DURATION, support::time::describe_span,
};

/// The batch, its outcome, and the pause that the sink asks for.
pub(super) type Sent = (Batch, Result<(), SinkError>, Option<Duration>);

/// In a cluster, stops sends well before the sink's lease could pass to another node.
#[derive(Clone)]
pub(super) struct LeaseGuard(Option<Arc<Mutex<Instant>>>);

impl LeaseGuard {
    /// Takes the time at which the lease was asked for. Without one, the fence is always open.
    pub fn new(leased_at: Option<Instant>) -> Self {
        Self(leased_at.map(|at| Arc::new(Mutex::new(at))))
    }

    pub fn renew(&self, at: Instant) {
        self.0.iter().for_each(|renewed_at| *renewed_at.lock() = at);
    }

    pub fn is_open(&self) -> bool {
        self.0.as_ref().is_none_or(|renewed_at| renewed_at.lock().elapsed() < LEASE_DURATION * 3 / 4)
    }
}

/// Gives the batch back whatever the sink does, hanging and panicking included.
pub(super) async fn send(config: Arc<SinkConfig>, batch: Batch, guard: LeaseGuard) -> Sent {
    let attempt = async {
        let Some(instance) = &config.instance else {
            return (Err(SinkError::misconfigured("no program supplies this custom sink")), None);
        };
        // Asked before every step, so that a node which was frozen while connecting does not go on to send.
        let mut call = instance.sink.send(&batch.deliveries);
        let guarded = poll_fn(|context| {
            if guard.is_open() {
                call.poll_unpin(context)
            } else {
                Poll::Ready(Err(SinkError::retry("the node lost touch with the database")))
            }
        });
        let late = |_| Err(SinkError::retry(format!("timed out: no answer within {}", describe_span(config.timeout))));
        (timeout(config.timeout, guarded).await.unwrap_or_else(late), instance.sink.pause())
    };
    let panicked = |_| (Err(SinkError::retry("the sink panicked")), None);
    let (outcome, pause) = AssertUnwindSafe(attempt).catch_unwind().await.unwrap_or_else(panicked);
    (batch, outcome, pause)
}
