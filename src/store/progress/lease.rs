//! Which node runs which sink.
//!
//! A sink has one owner at a time, which is what makes its order, throttle, pace and pages hold across a cluster.
//! Each lease has a random epoch, and every save names its epoch, so a node that wakes up late changes nothing.

use std::time::Duration;

use super::sinks;
use crate::{
    store::db::{
        flight::Flight,
        sql::{Connection, Result, Row},
    },
    support::time::Time,
};

/// How long a claim or a renewal keeps other nodes away.
pub(crate) const LEASE_DURATION: Duration = Duration::from_secs(8);

/// The right to run a sink.
#[derive(Clone, Debug)]
pub(crate) struct Lease {
    pub sink: String,
    /// It is random rather than counted, so it is not used twice if the sink is forgotten or the database is restored.
    pub epoch: i64,
}

/// The outcome of renewing a lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LeaseRenewal {
    Renewed,
    /// It is renewed, but a node that runs fewer sinks has asked for this one.
    HandoverRequested,
    /// Another node has the sink.
    Lost,
}

/// What a node that does not run a sink should do about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LeaseAction {
    Wait,
    /// Its owner runs at least two sinks more than this node.
    RequestHandover,
    Acquire,
}

/// Every sink's lease at one moment.
#[derive(Debug, Default)]
pub(crate) struct LeaseTable(Vec<LeaseRow>);

#[derive(Debug)]
struct LeaseRow {
    sink: String,
    /// `None` if the sink has no owner, or the lease has run out.
    owner: Option<String>,
    wanted_by: Option<String>,
    is_retired: bool,
}

impl LeaseTable {
    pub fn read(sql: &mut dyn Connection) -> Result<Self> {
        let select = Self::select(sql);
        sql.query(&select, params![]).map(Self::new)
    }

    fn select(sql: &dyn Connection) -> String {
        format!("SELECT name, CASE WHEN lease_until > {} THEN owner END, wanted_by, until_seq FROM sinks", sql.clock())
    }

    fn new(rows: Vec<Row>) -> Self {
        let read = |mut row: Row| LeaseRow {
            sink: row.take_text(0).unwrap_or_default(),
            owner: row.take_text(1),
            wanted_by: row.take_text(2),
            is_retired: row.maybe_int(3).is_some(),
        };
        Self(rows.into_iter().map(read).collect())
    }

    pub fn has(&self, sink: &str) -> bool {
        self.0.iter().any(|row| row.sink == sink)
    }

    pub fn owner(&self, sink: &str) -> Option<&str> {
        self.0.iter().find(|row| row.sink == sink)?.owner.as_deref()
    }

    pub fn next_action(&self, sink: &str, node: &str) -> LeaseAction {
        let Some(LeaseRow { owner: Some(owner), wanted_by, .. }) = self.0.iter().find(|row| row.sink == sink) else {
            return LeaseAction::Acquire;
        };
        if owner == node {
            LeaseAction::Acquire
        } else if wanted_by.is_none() && self.share(owner) >= self.share(node) + 2 {
            LeaseAction::RequestHandover
        } else {
            LeaseAction::Wait
        }
    }

    /// How many sinks the node will run once the handovers that were asked for are done.
    fn share(&self, node: &str) -> usize {
        let next_owners =
            self.0.iter().filter_map(|row| row.owner.as_ref().map(|owner| row.wanted_by.as_ref().unwrap_or(owner)));
        next_owners.filter(|owner| *owner == node).count()
    }
}

/// Acquires the sink, or asks its owner for it. A node that is `alone` in the store need not wait for a lease to end.
///
/// A database that was restored may no longer know the sink. It then starts with the events since `known_at`.
pub(crate) fn claim(
    sql: &mut dyn Connection,
    sink: &str,
    node: &str,
    alone: bool,
    known_at: Time,
) -> Result<Option<Lease>> {
    let mut flight = Flight::default();
    // A renewal or a save that is under way ends first, and a later one finds the new epoch.
    let _ = flight.ask(format!("SELECT 1 FROM sinks WHERE name = $1{}", sql.for_update()), params![sink]);
    let table = flight.ask(LeaseTable::select(sql), params![]);
    let table = LeaseTable::new(flight.send(sql)?.rows(table));
    match if alone { LeaseAction::Acquire } else { table.next_action(sink, node) } {
        LeaseAction::Wait => Ok(None),
        LeaseAction::RequestHandover => {
            sql.write("UPDATE sinks SET wanted_by = $1 WHERE name = $2", params![node, sink]).map(|()| None)
        }
        LeaseAction::Acquire => {
            let is_running = table.0.iter().any(|row| row.sink == sink && !row.is_retired);
            if !is_running && !sinks::register_since(sql, sink, known_at)? {
                return Ok(None);
            }
            let epoch = fastrand::i64(1 << 32..1 << 62);
            let update =
                format!("UPDATE sinks SET epoch = $1, owner = $2, wanted_by = NULL, {} WHERE name = $3", extend(sql));
            sql.write(&update, params![epoch, node, sink])?;
            Ok(Some(Lease { sink: sink.to_owned(), epoch }))
        }
    }
}

/// The assignment that makes a lease last its whole duration from now.
pub(super) fn extend(sql: &dyn Connection) -> String {
    format!("lease_until = {} + {}", sql.clock(), LEASE_DURATION.as_millis())
}

/// Renews all of a node's leases in one statement, and gives the outcome for each epoch.
pub(crate) fn renew(sql: &mut dyn Connection, epochs: &[i64]) -> Result<Vec<LeaseRenewal>> {
    let list = epochs.iter().map(i64::to_string).collect::<Vec<_>>().join(", ");
    let update = format!(
        "UPDATE sinks SET {}, until_seq = NULL WHERE epoch IN ({list}) RETURNING epoch, wanted_by",
        extend(sql)
    );
    let renewed = sql.query(&update, params![])?;
    let outcome = |epoch: &i64| match renewed.iter().find(|row| row.int(0) == *epoch) {
        Some(row) if row.text(1).is_empty() => LeaseRenewal::Renewed,
        Some(_) => LeaseRenewal::HandoverRequested,
        None => LeaseRenewal::Lost,
    };
    Ok(epochs.iter().map(outcome).collect())
}

/// Hands the sink to the node that asked for it, or else to whichever comes first.
pub(crate) fn release(sql: &mut dyn Connection, lease: &Lease) -> Result<()> {
    let update = "UPDATE sinks SET owner = wanted_by, wanted_by = NULL, epoch = 0 WHERE name = $1 AND epoch = $2";
    sql.write(update, params![&lease.sink, lease.epoch])
}
