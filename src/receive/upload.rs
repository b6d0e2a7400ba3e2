//! Reading bodies from strangers within a fixed amount of memory.
//!
//! A signature can be checked only after the whole body is read, so anyone can make us hold one. Small bodies are
//! always read. A larger one first takes its share of `max_in_flight`, the smallest waiter first, and keeps that
//! share against waiters only while it keeps arriving.

use std::{
    cmp::Reverse,
    collections::BTreeSet,
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use http_body_util::BodyExt;
use tokio::{
    sync::watch,
    time::{Instant, sleep_until, timeout},
};

use super::refusal::Refusal;
use crate::config::Limits;

/// How much of a body is read without a share. `max_connections` bounds the sum of these.
const FREE_BYTES: usize = 32 << 10;

/// While others wait, a body with a share must arrive at a byte each microsecond, and not pause for longer than this.
const PAUSE: Duration = Duration::from_millis(250);

pub(super) fn is_small(body: &Body) -> bool {
    body.size_hint().upper().is_some_and(|length| length <= FREE_BYTES as u64)
}

#[derive(Default)]
pub(super) struct Uploads {
    pool: watch::Sender<Pool>,
    tickets: AtomicU64,
}

/// The size that a waiter needs, and its number. Among equals the newest is first, as stalled ones are old.
type Ticket = (usize, Reverse<u64>);

#[derive(Default)]
struct Pool {
    used: usize,
    waiting: BTreeSet<Ticket>,
}

/// A place in the line or, once it is granted, a part of the pool.
struct Share {
    pool: watch::Sender<Pool>,
    ticket: Ticket,
}

impl Drop for Share {
    fn drop(&mut self) {
        self.pool.send_modify(|pool| {
            if !pool.waiting.remove(&self.ticket) {
                pool.used -= self.ticket.0;
            }
        });
    }
}

/// A body that gives its share back when the store has finished with it.
struct Held {
    bytes: Vec<u8>,
    _share: Share,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Uploads {
    pub async fn read(&self, body: Body, limits: &Limits) -> Result<Bytes, Refusal> {
        timeout(limits.body_timeout, self.read_all(body, limits)).await.map_err(|_| Refusal::TooSlow)?
    }

    async fn read_all(&self, mut body: Body, limits: &Limits) -> Result<Bytes, Refusal> {
        let announced =
            body.size_hint().exact().map_or(limits.max_body, |length| length.try_into().unwrap_or(usize::MAX));
        if announced > limits.max_body {
            return Err(Refusal::TooLarge(limits.max_body));
        }
        let mut bytes = Vec::new();
        // With a share: until when it is safe from those who wait.
        let mut held: Option<(Share, Instant)> = None;
        loop {
            let frame = tokio::select! {
                biased;
                frame = body.frame() => frame,
                () = self.contested(held.as_ref().map(|(_, safe_until)| *safe_until)) => return Err(Refusal::TooSlow),
            };
            let Some(frame) = frame else { break };
            let Ok(chunk) = frame.map_err(|_| Refusal::Incomplete)?.into_data() else { continue };
            if bytes.len() + chunk.len() > announced {
                return Err(Refusal::TooLarge(limits.max_body));
            }
            if let Some((_, safe_until)) = &mut held {
                *safe_until = (*safe_until + Duration::from_micros(chunk.len() as u64)).min(Instant::now() + PAUSE);
            } else if bytes.len() + chunk.len() > FREE_BYTES {
                held = Some((self.share(announced, limits.max_in_flight).await, Instant::now() + PAUSE));
                bytes.reserve_exact(announced - bytes.len());
            }
            // A small body usually comes in one piece, which needs no copy.
            if held.is_none() && bytes.is_empty() && body.is_end_stream() {
                return Ok(chunk);
            }
            bytes.extend_from_slice(&chunk);
        }
        Ok(match held {
            Some((share, _)) => Bytes::from_owner(Held { bytes, _share: share }),
            None => bytes.into(),
        })
    }

    async fn share(&self, size: usize, total: usize) -> Share {
        let ticket = (size, Reverse(self.tickets.fetch_add(1, Ordering::Relaxed)));
        let share = Share { pool: self.pool.clone(), ticket };
        let mut changes = self.pool.subscribe();
        // Joining the line and leaving it at once must look like no wait at all to those who hold a share.
        let try_take = |pool: &mut Pool| {
            let joined = pool.waiting.insert(ticket);
            let is_granted = pool.waiting.first() == Some(&ticket) && pool.used + size <= total;
            if is_granted {
                pool.waiting.remove(&ticket);
                pool.used += size;
            }
            joined != is_granted
        };
        loop {
            self.pool.send_if_modified(try_take);
            if !self.pool.borrow().waiting.contains(&ticket) {
                return share;
            }
            // The sender lives in `self`, so this cannot fail.
            let _ = changes.changed().await;
        }
    }

    /// Ends once a share is past its safe time and someone is waiting.
    async fn contested(&self, safe_until: Option<Instant>) {
        let Some(safe_until) = safe_until else { return std::future::pending().await };
        sleep_until(safe_until).await;
        let _ = self.pool.subscribe().wait_for(|pool| !pool.waiting.is_empty()).await;
    }
}
