//! How the sources and the sinks are doing.

use schemars::JsonSchema;
use serde::Serialize;

use super::{Ops, Result};
use crate::{
    sink::Role,
    store::{
        log::activity::{self, SourceTotals},
        progress::{
            dropped,
            entry::Attempt,
            memory,
            sinks::{self, Backlog, Health, Progress},
        },
    },
    support::time::Time,
};

/// A configured source.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct SourceStatus {
    /// Its name.
    pub name: String,
    /// Its vendor.
    pub vendor: &'static str,
    /// The URL to give the vendor, with its token masked.
    pub url: String,
    /// What requests must pass: `signature`, `token`, `address`.
    pub checks: Vec<&'static str>,
    #[serde(flatten)]
    pub totals: SourceTotals,
    /// The steps to take at the vendor.
    pub setup: &'static [&'static str],
}

/// A sink that is in the config or in the store.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct SinkStatus {
    /// Its name.
    pub name: String,
    /// Its type, if this config has it.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub type_name: Option<&'static str>,
    /// Whether it has left the config with a backlog, dead letters or open pages.
    pub removed: bool,
    /// How its latest tries went.
    pub health: Health,
    /// Events that it owes, and those that it has not yet compared with its filters.
    pub backlog: u64,
    /// How long the oldest of them has waited.
    pub backlog_age_seconds: u64,
    /// Dead letters that await a decision.
    pub dead: u64,
    /// For a pager: the pages that it has opened and not closed.
    pub open_pages: u64,
    /// Events that it has delivered.
    pub delivered: u64,
    /// Tries that have failed.
    pub failed: u64,
    /// Events that it has ever made dead letters of.
    pub given_up: u64,
    /// Events that its throttle has held back.
    pub held_back: u64,
    /// Events that mutes have held back.
    pub muted: u64,
    /// Events that it has gathered into digests.
    pub digested: u64,
    /// Events that `store.when_full` dropped, or that its service did from a request that it took.
    pub dropped: u64,
    /// When it last delivered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_delivered_at: Option<Time>,
    /// Its latest failure, however long ago.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_error: Option<Attempt>,
    /// In a cluster, the node that runs it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
}

impl Ops {
    pub async fn sources(&self) -> Result<Vec<SourceStatus>> {
        let mut totals = self.store.read(activity::sources).await?;
        let base = self.config.server.base_url(self.config.server.listen);
        let sources = self.config.sources.values().map(|source| SourceStatus {
            name: source.name.clone(),
            vendor: source.vendor.name(),
            url: source.url(&base),
            checks: source.checks(),
            totals: totals.remove(&source.name).unwrap_or_default(),
            setup: source.setup(),
        });
        Ok(sources.collect())
    }

    pub async fn sinks(&self) -> Result<Vec<SinkStatus>> {
        let config = self.config.clone();
        let known = self.store.read(move |sql| {
            let all = sinks::all(sql)?;
            let read = |mut sink: sinks::SinkState| {
                sink.progress.dropped += dropped::count(sql, &sink.name)?;
                // Counting reads all of a sink's memory, so it is left out where there can be no page.
                let instance = config.sinks.get(&sink.name).and_then(|sink| sink.instance.as_ref());
                let may_page = instance.is_none_or(|instance| matches!(instance.role, Role::Pager(_)));
                let pages = if may_page { memory::count_open_pages(sql, &sink.name)? } else { 0 };
                Ok((sinks::backlog(sql, &sink)?, pages, sink))
            };
            all.into_iter().map(read).collect()
        });
        let known: Vec<(Backlog, u64, sinks::SinkState)> = known.await?;
        let status = |name: &String, owed: Backlog, progress: Progress| SinkStatus {
            name: name.clone(),
            type_name: self.config.sinks.get(name).map(|sink| sink.type_name),
            removed: false,
            health: progress.shown_health(),
            backlog: owed.events,
            backlog_age_seconds: owed.oldest.map_or(0, |oldest| Time::now().since(oldest).as_secs()),
            dead: owed.dead,
            open_pages: 0,
            delivered: progress.delivered,
            failed: progress.failed,
            given_up: progress.given_up,
            held_back: progress.throttled,
            muted: progress.muted,
            digested: progress.digested,
            dropped: progress.dropped,
            last_delivered_at: progress.last_delivered_at,
            last_error: progress.last_error,
            node: None,
        };
        let unstarted = self.config.sinks.keys().filter(|name| known.iter().all(|(.., sink)| sink.name != **name));
        let mut all: Vec<_> = unstarted.map(|name| status(name, Backlog::default(), Progress::default())).collect();
        all.extend(known.into_iter().map(|(owed, open_pages, sink)| SinkStatus {
            open_pages,
            removed: sink.until_seq.is_some() && !self.config.sinks.contains_key(&sink.name),
            node: sink.node.filter(|_| self.store.is_shared()),
            ..status(&sink.name, owed, sink.progress)
        }));
        all.sort_by(|a, b| a.name.cmp(&b.name));
        self.user.role.withhold_quotes(all.iter_mut().filter_map(|sink| sink.last_error.as_mut()));
        Ok(all)
    }
}
