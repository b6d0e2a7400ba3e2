//! One sink in a simulation. It drives the [`Router`] as a worker does whose service takes everything at once, and
//! counts that beside what the store has recorded.

use std::time::Duration;

use super::{
    counts::{BusiestHour, Counts},
    ledger::{Heard, Hearing, Tally},
    read::{Logged, Recorded, View},
    setup::Target,
};
use crate::{
    deliver::route::{
        self, Candidate, Cause, Finish, Interest, Mutes, Muting, Outcome, Router, Screening, digest,
        paging::{End, OpenPage},
    },
    event::Event,
    sink::{Page, Paging},
    store::progress::{
        decisions::Decision,
        entry::{Entry, MutedBy},
        memory::SubjectMemory,
        sinks::DigestWindow,
    },
    subject::{Privacy, Standing},
    support::time::Time,
};

const HOUR: Duration = Duration::from_hours(1);

/// An event as all sinks meet it.
pub(super) struct Step<'a> {
    pub logged: &'a Logged,
    pub cause: Cause,
    pub standing: Standing,
    pub privacy: Privacy,
    /// An event that arrived before `since` is routed, but not counted.
    pub is_counted: bool,
    pub now: Time,
}

pub(super) struct Trial<'a> {
    pub target: &'a Target,
    /// `None` for a sink that the config removes.
    interest: Option<Interest>,
    muting: Muting,
    digest: DigestWindow,
    forwarded: Option<uuid::Uuid>,
    pub simulated: Counts,
    pub recorded: Counts,
    pub digests: u64,
    this_hour: BusiestHour,
    pub busiest_hour: BusiestHour,
    /// Each outcome that kept back an event which was really sent, with its rule in words. A removed sink has none.
    pub rules: Vec<(Option<Outcome>, String)>,
    /// How many events came before the sink was added, still wait for it, and were muted by a mute that is gone.
    pub too_early: u64,
    pub pending: u64,
    pub unmuted: u64,
}

impl<'a> Trial<'a> {
    pub fn new(target: &'a Target, mutes: &Mutes) -> Self {
        Self {
            target,
            interest: target.config.clone().map(Interest::new),
            muting: target.config.as_ref().map(|sink| mutes.muting(sink)).unwrap_or_default(),
            digest: DigestWindow::default(),
            forwarded: None,
            simulated: Counts::default(),
            recorded: Counts::default(),
            digests: 0,
            this_hour: BusiestHour::default(),
            busiest_hour: BusiestHour::default(),
            rules: Vec::new(),
            too_early: 0,
            pending: 0,
            unmuted: 0,
        }
    }

    /// Most events that a sink skips, and really skipped, change nothing but its counts.
    pub fn needs_tally(&self, event: &Event, view: View) -> bool {
        let is_routed =
            |interest: &Interest| !matches!(interest.screen(event, view.mismatch, self.muting), Screening::Skip(_));
        match view.recorded {
            Recorded::TooEarly => false,
            Recorded::NoSink | Recorded::Pending | Recorded::Decided(Decision::Skip) => {
                self.interest.as_ref().is_some_and(is_routed)
            }
            Recorded::Decided(_) | Recorded::Released(_) => true,
        }
    }

    /// Counts an event that needs no tally.
    pub fn skip(&mut self, step: &Step<'_>, view: View) {
        if step.is_counted {
            self.simulated.skipped += u64::from(view.recorded != Recorded::TooEarly);
            self.count_recorded(view.recorded);
        }
    }

    /// Routes a new event, and gives the mutes that its subject has begun to wait for.
    pub fn arrive(&mut self, step: &Step<'_>, view: View, mutes: &Mutes, tally: &mut Tally) -> Vec<i64> {
        if !self.needs_tally(&step.logged.event, view) {
            self.skip(step, view);
            return Vec::new();
        }
        if self.target.is_pager {
            tally.follow_episode(step.standing.episode);
        }
        let was_sent = matches!(view.recorded, Recorded::Decided(Decision::Send) | Recorded::Released(Decision::Send));
        let opens_page = self.target.is_pager && self.follow_recorded_page(step, was_sent, tally);
        let (outcome, new_mutes) = self.route(step, view, mutes, tally).unzip();
        if step.is_counted {
            self.recorded.pages += u64::from(opens_page);
            self.simulated.skipped += u64::from(outcome.is_none());
            self.count_recorded(view.recorded);
            tally.recorded.add(self.recorded_hearing(step, view.recorded, outcome, mutes));
        }
        new_mutes.unwrap_or_default()
    }

