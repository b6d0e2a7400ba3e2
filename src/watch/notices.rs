//! The loop that turns faults into notices. It writes only when something has changed.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use tokio::{
    sync::watch,
    time::{Instant, sleep},
};

use super::{
    judge::{Case, News, Sighting},
    room::Room,
    survey,
};
use crate::{
    config::{Config, Source},
    event::{Event, Kind, Severity},
    notice::{FaultKey, Notice, NoticeKind},
    store::{
        Appended, Connection, Incoming, Result, Store,
        progress::{
            faults::{self, Spell},
            uptime::Uptime,
        },
        spool::{Lag, Spool},
    },
    subject::SubjectRecord,
    support::time::Time,
};

/// The least and the most time between two looks.
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// The same without `[watch]`, once no notice is left to resolve.
const IDLE_PAUSE: Duration = Duration::from_mins(1);

/// The longest time between two notes that a server runs.
const NOTE_UPTIME_EVERY: Duration = Duration::from_secs(15);

/// In a cluster, how long the other nodes have to see a fault that this one cannot. Their configs may differ.
const OBJECTION: Duration = Duration::from_secs(4);

/// After a start, the longest that sinks have to show that they are repaired. The stored health is from the last run.
const FIRST_PROBES: Duration = Duration::from_secs(15);

pub(super) async fn keep_telling(
    store: &Store,
    spool: Option<Arc<Spool>>,
    mut config: watch::Receiver<Arc<Config>>,
    mut refused_reload: watch::Receiver<Option<String>>,
) {
    let mut watcher = Watcher { store, lag: Lag::new(spool), room: Room::default(), started_at: Instant::now() };
    loop {
        let current = config.borrow_and_update().clone();
        let refusal = refused_reload.borrow_and_update().clone();
        let has_faults = match watcher.look(&current, refusal.as_deref()).await {
            Ok(has_faults) => has_faults,
            Err(error) => {
                tracing::debug!(%error, "cannot look for faults yet");
                watcher.lag.note_failure();
                true
            }
        };
        let pause = match &current.watch {
            Some(watch) => pause(watch.after),
            None if has_faults => LONGEST_PAUSE,
            None => IDLE_PAUSE,
        };
        tokio::select! {
            () = sleep(pause) => {}
            Ok(()) = config.changed() => {}
            Ok(()) = refused_reload.changed() => {}
        }
    }
}

fn pause(after: Duration) -> Duration {
    (after / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
}

struct Watcher<'a> {
    store: &'a Store,
    lag: Lag,
    room: Room,
    started_at: Instant,
}

/// What one look has found.
#[derive(Default)]
struct Findings {
    sightings: Vec<Sighting>,
    /// When each source had its latest delivery.
    delivered: BTreeMap<String, Time>,
    /// The kinds of fault that cannot be judged now. Notices of these kinds stay as they are.
    unknown: Vec<NoticeKind>,
}

