//! A subject's page. It opens with the first trouble of an episode that the sink takes, and closes with the episode.

use std::time::Duration;

use super::{Candidate, Cause, Outcome, send};
use crate::{
    sink::{Page, Paging},
    store::progress::{
        memory::{Sent, SubjectMemory},
        queue::{Entry, Record},
    },
    support::time::Time,
};

/// For how long the close of a page is sent again, to a service that forgets.
pub(in crate::deliver) const RESEND_CLOSED_FOR: Duration = Duration::from_mins(5);

/// An event that is delivered this soon after it was queued counts as sent at once.
const AT_ONCE: Duration = Duration::from_secs(1);

/// Opens the subject's page, or repeats the one that is open. One that never got through gives no labels to the next.
pub(super) fn open(paging: &Paging, candidate: &Candidate<'_>, memory: &mut SubjectMemory) -> Page {
    let is_known = memory.paged.is_some() || candidate.is_behind_others;
    let page = memory.page.take().filter(|page| !page.closes && is_known).unwrap_or_else(|| {
        memory.paged = None;
        paging.open(candidate.event)
    });
    memory.page.insert(page).clone()
}

/// Closes the page if the subject is closed. It gives no outcome for an event that has nothing to do with that.
pub(super) fn close(candidate: &Candidate<'_>, memory: &mut SubjectMemory, record: &mut Record) -> Option<Outcome> {
    let (is_closed, says_so) = (candidate.standing.is_closed(), Paging::closes(candidate.event));
    let dead_letter = record.page.take().filter(|page| page.closes);
    record.page = match candidate.cause {
        Cause::Arrival if is_closed => close_open(memory),
        Cause::Request if says_so => is_closed
            .then(|| close_open(memory))
            .flatten()
            .or_else(|| memory.page.clone().or(dead_letter).filter(|page| page.closes)),
        _ => None,
    };
    match record.page {
        Some(_) => Some(send(candidate, memory, record)),
        None => says_so.then_some(if is_closed { Outcome::NoPage } else { Outcome::Over }),
    }
}

/// Closes the page and gives it, if it was open.
pub(in crate::deliver) fn close_open(memory: &mut SubjectMemory) -> Option<Page> {
    let page = memory.page.as_mut().filter(|page| !page.closes)?;
    (page.closes, memory.paged) = (true, None);
    Some(page.clone())
}

/// Forgets a page that the service has ended by itself. The next trouble opens a new one, whatever the throttle says.
pub(in crate::deliver) fn forget_ended(paging: &Paging, has_waiting: bool, memory: &mut SubjectMemory, now: Time) {
    let is_open = memory.page.as_ref().is_some_and(|page| !page.closes);
    let has_ended = memory.paged.is_some_and(|sent| paging.has_expired(sent.at, now));
    if is_open && has_ended && !has_waiting {
        (memory.page, memory.paged) = (None, None);
        memory.windows.clear();
    }
}

pub(super) fn delivered(entry: &Entry, memory: &mut SubjectMemory, now: Time) {
    if memory.page.is_some() && entry.record.page == memory.page {
        let at = if now.since(entry.queued_at) < AT_ONCE { entry.queued_at } else { now };
        memory.paged = Some(Sent { seq: entry.seq, at });
    }
}