    /// Likewise for an event whose mute has ended.
    pub fn release(&mut self, step: &Step<'_>, view: View, mutes: &Mutes, tally: &mut Tally) -> Vec<i64> {
        self.route(step, view, mutes, tally).map(|(_, new_mutes)| new_mutes).unwrap_or_default()
    }

    fn route(
        &mut self,
        step: &Step<'_>,
        View { mismatch, .. }: View,
        mutes: &Mutes,
        tally: &mut Tally,
    ) -> Option<(Outcome, Vec<i64>)> {
        let interest = self.interest.as_ref()?;
        let Step { logged: Logged { seq, lane, event, .. }, cause, standing, privacy, now, .. } = *step;
        let has_memory = cause != Cause::Arrival || interest.screen(event, mismatch, self.muting).needs_memory();
        let mut blank = SubjectMemory::default();
        let memory = if has_memory { &mut **tally.memory.get_or_insert_default() } else { &mut blank };
        let (page_before, mutes_before) = (memory.page.clone(), awaited_mutes(memory));

        let candidate =
            Candidate { event, seq: *seq, lane, cause, standing, mismatch, privacy, is_behind_others: false };
        let mut entry = Entry { seq: *seq, queued_at: now, ..Entry::default() };
        let mut router =
            Router { interest, mutes, digest: &mut self.digest, forwarded: &mut self.forwarded, waiting: 0, now };
        let outcome = router.route(&candidate, memory, &mut entry.record).outcome;
        if outcome == Outcome::Send {
            route::finished(&entry, Finish::Delivered, memory, now);
        }
        let opens_page =
            entry.record.page.as_ref().is_some_and(|page| !page.closes) && entry.record.page != page_before;
        // Only the service needs the labels, and they are most of what there is to keep.
        if let Some(page) = &mut memory.page {
            page.labels.clear();
        }
        let mut new_mutes = awaited_mutes(memory);
        new_mutes.retain(|mute| has_memory && !mutes_before.contains(mute));

        if step.is_counted {
            self.simulated.pages += u64::from(opens_page);
            self.count_simulated(step, outcome, tally);
        }
        Some((outcome, new_mutes))
    }

    fn count_simulated(&mut self, step: &Step<'_>, outcome: Outcome, tally: &mut Tally) {
        let (is_arrival, seq) = (u64::from(step.cause == Cause::Arrival), step.logged.seq);
        match outcome {
            Outcome::Send => {
                self.simulated.sent += 1;
                self.count_message(step.now);
            }
            Outcome::Digested => self.simulated.digested += 1,
            Outcome::Throttled => self.simulated.throttled += is_arrival,
            Outcome::Muted(_) | Outcome::Outweighed => self.simulated.muted += is_arrival,
            _ => return self.simulated.skipped += is_arrival,
        }
        if tally.noise.events == 0 {
            tally.noise.first_seq = seq;
        }
        tally.noise.sent += u64::from(outcome == Outcome::Send);
        tally.noise.events += is_arrival;
        tally.simulated.add(match outcome {
            Outcome::Muted(_) | Outcome::Outweighed => Hearing::No,
            _ if outcome == Outcome::Throttled || self.target.undecided(seq) == Some(Recorded::Pending) => {
                Hearing::Perhaps
            }
            _ => self.hearing(step, 0),
        });
    }

    fn count_recorded(&mut self, recorded: Recorded) {
        self.recorded.sent += u64::from(recorded == Recorded::Released(Decision::Send));
        self.recorded.digested += u64::from(recorded == Recorded::Released(Decision::Digest));
        match recorded {
            Recorded::NoSink => {}
            Recorded::TooEarly => self.too_early += 1,
            Recorded::Pending => self.pending += 1,
            Recorded::Decided(Decision::Send) => self.recorded.sent += 1,
            Recorded::Decided(Decision::Skip) => self.recorded.skipped += 1,
            Recorded::Decided(Decision::Throttle) => self.recorded.throttled += 1,
            Recorded::Decided(Decision::Digest) => self.recorded.digested += 1,
            Recorded::Decided(Decision::Mute) | Recorded::Released(_) => self.recorded.muted += 1,
        }
    }

