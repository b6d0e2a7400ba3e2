//! Sending stored events to a sink again.

use std::{collections::HashMap, sync::Arc};

use super::{Ops, OpsError, Progress, Result};
use crate::{
    config::SinkConfig,
    deliver::is_candidate,
    event::Event,
    sink::Paging,
    store::{
        log::{
            events,
            search::{self, Filter, Start},
        },
        progress::{
            queue::{self, STEP},
            sinks,
        },
    },
    support::time::Time,
};

pub(crate) struct Replay {
    pub sink: String,
    pub filter: Filter,
    /// Whether to normalize the stored bodies anew.
    pub reparse: bool,
}

/// What a replay needs to know of an event that its sink would take.
struct Candidate {
    seq: i64,
    /// For a pager: the lane, if the event opens a page, or closes one.
    opens: Option<String>,
    closes: Option<String>,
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
        let head = self.store.write(move |sql| sinks::register(sql, &names).and_then(|()| events::head(sql))).await?;

        // A pager that was added later does not remember what has been closed, so the log must tell.
        let mut closed = HashMap::new();
        let mut after = sink.paging().map(|_| 0);
        let everything = Filter { since: replay.filter.since, ..Filter::default() };
        while let Some(seq) = after {
            let found;
            (found, after) = self.candidates(sink, &everything, replay.reparse, seq, head).await?;
            closed.extend(found.into_iter().filter_map(|candidate| Some((candidate.closes?, candidate.seq))));
        }

        let (run, mut queued, mut after) = (Time::now().millis(), 0, Some(0));
        while let Some(seq) = after {
            let found;
            (found, after) = self.candidates(sink, &replay.filter, replay.reparse, seq, head).await?;
            let is_over = |candidate: &Candidate| {
                candidate.opens.as_ref().and_then(|lane| closed.get(lane)).is_some_and(|close| *close > candidate.seq)
            };
            let seqs: Vec<i64> =
                found.iter().filter(|candidate| !is_over(candidate)).map(|candidate| candidate.seq).collect();
            if !seqs.is_empty() {
                let (name, reparse) = (sink.name.clone(), replay.reparse);
                queued += self.store.write(move |sql| queue::request(sql, &name, run, &seqs, reparse)).await?;
            }
            progress(queued);
        }
        Ok(queued)
    }

    /// One step's candidates within `after < seq <= head`, and where the next step begins.
    async fn candidates(
        &self,
        sink: &Arc<SinkConfig>,
        filter: &Filter,
        reparse: bool,
        after: i64,
        head: i64,
    ) -> Result<(Vec<Candidate>, Option<i64>)> {
        let (sink, filter) = (sink.clone(), filter.clone());
        self.read(move |sql, loader| {
            let found = search::search(sql, &filter, Start::After(after), STEP)?;
            let mut candidates = Vec::new();
            for location in found.locations.into_iter().take_while(|location| location.seq <= head) {
                let loaded = if reparse { loader.reparsed(sql, &location)? } else { loader.event(sql, &location)? };
                let Some(mut document) = loaded else { continue };
                if sink.filters_payload() {
                    document = loader.with_payload(sql, &location, &document)?.unwrap_or(document);
                }
                let lane_if = |test: fn(&Event) -> bool| {
                    sink.paging().filter(|_| test(document.event())).map(|_| location.lane())
                };
                if is_candidate(&sink, document.event()) {
                    candidates.push(Candidate {
                        seq: location.seq,
                        opens: lane_if(Paging::opens),
                        closes: lane_if(Paging::closes),
                    });
                }
            }
            Ok((candidates, Some(found.reached).filter(|reached| found.more && *reached < head)))
        })
        .await
    }
}
