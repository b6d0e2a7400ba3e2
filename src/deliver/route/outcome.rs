//! What becomes of an event at a sink, and the rule behind that in words.

use super::mutes::Mutes;
use crate::{
    config::{Mismatch, SinkConfig},
    store::progress::decisions::{Decision, Explained},
    support::time::describe_span,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::deliver) enum Outcome {
    Send,
    Filtered(Mismatch),
    /// It is about a private incident, or one that is not known.
    Private,
    /// Its episode has ended.
    Over,
    /// For a pager: it is no trouble, or it closes a page that is not open.
    NoTrouble,
    NoPage,
    /// With the mute's id.
    Muted(i64),
    /// Its mute has ended, but another muted event tells more.
    Outweighed,
    Throttled,
    Digested,
    /// The sink sends original bodies, and another event of the same request has taken this one's.
    SameRequest,
}

impl Outcome {
    /// The outcome as it is stored.
    pub fn explain(self, sink: &SinkConfig, mutes: &Mutes) -> Explained {
        let skip = |reason: &str| (Decision::Skip, reason.to_owned());
        let (decision, reason) = match self {
            Self::Send => return Explained { decision: Decision::Send, reason: None },
            Self::Filtered(mismatch) => (Decision::Skip, sink.explain(mismatch)),
            Self::Private => skip("include_private: its incident is private, or is not known to be public"),
            Self::Over => skip("it came too late: its subject had been resolved, ignored or opened anew"),
            Self::NoTrouble => skip(
                "it neither opens nor closes a page; tests, user feedback, activities and what is resolved or ignored \
                 open none",
            ),
            Self::NoPage => skip("it would close a page, but this sink has none open for its subject"),
            Self::SameRequest => skip("format: its request was sent once, with an earlier event of the same request"),
            Self::Muted(id) => (Decision::Mute, format!("mute {id}: {}", mutes.reason(id))),
            Self::Outweighed => (Decision::Mute, "a worse or later event went in its place".to_owned()),
            Self::Throttled => {
                let window = describe_span(sink.throttle.unwrap_or_default());
                (Decision::Throttle, format!("throttle: a repeat that was as severe had been sent within {window}"))
            }
            Self::Digested => {
                let (after, every) = sink.digest.map(|rule| (rule.after, rule.every)).unwrap_or_default();
                let every = describe_span(every);
                (Decision::Digest, format!("digest: events gather after {after} messages within {every}"))
            }
        };
        Explained { decision, reason: Some(reason) }
    }
}
