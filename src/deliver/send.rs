//! One call to a sink, guarded against all that can go wrong with it.

use std::{future::poll_fn, panic::AssertUnwindSafe, sync::Arc, task::Poll, time::Duration};

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::schedule::Batch;
use crate::{config::SinkConfig, sink::SinkError, store::progress::lease::TERM, support::time::describe_span};

/// The batch, its outcome, and the pause that the sink asks for.
pub(super) type Sent = (Batch, Result<(), SinkError>, Option<Duration>);

/// In a cluster, stops sends well before the sink's lease could pass to another node.
#[derive(Clone)]
pub(super) struct Fence(Option<Arc<Mutex<Instant>>>);

impl Fence {
    /// Takes the time at which the lease was asked for. Without one, the fence is always open.
    pub fn new(leased_at: Option<Instant>) -> Self {
        Self(leased_at.map(|at| Arc::new(Mutex::new(at))))
    }

    pub fn renew(&self, at: Instant) {
        self.0.iter().for_each(|renewed_at| *renewed_at.lock() = at);
    }

    pub fn is_open(&self) -> bool {
        self.0.as_ref().is_none_or(|renewed_at| renewed_at.lock().elapsed() < TERM * 3 / 4)
    }
}

/// Gives the batch back whatever the sink does, hanging and panicking included.
pub(super) async fn send(config: Arc<SinkConfig>, batch: Batch, fence: Fence) -> Sent {
    let attempt = async {
        let Some(built) = &config.built else {
            return (Err(SinkError::misconfigured("no program supplies this custom sink")), None);
        };
        // Asked before every step, so that a node which was frozen while connecting does not go on to send.
        let mut call = built.sink.send(&batch.deliveries);
        let fenced = poll_fn(|context| {
            if fence.is_open() {
                call.poll_unpin(context)
            } else {
                Poll::Ready(Err(SinkError::retry("the node lost touch with the database")))
            }
        });
        let late = |_| Err(SinkError::retry(format!("timed out: no answer within {}", describe_span(config.timeout))));
        (timeout(config.timeout, fenced).await.unwrap_or_else(late), built.sink.pause())
    };
    let panicked = |_| (Err(SinkError::retry("the sink panicked")), None);
    let (outcome, pause) = AssertUnwindSafe(attempt).catch_unwind().await.unwrap_or_else(panicked);
    (batch, outcome, pause)
}
