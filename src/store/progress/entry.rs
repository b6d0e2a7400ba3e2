//! A row of the queue, and the numbers that stand for its enums in the store.

use std::{collections::HashMap, sync::Arc};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    sink::{Digest, Page},
    store::db::sql::Param,
    subject::Standing,
    support::time::Time,
};

named_enum! {
    /// Where a row of the queue stands.
    pub(crate) enum State {
        /// An operator asked for it, and the sink has not taken it up yet.
        Requested = "requested",
        /// It waits for its first try or for its next.
        Waiting = "waiting",
        /// It is to be sent when its mute ends.
        Muted = "muted",
        /// The sink gave up on it.
        Dead = "dead",
        /// An operator discarded the dead letter, or the sink no longer wanted the event after it had waited.
        Discarded = "discarded",
        /// It went out, and is kept for its history.
        Delivered = "delivered",
    }
}

/// Tells apart the rows that one event has in one sink's queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Run {
    /// The event's own delivery.
    #[default]
    First,
    /// A replay, by its number, which is positive.
    Replay(i64),
    /// A digest, which borrows the seq of its last event.
    Digest,
    /// The event is not sent itself, but changes the first message of its thread, or closes its page.
    Update,
    /// The close of a page that a wrong rule had opened, by a hash of the page's lane. It borrows the log's head.
    Withdrawal(u64),
}

impl Run {
    /// The condition on a row of `queue` that it [sends its event](Run::sends_event).
    pub(super) const SENDS_EVENT: &str = "run >= 0";

    pub(super) fn withdrawal(lane: &str) -> Self {
        let hash = blake3::hash(lane.as_bytes()).as_bytes().first_chunk().copied().unwrap_or_default();
        Self::Withdrawal(u64::from_le_bytes(hash) >> 2)
    }

    pub(super) fn from_stored(number: i64) -> Self {
        match number {
            0 => Self::First,
            1.. => Self::Replay(number),
            -1 => Self::Digest,
            -2 => Self::Update,
            _ => Self::Withdrawal(number.abs_diff(-3)),
        }
    }

    /// Whether the row sends the event whose seq it has.
    pub fn sends_event(self) -> bool {
        matches!(self, Self::First | Self::Replay(_))
    }

    pub fn replay(self) -> Option<i64> {
        if let Self::Replay(number) = self { Some(number) } else { None }
    }
}

impl From<Run> for Param<'_> {
    fn from(run: Run) -> Self {
        Self::Int(match run {
            Run::First => 0,
            Run::Replay(number) => number,
            Run::Digest => -1,
            Run::Update => -2,
            Run::Withdrawal(hash) => (-3_i64).saturating_sub_unsigned(hash),
        })
    }
}

/// What a `muted` row waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "i64", into = "i64")]
pub(crate) enum MutedBy {
    /// No mute any more. The weightier event that was to go in its place has been left out by the filters.
    Nothing,
    /// The end of the mute with this id.
    Mute(i64),
}

impl From<i64> for MutedBy {
    fn from(number: i64) -> Self {
        if number == 0 { Self::Nothing } else { Self::Mute(number) }
    }
}

impl From<MutedBy> for i64 {
    fn from(muted_by: MutedBy) -> Self {
        if let MutedBy::Mute(id) = muted_by { id } else { 0 }
    }
}

impl MutedBy {
    /// The `lane` of the rows that wait for the same.
    pub(super) fn to_lane(self) -> String {
        i64::from(self).to_string()
    }

    pub(super) fn from_lane(lane: &str) -> Option<Self> {
        lane.parse::<i64>().ok().map(Self::from)
    }
}

/// One event's delivery to one sink.
#[derive(Clone, Debug, Default)]
pub(crate) struct Entry {
    pub seq: i64,
    pub run: Run,
    /// The waiting entries of one lane go out in the order of `place`.
    pub lane: Arc<str>,
    pub place: i64,
    pub queued_at: Time,
    pub due_at: Time,
    pub record: Record,
}

impl Entry {
    /// Whether it closes a page for which there was no resolve to send.
    pub fn is_made_close(&self) -> bool {
        !self.run.sends_event() && self.record.page.is_some()
    }
}

/// A change to one row.
#[derive(Clone, Debug)]
#[expect(clippy::large_enum_variant, reason = "nearly all changes are writes, which a box would slow down")]
pub(crate) enum RowChange {
    Write(State, Entry),
    /// The row becomes a `muted` one, queued at this time.
    Mute(MutedBy, Time),
    Remove,
}

/// Changed rows by seq and run.
pub(crate) type RowChanges = HashMap<(i64, Run), RowChange>;

/// The rest of an [`Entry`], which no query looks into. It is stored as JSON.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Record {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub first_tried_at: Option<Time>,
    /// Failed tries since it was last queued.
    pub failures: u32,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub history: Vec<Attempt>,
    /// How many events of its subject were throttled since the last one that was sent.
    #[serde(rename = "held_back", skip_serializing_if = "Option::is_none")]
    pub throttled: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub page: Option<Page>,
    /// Whether the message calls people.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub mentions: bool,
    /// Set by schema versions up to 3, whose `replay --reparse` left the stored event as it was.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub reparse: bool,
    /// Whether the event was owed to the sink under its former name, and nobody has asked for it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_handed_over: bool,
    /// Whether the event waited for a mute to end. Schema version 3 had a second name for some such events.
    #[serde(alias = "stands_in", skip_serializing_if = "std::ops::Not::not")]
    pub was_muted: bool,
    /// Whether the event went into a digest when its mute ended.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub was_digested: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub digest: Option<Arc<Digest>>,
    /// For a thread: where the event stood when it was routed, if the event itself does not tell.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub standing: Option<Standing>,
    /// The rule by which it was skipped after it had waited.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub skipped: Option<String>,
}

impl Record {
    /// Whether the record says more of the delivery than the decision on the event's arrival does.
    pub fn is_telling(&self) -> bool {
        !self.history.is_empty() || self.was_muted || self.skipped.is_some()
    }
}

/// A failed try.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Attempt {
    /// When it failed.
    pub at: Time,
    /// Why.
    pub error: String,
}
