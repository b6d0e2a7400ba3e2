//! What is counted for each sink.

use serde::Serialize;

use crate::support::time::Time;

/// Events by what became of them. One that is sent when its mute ends counts as both.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Counts {
    pub sent: u64,
    /// The pages that were opened.
    pub pages: u64,
    #[serde(rename = "held_back")]
    pub throttled: u64,
    pub muted: u64,
    pub digested: u64,
    pub skipped: u64,
}

/// An hour of the clock, with the events and digests that were sent in it.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct BusiestHour {
    pub at: Time,
    pub messages: u64,
}
