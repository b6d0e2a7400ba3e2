//! Sending stored events to a sink again.

use std::sync::Arc;

use super::{Ops, OpsError, Progress, Result};
use crate::{
    config::SinkConfig,
    deliver::Interest,
    event::{Document, Event, Kind},
    sink::Paging,
    store::{
        log::{
            events,
            search::{self, Filter, Start},
        },
        progress::{
            entry::{Record, Run},
            queue::{self, STEP},
            sinks,
        },
        subjects::list,
    },
    subject::{Asked, Standing, subject_key},
    support::{text::counted, time::Time},
};

pub(crate) struct Replay {
    pub sink: String,
    pub filter: Filter,
    /// Whether to normalize the stored bodies anew.
    pub reparse: bool,
}

impl Ops {
    /// Queues the events, and gives their number. The server sends them, now or when it next runs.
    pub async fn replay(&self, replay: Replay, progress: Progress<'_>) -> Result<u64> {
        let sink = self.config.sink(&replay.sink).map_err(OpsError::Invalid)?;
        if replay.filter.since.is_none() {
            return Err(OpsError::Invalid("since: say how far back to go, as in 2h".to_owned()));
        }
        let names = [sink.name.clone()];
        // What arrives from here on reaches the sink by itself.
        let head = self.store.write(move |sql| {
            sinks::register(sql, &names)?;
            events::head(sql)
        });
        let head = head.await?;

        if replay.reparse {
            self.recover(&replay.filter, head).await?;
        }
        let (run, mut queued, mut after) = (Run::Replay(Time::now().millis()), 0, Some(0));
        while let Some(seq) = after {
            let seqs;
            (seqs, after) = self.candidates(sink, &replay.filter, replay.reparse, seq, head).await?;
            if !seqs.is_empty() {
                let (name, reparse) = (sink.name.clone(), replay.reparse);
                queued += self
                    .store
                    .write(move |sql| queue::request(sql, &name, run, &seqs, &Record { reparse, ..Record::default() }))
                    .await?;
            }
            progress(queued);
        }
        self.log_change(format!("replayed {} to {}", counted(queued, "event"), sink.name)).await;
        Ok(queued)
    }

    /// Gives the store the subjects and deploys of the events that were not read before, or that a wrong rule misread.
    async fn recover(&self, filter: &Filter, head: i64) -> Result<()> {
        let mut after = Some(0);
        while let Some(seq) = after {
            let (filter, config) = (filter.clone(), self.config.clone());
            let step = self.read(move |sql, loader| {
                let found = search::search(sql, &filter, Start::After(seq), STEP)?;
                let mut recovered = Vec::new();
                let has_rules =
                    |name: &str| config.sources.get(name).is_some_and(|source| source.mapping.rules.is_some());
                for location in
                    found.locations.iter().filter(|found| found.subject.is_none() || has_rules(&found.source))
                {
                    let Some(old) = loader.event(sql, location)? else { continue };
                    let event = loader.reparsed(sql, location)?.map(Document::into_event);
                    recovered
                        .extend(event.filter(|event| is_news(old.event(), event)).map(|event| (location.seq, event)));
                }
                Ok((recovered, Some(found.reached).filter(|reached| found.more && *reached < head)))
            });
            let recovered;
            (recovered, after) = step.await?;
            if !recovered.is_empty() {
                self.store.recover(recovered, self.config.clone()).await?;
            }
        }
        Ok(())
    }

    /// The seqs that the sink would take in one step within `after < seq <= head`, and where the next step begins.
    async fn candidates(
        &self,
        sink: &Arc<SinkConfig>,
        filter: &Filter,
        reparse: bool,
        after: i64,
        head: i64,
    ) -> Result<(Vec<i64>, Option<i64>)> {
        let (sink, filter) = (sink.clone(), filter.clone());
        self.read(move |sql, loader| {
            let found = search::search(sql, &filter, Start::After(after), STEP)?;
            let (interest, mut candidates) = (Interest::new(sink.clone()), Vec::new());
            for location in found.locations.into_iter().take_while(|location| location.seq <= head) {
                let loaded = if reparse { loader.reparsed(sql, &location)? } else { loader.event(sql, &location)? };
                let Some(mut document) = loaded else { continue };
                if sink.filters_payload() {
                    document = loader.with_payload(sql, &location, &document)?.unwrap_or(document);
                }
                if interest.may_take(document.event()) {
                    candidates.push((location.seq, document));
                }
            }
            // A pager would skip the trouble that is over, so that is neither queued nor counted.
            let opens = |event: &Event| sink.paging().is_some() && Paging::opens(event);
            let paged = candidates.iter().map(|(_, document)| document.event()).filter(|event| opens(event));
            let present = list::present(sql, paged.filter_map(subject_key))?;
            candidates.retain(|(seq, document)| {
                !opens(document.event()) || Standing::of(document.event(), *seq, Asked::Now, &present).is_open()
            });
            if sink.sends_original() {
                candidates.dedup_by_key(|(_, document)| document.event().part.map_or(document.id(), |part| part.first));
            }
            let seqs = candidates.into_iter().map(|(seq, _)| seq).collect();
            Ok((seqs, Some(found.reached).filter(|reached| found.more && *reached < head)))
        })
        .await
    }
}

/// Whether an event that was normalized anew tells the store something that the stored one did not.
fn is_news(old: &Event, new: &Event) -> bool {
    let has_changed = (old.kind, &old.subject, old.status) != (new.kind, &new.subject, new.status)
        || (&old.title, old.severity) != (&new.title, new.severity)
        || (&old.project, &old.release, &old.environment) != (&new.project, &new.release, &new.environment);
    has_changed && (new.subject.is_some() || new.kind == Kind::DeployCreated)
}
