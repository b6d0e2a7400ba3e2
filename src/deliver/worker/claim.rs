//! Getting a sink's lease, and reading where the sink stands.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::Node;
use crate::{
    config::SinkConfig,
    deliver::{
        leases::LeaseGuard,
        schedule::{LISTED_LANES, SavedState},
    },
    store::{
        Connection, Result,
        log::events,
        progress::{
            lease::{self, Lease, LeaseAction, LeaseTable},
            queue,
            rename::{self, Renaming},
            sinks,
            snapshot::Checkpoint,
        },
    },
    support::time::Time,
};

/// How far the clocks of two nodes are assumed to differ at most.
const CLOCK_MARGIN: Duration = Duration::from_secs(5);

/// Tries to become the sink's owner. In a cluster, it first waits until that can succeed.
///
/// `known_at` is when the store was last seen to know the sink. See [`lease::claim`].
pub(super) async fn claim(
    node: &Node,
    sink: &Arc<SinkConfig>,
    known_at: &mut Time,
) -> Result<Option<(Lease, LeaseGuard, SavedState)>> {
    let alone = !node.store.is_shared();
    if !alone {
        let mut table = Arc::new(node.store.read(LeaseTable::read).await?);
        while table.next_action(&sink.name, &node.name) == LeaseAction::Wait {
            table = node.leases.next_table().await;
            if table.has(&sink.name) {
                *known_at = Time::now();
            }
        }
    }
    if !take_over_former(node, sink, alone).await? {
        return Ok(None);
    }
    let (name, me, since) = (sink.name.clone(), node.name.clone(), known_at.minus(CLOCK_MARGIN));
    let asked_at = Instant::now();
    // A sink that the store does not know starts at the log's head, so the claim takes the log's lock.
    let Some(lease) = node.store.write(move |sql| lease::claim(sql, &name, &me, alone, since)).await? else {
        return Ok(None);
    };
    let (guard, sink) = (node.leases.hold(&lease, asked_at), sink.clone());
    let saved = node.store.read(move |sql| saved_state(sql, &sink, Time::now())).await?;
    Ok(saved.map(|saved| (lease, guard, saved)))
}

/// Moves to the sink what the store has under its former name, and says whether that is done.
///
/// If it is this node's config that has the former name, the move goes the other way: the nodes that knew the new name
/// may all be gone, or the change was rolled back.
async fn take_over_former(node: &Node, sink: &SinkConfig, alone: bool) -> Result<bool> {
    let known = node.store.read(sinks::all).await?;
    let heir = sinks::heir(&known, &sink.name).filter(|heir| node.sink(heir).is_none());
    let Some(old) = heir.or(sink.renamed_from.as_ref()) else { return Ok(true) };
    loop {
        let (old, new, me) = (old.clone(), sink.name.clone(), node.name.clone());
        match node.store.write(move |sql| rename::step(sql, &old, &new, &me, alone)).await? {
            Renaming::GoesOn => {}
            renaming => return Ok(renaming == Renaming::Done),
        }
    }
}

pub(in crate::deliver) fn saved_state(
    sql: &mut dyn Connection,
    sink: &SinkConfig,
    now: Time,
) -> Result<Option<SavedState>> {
    let Some(state) = sinks::all(sql)?.into_iter().find(|state| state.name == sink.name) else { return Ok(None) };
    Ok(Some(SavedState {
        checkpoint: Checkpoint {
            saves: state.progress.saves,
            cursor: state.cursor,
            cursor_id: events::id_at(sql, state.cursor)?,
        },
        progress: state.progress,
        lanes: queue::lanes(sql, &sink.name, sink.has_priority(), LISTED_LANES, now)?,
        muted_by: queue::muted_by(sql, &sink.name)?,
    }))
}
