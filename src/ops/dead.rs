//! Dead letters: listing them, trying them again, and discarding them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Ops, OpsError, Progress, Result, page_size, read_cursor};
use crate::{
    event::Kind,
    store::{
        self,
        progress::{
            entry::{Attempt, State},
            queue,
            sinks::{self, SinkState},
        },
    },
    support::{
        text::{counted, suggest},
        time::Time,
    },
};

/// An event that a sink gave up on.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct DeadLetter {
    /// The event's id.
    #[schemars(with = "String")]
    pub id: Uuid,
    /// The sink's name.
    pub sink: String,
    /// The event's title, unless the event is damaged.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub title: Option<String>,
    /// The event's kind, unless the event is damaged.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kind: Option<Kind>,
    /// When the sink gave up.
    pub dead_at: Time,
    /// The last error.
    pub error: String,
    /// The first failed try, and the latest ones.
    pub tries: Vec<Attempt>,
}

/// Dead letters, those of the newest events first.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct DeadPage {
    /// All of one event's dead letters are on the same page, so it may be a little longer than asked for.
    pub dead: Vec<DeadLetter>,
    /// The `cursor` for the next page. Absent on the last one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_cursor: Option<String>,
}

/// Which dead letters are meant.
#[derive(Debug, clap::Args, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Letters {
    /// The ids of their events.
    #[arg(value_name = "EVENT_ID", required_unless_present = "all", conflicts_with = "all")]
    #[serde(default)]
    #[schemars(with = "Vec<String>")]
    ids: Vec<Uuid>,
    /// All of them, in place of ids.
    #[arg(long)]
    #[serde(default)]
    all: bool,
    /// Only this sink's.
    #[arg(long)]
    sink: Option<String>,
}

impl Ops {
    pub async fn dead(&self, sink: Option<&str>, limit: Option<usize>, cursor: Option<&str>) -> Result<DeadPage> {
        let (sinks, limit, newest) = (self.known_sinks(sink).await?, page_size(limit), read_cursor(cursor)?);
        let role = self.user.role;
        self.read(move |sql, loader| {
            // The extra ones cover the last event's replays.
            let rows = sinks.iter().map(|sink| queue::dead(sql, &sink.name, newest, limit + 50));
            let mut rows = rows.collect::<store::Result<Vec<_>>>()?.concat();
            rows.sort_by_key(|row| std::cmp::Reverse(row.entry.seq));
            let oldest = rows.get(limit - 1).map_or(0, |row| row.entry.seq);
            let next_cursor = rows.iter().find(|row| row.entry.seq < oldest).map(|row| row.entry.seq.to_string());
            let mut dead = Vec::new();
            for row in rows.into_iter().take_while(|row| row.entry.seq >= oldest) {
                let (title, kind) = match loader.event(sql, &row.location)? {
                    Some(document) => match role.visible_events(sql, vec![document.into_event()])?.pop() {
                        Some(event) => (Some(event.title), Some(event.kind)),
                        None => continue,
                    },
                    None => (None, None),
                };
                let digest = row.entry.record.digest;
                let title = digest.map(|digest| format!("Digest of {}", counted(digest.events, "event"))).or(title);
                let mut tries = row.entry.record.history;
                role.withhold_quotes(&mut tries);
                let (dead_at, error) = tries.last().map(|last| (last.at, last.error.clone())).unwrap_or_default();
                dead.push(DeadLetter { id: row.location.id, sink: row.sink, title, kind, dead_at, error, tries });
            }
            Ok(DeadPage { dead, next_cursor })
        })
        .await
    }

    /// Queues them for their sinks again, and gives their number.
    pub async fn retry_dead(&self, letters: &Letters, progress: Progress<'_>) -> Result<u64> {
        self.update_dead_letters(letters, (State::Requested, "retried"), progress).await
    }

    /// Leaves their events to the retention, and gives their number.
    pub async fn discard_dead(&self, letters: &Letters, progress: Progress<'_>) -> Result<u64> {
        self.update_dead_letters(letters, (State::Discarded, "discarded"), progress).await
    }

    async fn update_dead_letters(
        &self,
        letters: &Letters,
        (to, verb): (State, &str),
        progress: Progress<'_>,
    ) -> Result<u64> {
        if letters.all != letters.ids.is_empty() {
            return Err(OpsError::Invalid("name the events' `ids`, or say `all`".to_owned()));
        }
        let sinks = self.known_sinks(letters.sink.as_deref()).await?;
        // Every id is checked first, so that a mistake in one changes nothing.
        let mut ranges = Vec::from_iter(letters.all.then_some((0, i64::MAX)));
        for id in &letters.ids {
            let seq = self.find(*id).await?.seq;
            let rows = self.store.read(move |sql| queue::of_event(sql, seq)).await?;
            if !rows.iter().any(|row| row.state == State::Dead && sinks.iter().any(|sink| sink.name == row.sink)) {
                return Err(OpsError::NotFound(format!(
                    "the event {id} has no such dead letter; see `faultgate dead list`"
                )));
            }
            ranges.push((seq - 1, seq));
        }
        ranges.sort_unstable();
        let mut settled = 0;
        for sink in &sinks {
            for (mut after, until) in ranges.iter().copied() {
                let step =
                    |name: String, after| self.store.write(move |sql| queue::update_dead(sql, &name, to, after, until));
                while let Some((count, last)) = step(sink.name.clone(), after).await? {
                    (settled, after) = (settled + count, last);
                    progress(settled);
                }
            }
        }
        let of = letters.sink.as_ref().map(|sink| format!(" of {sink}")).unwrap_or_default();
        self.log_change(format!("{verb} {}{of}", counted(settled, "dead letter"))).await;
        Ok(settled)
    }

    /// The sinks in the store: all of them, or the named one.
    pub(super) async fn known_sinks(&self, name: Option<&str>) -> Result<Vec<SinkState>> {
        let mut all = self.store.read(sinks::all).await?;
        let Some(name) = name.filter(|name| !name.is_empty()) else { return Ok(all) };
        if !self.config.sinks.contains_key(name) && all.iter().all(|sink| sink.name != name) {
            return Err(OpsError::Invalid(format!(
                "there is no sink `{name}`; {}",
                suggest(name, all.iter().map(|sink| sink.name.as_str()))
            )));
        }
        all.retain(|sink| sink.name == name);
        Ok(all)
    }
}
