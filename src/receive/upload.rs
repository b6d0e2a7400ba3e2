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
use memmap2::MmapMut;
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

/// A large body, which gives its share back when the store has finished with it.
struct Held {
    /// Straight from the system. An allocator keeps what is freed for a while, which would multiply the pool.
    memory: MmapMut,
    length: usize,
    _share: Share,
}

impl Held {
    fn push(&mut self, chunk: &[u8]) -> Option<()> {
        self.memory.get_mut(self.length..self.length + chunk.len())?.copy_from_slice(chunk);
        self.length += chunk.len();
        Some(())
    }
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.memory[..self.length]
    }
}

/// The next piece of a body. A trailer counts as an empty one.
async fn next_chunk(body: &mut Body) -> Result<Option<Bytes>, Refusal> {
    let frame = body.frame().await.transpose().map_err(|_| Refusal::Incomplete)?;
    Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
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
        let mut start = Vec::new();
        while start.len() <= FREE_BYTES {
            let Some(chunk) = next_chunk(&mut body).await? else { return Ok(start.into()) };
            if start.len() + chunk.len() > announced {
                return Err(Refusal::TooLarge(limits.max_body));
            }
            // A small body usually comes in one piece, which needs no copy.
            if start.is_empty() && chunk.len() <= FREE_BYTES && body.is_end_stream() {
                return Ok(chunk);
            }
            start.extend_from_slice(&chunk);
        }

        let share = self.share(announced, limits.max_in_flight).await;
        let mut held =
            Held { memory: MmapMut::map_anon(announced).map_err(|_| Refusal::Store)?, length: 0, _share: share };
        let (mut next, mut safe_until) = (Some(Bytes::from(start)), Instant::now() + PAUSE);
        while let Some(chunk) = next {
            held.push(&chunk).ok_or(Refusal::TooLarge(limits.max_body))?;
            safe_until = (safe_until + Duration::from_micros(chunk.len() as u64)).min(Instant::now() + PAUSE);
            drop(chunk);
            next = tokio::select! {
                biased;
                next = next_chunk(&mut body) => next?,
                () = self.contested(safe_until) => return Err(Refusal::TooSlow),
            };
        }
        Ok(Bytes::from_owner(held))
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
    async fn contested(&self, safe_until: Instant) {
        sleep_until(safe_until).await;
        let _ = self.pool.subscribe().wait_for(|pool| !pool.waiting.is_empty()).await;
    }
}
