//! Sinks that have left the config, but that the store still knows.

use std::{collections::HashSet, time::Duration};

use crate::{
    store::{self, Store, progress::sinks},
    support::text::counted,
};

/// How long a sink must have been without a node before a node that does not know it takes it for removed. In a
/// rolling change of config, the others may just be restarting.
pub(super) const ABSENCE: Duration = Duration::from_mins(1);

/// Forgets the sinks that have left the config with nothing owed, and warns of the others.
pub(super) async fn review(store: &Store, present: Vec<String>, reported: &mut HashSet<String>) -> store::Result<()> {
    for sink in retire(store, present).await? {
        let name = sink.name.clone();
        let gathered = sink.progress.digest.gathered.as_ref().map_or(0, |gathered| gathered.digest.events);
        let owed = store.read(move |sql| sinks::backlog(sql, &sink)).await?;
        let events = owed.events + owed.muted + gathered;
        if events + owed.dead == 0 {
            forget(store, &name).await?;
        } else if reported.insert(name.clone()) {
            let since = owed.oldest.map_or_else(|| "TIME".to_owned(), |time| time.to_string());
            tracing::warn!(
                "the sink `{name}` is no longer in the config, but has a backlog of {} and {}, which are kept. Put it back \
                 under that name to send them. If it was renamed, run `faultgate replay --sink NEW_NAME --since {since}`. \
                 Then, or to drop them, run `faultgate sinks forget {name}`",
                counted(events, "event"),
                counted(owed.dead, "dead letter"),
            );
        }
    }
    Ok(())
}

/// Ends the backlog of each sink that is not `present`, and gives all the sinks that have been removed.
async fn retire(store: &Store, present: Vec<String>) -> store::Result<Vec<sinks::SinkState>> {
    if store.read(sinks::all).await?.iter().all(|sink| present.contains(&sink.name)) {
        return Ok(Vec::new());
    }
    let grace = store.is_shared().then_some(ABSENCE);
    store.write(move |sql| sinks::retire(sql, &present, grace)).await
}

/// Removes all that the store holds for a removed sink.
pub(crate) async fn forget(store: &Store, name: &str) -> store::Result<()> {
    loop {
        let name = name.to_owned();
        if !store.write(move |sql| sinks::forget(sql, &name)).await? {
            return Ok(());
        }
    }
}
