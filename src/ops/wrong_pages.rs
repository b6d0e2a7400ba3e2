//! Finding the open pages that a pager would not have, had its events been read rightly from the start.

use super::{Ops, Result};
use crate::{
    deliver::Interest,
    event::{Document, Event},
    sink::{Page, Paging},
    store::{
        self, Connection,
        log::{events, loader::EventLoader},
        progress::memory::{self, SubjectMemory},
        subjects::{history, list},
    },
    subject::{Asked, Present, Standing, key_of_lane},
    support::time::Time,
};

/// How many pages are looked at in one read.
const STEP: usize = 100;

/// How many of a subject's latest events are searched for one that its page may have been opened by.
const SEARCHED: usize = 1000;

/// The labels that an event gives its page, and that Alertmanager routes by.
const EVENT_LABELS: [&str; 4] = ["alertname", "severity", "project", "environment"];

impl Ops {
    /// A pager's wrong pages, of one source or of all. `cursor` is the seq up to which the pager has read the log.
    pub(super) async fn wrong_pages(
        &self,
        interest: &Interest,
        cursor: i64,
        source: Option<&String>,
    ) -> Result<Vec<Page>> {
        let (mut wrong, mut after) = (Vec::new(), Some(String::new()));
        while let Some(lane) = after {
            let (interest, source) = (interest.clone(), source.cloned());
            let step = self.read(move |sql, loader| {
                let found = memory::pages(sql, &interest.sink().name, &lane, Time::now(), STEP)?;
                let present = list::present(sql, found.iter().filter_map(|(lane, _)| key_of_lane(lane)))?;
                let mut judge = Judge { sql, loader, interest: &interest, present, cursor };
                let mut wrong = Vec::new();
                for (lane, memory) in &found {
                    let Some(page) = memory.page.as_ref().filter(|page| !page.closes) else { continue };
                    if source.as_ref().is_none_or(|source| source == page.key().0)
                        && judge.is_wrong(lane, page, memory)?
                    {
                        wrong.push(page.clone());
                    }
                }
                Ok((wrong, found.last().filter(|_| found.len() == STEP).map(|(lane, _)| lane.clone())))
            });
            let found;
            (found, after) = step.await?;
            wrong.extend(found);
        }
        Ok(wrong)
    }
}

struct Judge<'a, 'c> {
    sql: &'a mut dyn Connection,
    loader: &'a mut EventLoader<'c>,
    interest: &'a Interest,
    present: Present,
    cursor: i64,
}

impl Judge<'_, '_> {
    fn is_wrong(&mut self, lane: &str, page: &Page, memory: &SubjectMemory) -> store::Result<bool> {
        // A pager remembers a page without a subject only once a reparse has found it wrong.
        let Some(key) = key_of_lane(lane) else { return Ok(true) };
        // A page whose event has expired has not been read anew, so nothing speaks against it.
        if let Some(sent) = memory.paged
            && events::locate(self.sql, sent.seq)?.is_none()
        {
            return Ok(false);
        }
        let Some(record) = self.present.0.get(&key).cloned() else { return Ok(true) };
        if !record.was_recounted {
            return Ok(false);
        }
        if !record.standing().is_open() {
            // A close that is still ahead of the cursor will come by itself.
            return Ok(record.status_seq() <= self.cursor);
        }
        let listed = history::latest(self.sql, &key, &record, SEARCHED)?;
        // The event that gave the page its labels may have expired.
        let compares_labels = listed.len() as u64 >= record.events;
        // The event that opened the page may lie beyond those that are searched.
        let is_whole = listed.len() < SEARCHED;
        for listed in listed {
            let event = self.loader.event(self.sql, &listed.location)?.map(Document::into_event);
            if event.is_some_and(|event| {
                self.would_open(listed.location.seq, &event, Some(page).filter(|_| compares_labels))
            }) {
                return Ok(false);
            }
        }
        Ok(is_whole)
    }

    /// Whether the event would open a page that is still open, and one with the labels of `like` if those matter.
    fn would_open(&self, seq: i64, event: &Event, like: Option<&Page>) -> bool {
        let sink = self.interest.sink();
        let has_labels = |paging: &Paging, page: &Page| {
            let own = paging.open(event);
            paging.resend.is_none() || EVENT_LABELS.iter().all(|name| own.labels.get(*name) == page.labels.get(*name))
        };
        Paging::opens(event)
            && Standing::of(event, seq, Asked::Now, &self.present).is_open()
            && (sink.filters_payload() || self.interest.may_take(event))
            && sink.paging().zip(like).is_none_or(|(paging, page)| has_labels(paging, page))
    }
}
