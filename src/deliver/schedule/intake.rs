//! Routing the events that were read.

use super::{
    Schedule, Unsaved,
    enqueue::DIGEST_LANE,
    fetched::{Chunk, Fetched, Row},
    lanes::Origin,
};
use crate::{
    deliver::route::{Candidate, Cause, Outcome, Routed, Router, Screening},
    store::progress::{
        entry::{Entry, MutedBy, Record, Run, State},
        memory::SubjectMemory,
    },
    subject::{Present, Standing},
    support::time::Time,
};

impl Schedule {
    /// What was saved earlier comes first, because the rest may add to the ends of its lanes.
    pub fn take_in(&mut self, fetched: Fetched, now: Time) {
        for (lane, memory) in fetched.memory {
            self.memories.add_stored(lane, memory);
        }
        if let Some(summaries) = fetched.lane_list {
            self.lanes.list(summaries);
            self.listed_at = now;
        }
        for (key, chunk) in fetched.lanes {
            let items = chunk.rows.into_iter().filter_map(|(entry, row)| self.item(entry, &row, Origin::Queue, now));
            let items = items.collect();
            self.lanes.refill(key, items, chunk.more);
        }
        if let Some(pages) = fetched.pages {
            self.take_pages(pages, &fetched.present, now);
        }
        if let Some((muted_by, chunk)) = fetched.unmuted {
            self.take_unmuted(muted_by, chunk, &fetched.present, now);
        }
        if let Some((rows, reached)) = fetched.log {
            for row in &rows {
                self.take_from_log(row, &fetched.present, now);
            }
            if reached > self.checkpoint.cursor {
                (self.checkpoint.cursor, self.checkpoint.cursor_id) = (reached, None);
                self.unsaved = self.unsaved.max(Unsaved::OnlySkips);
            }
        }
        if let Some(chunk) = fetched.requests {
            self.may_have_requests = chunk.more;
            for (mut entry, row) in chunk.rows {
                (entry.due_at, entry.record.failures, entry.record.first_tried_at) = (Time::default(), 0, None);
                let cause = if entry.record.is_handed_over { Cause::Handover } else { Cause::Request };
                // If it becomes a dead letter, a person's retry is a request like any other.
                entry.record.is_handed_over = false;
                self.admit(entry, &row, cause, &fetched.present, now);
            }
        }
        self.lanes.trim();
    }

    fn take_unmuted(&mut self, muted_by: MutedBy, chunk: Chunk, present: &Present, now: Time) {
        if !chunk.more && !self.lanes.has_unsaved_muted_by(muted_by) {
            self.muted_by.remove(&muted_by);
        }
        for (entry, row) in chunk.rows {
            // A weightier event of the same chunk may have replaced this one.
            if !self.lanes.has_changed(&entry) {
                self.admit(Entry { queued_at: now, ..entry }, &row, Cause::MuteEnd, present, now);
            }
        }
    }

    fn take_from_log(&mut self, row: &Row, present: &Present, now: Time) {
        let location = &row.event.location;
        let outcome = match row.screening {
            Screening::Skip(mismatch) => Outcome::Filtered(mismatch),
            _ => {
                let entry = Entry { seq: location.seq, queued_at: location.received_at, ..Entry::default() };
                self.admit(entry, row, Cause::Arrival, present, now)
            }
        };
        self.decisions.add(location.seq, outcome, || outcome.explain(self.interest.sink(), &self.mutes));
        (self.checkpoint.cursor, self.checkpoint.cursor_id) = (location.seq, Some(location.id));
        self.unsaved = self.unsaved.max(Unsaved::OnlySkips);
    }

    /// Routes an event, and does what follows from the outcome.
    fn admit(&mut self, mut entry: Entry, row: &Row, cause: Cause, present: &Present, now: Time) -> Outcome {
        entry.lane = if entry.run == Run::Digest { DIGEST_LANE.into() } else { row.event.lane.clone() };
        if cause != Cause::Arrival {
            self.lanes.erase(entry.seq, entry.run);
            self.mark_unsaved();
        }
        let Some((event, asked)) = row.to_route() else {
            self.enqueue(entry, row, cause, now);
            return Outcome::Send;
        };

        let standing = Standing::of(event, entry.seq, asked, present);
        let thread_needs_standing = self.sink().thread_for().is_some() && standing != Standing::without_record(event);
        entry.record.standing = thread_needs_standing.then_some(standing);
        let candidate = Candidate {
            event,
            seq: entry.seq,
            lane: &row.event.lane,
            cause,
            standing,
            mismatch: row.screening.mismatch(),
            privacy: present.privacy(event),
            is_behind_others: self.lanes.may_have(&row.event.lane),
        };
        let Routed { outcome, ended_page } = self.route(&candidate, row, &mut entry.record, now);
        if let Some(page) = ended_page {
            self.queue_close(entry.seq, &row.event.lane, page, now);
        }
        self.count(outcome, cause);
        match (outcome, cause) {
            (Outcome::Send, _) => self.enqueue(entry, row, cause, now),
            (Outcome::Muted(_) | Outcome::Digested, Cause::Arrival) => self.update_thread(entry, &candidate, row, now),
            (Outcome::Digested, _) => {
                entry.record.was_digested = true;
                self.lanes.write(State::Delivered, entry);
            }
            (Outcome::Muted(_), _) => {}
            // A dead letter keeps its tries.
            (_, Cause::Request | Cause::Handover) if !entry.record.history.is_empty() => {
                entry.record.skipped = outcome.explain(self.sink(), &self.mutes).reason;
                self.lanes.write(State::Discarded, entry);
            }
            _ => {}
        }
        outcome
    }

    fn count(&mut self, outcome: Outcome, cause: Cause) {
        match (outcome, cause) {
            (Outcome::Throttled, _) => self.progress.throttled += 1,
            (Outcome::Muted(_), Cause::Arrival) => self.progress.muted += 1,
            (Outcome::Digested, _) => self.progress.digested += 1,
            _ => return,
        }
        self.mark_unsaved();
    }

    fn route(&mut self, candidate: &Candidate<'_>, row: &Row, record: &mut Record, now: Time) -> Routed {
        let (lane, is_remembered) = (&row.event.lane, row.screening.needs_memory());
        let before = if is_remembered { self.memories.copy(lane) } else { SubjectMemory::default() };
        let mut memory = before.clone();
        let mut router = Router {
            interest: &self.interest,
            mutes: &self.mutes,
            digest: &mut self.progress.digest,
            forwarded: &mut self.progress.forwarded,
            waiting: self.lanes.len(),
            now,
        };
        let routed = router.route(candidate, &mut memory, record);
        if memory != before {
            self.update_muted_rows(&before.muted, &memory.muted, now);
            if is_remembered {
                self.keep(lane, memory);
            }
        }
        routed
    }
}