    /// What the record says that the sink has heard by an event, whose simulated outcome is given.
    fn recorded_hearing(
        &mut self,
        step: &Step<'_>,
        recorded: Recorded,
        outcome: Option<Outcome>,
        mutes: &Mutes,
    ) -> Hearing {
        let was_muted = matches!(recorded, Recorded::Decided(Decision::Mute) | Recorded::Released(_));
        let passes_mutes = matches!(outcome, Some(Outcome::Send | Outcome::Throttled | Outcome::Digested));
        self.unmuted += u64::from(was_muted && passes_mutes);
        match recorded {
            Recorded::Decided(Decision::Send | Decision::Digest) | Recorded::Released(_) => {
                let rule = self.rule(outcome, mutes);
                self.hearing(step, rule)
            }
            // The event passed the filters, so no change of the filters has gained it. Its mute may be gone.
            Recorded::Decided(Decision::Throttle | Decision::Mute) => Hearing::Perhaps,
            _ => Hearing::No,
        }
    }

    /// The close of a page tells a pager of nothing new.
    fn hearing(&self, Step { logged, standing, .. }: &Step<'_>, rule: usize) -> Hearing {
        let is_page = self.target.is_pager && Paging::opens(&logged.event);
        let is_close = self.target.is_pager && standing.is_closed();
        if is_close {
            Hearing::No
        } else {
            Hearing::Yes(Heard { is_page, severity: logged.event.severity, seq: logged.seq, rule })
        }
    }

    fn rule(&mut self, outcome: Option<Outcome>, mutes: &Mutes) -> usize {
        self.rules.iter().position(|(known, _)| *known == outcome).unwrap_or_else(|| {
            let words = match self.target.config.as_ref().zip(outcome) {
                Some((sink, outcome)) => outcome.explain(sink, mutes).reason.unwrap_or_default(),
                None => "the sink is not in this config".to_owned(),
            };
            self.rules.push((outcome, words));
            self.rules.len() - 1
        })
    }

    /// Says whether the event really opened a page.
    fn follow_recorded_page(
        &self,
        Step { logged, standing, now, .. }: &Step<'_>,
        was_sent: bool,
        tally: &mut Tally,
    ) -> bool {
        // A pager that the config removes is taken to be one whose pages never expire.
        let lasting = Paging::default();
        let paging = self.target.config.as_ref().and_then(|sink| sink.paging()).unwrap_or(&lasting);
        let end = tally.recorded_page.and_then(|page| page.end(paging, *standing, *now));
        let was_open = tally.recorded_page.is_some() && end != Some(End::Expired);
        if was_sent && standing.is_open() && Paging::opens(&logged.event) {
            tally.recorded_page = Some(OpenPage { episode: standing.episode, sent_at: Some(*now) });
            return !was_open;
        }
        if end.is_some() {
            tally.recorded_page = None;
        }
        // A close was sent, so there was a page from before the first event.
        if was_sent && standing.is_closed() && !was_open {
            let page = Page { opened_at: Time::default(), labels: Default::default(), closes: false };
            tally.memory.get_or_insert_default().page.get_or_insert(page);
        }
        false
    }

    /// Sends the digest that has gathered, if its time is up.
    pub fn send_digest(&mut self, now: Time, since: Time) {
        let rule = self.target.config.as_ref().and_then(|sink| sink.digest);
        if let Some(due_at) = digest::due_at(rule, &self.digest).filter(|due_at| *due_at <= now) {
            self.digest = DigestWindow::default();
            if due_at >= since {
                self.digests += 1;
                self.count_message(due_at);
            }
        }
    }

    fn count_message(&mut self, time: Time) {
        if time >= self.this_hour.at + HOUR {
            let at = time.minus(Duration::from_millis(time.millis().unsigned_abs() % HOUR.as_millis() as u64));
            self.this_hour = BusiestHour { at, messages: 0 };
        }
        self.this_hour.messages += 1;
        if self.this_hour.messages > self.busiest_hour.messages {
            self.busiest_hour = self.this_hour;
        }
    }
}

/// The ids of the mutes that the subject's events wait for.
fn awaited_mutes(memory: &SubjectMemory) -> Vec<i64> {
    let id = |muted_by| if let MutedBy::Mute(id) = muted_by { Some(id) } else { None };
    memory.muted.iter().filter_map(|muted| id(muted.muted_by()?)).collect()
}
