//! What a simulation has found for each sink.

use std::{cmp::Reverse, collections::BTreeMap, sync::Arc};

use serde::Serialize;
use uuid::Uuid;

use super::{
    counts::{BusiestHour, Counts},
    ledger::{Heard, Ledger, Noise},
    read,
    setup::{Setup, Target},
    trial::Trial,
};
use crate::{
    event::Severity,
    store::{Result, progress::decisions},
    subject::key_of_lane,
    support::text::counted,
};

/// What no simulation can know.
pub(crate) const CANNOT_KNOW: &str = "It cannot know past mutes that are gone from the store, a service's failures \
    and delays, or events that have expired. Replays are not counted. Events keep the fields and links that they were \
    stored with, so changes to [sources] and [context] do not show.";

const NOISIEST: usize = 5;

/// For how many subjects the titles are read at once.
const STEP: usize = 1024;

#[derive(Debug, Serialize)]
pub(crate) struct SinkReport {
    pub sink: String,
    #[serde(flatten)]
    pub simulated: Counts,
    /// The digest messages that would have gone out.
    pub digests: u64,
    /// What really happened, unless the sink is new.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recorded: Option<Counts>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub busiest_hour: Option<BusiestHour>,
    pub noisiest: Vec<Noisy>,
    /// The lists may be cut short, and the totals never are.
    pub lost_total: u64,
    pub lost: Vec<Change>,
    pub gained_total: u64,
    pub gained: Vec<Change>,
    /// What limits the comparison for this sink.
    pub notes: Vec<String>,
}

/// A subject, by one of its events.
#[derive(Debug, Serialize)]
pub(crate) struct Named {
    pub source: String,
    /// An event without a subject stands for itself, as `event:ID`.
    pub subject: String,
    pub title: String,
    /// It is absent if the event has expired meanwhile.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub event: Option<Uuid>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Noisy {
    #[serde(flatten)]
    pub named: Named,
    pub sent: u64,
    /// How many of its events passed the filters.
    pub events: u64,
}

/// A subject that a sink would newly hear of, or no longer.
#[derive(Debug, Serialize)]
pub(crate) struct Change {
    #[serde(flatten)]
    pub named: Named,
    pub severity: Severity,
    pub page: bool,
    /// The rule that would keep it from the sink, or that did.
    pub rule: String,
}

/// The first few of many, by their rank. Each has its lane, and the seq of the event that names it.
struct Top<R, T> {
    kept: BTreeMap<(Reverse<R>, i64), (String, T)>,
    limit: usize,
    total: u64,
}

impl<R: Ord, T> Top<R, T> {
    fn new(limit: usize) -> Self {
        Self { kept: BTreeMap::new(), limit, total: 0 }
    }

    fn add(&mut self, rank: R, seq: i64, lane: &str, value: T) {
        self.total += 1;
        self.kept.insert((Reverse(rank), seq), (lane.to_owned(), value));
        if self.kept.len() > self.limit {
            self.kept.pop_last();
        }
    }

    async fn named(self, setup: &Arc<Setup>) -> Result<Vec<(Named, T)>> {
        let (mut named, mut rest) = (Vec::new(), self.kept.into_iter().peekable());
        while rest.peek().is_some() {
            let step: Vec<_> = rest.by_ref().take(STEP).collect();
            let events = read::scattered(setup, step.iter().map(|((_, seq), _)| *seq).collect()).await?;
            named.extend(step.into_iter().map(|((_, seq), (lane, value))| {
                let event = events.binary_search_by_key(&seq, |logged| logged.seq).ok().map(|at| &events[at].event);
                let source = || event.map(|event| event.source.clone()).unwrap_or_default();
                let (source, subject) = key_of_lane(&lane).unwrap_or_else(|| (source(), format!("event:{lane}")));
                let title = event.map_or_else(|| subject.clone(), |event| event.title.clone());
                (Named { source, subject, title, event: event.map(|event| event.id) }, value)
            }));
        }
        Ok(named)
    }
}

/// Pages come first, and then the most severe.
type Changes = Top<(bool, Severity), Heard>;

struct Lists {
    noisiest: Top<(u64, u64), Noise>,
    lost: Changes,
    gained: Changes,
    loses_pages: bool,
}

