//! A subject's page: when an event opens it, repeats it or closes it.

use super::{Candidate, Cause, Outcome};
use crate::{
    sink::Paging,
    store::progress::{
        memory::{Mark, SubjectMemory},
        queue::Record,
    },
    support::time::Time,
};

/// Whether the event is from before this point: sent again by an operator, or late from the vendor.
pub(super) fn is_before(candidate: &Candidate<'_>, mark: Mark) -> bool {
    candidate.seq < mark.seq || candidate.event.predates(mark.at)
}

fn advance(mark: &mut Option<Mark>, seq: i64, at: Time) {
    *mark = Some(mark.map_or(Mark { seq, at }, |old| Mark { seq: seq.max(old.seq), at: at.max(old.at) }));
}

/// Why a pager does not take an event that closes nothing, if it does not.
pub(super) fn skip(paging: &Paging, candidate: &Candidate<'_>, memory: &SubjectMemory) -> Option<Outcome> {
    if !Paging::opens(candidate.event) {
        return (!paging.is_change(candidate.event)).then_some(Outcome::NoTrouble);
    }
    // An event is still held at the end of its mute only if no newer close has come.
    let is_late = candidate.cause != Cause::MuteEnd && memory.closed.is_some_and(|closed| is_before(candidate, closed));
    is_late.then_some(Outcome::Late)
}

/// Opens the subject's page, or repeats the one that is open.
pub(super) fn open(paging: &Paging, candidate: &Candidate<'_>, memory: &mut SubjectMemory, record: &mut Record) {
    advance(&mut memory.opened, candidate.seq, candidate.event.happened_at());
    memory.page = memory.page.take().filter(|page| !page.closes).or_else(|| Some(paging.open(candidate.event)));
    record.page = memory.page.clone();
}

/// Closes the page that this sink opened, or says why there is nothing to send.
pub(super) fn close(candidate: &Candidate<'_>, memory: &mut SubjectMemory, record: &mut Record) -> Option<Outcome> {
    if memory.opened.is_some_and(|opened| is_before(candidate, opened)) {
        return Some(Outcome::Late);
    }
    advance(&mut memory.closed, candidate.seq, candidate.event.occurred_at);
    if let Some(page) = memory.page.as_mut().filter(|page| candidate.cause == Cause::Request || !page.closes) {
        page.closes = true;
        record.page = Some(page.clone());
    }
    record.page.is_none().then_some(Outcome::NoPage)
}
