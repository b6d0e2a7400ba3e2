//! Reading the end of the log once for all of a node's sinks.
//!
//! The feed is the only part of delivery that polls the store. It keeps the latest events unpacked and parsed, and a
//! sink that is keeping up takes them from here. One that has fallen behind reads for itself, so it holds up nobody.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use tokio::{
    sync::{mpsc, oneshot, watch},
    time::{Instant, sleep, sleep_until},
};
use uuid::Uuid;

use super::{
    route::{Interest, Mutes},
    schedule::{LoggedEvent, Usage},
};
use crate::{
    config::Config,
    event::Document,
    sink::Page,
    store::{
        Connection, Result, Store,
        log::{
            events::{self, EventLocation},
            loader::EventLoader,
        },
        progress::{mutes, queue, snapshot::Checkpoint},
        unless_damaged, unless_key_missing,
    },
    support::time::Time,
};

/// The most that is kept, and the most that one read adds.
const KEPT: Usage = Usage { events: 1024, bytes: 2 << 20 };
const READ: Usage = Usage { events: 512, bytes: 1 << 20 };

/// If the feed itself is this many events behind, it jumps to the head and leaves them to the sinks.
const MAX_LAG: i64 = 16_384;

/// The least time between reads that reach the head, so that a storm is read in batches.
const READ_EVERY: Duration = Duration::from_millis(25);

/// How often the store is asked for what other processes have added, and how soon after a failure.
const POLL_EVERY: Duration = Duration::from_millis(200);
const RETRY_AFTER: Duration = Duration::from_millis(500);

/// In a cluster, most events come through other nodes, so the log's head is asked for this often.
const POLL_HEAD_EVERY: Duration = Duration::from_millis(50);

/// What the feed knows of the store.
#[derive(Default)]
pub(super) struct Tail {
    /// Sinks may read up to this seq. `mutes` has every mute that was added before that event.
    pub head: i64,
    pub mutes: Arc<Mutes>,
    /// The sinks for which an operator has requested something.
    pub requested: Vec<String>,
    /// Counts the times that the log was not the one that had been read before.
    pub rewinds: u64,
    /// The latest events up to `head`, and the seq and id of the one before them.
    events: VecDeque<Arc<LoggedEvent>>,
    before: (i64, Option<Uuid>),
    bytes: usize,
    /// The fingerprint of the redaction rules that they were read with.
    rules: i64,
    mutes_version: Option<i64>,
}

impl Tail {
    /// The events after a sink's cursor and up to `until`, if the feed has them and they follow the very event that the
    /// sink read last.
    pub fn after(
        &self,
        checkpoint: Checkpoint,
        until: i64,
        room: Usage,
        config: &Config,
    ) -> Option<Vec<Arc<LoggedEvent>>> {
        let start = self.events.partition_point(|event| event.location.seq <= checkpoint.cursor);
        let previous =
            start.checked_sub(1).and_then(|index| self.events.get(index)).map_or(self.before, |event| position(event));
        let is_next =
            previous == (checkpoint.cursor, checkpoint.cursor_id) && self.rules == config.redactor.fingerprint();
        if !is_next {
            return None;
        }
        let (mut events, mut bytes) = (Vec::new(), 0);
        for event in self.events.range(start..).take(room.events) {
            if bytes >= room.bytes || event.location.seq > until {
                break;
            }
            bytes += size(event);
            events.push(event.clone());
        }
        Some(events).filter(|events| !events.is_empty())
    }

    fn end(&self) -> (i64, Option<Uuid>) {
        self.events.back().map_or(self.before, |event| position(event))
    }

    /// Says whether the sinks have anything new to look at.
    fn apply(&mut self, update: Update) -> bool {
        let is_news = update.start_over.is_some() || !update.events.is_empty() || update.mutes.is_some();
        if let Some(before) = update.start_over {
            (self.events, self.before, self.bytes, self.rules) = (VecDeque::new(), before, 0, update.rules);
            self.rewinds += u64::from(update.is_rewound);
        }
        self.bytes += update.events.iter().map(|event| size(event)).sum::<usize>();
        self.events.extend(update.events);
        while (self.events.len() > KEPT.events || self.bytes > KEPT.bytes)
            && let Some(oldest) = self.events.pop_front()
        {
            (self.before, self.bytes) = (position(&oldest), self.bytes - size(&oldest));
        }
        self.head = self.end().0;
        if let Some((version, mutes)) = update.mutes {
            (self.mutes_version, self.mutes) = (Some(version), Arc::new(mutes));
        }
        let has_requests = update.requested.as_ref().is_some_and(|names| !names.is_empty());
        self.requested = update.requested.unwrap_or_default();
        is_news || has_requests
    }
}

