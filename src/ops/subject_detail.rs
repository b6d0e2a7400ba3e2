//! One subject as a responder needs it: what has happened, what came with it, and who has been told.

use schemars::JsonSchema;
use serde::Serialize;
use uuid::Uuid;

use super::{
    Ops, Result,
    deliveries::{DeliveryStatus, deliveries},
    subjects::Subject,
};
use crate::{
    config::Role,
    event::{Document, Event, Kind, Severity},
    store::{
        self, Connection,
        progress::{entry::MutedBy, memory, mutes},
        subjects::{
            history::{self, Listed},
            list,
        },
    },
    support::time::Time,
};

/// How many events are shown whole, how many are folded into runs, and into how many.
const HISTORY: usize = 100;
const FOLDED: usize = 5000;
const RUNS: usize = 100;

/// How many errors an incident or a deploy lists.
const ERRORS: usize = 200;

/// A subject with its history.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct SubjectDetail {
    #[serde(flatten)]
    subject: Subject,
    /// Its latest 100 events, the newest first.
    history: Vec<Event>,
    /// Its latest 5,000 events, the newest first, with repeats in a row folded into one item. At most 100 items.
    runs: Vec<Run>,
    /// What each sink has told people of it.
    sinks: Vec<Told>,
    /// For an incident: the errors and alerts that were linked to it. For a deploy: those that first appeared or came
    /// back with it. The worst first, at most 200.
    errors: Vec<Subject>,
}

/// One event, or several repeats in a row.
#[derive(Debug, Serialize, JsonSchema)]
struct Run {
    /// The id of the latest.
    #[schemars(with = "String")]
    id: Uuid,
    /// The kind of the latest.
    kind: Kind,
    /// The worst among them.
    severity: Severity,
    /// How many there are.
    events: u64,
    /// When the first arrived.
    since: Time,
    /// When the latest arrived.
    until: Time,
}

/// What one sink has done about a subject.
#[derive(Debug, Serialize, JsonSchema)]
struct Told {
    /// What became of the subject's latest event.
    #[serde(flatten)]
    latest: DeliveryStatus,
    /// For a pager: the subject's page, if it has had one.
    #[serde(skip_serializing_if = "Option::is_none")]
    page: Option<PageState>,
    /// For a chat with threads: when it last posted in the subject's.
    #[serde(skip_serializing_if = "Option::is_none")]
    thread_posted_at: Option<Time>,
    /// The mutes that hold events of the subject, each as its id and its reason.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    held_by: Vec<String>,
}

#[derive(Debug, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum PageState {
    /// The service has not taken it yet.
    Unsent,
    Open,
    Closed,
}

impl Ops {
    pub async fn subject(&self, name: &str) -> Result<SubjectDetail> {
        let (key, record) = self.find_subject(name).await?;
        let (own_key, own_record, role) = (key.clone(), record.clone(), self.user.role);
        let read = self.read(move |sql, loader| {
            let listed = history::latest(sql, &own_key, &own_record, FOLDED)?;
            let loaded = listed.iter().take(HISTORY).filter_map(|event| loader.event(sql, &event.location).transpose());
            let history = loaded.map(|loaded| loaded.map(Document::into_event)).collect::<store::Result<_>>()?;
            let deploys = listed.iter().take(HISTORY).filter(|_| own_key.1.starts_with("deploy:"));
            let errors = match &Vec::from_iter(deploys.map(|event| event.location.id))[..] {
                [] => list::of_incident(sql, &own_key, ERRORS)?,
                deploys => list::of_deploys(sql, deploys, ERRORS)?,
            };
            let sinks = listed.first().map(|latest| told(sql, latest, role)).transpose()?.unwrap_or_default();
            Ok((role.visible_events(sql, history)?, fold(&listed), sinks, role.visible_subjects(sql, errors)?))
        });
        let (history, runs, sinks, errors) = read.await?;
        let subject = Subject::new(key, record, &self.config.redactor);
        Ok(SubjectDetail { subject, history, runs, sinks, errors: self.redacted(errors) })
    }
}

fn fold(listed: &[Listed]) -> Vec<Run> {
    let runs = listed.chunk_by(|a, b| a.kind.repeats() && b.kind.repeats()).filter_map(|run| {
        let (latest, first) = (run.first()?, run.last()?);
        Some(Run {
            id: latest.location.id,
            kind: latest.kind,
            severity: run.iter().map(|event| event.severity).max()?,
            events: run.len() as u64,
            since: first.location.received_at,
            until: latest.location.received_at,
        })
    });
    runs.take(RUNS).collect()
}

fn told(sql: &mut dyn Connection, latest: &Listed, role: Role) -> store::Result<Vec<Told>> {
    let mut all = deliveries(sql, latest.location.seq, role)?;
    all.retain(|delivery| !delivery.replay);
    all.dedup_by(|a, b| a.sink == b.sink);
    let (lane, mutes) = (latest.location.lane(), mutes::all(sql)?);
    let memories = memory::recall(sql, &Vec::from_iter(all.iter().map(|delivery| (&*delivery.sink, &*lane))))?;
    let told = all.into_iter().zip(memories).map(|(latest, memory)| {
        let memory = memory.unwrap_or_default();
        let is_muting = |id| memory.muted.iter().any(|event| event.muted_by() == Some(MutedBy::Mute(id)));
        let muting = mutes.iter().map(|stored| &stored.mute).filter(|mute| is_muting(mute.id));
        let mut held_by = Vec::from_iter(muting.map(|mute| format!("mute {}: {}", mute.id, mute.reason)));
        for text in &mut held_by {
            role.withhold_mute_reason(text);
        }
        Told {
            latest,
            page: memory.page.as_ref().map(|page| match memory.paged {
                _ if page.closes => PageState::Closed,
                Some(_) => PageState::Open,
                None => PageState::Unsent,
            }),
            thread_posted_at: memory.thread.as_ref().map(|thread| thread.posted_at),
            held_by,
        }
    });
    Ok(told.collect())
}
