//! A subject's page. It opens with the first trouble of an episode that the sink takes, and closes with the episode.

use std::time::Duration;

use super::candidate::{Candidate, Cause};
use crate::{
    sink::{Page, Paging},
    store::progress::{
        entry::{Entry, Run},
        memory::{Sent, SubjectMemory},
    },
    subject::Standing,
    support::time::Time,
};

/// For how long the close of a page is sent again, to a service that forgets.
pub(in crate::deliver) const RESEND_CLOSED_FOR: Duration = Duration::from_mins(5);

/// An event that is delivered this soon after it was queued counts as sent at once.
const AT_ONCE: Duration = Duration::from_secs(1);

/// What decides whether an open page has ended.
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub(in crate::deliver) struct OpenPage {
    pub episode: Option<u64>,
    /// When the service last took the page, unless more of the subject's events wait to be sent.
    pub sent_at: Option<Time>,
}

/// How a page has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::deliver) enum End {
    /// Its subject is resolved or ignored.
    Closed,
    /// The service has ended the page by itself.
    Expired,
    /// Its subject has closed unseen, and has opened again.
    LaterEpisode,
}

impl OpenPage {
    /// The subject's page, if it is open. An event that waits will renew the page, which then does not expire.
    pub fn of(memory: &SubjectMemory, has_waiting: bool) -> Option<Self> {
        let is_open = memory.page.as_ref().is_some_and(|page| !page.closes);
        let sent_at = memory.paged.filter(|_| !has_waiting).map(|sent| sent.at);
        is_open.then_some(Self { episode: memory.episode, sent_at })
    }

    /// How the page has ended, if it has, now that its subject stands like this.
    pub fn end(self, paging: &Paging, standing: Standing, now: Time) -> Option<End> {
        if standing.is_closed() {
            return Some(End::Closed);
        }
        if self.sent_at.is_some_and(|sent_at| paging.has_expired(sent_at, now)) {
            return Some(End::Expired);
        }
        standing.ends(self.episode).then_some(End::LaterEpisode)
    }
}

/// Opens the subject's page, or repeats the one that is open. A page that never got through gives no labels to the next.
pub(super) fn open(paging: &Paging, candidate: &Candidate<'_>, memory: &mut SubjectMemory) -> Page {
    let is_known = memory.paged.is_some() || candidate.is_behind_others;
    if let Some(page) = memory.page.as_ref().filter(|page| !page.closes && is_known) {
        return page.clone();
    }
    memory.paged = None;
    memory.page.insert(paging.open(candidate.event)).clone()
}

/// The close that this event sends, if it sends one. `failed` is the page of a dead letter that is being retried.
pub(super) fn close_with(
    candidate: &Candidate<'_>,
    end: Option<End>,
    failed: Option<Page>,
    memory: &mut SubjectMemory,
) -> Option<Page> {
    let is_requested = candidate.cause.is_out_of_turn() && Paging::closes(candidate.event);
    if end == Some(End::Closed) && (candidate.cause == Cause::Arrival || is_requested) {
        return close(memory);
    }
    // A requested close is repeated, unless a newer page is open.
    memory.page.clone().or(failed).filter(|page| is_requested && page.closes)
}

/// Marks the page as closed, and gives it.
pub(in crate::deliver) fn close(memory: &mut SubjectMemory) -> Option<Page> {
    let page = memory.page.as_mut()?;
    page.closes = true;
    memory.paged = None;
    Some(page.clone())
}

/// Forgets a page that has expired. The next trouble opens a new page, whatever the throttle says.
pub(in crate::deliver) fn forget(memory: &mut SubjectMemory) {
    memory.page = None;
    memory.paged = None;
    memory.windows.clear();
}

pub(super) fn delivered(entry: &Entry, memory: &mut SubjectMemory, now: Time) {
    if memory.page.is_some() && entry.record.page == memory.page {
        let at = if now.since(entry.queued_at) < AT_ONCE { entry.queued_at } else { now };
        // A withdrawal has borrowed the seq of any event, whose text a resend must not show.
        let seq = if matches!(entry.run, Run::Withdrawal(_)) { 0 } else { entry.seq };
        memory.paged = Some(Sent { seq, at });
    }
}
