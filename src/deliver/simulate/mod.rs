//! `faultgate simulate`: the stored events through `route`, on their own clock and with no sending.
//!
//! `setup` finds the sinks and the stretch of the log, and `read` reads that ahead on other threads. Each event then
//! meets a `trial` for each sink. What is known of each subject is in the `ledger`, from which the `report` is made.

mod counts;
mod ledger;
mod packing;
mod read;
mod report;
mod setup;
mod trial;

use std::{pin::pin, sync::Arc};

use futures_util::TryStreamExt;

pub(crate) use self::{
    counts::Counts,
    report::{CANNOT_KNOW, Change, SinkReport},
    setup::Setup,
};
use self::{
    ledger::Ledger,
    read::Logged,
    trial::{Step, Trial},
};
use super::route::{Cause, Mutes};
use crate::{
    event::Event,
    store::{Result, progress::mutes::StoredMute},
    subject::{Asked, Present, Privacy, Standing, subject_key},
    support::time::Time,
};

/// For how many subjects the muted events are read at once when a mute ends.
const RELEASE_STEP: usize = 256;

/// Gives a report for each sink, with at most `limit` subjects in each list. Those that would lose pages come first.
pub(crate) async fn run(setup: Setup, limit: usize, mut progress: impl FnMut(u64, u64)) -> Result<Vec<SinkReport>> {
    let setup = Arc::new(setup);
    let mut simulation = Simulation::new(&setup)?;
    let mut chunks = pin!(read::chunks(&setup));
    while let Some(chunk) = chunks.try_next().await? {
        for logged in &chunk.events {
            simulation.advance_to(logged.event.received_at).await?;
            simulation.arrive(logged, &chunk.incidents)?;
        }
        simulation.unreadable += chunk.unreadable;
        // This thread is the slowest part, so another frees the events.
        tokio::task::spawn_blocking(move || drop(chunk));
        progress(simulation.reached.abs_diff(setup.after), setup.head.abs_diff(setup.after));
    }
    simulation.advance_to(setup.now).await?;
    report::make(&setup, simulation.trials, simulation.ledger, simulation.unreadable, limit).await
}

struct Simulation<'a> {
    setup: &'a Arc<Setup>,
    trials: Vec<Trial<'a>>,
    ledger: Ledger,
    mutes: Mutes,
    /// The mutes that have not ended yet, with the next to end last.
    running: Vec<&'a StoredMute>,
    /// When the first event arrived, the simulated time, and the seq of the latest event.
    first_at: Option<Time>,
    now: Time,
    reached: i64,
    unreadable: u64,
}

impl<'a> Simulation<'a> {
    fn new(setup: &'a Arc<Setup>) -> Result<Self> {
        let mutes = Mutes::new(setup.mutes.clone(), Time::default(), setup.head);
        let mut running = Vec::from_iter(&setup.mutes);
        running.sort_by_key(|stored| std::cmp::Reverse(stored.mute.ends_at));
        Ok(Self {
            setup,
            trials: setup.targets.iter().map(|target| Trial::new(target, &mutes)).collect(),
            ledger: Ledger::new(setup.targets.len())?,
            mutes,
            running,
            first_at: None,
            now: Time::default(),
            reached: setup.after,
            unreadable: 0,
        })
    }

    /// Lets time pass, in which mutes end and digests go out. The clock never goes back, nor into the future.
    async fn advance_to(&mut self, time: Time) -> Result<()> {
        if time <= self.setup.now {
            while let Some(ended) = self.running.pop_if(|stored| stored.mute.ends_at <= time) {
                self.set_clock(ended.mute.ends_at);
                self.release(ended.mute.id).await?;
            }
            self.set_clock(time);
        }
        Ok(())
    }

    fn set_clock(&mut self, time: Time) {
        self.now = self.now.max(time);
        for trial in &mut self.trials {
            trial.send_digest(self.now, self.setup.since);
        }
    }

