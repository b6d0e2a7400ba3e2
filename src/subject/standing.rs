//! Where an event stands for a sink, and which record is needed to tell.

use super::{Present, Standing, State, SubjectKey, subject_key};
use crate::event::Event;

/// Why an event's standing is asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Asked {
    /// The sink has come to the event in the log. It will also come to all that followed, so the past is what counts.
    OnArrival,
    /// The same, for a pager that was out of the config when the event came. Nobody is woken for what is over by now.
    AfterAbsence,
    /// The event has waited for a mute to end, or an operator has asked for it.
    Now,
    /// The event was made only to close a page. It was never in the log, so it has no say in its subject's state.
    OfSubject,
    /// The event was made to close a page that a wrong rule had opened. It stands as closed, unless its subject has had
    /// an event since its seq, which may be real trouble.
    ToWithdraw,
}

impl Asked {
    /// The subject whose record [`Standing::of`] reads, if it reads one.
    pub fn record_needed(self, event: &Event) -> Option<SubjectKey> {
        if self == Self::OnArrival && stored(event).is_some() { None } else { subject_key(event) }
    }
}

impl Standing {
    /// Where the event with this seq stands. `present` has the record that [`Asked::record_needed`] names.
    pub fn of(event: &Event, seq: i64, asked: Asked, present: &Present) -> Self {
        let Some(record) = present.record(asked.record_needed(event)) else { return Self::without_record(event) };
        let subject = record.standing();
        let (then, now) = match stored(event) {
            Some(then) => {
                let episode = subject.episode.filter(|episode| then.episode == Some(*episode));
                (then, Self { episode, late: then.late || seq < record.status_seq(), ..subject })
            }
            // Schema versions 1 and 2 stored no standing. Their events are taken at their word once a later event has
            // given the subject its status.
            None => {
                let now = record.state().add(seq, event);
                (if record.status_seq() <= seq { now } else { Self::without_record(event) }, now)
            }
        };
        match asked {
            Asked::OnArrival => then,
            Asked::AfterAbsence if now.is_open() => then,
            Asked::AfterAbsence => Self { episode: None, ..then },
            Asked::Now => now,
            Asked::OfSubject => subject,
            Asked::ToWithdraw if record.last_seq > seq => subject,
            Asked::ToWithdraw => Self::without_record(event),
        }
    }

    /// What the store decided when the event came, or else what it would decide for a subject's only event.
    pub fn without_record(event: &Event) -> Self {
        stored(event).unwrap_or_else(|| State::default().add(1, event))
    }
}

fn stored(event: &Event) -> Option<Standing> {
    event.subject_status.map(|status| Standing { status: Some(status), episode: event.episode, late: event.late })
}
