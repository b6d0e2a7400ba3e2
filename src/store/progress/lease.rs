//! Which node runs which sink.
//!
//! A sink has one owner at a time, which is what keeps its order, throttle, pace and pages whole across a cluster.
//! Each new owner raises the sink's epoch and every save names its epoch, so a node that wakes up late changes nothing.

use std::time::Duration;

use super::{
    queue::{self, Changes},
    sinks::{self, Progress},
};
use crate::store::db::sql::{Connection, Result, record};

/// How long a claim or a save keeps other nodes away.
pub(crate) const LEASE_DURATION: Duration = Duration::from_secs(8);

/// The right to run a sink.
#[derive(Clone, Debug)]
pub(crate) struct Lease {
    pub sink: String,
    epoch: i64,
}

/// What a save learned about the lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LeaseRenewal {
    Renewed,
    /// Kept, but a node with less to do has asked for it.
    HandoverRequested,
    /// Another node has it, and nothing was saved.
    Lost,
}

/// What a node that does not run a sink should do about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LeaseAction {
    Wait,
    /// Its owner has at least two sinks more than this node.
    RequestHandover,
    Acquire,
}

/// Only reads, so that the nodes that watch a sink do not write.
pub(crate) fn next_action(sql: &mut dyn Connection, sink: &str, node: &str) -> Result<LeaseAction> {
    let now = sql.now()?;
    let select = "SELECT name, COALESCE(wanted_by, owner), owner, wanted_by FROM sinks WHERE owner IS NOT NULL AND lease_until > $1";
    let held = sql.query(select, params![now])?;
    let share = |node: &str| held.iter().filter(|row| row.text(1) == node).count();
    Ok(match held.iter().find(|row| row.text(0) == sink) {
        None => LeaseAction::Acquire,
        Some(row) if row.text(2) == node => LeaseAction::Acquire,
        Some(row) if row.text(3).is_empty() && share(row.text(2)) >= share(node) + 2 => LeaseAction::RequestHandover,
        Some(_) => LeaseAction::Wait,
    })
}

/// Takes the sink, or asks its owner for it. A node that is `alone` in the store need not wait for a lease to end.
pub(crate) fn claim(sql: &mut dyn Connection, sink: &str, node: &str, alone: bool) -> Result<Option<Lease>> {
    match if alone { LeaseAction::Acquire } else { next_action(sql, sink, node)? } {
        LeaseAction::Wait => Ok(None),
        LeaseAction::RequestHandover => {
            sql.execute("UPDATE sinks SET wanted_by = $1 WHERE name = $2", params![node, sink]).map(|_| None)
        }
        LeaseAction::Acquire => {
            sinks::register(sql, &[sink.to_owned()])?;
            let until = sql.now()? + LEASE_DURATION;
            let update = "UPDATE sinks SET epoch = epoch + 1, owner = $1, wanted_by = NULL, lease_until = $2 WHERE name = $3 RETURNING epoch";
            Ok(sql.query_int(update, params![node, until, sink])?.map(|epoch| Lease { sink: sink.to_owned(), epoch }))
        }
    }
}

/// Saves a worker's whole state at once, and renews its lease.
pub(crate) fn save(
    sql: &mut dyn Connection,
    lease: &Lease,
    cursor: i64,
    progress: &Progress,
    changes: &Changes,
) -> Result<LeaseRenewal> {
    let until = sql.now()? + LEASE_DURATION;
    let update = "UPDATE sinks SET cursor_seq = $1, progress = $2, lease_until = $3, until_seq = NULL
        WHERE name = $4 AND epoch = $5 RETURNING wanted_by";
    let Some(row) = sql.query_one(update, params![cursor, record(progress), until, &lease.sink, lease.epoch])? else {
        return Ok(LeaseRenewal::Lost);
    };
    queue::apply(sql, &lease.sink, cursor, changes)?;
    Ok(if row.text(0).is_empty() { LeaseRenewal::Renewed } else { LeaseRenewal::HandoverRequested })
}

/// Hands the sink to the node that asked for it, or else to whichever comes first.
pub(crate) fn release(sql: &mut dyn Connection, lease: &Lease) -> Result<()> {
    let update = "UPDATE sinks SET owner = wanted_by, wanted_by = NULL WHERE name = $1 AND epoch = $2";
    sql.execute(update, params![&lease.sink, lease.epoch]).map(drop)
}