impl Watcher<'_> {
    /// Tells what is due, and says whether there are any faults to follow.
    async fn look(&mut self, config: &Arc<Config>, refused_reload: Option<&str>) -> Result<bool> {
        let (spells, now) = self.store.read(|sql| Ok((faults::all(sql)?, faults::now(sql)?))).await?;
        let mut found = self.find(config, &spells, now).await?;
        if let Some(reason) = refused_reload {
            // Without `[watch]` the fault is never told, but `status` and the metrics show its spell.
            let wait = config.watch.as_ref().map_or(Duration::MAX, |watch| watch.after);
            let notice = Notice::config_not_loaded(reason);
            found.sightings.push(Sighting { notice, began_at: None, lasted_to: now, wait });
        }
        let sightings: BTreeMap<_, _> = found.sightings.iter().map(|seen| (&seen.notice.key, seen)).collect();
        let keys = spells.keys().chain(sightings.keys().copied()).filter(|key| !found.unknown.contains(&key.kind));
        let keys = Arc::new(BTreeSet::from_iter(keys.cloned()));
        let asked = keys.clone();
        let records = self.store.read(move |sql| faults::records(sql, &*asked)).await?;

        let (mut changes, mut events) = (Vec::new(), Vec::new());
        for (key, record) in keys.iter().zip(&records) {
            let (sighting, spell) = (sightings.get(key).copied(), spells.get(key).copied());
            let mended_at = found.delivered.get(&key.name).copied().filter(|_| key.kind.part() == "source");
            let hold = self.hold(config, key, record);
            let (next, news) = Case { sighting, spell, record, mended_at, hold }.judge(now);
            if next != spell {
                changes.push((key.clone(), next));
            }
            let event = news.and_then(|news| match news {
                News::Triggered => sighting.map(|sighting| sighting.notice.triggered()),
                News::Resolved => Some(resolved(config, key, record)),
            });
            events.extend(event.map(|event| (event, record.last_heard())));
        }
        // The spells go first. After a crash, only they lead to the notices that must be resolved.
        if !changes.is_empty() {
            self.store.write(move |sql| faults::save(sql, &changes)).await?;
        }
        for (event, last_heard) in events {
            let (kind, title) = (event.kind.as_str(), event.title.clone());
            let event = Incoming::own(event, config.clone()).following(last_heard);
            if let Appended::Stored(id) = self.store.append(event).await? {
                tracing::info!(%id, kind, "stored a notice: {title}");
            }
        }
        Ok(!keys.is_empty())
    }

    async fn find(&mut self, config: &Arc<Config>, spells: &BTreeMap<FaultKey, Spell>, now: Time) -> Result<Findings> {
        let Some(after) = config.watch.as_ref().map(|watch| watch.after) else { return Ok(Findings::default()) };
        let (asked, uptime, first_seen) = (config.clone(), self.note_uptime(config, now).await?, spells.clone());
        let read = move |sql: &mut dyn Connection| {
            let downtime = |source: &Source, delivered_at: Option<Time>| {
                let spell = first_seen.get(&NoticeKind::SourceSilent.of(&source.name));
                let since = delivered_at.or(spell.map(|spell| spell.since)).unwrap_or(now);
                uptime.as_ref().map(|uptime| uptime.downtime_since(since)).unwrap_or_default()
            };
            Ok((survey::sinks(sql, &asked)?, survey::sources(sql, &asked, after, now, downtime)?))
        };
        let is_spooling = self.lag.is_possible();
        let (of_sinks, (sightings, delivered)) = self.store.read(read).await?;
        let mut found = Findings { sightings, delivered, unknown: Vec::new() };

        let goes_on = spells.get(&NoticeKind::StoreFull.of("")).is_some_and(|spell| spell.ends_at.is_none());
        let of_store = self.room.look(self.store, config, goes_on).await?;
        let is_settled = self.started_at.elapsed() >= FIRST_PROBES.min(after / 4);
        let lasted_to = if is_settled { now } else { Time::default() };
        let notices = of_sinks.into_iter().chain(of_store);
        found.sightings.extend(notices.map(|notice| Sighting { notice, began_at: None, lasted_to, wait: after }));

        if is_spooling {
            found.unknown.extend([NoticeKind::SourceRefused, NoticeKind::SourceSilent]);
        }
        if !Room::is_known(self.store, config) {
            found.unknown.push(NoticeKind::StoreFull);
        }
        Ok(found)
    }

    /// Keeps the uptime, if any source has a `silent_after`.
    async fn note_uptime(&self, config: &Config, now: Time) -> Result<Option<Arc<Uptime>>> {
        let Some(shortest) = config.sources.values().filter_map(|source| source.silent_after).min() else {
            return Ok(None);
        };
        let every = (shortest / 8).min(NOTE_UPTIME_EVERY);
        let longest_gap = every.max(config.watch.as_ref().map_or(LONGEST_PAUSE, |watch| pause(watch.after)));
        let uptime = Arc::new(self.store.read(move |sql| Uptime::read(sql, now, longest_gap)).await?);
        if uptime.is_older_than(every) {
            let noted = uptime.clone();
            // A store that takes no writes takes no deliveries either, so that time rightly counts as downtime.
            let _ = self.store.write_beside(move |sql| noted.save(sql)).await;
        }
        Ok(Some(uptime))
    }

    /// How long a fault must be gone to count as over.
    fn hold(&self, config: &Config, key: &FaultKey, record: &SubjectRecord) -> Duration {
        let objection = if self.store.is_shared() { OBJECTION } else { Duration::ZERO };
        let Some(watch) = config.watch.as_ref().filter(|_| is_watched(config, key)) else { return objection };
        let calm = if record.standing().is_open() { watch.after } else { Duration::ZERO };
        match key.kind {
            NoticeKind::SinkDown | NoticeKind::DeadLetters => calm,
            // Each node has its own disk, and its own limits.
            NoticeKind::StoreFull => calm.max(objection),
            NoticeKind::SourceRefused | NoticeKind::SourceSilent | NoticeKind::ConfigNotLoaded => objection,
        }
    }
}

fn is_watched(config: &Config, FaultKey { kind, name }: &FaultKey) -> bool {
    config.watch.is_some()
        && match kind {
            NoticeKind::SinkDown | NoticeKind::DeadLetters => config.sinks.contains_key(name),
            NoticeKind::SourceRefused => config.sources.contains_key(name),
            NoticeKind::SourceSilent => config.sources.get(name).is_some_and(|source| source.silent_after.is_some()),
            NoticeKind::StoreFull | NoticeKind::ConfigNotLoaded => true,
        }
}

/// The event that resolves a notice keeps the notice's title and severity, so that both pass the same filters.
fn resolved(config: &Config, key: &FaultKey, record: &SubjectRecord) -> Event {
    let message = match key.kind {
        _ if !is_watched(config, key) => "The config has changed, and this is no longer watched.",
        NoticeKind::SinkDown => "The sink takes events again.",
        NoticeKind::DeadLetters => "The sink has no dead letters any more.",
        NoticeKind::SourceRefused => "The source has accepted a delivery, or the refused requests have stopped.",
        NoticeKind::SourceSilent => "The source has had a delivery within its silent_after.",
        NoticeKind::StoreFull => "The store has room again.",
        NoticeKind::ConfigNotLoaded => "The server has loaded its config.",
    };
    let title = record.title.clone().unwrap_or_else(|| key.subject());
    key.event(Kind::AlertResolved, record.severity.unwrap_or(Severity::Error), title, message.to_owned())
}
