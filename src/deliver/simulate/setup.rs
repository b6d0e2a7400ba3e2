//! What is simulated: the sinks, each with what the store has of it, and the stretch of the log.

use std::{sync::Arc, time::Duration};

use crate::{
    config::{Config, SinkConfig},
    store::{
        Connection, Result, Store, StoreError,
        log::{events, search},
        progress::{
            memory,
            mutes::{self, StoredMute},
            sinks::{self, SinkState},
        },
        schema_version,
    },
    support::time::Time,
};

/// The events of this time before `since` are routed but not counted, so that throttles and pages start as they stood.
const LEAD_IN: Duration = Duration::from_hours(24);

/// A running sink has saved its decision on an event within this time.
const SAVED_WITHIN: Duration = Duration::from_millis(1500);

/// A simulation migrates nothing, and this is the oldest schema version that has all the tables which it reads.
const OLDEST_VERSION: usize = 3;

pub(crate) struct Setup {
    pub(super) store: Store,
    pub(super) config: Arc<Config>,
    pub(super) targets: Vec<Target>,
    /// The mutes that the store still has.
    pub(super) mutes: Vec<StoredMute>,
    pub(super) since: Time,
    pub(super) now: Time,
    /// The events within `after < seq <= head` are routed.
    pub(super) after: i64,
    pub(super) head: i64,
}

/// A sink that is in the config, in the store, or in both.
pub(super) struct Target {
    pub name: String,
    pub config: Option<Arc<SinkConfig>>,
    pub stored: Option<SinkState>,
    pub is_pager: bool,
}

impl Setup {
    /// A setup has every sink of the config, and the sinks that run now but that the config would remove.
    pub async fn read(store: Store, config: Arc<Config>, since: Time) -> Result<Self> {
        let (head, newest) = store.read(newest).await?;
        let has_all = |sink: &SinkState| sink.until_seq.is_some() || sink.cursor >= head;
        // Otherwise the events that came a moment ago could not be compared.
        let deadline = newest.min(Time::now()) + SAVED_WITHIN;
        while Time::now() < deadline && !store.read(sinks::all).await?.iter().all(has_all) {
            tokio::time::sleep(SAVED_WITHIN / 20).await;
        }
        let handle = store.clone();
        store.read(move |sql| Self::read_with(sql, handle.clone(), config.clone(), since, head)).await
    }

    fn read_with(sql: &mut dyn Connection, store: Store, config: Arc<Config>, since: Time, head: i64) -> Result<Self> {
        let targets = targets(sql, &config)?;
        let spans = config.sinks.values().flat_map(|sink| [sink.throttle, sink.digest.map(|rule| rule.every)]);
        let begin = since.minus(spans.flatten().map(|span| span.saturating_mul(2)).fold(LEAD_IN, Duration::max));
        let mut mutes = mutes::all(sql)?;
        mutes.retain(|stored| stored.mute.ends_at > begin);
        for name in mutes.iter_mut().flat_map(|stored| &mut stored.mute.sinks) {
            if let Some(heir) = config.sinks.values().find(|sink| sink.renamed_from.as_ref() == Some(name)) {
                name.clone_from(&heir.name);
            }
        }
        let after = search::last_before(sql, begin, 0, head)?;
        Ok(Self { store, config, targets, mutes, since, now: Time::now(), after, head })
    }

    /// Leaves out the other sinks.
    pub fn narrow(&mut self, name: &str) -> std::result::Result<(), String> {
        self.targets.retain(|target| target.name == name);
        if self.targets.is_empty() { self.config.sink(name).map(drop) } else { Ok(()) }
    }
}

/// The head of the log, and when that event arrived.
fn newest(sql: &mut dyn Connection) -> Result<(i64, Time)> {
    let version = schema_version(sql)?;
    if version == 0 {
        return Err(StoreError::new("there is no store yet: `faultgate serve` creates it; or check store.url"));
    }
    if version < OLDEST_VERSION {
        return Err(StoreError::new(format!(
            "the store has schema version {version}, which cannot be simulated until it is migrated. `faultgate serve` \
             migrates it; to leave it as it is, serve a copy from `faultgate backup`"
        )));
    }
    let head = events::head(sql)?;
    Ok((head, events::locate(sql, head)?.unwrap_or_default().received_at))
}

fn targets(sql: &mut dyn Connection, config: &Config) -> Result<Vec<Target>> {
    let known = sinks::all(sql)?;
    let configured = config.sinks.values().map(|sink| Target {
        name: sink.name.clone(),
        config: Some(sink.clone()),
        stored: sink.find_in(&known, |state| &state.name).cloned(),
        is_pager: sink.paging().is_some(),
    });
    let mut targets: Vec<_> = configured.collect();
    let is_kept = |name: &String| config.sinks.values().any(|sink| sink.names().any(|kept| kept == name));
    for state in known.into_iter().filter(|state| state.until_seq.is_none() && !is_kept(&state.name)) {
        // The store does not know a sink's type, but only a pager remembers pages.
        let is_pager = !memory::pages(sql, &state.name, "", Time::default(), 1)?.is_empty();
        targets.push(Target { name: state.name.clone(), config: None, stored: Some(state), is_pager });
    }
    Ok(targets)
}
