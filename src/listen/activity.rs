//! Tracks what each connection is doing. Slow connections time out, and a server that has reached `max_connections`
//! evicts the one that has been waiting the longest.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::{Mutex, MutexGuard};
use tokio::{
    sync::Notify,
    time::{Instant, sleep_until, timeout},
};

use crate::config::Limits;

/// A connection is not evicted until it has been in one phase for this long.
const SAFE_FOR: Duration = Duration::from_millis(250);

/// A stop or an upgrade does not wait for a request that has sent nothing for this long.
const STALLED_AFTER: Duration = Duration::from_secs(3);

/// Nor does it wait for the next request on a connection that has been idle for this long.
const UNUSED_AFTER: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// The TLS handshake or a request's headers are arriving.
    Headers,
    /// The handler is reading the body. It enforces `body_timeout` itself.
    Body,
    /// The whole request has arrived and is authentic. The connection is never evicted in this phase.
    Working,
    /// Between requests.
    Idle,
    /// The last answer has been sent.
    Closing,
    Evicted,
}

/// What one connection is doing.
pub(super) struct State {
    pub phase: Phase,
    /// When the phase began.
    pub since: Instant,
    pub opened_at: Instant,
    pub last_read_at: Instant,
    /// Whether the latest read found nothing. hyper does not read between a request's end and its answer, so this is
    /// false for as long as a handler has a whole request.
    pub is_read_blocked: bool,
    /// Whether a part of an answer has not reached the kernel yet.
    pub has_unsent_bytes: bool,
    /// All the bytes of the current request, from which another process can take it up. It is `None` with TLS, whose
    /// keys cannot be handed over, and once the request is too large to copy.
    pub received: Option<Vec<u8>>,
}

impl State {
    /// Whether the server has nothing to do until the client sends more.
    pub fn awaits_client(&self) -> bool {
        self.is_read_blocked && !self.has_unsent_bytes && self.phase != Phase::Working
    }

    /// Whether closing the connection now would probably lose a delivery.
    pub fn is_in_use(&self) -> bool {
        match self.phase {
            Phase::Closing | Phase::Evicted => false,
            _ if !self.awaits_client() => true,
            Phase::Idle => self.since.elapsed() < UNUSED_AFTER,
            _ => self.last_read_at.elapsed() < STALLED_AFTER,
        }
    }
}

/// A handle on one connection's [`State`].
#[derive(Clone)]
pub(crate) struct Activity(Arc<Tracked>);

struct Tracked {
    state: Mutex<State>,
    evicted: Notify,
}

impl Activity {
    fn new() -> Self {
        let now = Instant::now();
        let state = State {
            phase: Phase::Headers,
            since: now,
            opened_at: now,
            last_read_at: now,
            is_read_blocked: false,
            has_unsent_bytes: false,
            received: None,
        };
        Self(Arc::new(Tracked { state: Mutex::new(state), evicted: Notify::new() }))
    }

    /// Protects the connection from eviction until its answer is ready.
    pub fn protect(&self) {
        self.enter(Phase::Working);
    }

    pub(super) fn enter(&self, phase: Phase) {
        let mut state = self.state();
        (state.phase, state.since) = (phase, Instant::now());
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock()
    }

    fn phase_and_start(&self) -> (Phase, Instant) {
        let state = self.state();
        (state.phase, state.since)
    }

    fn evict(&self) {
        self.enter(Phase::Evicted);
        self.0.evicted.notify_one();
    }

    /// Returns when the connection has timed out or has been evicted.
    pub(super) async fn expired(&self, limits: Limits) {
        let overdue = async {
            loop {
                let (now, (phase, since)) = (Instant::now(), self.phase_and_start());
                // A phase that begins after now cannot time out before `recheck`. So it is enough to look again then,
                // and a change of phase does not need to wake this task.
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
    /// Keyed by the memory address of the activity, which is unique as long as the map holds it.
    open: Arc<Mutex<HashMap<usize, Activity>>>,
    closed: Arc<Notify>,
}

/// A connection's entry in [`Connections`]. Dropping it removes the entry.
pub(super) struct Slot {
    pub activity: Activity,
    all: Connections,
}

impl Connections {
    /// Waits until there is room for a new connection, evicting old ones if needed. If new connections were refused
    /// instead, anyone could lock the vendors out by holding connections open.
    pub async fn make_room(&self, limit: usize) {
        while self.open.lock().len() >= limit {
            self.evict_one();
            let _ = timeout(SAFE_FOR / 10, self.closed.notified()).await;
        }
    }

    pub fn add(&self) -> Slot {
        let activity = Activity::new();
        self.open.lock().insert(Arc::as_ptr(&activity.0).addr(), activity.clone());
        Slot { activity, all: self.clone() }
    }

    pub fn any(&self, condition: impl Fn(&State) -> bool) -> bool {
        self.open.lock().values().any(|activity| condition(&activity.state()))
    }

    /// Closes the connection that has kept us waiting the longest.
    pub fn evict_one(&self) {
        let open = self.open.lock();
        let waiting = open.values().map(|activity| (activity.phase_and_start(), activity));
        let waiting = waiting.filter(|((phase, _), _)| !matches!(phase, Phase::Working | Phase::Evicted));
        if let Some((_, activity)) =
            waiting.min_by_key(|((_, since), _)| *since).filter(|((_, since), _)| since.elapsed() >= SAFE_FOR)
        {
            activity.evict();
        }
    }

    pub fn evict_all(&self) {
        for activity in self.open.lock().values() {
            activity.evict();
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.all.open.lock().remove(&Arc::as_ptr(&self.activity.0).addr());
        self.all.closed.notify_one();
    }
}
