//! Reading the log for a simulation. Each event is parsed once for all sinks, and meets their filters here.

use std::{collections::HashMap, sync::Arc};

use futures_util::{Stream, TryStreamExt, stream::try_unfold};

use super::setup::{Setup, Target};
use crate::{
    config::Mismatch,
    event::Event,
    store::{
        Connection, Result,
        log::{
            events::{self, EventLocation},
            loader::EventLoader,
        },
        progress::decisions::{self, Decision},
        subjects::list,
    },
    subject::Present,
};

/// How many events are read at a time, and how many such reads are under way.
const CHUNK: usize = 1024;
const READ_AHEAD: usize = 3;

/// A stored event.
pub(super) struct Logged {
    pub seq: i64,
    pub lane: String,
    pub event: Event,
    /// One for each of the setup's sinks.
    pub views: Vec<View>,
}

/// What the config says of an event at one sink, and what the store does.
#[derive(Clone, Copy)]
pub(super) struct View {
    pub mismatch: Option<Mismatch>,
    pub recorded: Recorded,
}

/// What really became of an event at a sink.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Recorded {
    /// It came before the sink was added.
    TooEarly,
    /// The sink is new, or had left the config.
    NoSink,
    /// The sink has not come to it yet.
    Pending,
    Decided(Decision),
    /// It was muted, and sent or digested when its mute ended.
    Released(Decision),
}

pub(super) struct Chunk {
    pub events: Vec<Logged>,
    /// The records, as they are today, of the incidents that those are about.
    pub incidents: Present,
    pub unreadable: u64,
}

impl Target {
    /// Why the store has no decision on an event, if it has none.
    pub fn undecided(&self, seq: i64) -> Option<Recorded> {
        match &self.stored {
            Some(sink) if seq <= sink.start_seq => Some(Recorded::TooEarly),
            Some(sink) if seq <= sink.cursor => None,
            Some(sink) if sink.until_seq.is_none_or(|until| seq <= until) => Some(Recorded::Pending),
            _ => Some(Recorded::NoSink),
        }
    }
}

/// The setup's stretch of the log, in order.
pub(super) fn chunks(setup: &Arc<Setup>) -> impl Stream<Item = Result<Chunk>> {
    let locations = try_unfold(setup.after, move |after| async move {
        let head = setup.head;
        let locations = setup.store.read(move |sql| events::between(sql, after, head, CHUNK)).await?;
        Ok(locations.last().map(|last| last.seq).map(|reached| (locations, reached)))
    });
    let read = move |locations: Vec<EventLocation>| {
        let shared = setup.clone();
        setup.store.read(move |sql| chunk(sql, &shared, &locations))
    };
    locations.map_ok(read).try_buffered(READ_AHEAD)
}

/// The events with these seqs, in order and without their record. Those that have expired meanwhile are left out.
pub(super) async fn scattered(setup: &Arc<Setup>, mut seqs: Vec<i64>) -> Result<Vec<Logged>> {
    seqs.sort_unstable();
    seqs.dedup();
    let shared = setup.clone();
    let read = setup.store.read(move |sql| {
        let locations = events::locate_each(sql, seqs.iter().copied())?;
        load(sql, &shared, &locations)
    });
    read.await
}

fn chunk(sql: &mut dyn Connection, setup: &Setup, locations: &[EventLocation]) -> Result<Chunk> {
    let mut events = load(sql, setup, locations)?;
    let seqs: Vec<i64> = events.iter().map(|logged| logged.seq).collect();
    for (index, target) in setup.targets.iter().enumerate() {
        let recorded = recorded(sql, target, &seqs)?;
        for (logged, recorded) in events.iter_mut().zip(recorded) {
            logged.views[index].recorded = recorded;
        }
    }
    let incidents = events.iter().filter_map(|logged| Present::incident_of(&logged.event));
    let incidents = list::present(sql, incidents)?;
    Ok(Chunk { unreadable: (locations.len() - events.len()) as u64, events, incidents })
}

fn load(sql: &mut dyn Connection, setup: &Setup, locations: &[EventLocation]) -> Result<Vec<Logged>> {
    let sinks = || setup.targets.iter().map(|target| target.config.as_deref());
    let needs_payload = sinks().flatten().any(|sink| sink.filters_payload());
    let muted_by = |field: &str| {
        setup.mutes.iter().flat_map(|stored| stored.mute.r#match.keys()).any(|path| path.starts_with(field))
    };
    let (keeps_exceptions, keeps_tags) = (muted_by("exceptions"), muted_by("tags"));
    let (mut loader, mut events) = (EventLoader::new(&setup.config), Vec::with_capacity(locations.len()));
    for location in locations {
        let Some(document) = loader.event(sql, location)? else { continue };
        let with_payload = if needs_payload { loader.with_payload(sql, location, &document)? } else { None };
        let mut event = with_payload.unwrap_or(document).into_event();
        let recovered = loader.is_recovered().then_some(Mismatch::Recovered);
        let mismatches = sinks().map(|sink| sink.and_then(|sink| recovered.or_else(|| sink.mismatch(&event))));
        let views = mismatches.map(|mismatch| View { mismatch, recorded: Recorded::Pending }).collect();
        // The payload, the exceptions and the tags are most of an event's size. From here on only a mute can ask for them.
        event.payload = None;
        if !keeps_exceptions {
            event.exceptions.clear();
        }
        if !keeps_tags {
            event.tags.clear();
        }
        events.push(Logged { seq: location.seq, lane: location.lane(), event, views });
    }
    Ok(events)
}

fn recorded(sql: &mut dyn Connection, target: &Target, seqs: &[i64]) -> Result<Vec<Recorded>> {
    let Some(sink) = &target.stored else { return Ok(vec![Recorded::NoSink; seqs.len()]) };
    let decided = decisions::of_each(sql, &sink.name, seqs)?;
    let released =
        if decided.contains(&Decision::Mute) { decisions::released(sql, &sink.name, seqs)? } else { HashMap::new() };
    let recorded = seqs.iter().zip(decided).map(|(seq, decision)| match target.undecided(*seq) {
        Some(undecided) => undecided,
        None if decision == Decision::Mute
            && let Some(then) = released.get(seq) =>
        {
            Recorded::Released(*then)
        }
        None => Recorded::Decided(decision),
    });
    Ok(recorded.collect())
}
