//! Sending stored events to a sink again.

use schemars::JsonSchema;
use serde::Serialize;

use super::{Ops, OpsError, Progress, Result};
use crate::{
    deliver::Interest,
    event::Event,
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
    /// Whether to read the stored bodies anew.
    pub reparse: bool,
}

/// What a replay has queued.
#[derive(Default, Serialize, JsonSchema)]
pub(crate) struct Replayed {
    /// How many events.
    pub count: u64,
    /// With `reparse`: how many pages of the sink are closed, because a wrong reading had opened them.
    #[serde(skip_serializing_if = "is_zero")]
    #[schemars(default)]
    pub wrong_pages: u64,
    /// With `reparse`: the other pagers that still hold such pages. The same replay to each closes them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(default)]
    pub other_pagers: Vec<String>,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl Ops {
    /// Queues the events. The server sends them, now or when it next runs.
    pub async fn replay(&self, replay: Replay, progress: Progress<'_>) -> Result<Replayed> {
        let sink = self.config.sink(&replay.sink).map_err(OpsError::Invalid)?;
        if replay.filter.since.is_none() {
            return Err(OpsError::Invalid("since: say how far back to go, as in 2h".to_owned()));
        }
        let names = [sink.name.clone()];
        self.store.write(move |sql| sinks::register(sql, &names)).await?;

        let mut replayed = Replayed::default();
        let seqs = if replay.reparse {
            let seqs = self.store.reparse(&replay.filter, &self.config).await?;
            self.withdraw_wrong_pages(&replay, &mut replayed).await?;
            seqs
        } else {
            self.select(&replay.filter).await?
        };
        let (interest, run) = (Interest::new(sink.clone()), Run::Replay(Time::now().millis()));
        for step in seqs.chunks(STEP) {
            let (name, wanted) = (sink.name.clone(), self.wanted(interest.clone(), step.to_vec()).await?);
            replayed.count +=
                self.store.write(move |sql| queue::request(sql, &name, run, &wanted, &Record::default())).await?;
            progress(replayed.count);
        }
        self.log_change(format!("replayed {} to {}", counted(replayed.count, "event"), sink.name)).await;
        Ok(replayed)
    }

    /// The seqs of the events that the filter selects. What arrives from now on reaches the sink by itself.
    async fn select(&self, filter: &Filter) -> Result<Vec<i64>> {
        let (head, mut seqs, mut after) = (self.store.read(events::head).await?, Vec::new(), Some(0));
        while let Some(seq) = after {
            let filter = filter.clone();
            let found = self.store.read(move |sql| search::search(sql, &filter, Start::After(seq), STEP)).await?;
            seqs.extend(found.locations.iter().map(|location| location.seq).filter(|seq| *seq <= head));
            after = Some(found.reached).filter(|reached| found.more && *reached < head);
        }
        Ok(seqs)
    }

    /// Has the named sink close its wrong pages, and finds the other pagers that have any.
    async fn withdraw_wrong_pages(&self, replay: &Replay, replayed: &mut Replayed) -> Result<()> {
        let (head, known) = self.store.read(|sql| Ok((events::head(sql)?, sinks::all(sql)?))).await?;
        for sink in self.config.sinks.values().filter(|sink| sink.paging().is_some()) {
            let Some(state) = known.iter().find(|state| state.name == sink.name) else { continue };
            let pages =
                self.wrong_pages(&Interest::new(sink.clone()), state.cursor, replay.filter.source.as_ref()).await?;
            if sink.name == replay.sink {
                for step in pages.chunks(STEP) {
                    let (name, step) = (sink.name.clone(), step.to_vec());
                    replayed.wrong_pages +=
                        self.store.write(move |sql| queue::withdraw(sql, &name, head, &step)).await?;
                }
            } else if !pages.is_empty() {
                replayed.other_pagers.push(sink.name.clone());
            }
        }
        Ok(())
    }

    /// The seqs of those events that the sink would take.
    async fn wanted(&self, interest: Interest, seqs: Vec<i64>) -> Result<Vec<i64>> {
        let config = self.config.clone();
        self.read(move |sql, loader| {
            let (sink, mut wanted) = (interest.sink(), Vec::new());
            for location in events::locate_each(sql, seqs.iter().copied())? {
                let Some(mut document) = loader.event(sql, &location)? else { continue };
                if sink.filters_payload() {
                    document = loader.with_payload(sql, &location, &document)?.unwrap_or(document);
                }
                if interest.may_take(document.event()) {
                    wanted.push((location.seq, document.into_event()));
                }
            }
            // Nobody is paged for trouble that is over, or that `resolve_after` is about to end.
            let opens_page = |event: &Event| sink.paging().is_some() && Paging::opens(event);
            let paged = wanted.iter().map(|(_, event)| event).filter(|event| opens_page(event));
            let present = list::present(sql, paged.filter_map(subject_key))?;
            let is_quiet = |event: &Event| {
                let after = config.sources.get(&event.source).and_then(|source| source.resolve_after);
                let record = present.record(subject_key(event)).filter(|_| !event.is_about_incident());
                after.zip(record).is_some_and(|(after, record)| record.last_heard().at + after <= Time::now())
            };
            let goes_on =
                |seq, event: &Event| Standing::of(event, seq, Asked::Now, &present).is_open() && !is_quiet(event);
            wanted.retain(|(seq, event)| !opens_page(event) || goes_on(*seq, event));
            if sink.sends_original() {
                wanted.dedup_by_key(|(_, event)| event.part.map_or(event.id, |part| part.first));
            }
            Ok(wanted.into_iter().map(|(seq, _)| seq).collect())
        })
        .await
    }
}
