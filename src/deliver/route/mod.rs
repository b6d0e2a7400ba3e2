//! What becomes of an event at a sink. The first row that fits decides.
//!
//! | the event | at | outcome |
//! |---|---|---|
//! | closes the subject of an open page | a pager | Send |
//! | closes a subject that has no open page | a pager | NoPage |
//! | closes an episode that has been followed by another | a pager | Over |
//! | is left out by the filters | any sink | Filtered |
//! | is private | a chat | Private |
//! | is neither trouble nor a change | a pager | NoTrouble |
//! | is trouble of an episode that has ended | a pager | Over |
//! | was muted, and its episode has ended | any sink | Over |
//! | fits a mute | any sink | Muted |
//! | was muted, and so was a weightier event | any sink | Outweighed |
//! | repeats an event that was as severe | a sink with a throttle | Throttled |
//! | comes when enough messages have gone out | a chat with a digest | Digested |
//! | shares its request with an event that was sent | a sink of original bodies | SameRequest |
//! | is anything else | any sink | Send |
//!
//! Nothing here does I/O. The store has judged the event's subject. A sink only knows what it has told people, and so
//! what it still owes them. All that it remembers is saved with its cursor.

mod candidate;
pub(super) mod digest;
mod interest;
mod mention;
mod muted;
mod mutes;
mod outcome;
pub(super) mod paging;
mod throttle;

#[cfg(test)]
mod tests;

use std::time::Duration;

use uuid::Uuid;

pub(crate) use self::interest::Interest;
use self::paging::{End, OpenPage};
pub(super) use self::{
    candidate::{Candidate, Cause},
    interest::Screening,
    mutes::{Mutes, Muting},
    outcome::Outcome,
};
use crate::{
    config::SinkConfig,
    sink::{Page, Paging},
    store::progress::{
        entry::{Entry, Record},
        memory::{LONG_MEMORY, SubjectMemory, Until},
        sinks::DigestWindow,
    },
    support::time::Time,
};

/// A sink's rules, and its state apart from each subject's.
pub(super) struct Router<'a> {
    pub interest: &'a Interest,
    pub mutes: &'a Mutes,
    pub digest: &'a mut DigestWindow,
    /// See [`crate::store::progress::sinks::Progress::forwarded`].
    pub forwarded: &'a mut Option<Uuid>,
    /// How many subjects have something waiting to be sent.
    pub waiting: usize,
    pub now: Time,
}

pub(super) struct Routed {
    pub outcome: Outcome,
    /// A page to close, because an event that is not sent has shown the page's episode to be over.
    pub ended_page: Option<Page>,
}

/// How a delivery has left its lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Finish {
    Delivered,
    DeadLetter,
    /// The sink no longer wanted the event when its turn came.
    Skipped,
}

