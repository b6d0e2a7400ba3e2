//! What to do about one fault: the state machine from its first sighting to its resolve. No I/O.

use std::time::Duration;

use crate::{notice::Notice, store::progress::faults::Spell, subject::SubjectRecord, support::time::Time};

/// How long a fault is kept after its end. Another node may be storing its notice just then, which must be resolved.
const KEPT: Duration = Duration::from_mins(1);

/// A fault that is there now.
#[derive(Clone, Debug)]
pub(super) struct Sighting {
    pub notice: Notice,
    /// When it began, if the store knows that. Otherwise it counts from its first sighting.
    pub began_at: Option<Time>,
    /// Up to when it is known to have lasted.
    pub lasted_to: Time,
    /// How long it must last to be told.
    pub wait: Duration,
}

/// All that is known of one fault.
pub(super) struct Case<'a> {
    pub sighting: Option<&'a Sighting>,
    pub spell: Option<Spell>,
    /// Its subject's.
    pub record: &'a SubjectRecord,
    /// The latest time at which it was surely not there.
    pub mended_at: Option<Time>,
    /// How long it must be gone to count as over.
    pub hold: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum News {
    Triggered,
    Resolved,
}

impl Case<'_> {
    /// The spell to keep, and what to tell.
    pub fn judge(&self, now: Time) -> (Option<Spell>, Option<News>) {
        let is_told = self.record.standing().is_open();
        match (self.sighting, self.spell) {
            _ if is_told && self.mended_at > Some(self.record.last_seen) => (self.spell, Some(News::Resolved)),
            (Some(sighting), spell) => {
                let since = spell.filter(|spell| is_told || !spell.is_over(now)).map_or(now, |spell| spell.since);
                // If a person has resolved it and it lasts, it is told again once it has lasted as long again.
                let due_at = sighting.began_at.unwrap_or(since).max(self.record.last_seen) + sighting.wait;
                let is_due = !is_told && sighting.lasted_to >= due_at;
                (Some(Spell { since, ends_at: None }), is_due.then_some(News::Triggered))
            }
            (None, Some(spell)) => {
                let ends_at = spell.ends_at.map_or(now + self.hold, |at| at.min(now + self.hold));
                let spell = Spell { ends_at: Some(ends_at), ..spell };
                let is_kept = is_told || now < ends_at + KEPT;
                (is_kept.then_some(spell), (is_told && spell.is_over(now)).then_some(News::Resolved))
            }
            (None, None) => (None, None),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::event::{Event, Kind};

    const AFTER: Duration = Duration::from_mins(3);

    /// Each character is a minute: `x` with the fault, `.` without it, and `h` with it and a resolve by hand.
    /// The answer has `T` and `R` in the minutes in which it is triggered and resolved.
    fn told(minutes: &str) -> String {
        let (mut spell, mut record, notice) = (None, SubjectRecord::default(), Notice::dead_letters("a"));
        let minute = |(index, mark): (i64, char)| {
            let now = Time::from_millis(index * 60_000);
            let store = |record: &mut SubjectRecord, kind: Kind| {
                let (status, occurred_at, received_at) = (Event::new(kind, "").status, now, now);
                record.add(index, &Event { kind, status, occurred_at, received_at, ..notice.triggered() });
            };
            if mark == 'h' {
                store(&mut record, Kind::AlertResolved);
            }
            let sighting = Sighting { notice: notice.clone(), began_at: None, lasted_to: now, wait: AFTER };
            let hold = if record.standing().is_open() { AFTER } else { Duration::ZERO };
            let sighting = Some(&sighting).filter(|_| mark != '.');
            let news;
            (spell, news) = Case { sighting, spell, record: &record, mended_at: None, hold }.judge(now);
            let Some(news) = news else { return '-' };
            store(&mut record, if news == News::Triggered { Kind::AlertTriggered } else { Kind::AlertResolved });
            if news == News::Triggered { 'T' } else { 'R' }
        };
        (1..).zip(minutes.chars()).map(minute).collect()
    }

    #[test]
    fn a_fault_is_told_once_it_has_lasted_and_resolved_once_it_has_stayed_away() {
        assert_eq!(told("xxxxxx......xxxx"), "---T-----R-----T");
    }

    #[test]
    fn a_fault_that_comes_and_goes_does_not_flap() {
        assert_eq!(told("xxx.xxx.xxx."), "------------");
        assert_eq!(told("xxxx..x...xx...."), "---T-----------R");
    }

    #[test]
    fn a_fault_that_outlasts_a_resolve_by_hand_is_told_again() {
        assert_eq!(told("xxxxxhxxxx"), "---T----T-");
        assert_eq!(told("xxxxxh....."), "---T-------");
    }
}