    fn arrive(&mut self, logged: &Logged, incidents: &Present) -> Result<()> {
        self.reached = logged.seq;
        let privacy = self.follow_incident(logged, incidents)?;
        let (event, mut step) = (&logged.event, self.step(logged, Cause::Arrival, privacy));
        let lacks_standing = Asked::OnArrival.record_needed(event).is_some();
        let mut views = self.trials.iter().zip(&logged.views);
        if !lacks_standing && !views.any(|(trial, view)| trial.needs_tally(event, *view)) {
            for (trial, view) in self.trials.iter_mut().zip(&logged.views) {
                trial.skip(&step, *view);
            }
            return Ok(());
        }
        let subject = self.ledger.subject(&logged.lane)?;
        // Schema versions 1 and 2 noted no standing, so it is judged here as the store would have.
        if lacks_standing {
            step.standing = subject.state.get_or_insert_default().add(logged.seq, event);
        }
        let mut new_mutes = Vec::new();
        for ((trial, view), tally) in self.trials.iter_mut().zip(&logged.views).zip(&mut subject.tallies) {
            new_mutes.extend(trial.arrive(&step, *view, &self.mutes, tally));
        }
        for mute in new_mutes {
            self.ledger.add_muted(mute, logged.seq, &logged.lane)?;
        }
        Ok(())
    }

    fn step<'e>(&self, logged: &'e Logged, cause: Cause, privacy: Privacy) -> Step<'e> {
        let is_counted = logged.event.received_at >= self.setup.since;
        Step { logged, cause, standing: Standing::without_record(&logged.event), privacy, is_counted, now: self.now }
    }

    /// Gives the event's privacy as it was then. The store's record of today only stands in for what came before the
    /// first event.
    fn follow_incident(&mut self, Logged { seq, event, .. }: &Logged, stored: &Present) -> Result<Privacy> {
        let first_at = *self.first_at.get_or_insert(event.received_at);
        if let Some(key) = Present::incident_of(event) {
            let earlier = || stored.0.get(&key).filter(|record| record.first_seen < first_at).cloned();
            let incident = &mut self.ledger.subject(&format!("{}/{}", key.0, key.1))?.incident;
            let record = incident.get_or_insert_with(|| earlier().unwrap_or_default().into());
            if subject_key(event).as_ref() == Some(&key) {
                record.learn(*seq, event);
            }
        }
        self.privacy(event)
    }

    fn privacy(&mut self, event: &Event) -> Result<Privacy> {
        let mut present = Present::default();
        if let Some(key) = Present::incident_of(event) {
            let record = self.ledger.subject(&format!("{}/{}", key.0, key.1))?.incident.clone();
            present.0.extend(record.map(|record| (key, *record)));
        }
        Ok(present.privacy(event))
    }

    /// Routes the events that have waited for a mute, now that it has ended.
    async fn release(&mut self, mute: i64) -> Result<()> {
        // A mute that was added later must not mute those events again.
        let is_added = |stored: &&StoredMute| stored.after_seq < self.reached || stored.mute.starts_at <= self.now;
        let mut mutes = None;
        let added: Vec<_> = self.setup.mutes.iter().filter(is_added).collect();
        loop {
            let lanes = self.ledger.take_muted(mute, RELEASE_STEP)?;
            if lanes.is_empty() {
                return Ok(());
            }
            let mutes = mutes
                .get_or_insert_with(|| Mutes::new(added.iter().copied().cloned().collect(), self.now, self.setup.head));
            let mut seqs = Vec::new();
            for lane in &lanes {
                seqs.extend(
                    self.ledger.subject(lane)?.tallies.iter().flat_map(|tally| tally.muted()).map(|muted| muted.seq),
                );
            }
            let events = read::scattered(self.setup, seqs).await?;
            for lane in &lanes {
                for sink in 0..self.trials.len() {
                    self.release_subject(lane, sink, mutes, &events)?;
                }
            }
        }
    }

    /// An event that is routed and skipped frees the lighter events that it was to replace.
    fn release_subject(&mut self, lane: &str, sink: usize, mutes: &Mutes, events: &[Logged]) -> Result<()> {
        while let Some(seq) = self.ledger.subject(lane)?.tallies[sink].next_free(mutes) {
            let Ok(index) = events.binary_search_by_key(&seq, |logged| logged.seq) else {
                self.ledger.subject(lane)?.tallies[sink].let_go(seq);
                continue;
            };
            let (logged, privacy) = (&events[index], self.privacy(&events[index].event)?);
            let mut step = self.step(logged, Cause::MuteEnd, privacy);
            let subject = self.ledger.subject(lane)?;
            // The event is still muted, so its episode goes on.
            step.standing = subject
                .state
                .filter(|_| logged.event.subject_status.is_none())
                .map_or(step.standing, |state| state.standing());
            let new_mutes = self.trials[sink].release(&step, logged.views[sink], mutes, &mut subject.tallies[sink]);
            for mute in new_mutes {
                self.ledger.add_muted(mute, seq, lane)?;
            }
        }
        Ok(())
    }
}
