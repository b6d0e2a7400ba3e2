//! An event that a sink must decide on.

use crate::{
    config::Mismatch,
    event::Event,
    subject::{Privacy, Standing},
};

/// Why an event is being routed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::deliver) enum Cause {
    /// The sink has come to the event in the log.
    Arrival,
    /// An operator asked for the event. It is not muted, throttled or digested.
    Request,
    /// The sink has taken the event over from its former name. That is like a request, but mutes hold.
    Handover,
    /// The event was muted, and its mute has ended.
    MuteEnd,
}

impl Cause {
    /// Whether the event comes out of the log's order, so that no throttle or digest can count it.
    pub(super) fn is_out_of_turn(self) -> bool {
        matches!(self, Self::Request | Self::Handover)
    }
}

#[derive(Clone, Copy)]
pub(in crate::deliver) struct Candidate<'a> {
    pub event: &'a Event,
    pub seq: i64,
    pub lane: &'a str,
    pub cause: Cause,
    pub standing: Standing,
    /// The filter that leaves the event out, if any does.
    pub mismatch: Option<Mismatch>,
    pub privacy: Privacy,
    /// Whether earlier events of its subject may be waiting to be sent.
    pub is_behind_others: bool,
}
