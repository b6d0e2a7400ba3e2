//! What became of one event at each sink, and which rule decided that.

use schemars::JsonSchema;
use serde::Serialize;

use crate::{
    config::Role,
    store::{
        Connection, Result,
        progress::{
            decisions::{self, Decision},
            entry::{Attempt, Run, State},
            queue::{self, Queued},
            sinks::{self, SinkState},
        },
    },
    support::time::Time,
};

/// What became of an event at one sink.
#[derive(Debug, Serialize, JsonSchema)]
pub(super) struct DeliveryStatus {
    /// The sink's name.
    pub sink: String,
    /// Where it stands.
    state: DeliveryState,
    /// The rule that decided, if it was not simply sent: the key of `match` or `exclude`, the throttle, the mute or the
    /// digest.
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    /// Whether this is a replay.
    pub replay: bool,
    /// When it is next tried, at the earliest.
    #[serde(skip_serializing_if = "Option::is_none")]
    next_try_at: Option<Time>,
    /// Its first failed try, and the latest ones.
    tries: Vec<Attempt>,
}

/// Where a delivery stands.
#[derive(Debug, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum DeliveryState {
    /// The sink has not tried it yet.
    Pending,
    /// It has failed, and will be tried again.
    Retrying,
    /// The sink has it.
    Delivered,
    /// It is a dead letter.
    Dead,
    /// It was a dead letter, and was discarded.
    Discarded,
    /// The sink's throttle held it back.
    HeldBack,
    /// A mute held it back.
    Muted,
    /// It is counted in a digest.
    Digested,
    /// It is not for this sink.
    Skipped,
    /// It arrived while the sink was not in the config.
    NoSink,
}

pub(super) fn deliveries(sql: &mut dyn Connection, seq: i64, role: Role) -> Result<Vec<DeliveryStatus>> {
    // The cursors are read first. A row that is saved between the two reads is then seen, and not taken for delivered.
    let (sinks, mut rows) = (sinks::all(sql)?, queue::of_event(sql, seq)?);
    // A muted event shows by its decision. A digest or an update only borrows the event's seq, and shows only if dead.
    rows.retain(|row| row.state != State::Muted && (row.entry.run.sends_event() || row.state == State::Dead));
    let mut deliveries = Vec::new();
    for sink in sinks.iter().filter(|sink| !rows.iter().any(|row| row.sink == sink.name && row.entry.run == Run::First))
    {
        deliveries.push(decided(sql, sink, seq)?);
    }
    deliveries.extend(rows.into_iter().map(queued));
    deliveries.sort_by(|a, b| a.sink.cmp(&b.sink));
    role.withhold_quotes(deliveries.iter_mut().flat_map(|delivery| &mut delivery.tries));
    for reason in deliveries.iter_mut().filter_map(|delivery| delivery.reason.as_mut()) {
        role.withhold_mute_reason(reason);
    }
    Ok(deliveries)
}

/// The state of an event that has no row in the sink's queue.
fn decided(sql: &mut dyn Connection, sink: &SinkState, seq: i64) -> Result<DeliveryStatus> {
    let (state, reason) = if seq <= sink.start_seq || sink.until_seq.is_some_and(|until| seq > until) {
        (DeliveryState::NoSink, None)
    } else if seq > sink.cursor {
        (DeliveryState::Pending, None)
    } else {
        let explained = decisions::find(sql, &sink.name, seq)?;
        let state = match explained.decision {
            Decision::Send => DeliveryState::Delivered,
            Decision::Skip => DeliveryState::Skipped,
            Decision::Throttle => DeliveryState::HeldBack,
            Decision::Mute => DeliveryState::Muted,
            Decision::Digest => DeliveryState::Digested,
        };
        (state, explained.reason)
    };
    Ok(DeliveryStatus { sink: sink.name.clone(), state, reason, replay: false, next_try_at: None, tries: Vec::new() })
}

fn queued(Queued { sink, state, entry, .. }: Queued) -> DeliveryStatus {
    let is_retrying = state == State::Waiting && entry.record.failures > 0;
    let state = match state {
        _ if is_retrying => DeliveryState::Retrying,
        State::Requested | State::Waiting => DeliveryState::Pending,
        State::Muted => DeliveryState::Muted,
        State::Dead => DeliveryState::Dead,
        State::Discarded if entry.record.skipped.is_some() => DeliveryState::Skipped,
        State::Discarded => DeliveryState::Discarded,
        State::Delivered if entry.record.was_digested => DeliveryState::Digested,
        State::Delivered => DeliveryState::Delivered,
    };
    let reason = match entry.run {
        Run::Digest => Some("the digest that ends with it"),
        _ if entry.is_made_close() => Some("the close of its subject's earlier page"),
        Run::Update => Some("the update to its thread's first message"),
        _ => entry.record.was_muted.then_some("it was muted, and its subject was still open when the mute ended"),
    };
    DeliveryStatus {
        sink,
        state,
        reason: entry.record.skipped.or(reason.map(str::to_owned)),
        replay: entry.run.replay().is_some(),
        next_try_at: is_retrying.then_some(entry.due_at),
        tries: entry.record.history,
    }
}