fn position(event: &LoggedEvent) -> (i64, Option<Uuid>) {
    (event.location.seq, Some(event.location.id))
}

pub(super) fn size(event: &LoggedEvent) -> usize {
    event.document.as_ref().map_or(0, |document| document.json().len())
}

pub(super) fn load(
    sql: &mut dyn Connection,
    loader: &mut EventLoader<'_>,
    location: EventLocation,
) -> Result<Arc<LoggedEvent>> {
    let document = loader.event(sql, &location)?;
    Ok(Arc::new(LoggedEvent { is_recovered: loader.is_recovered(), ..LoggedEvent::new(location, document) }))
}

/// Loads an event for a row that a `replay --reparse` of schema version 3 or before has queued.
pub(super) fn load_reparsed(
    sql: &mut dyn Connection,
    loader: &mut EventLoader<'_>,
    mut location: EventLocation,
) -> Result<Arc<LoggedEvent>> {
    let Some(stored) = loader.event(sql, &location)?.map(Document::into_event) else {
        return load(sql, loader, location);
    };
    let Some(reading) = unless_key_missing(loader.reread(sql, &location, &stored))? else {
        return Ok(Arc::new(LoggedEvent::without_key(location)));
    };
    let event = reading.map(|reading| reading.event.event.with_context_of(&stored)).unwrap_or(stored);
    location.subject.clone_from(&event.subject);
    Ok(Arc::new(LoggedEvent::new(location, Some(event.into()))))
}

/// The event that closes a page for want of a resolve. It is not in the log, and borrows the seq of one that is or was.
pub(super) fn made_close(seq: i64, page: &Page) -> Arc<LoggedEvent> {
    let event = page.closing_event();
    let logged = LoggedEvent::new(EventLocation::of(seq, 0, &event), Some(event.into()));
    Arc::new(LoggedEvent { lane: page.lane().into(), ..logged })
}

/// A worker's handle on the feed.
#[derive(Clone)]
pub(super) struct Feed {
    tail: watch::Sender<Tail>,
    refreshes: mpsc::Sender<oneshot::Sender<()>>,
}

impl Feed {
    /// Gives the handle, and the task that must be polled for it to work.
    pub fn new(store: Store, config: watch::Receiver<Arc<Config>>) -> (Self, impl Future<Output = ()>) {
        let (tail, (refreshes, waiting)) = (watch::Sender::default(), mpsc::channel(256));
        (Self { tail: tail.clone(), refreshes }, run(store, config, tail, waiting))
    }

    pub fn subscribe(&self) -> watch::Receiver<Tail> {
        self.tail.subscribe()
    }

    /// Ends once the tail is at least as new as this call.
    pub async fn refresh(self) {
        let (done, refreshed) = oneshot::channel();
        if self.refreshes.send(done).await.is_ok() {
            let _ = refreshed.await;
        }
    }
}

async fn run(
    store: Store,
    config: watch::Receiver<Arc<Config>>,
    tail: watch::Sender<Tail>,
    mut refreshes: mpsc::Receiver<oneshot::Sender<()>>,
) {
    let (mut appends, mut next_poll) = (store.appends(), Instant::now());
    let (mut waiting, mut is_behind, mut next_read) = (Vec::new(), false, next_poll);
    loop {
        if !is_behind && waiting.is_empty() {
            // A node that runs no sink reads nothing.
            let is_followed = tail.receiver_count() > 0;
            tokio::select! {
                Some(done) = refreshes.recv() => waiting.push(done),
                Ok(()) = appends.changed(), if is_followed => {}
                () = sleep_until(next_read), if is_followed => {}
                else => return,
            }
        }
        waiting.extend(std::iter::from_fn(|| refreshes.try_recv().ok()));
        appends.mark_unchanged();
        let polls = Instant::now() >= next_poll;
        if polls {
            next_poll = Instant::now() + POLL_EVERY;
        }
        next_read = if store.is_shared() { next_poll.min(Instant::now() + POLL_HEAD_EVERY) } else { next_poll };
        let read = Read::new(&tail.borrow(), config.borrow().clone(), store.is_shared(), polls);
        match store.read(move |sql| read.run(sql)).await {
            Ok(update) => {
                let has_events = !update.events.is_empty();
                is_behind = update.is_behind;
                tail.send_if_modified(|tail| tail.apply(update));
                for done in waiting.drain(..) {
                    let _ = done.send(());
                }
                if has_events && !is_behind {
                    sleep(READ_EVERY).await;
                }
            }
            Err(error) => {
                tracing::debug!(%error, "cannot read the log's end");
                waiting.retain(|done| !done.is_closed());
                sleep(RETRY_AFTER).await;
            }
        }
    }
}