impl Router<'_> {
    /// Decides on an event. If the event is to be sent, `record` gets what must go with it.
    pub fn route(&mut self, candidate: &Candidate<'_>, memory: &mut SubjectMemory, record: &mut Record) -> Routed {
        let Candidate { cause, standing, .. } = *candidate;
        let page = OpenPage::of(memory, candidate.is_behind_others).zip(self.interest.sink().paging());
        let end = page.and_then(|(page, paging)| page.end(paging, standing, self.now));
        if cause != Cause::Request {
            memory.muted.retain(|muted| muted.seq != candidate.seq);
        }
        if cause == Cause::Arrival {
            throttle::follow_state(candidate, memory);
            mention::follow_state(self.interest.sink(), candidate, memory);
            if standing.ends(memory.episode) {
                memory.muted.clear();
            }
        }

        let outcome = self.decide(candidate, end, memory, record);

        muted::follow(candidate, outcome, memory);
        if outcome == Outcome::Send && !cause.is_out_of_turn() {
            record.throttled = Some(std::mem::take(&mut memory.throttled)).filter(|count| *count > 0);
        }
        if standing.is_open() && (cause == Cause::Arrival || outcome == Outcome::Send) {
            memory.episode = standing.episode;
        }
        let leaves_old_page_open = cause == Cause::Arrival && end == Some(End::LaterEpisode) && record.page.is_none();
        Routed { outcome, ended_page: if leaves_old_page_open { paging::close(memory) } else { None } }
    }

    /// The table at the top of this file.
    fn decide(
        &mut self,
        candidate: &Candidate<'_>,
        end: Option<End>,
        memory: &mut SubjectMemory,
        record: &mut Record,
    ) -> Outcome {
        let sink = self.interest.sink();
        // The close of a page passes whatever the filters and the mutes say.
        if sink.paging().is_some() {
            record.page = paging::close_with(candidate, end, record.page.take(), memory);
            if record.page.is_some() {
                return Outcome::Send;
            }
            if Paging::closes(candidate.event) {
                return if candidate.standing.is_closed() { Outcome::NoPage } else { Outcome::Over };
            }
        }
        if let Some(skip) = self.interest.skip(candidate) {
            return skip;
        }
        let mutes = self.mutes.fitting(sink, candidate, self.now);
        if let Some(&longest) = mutes.first() {
            muted::keep(candidate, Until::unmuted(&mutes), memory);
            return Outcome::Muted(longest);
        }
        if let Some(weightier) = muted::weightier(candidate, self.mutes, memory) {
            muted::keep(candidate, Until::Replaced(weightier), memory);
            return Outcome::Outweighed;
        }
        if end == Some(End::Expired) {
            paging::forget(memory);
        }
        if let Some(span) = sink.throttle
            && throttle::throttles(span, candidate, memory)
        {
            return Outcome::Throttled;
        }
        record.mentions = mention::claim(sink, candidate, memory);
        if let Some(rule) = sink.digest
            && digest::gathers(rule, self.digest, candidate, memory, self.waiting, self.now)
        {
            if let Some(gathered) = &mut self.digest.gathered {
                gathered.mentions |= record.mentions;
            }
            return Outcome::Digested;
        }
        // A request's events follow each other in the log, so only the latest request is remembered.
        if let Some(part) = candidate.event.part.filter(|_| sink.sends_original() && candidate.cause != Cause::Request)
        {
            if *self.forwarded == Some(part.first) {
                return Outcome::SameRequest;
            }
            *self.forwarded = Some(part.first);
        }
        if let Some(paging) = sink.paging().filter(|_| Paging::opens(candidate.event)) {
            record.page = Some(paging::open(paging, candidate, memory));
        }
        Outcome::Send
    }
}

/// Notes how an event that was to be sent has fared.
pub(super) fn finished(entry: &Entry, finish: Finish, memory: &mut SubjectMemory, now: Time) {
    match finish {
        Finish::Delivered => {
            muted::drop_replaced(entry.seq, memory);
            throttle::delivered(entry.seq, memory);
            paging::delivered(entry, memory, now);
        }
        // The dead letter and its notice tell of the subject, so no milder event goes in its place.
        Finish::DeadLetter => {
            muted::drop_replaced(entry.seq, memory);
            throttle::not_delivered(entry.seq, memory);
            mention::not_delivered(entry.seq, memory);
        }
        Finish::Skipped => {
            muted::free_replaced(entry.seq, memory);
            throttle::not_delivered(entry.seq, memory);
            mention::not_delivered(entry.seq, memory);
        }
    }
}

/// Until when the store must keep a memory.
pub(super) fn needed_until(sink: &SinkConfig, memory: &SubjectMemory, now: Time) -> Time {
    if memory.page.as_ref().is_some_and(|page| !page.closes) || !memory.muted.is_empty() || memory.mentioned.is_some() {
        return now + LONG_MEMORY;
    }
    let closed_page = memory.page.as_ref().map(|_| paging::RESEND_CLOSED_FOR);
    let spans = [sink.throttle, sink.thread_for(), sink.digest.map(|rule| rule.every), closed_page];
    now + spans.into_iter().flatten().max().unwrap_or(Duration::ZERO)
}