pub(super) async fn make(
    setup: &Arc<Setup>,
    trials: Vec<Trial<'_>>,
    ledger: Ledger,
    unreadable: u64,
    limit: usize,
) -> Result<Vec<SinkReport>> {
    let empty =
        |_| Lists { noisiest: Top::new(NOISIEST), lost: Top::new(limit), gained: Top::new(limit), loses_pages: false };
    let mut lists: Vec<Lists> = trials.iter().map(empty).collect();
    ledger.visit_all(|subject| {
        for (tally, lists) in subject.tallies.iter().zip(&mut lists) {
            let noise = tally.noise;
            if noise.events > 0 {
                lists.noisiest.add((noise.sent, noise.events), noise.first_seq, &subject.lane, noise);
            }
            let (lost, gained) = (tally.lost(), tally.gained());
            lists.loses_pages |= lost.is_some_and(|heard| heard.is_page);
            for (list, heard) in [(&mut lists.lost, lost), (&mut lists.gained, gained)] {
                if let Some(heard) = heard {
                    list.add(heard.rank(), heard.seq, &subject.lane, heard);
                }
            }
        }
    })?;
    let mut sinks: Vec<_> = trials.into_iter().zip(lists).collect();
    sinks.sort_by_key(|(_, lists)| !lists.loses_pages);
    let mut reports = Vec::new();
    for (trial, lists) in sinks {
        reports.push(of_sink(setup, &trial, lists, unreadable).await?);
    }
    Ok(reports)
}

async fn of_sink(setup: &Arc<Setup>, trial: &Trial<'_>, lists: Lists, unreadable: u64) -> Result<SinkReport> {
    let (lost_total, gained_total) = (lists.lost.total, lists.gained.total);
    let change = |named, heard: Heard, rule| Change { named, severity: heard.severity, page: heard.is_page, rule };
    let lost = lists.lost.named(setup).await?.into_iter().map(|(named, heard)| {
        change(named, heard, trial.rules.get(heard.rule).map(|(_, words)| words.clone()).unwrap_or_default())
    });
    let mut gained = Vec::new();
    for (named, heard) in lists.gained.named(setup).await? {
        gained.push(change(named, heard, recorded_rule(setup, trial.target, heard.seq).await?));
    }
    let noisiest = lists.noisiest.named(setup).await?.into_iter();
    Ok(SinkReport {
        sink: trial.target.name.clone(),
        simulated: trial.simulated,
        digests: trial.digests,
        recorded: trial.target.stored.as_ref().map(|_| trial.recorded),
        busiest_hour: Some(trial.busiest_hour).filter(|hour| hour.messages > 0),
        noisiest: noisiest.map(|(named, Noise { sent, events, .. })| Noisy { named, sent, events }).collect(),
        lost_total,
        lost: lost.collect(),
        gained_total,
        gained,
        notes: notes(trial, unreadable),
    })
}

/// The rule that really kept an event from the sink.
async fn recorded_rule(setup: &Setup, target: &Target, seq: i64) -> Result<String> {
    let Some(name) = target.stored.as_ref().filter(|_| target.undecided(seq).is_none()).map(|sink| sink.name.clone())
    else {
        return Ok("the sink was not in the config".to_owned());
    };
    let reason = setup.store.read(move |sql| decisions::find(sql, &name, seq)).await?.reason;
    Ok(reason.unwrap_or_else(|| "it was skipped by a version that did not note the rule".to_owned()))
}

fn notes(trial: &Trial<'_>, unreadable: u64) -> Vec<String> {
    let Target { config, stored, .. } = trial.target;
    let mut notes = Vec::new();
    if config.is_none() {
        notes.push("This config removes the sink.".to_owned());
    }
    if stored.is_none() {
        notes.push("The sink is new, so all that it hears of is gained.".to_owned());
    }
    let counts = [
        (trial.too_early, "Left out", "from before the sink was added. To try it on those, give it a new name"),
        (trial.pending, "Not compared", "that the sink has not come to yet"),
        (trial.unmuted, "Simulated as not muted", "whose mute is gone from the store"),
        (unreadable, "Left out", "that cannot be read"),
    ];
    let counts = counts.into_iter().filter(|(count, ..)| *count > 0);
    notes.extend(counts.map(|(count, what, which)| format!("{what}: {} {which}.", counted(count, "event"))));
    notes
}
