//! Sinks that have left the config, but that the store still knows.

use std::{collections::HashSet, time::Duration};

use crate::{
    store::{
        self, Store,
        progress::{memory, retire, sinks},
    },
    support::text::counted,
};

/// How long a sink must have been without a node before a node that does not know it takes it for removed. In a
/// rolling change of config, the others may just be restarting.
pub(super) const ABSENCE: Duration = Duration::from_mins(1);

/// Forgets the sinks that have left the config with nothing owed and no page open, and warns of the others.
pub(super) async fn review(
    store: &Store,
    mut present: Vec<String>,
    reported: &mut HashSet<String>,
) -> store::Result<()> {
    let known = store.read(sinks::all).await?;
    // A sink that this config has under its former name is not removed.
    present.extend(Vec::from_iter(present.iter().filter_map(|name| sinks::heir(&known, name)).cloned()));
    if known.iter().all(|sink| present.contains(&sink.name)) {
        return Ok(());
    }
    let (kept, grace) = (present.clone(), store.is_shared().then_some(ABSENCE));
    let retired = store.write(move |sql| retire::retire(sql, &kept, grace)).await?;
    for sink in retired.into_iter().filter(|sink| !present.contains(&sink.name)) {
        let name = sink.name.clone();
        let gathered = sink.progress.digest.gathered.as_ref().map_or(0, |gathered| gathered.digest.events);
        let read = store.read(move |sql| Ok((sinks::backlog(sql, &sink)?, memory::count_open_pages(sql, &sink.name)?)));
        let (owed, pages) = read.await?;
        let kept =
            [(owed.events + owed.muted + gathered, "waiting event"), (owed.dead, "dead letter"), (pages, "open page")];
        let kept: Vec<_> =
            kept.into_iter().filter(|(count, _)| *count > 0).map(|(count, what)| counted(count, what)).collect();
        if kept.is_empty() {
            forget(store, &name).await?;
        } else if reported.insert(name.clone()) {
            tracing::warn!(
                "the sink `{name}` is no longer in the config, but has {}. Put it back under that name, and it goes on \
                 from there. If it was renamed, give the new sink renamed_from = \"{name}\". To drop what it has, run \
                 `faultgate sinks forget {name}`",
                kept.join(" and "),
            );
        }
    }
    Ok(())
}

/// Removes all that the store holds for a removed sink.
pub(crate) async fn forget(store: &Store, name: &str) -> store::Result<()> {
    loop {
        let name = name.to_owned();
        if !store.write(move |sql| retire::forget(sql, &name)).await? {
            return Ok(());
        }
    }
}