/// One read of the store.
struct Read {
    config: Arc<Config>,
    end: (i64, Option<Uuid>),
    /// Whether the events that are kept can be added to.
    continues: bool,
    mutes: Arc<Mutes>,
    mutes_version: Option<i64>,
    checks_end: bool,
    polls: bool,
}

#[derive(Default)]
struct Update {
    /// If the kept events are to be dropped: the seq and id to go on after.
    start_over: Option<(i64, Option<Uuid>)>,
    is_rewound: bool,
    rules: i64,
    events: Vec<Arc<LoggedEvent>>,
    is_behind: bool,
    mutes: Option<(i64, Mutes)>,
    requested: Option<Vec<String>>,
}

impl Read {
    fn new(tail: &Tail, config: Arc<Config>, is_shared: bool, polls: bool) -> Self {
        let continues = tail.rules == config.redactor.fingerprint();
        Self {
            config,
            end: tail.end(),
            continues,
            mutes: tail.mutes.clone(),
            mutes_version: tail.mutes_version,
            checks_end: is_shared,
            polls,
        }
    }

    fn run(&self, sql: &mut dyn Connection) -> Result<Update> {
        let now = Time::now();
        let (head, version) = mutes::head_and_version(sql)?;
        let mut update = Update { rules: self.config.redactor.fingerprint(), ..Update::default() };
        // A damaged page of the mutes or the queue must not keep the log from every sink.
        if self.mutes_version != Some(version) || self.mutes.is_outdated(now) || head < self.mutes.head {
            let stored = unless_damaged(mutes::all(sql))?.unwrap_or_else(|| {
                tracing::error!("the stored mutes are damaged, so none is in force; restore the store from a backup");
                Vec::new()
            });
            update.mutes = Some((version, Mutes::new(stored, now, head)));
        }
        if self.polls {
            update.requested = unless_damaged(queue::sinks_with_requests(sql))?;
        }

        let (end, end_id) = self.end;
        let continues = self.continues && head.saturating_sub(end) < MAX_LAG;
        if continues && head > end {
            update.events = self.events(sql, head, update.mutes.as_ref().map_or(&self.mutes, |(_, mutes)| mutes))?;
        }
        // This comes after the read, so that a failover in the middle of it is noticed too.
        let checks_end = self.checks_end && (self.polls || head > end);
        update.is_rewound = head < end || (checks_end && events::id_at(sql, end)? != end_id);
        let reached = update.events.last().map_or(end, |event| event.location.seq);
        // With no event between the end and the head, those have all expired.
        if update.is_rewound || !continues || (reached == end && head > end) {
            (update.start_over, update.events) = (Some((head, events::id_at(sql, head)?)), Vec::new());
        } else {
            update.is_behind = reached < head;
        }
        Ok(update)
    }

    fn events(&self, sql: &mut dyn Connection, head: i64, mutes: &Mutes) -> Result<Vec<Arc<LoggedEvent>>> {
        // Parsing here keeps that work off the threads that answer requests.
        let parses = self.config.sinks.values().any(|sink| !Interest::new(sink.clone()).takes_all(mutes.muting(sink)));
        let (mut loader, mut events, mut bytes) = (EventLoader::new(&self.config), Vec::new(), 0);
        for location in events::between(sql, self.end.0, head, READ.events)? {
            let event = load(sql, &mut loader, location)?;
            if parses && let Some(document) = &event.document {
                document.event();
            }
            bytes += size(&event);
            events.push(event);
            if bytes >= READ.bytes {
                break;
            }
        }
        Ok(events)
    }
}
