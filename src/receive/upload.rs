//! Reads request bodies within a fixed amount of memory.
//!
//! A signature can be checked only after the whole body is read, so anyone can make us hold one. Small bodies are
//! always read. A larger one must first reserve its size from a pool of `max_in_flight` bytes, and the smallest waiting
//! body is served first. While others are waiting, an upload that stalls loses its reservation and is refused.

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

/// How much of a body is read without a reservation. `max_connections` bounds the total.
const FREE_BYTES: usize = 32 << 10;

/// While others are waiting, a body with a reservation must arrive at 1 MB/s, and must not pause for longer than this.
const PAUSE: Duration = Duration::from_millis(250);

pub(super) fn is_small(body: &Body) -> bool {
    body.size_hint().upper().is_some_and(|length| length <= FREE_BYTES as u64)
}

#[derive(Default)]
pub(super) struct Uploads {
    pool: watch::Sender<Pool>,
    tickets: AtomicU64,
}

/// A waiting upload's size and serial number, which sort in the order of service: the smallest first, and among equal
/// sizes the newest, since an old one has more likely stalled.
type Ticket = (usize, Reverse<u64>);

#[derive(Default)]
struct Pool {
    used: usize,
    waiting: BTreeSet<Ticket>,
}

/// A claim on the pool, either waiting or granted. Dropping it withdraws the claim or frees the bytes.
struct Reservation {
    pool: watch::Sender<Pool>,
    ticket: Ticket,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.pool.send_modify(|pool| {
            if !pool.waiting.remove(&self.ticket) {
                pool.used -= self.ticket.0;
            }
        });
    }
}

/// A large body. Its reservation is freed when the store has finished with it.
struct LargeBody {
    /// Mapped directly, so that it goes back to the system at once. The allocator would keep freed memory for a while,
    /// and the process would use several times `max_in_flight`.
    memory: MmapMut,
    length: usize,
    _reservation: Reservation,
}

impl LargeBody {
    fn push(&mut self, chunk: &[u8]) -> Option<()> {
        self.memory.get_mut(self.length..self.length + chunk.len())?.copy_from_slice(chunk);
        self.length += chunk.len();
        Some(())
    }
}

impl AsRef<[u8]> for LargeBody {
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

        let reservation = self.reserve(announced, limits.max_in_flight).await;
        let mut large = LargeBody {
            memory: MmapMut::map_anon(announced).map_err(|_| Refusal::Store)?,
            length: 0,
            _reservation: reservation,
        };
        let (mut next, mut safe_until) = (Some(Bytes::from(start)), Instant::now() + PAUSE);
        while let Some(chunk) = next {
            large.push(&chunk).ok_or(Refusal::TooLarge(limits.max_body))?;
            safe_until = (safe_until + Duration::from_micros(chunk.len() as u64)).min(Instant::now() + PAUSE);
            drop(chunk);
            next = tokio::select! {
                biased;
                next = next_chunk(&mut body) => next?,
                () = self.contested(safe_until) => return Err(Refusal::TooSlow),
            };
        }
        Ok(Bytes::from_owner(large))
    }

    async fn reserve(&self, size: usize, total: usize) -> Reservation {
        let ticket = (size, Reverse(self.tickets.fetch_add(1, Ordering::Relaxed)));
        let reservation = Reservation { pool: self.pool.clone(), ticket };
        let mut changes = self.pool.subscribe();
        // Queueing and granting are one step. If a claim that can be granted at once were ever seen waiting, a paused
        // upload would be refused for no reason.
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
                return reservation;
            }
            // The sender lives in `self`, so this cannot fail.
            let _ = changes.changed().await;
        }
    }

    /// Returns once `safe_until` has passed and another upload is waiting for memory.
    async fn contested(&self, safe_until: Instant) {
        sleep_until(safe_until).await;
        let _ = self.pool.subscribe().wait_for(|pool| !pool.waiting.is_empty()).await;
    }
}
