//! Adding events to the log, and telling duplicates from them.

use std::{collections::HashMap, time::Duration};

use uuid::Uuid;

use super::{
    activity, block, events,
    fingerprints::{Fingerprint, Fingerprints, IndexChanges, prefix},
    new_event::{Appended, NewEvent},
};
use crate::{
    store::db::sql::{Connection, Result},
    support::time::Time,
};

/// Plain bytes in one block, unless a single event is larger. Reading one event unpacks its whole block.
const BLOCK_BYTES: usize = 512 << 10;

/// The newest event that has some fingerprint.
#[derive(Clone, Copy)]
struct Earlier {
    seq: i64,
    id: Uuid,
    received_at: Time,
}

/// The latest state changes in this batch, by source and subject.
type Changes<'a> = HashMap<(&'a str, &'a str), (i64, Time)>;

pub(crate) fn append(
    sql: &mut dyn Connection,
    fingerprints: &Fingerprints,
    batch: &[NewEvent],
) -> Result<(Vec<Appended>, Option<IndexChanges>)> {
    if batch.is_empty() {
        return Ok((Vec::new(), None));
    }
    if let Some(largest) = batch.iter().map(NewEvent::size).max().filter(|bytes| *bytes > 2 * BLOCK_BYTES) {
        // Time to compress it, and to send it at 2 MB/s.
        sql.extend_timeout(Duration::from_micros(largest as u64 / 2))?;
    }
    let head = events::head(sql)?;
    let mut known = find_earlier(sql, fingerprints, batch)?;
    let mut changes = Changes::new();
    let mut fresh: Vec<(i64, &NewEvent)> = Vec::with_capacity(batch.len());
    let mut outcomes = Vec::with_capacity(batch.len());
    for event in batch {
        if let Some(earlier) = event.fingerprint.and_then(|fingerprint| known.get(&fingerprint).copied())
            && repeats(sql, event, earlier, &changes)?
        {
            // It meets itself where a commit took effect but its answer was lost.
            outcomes.push(if earlier.id == event.id {
                Appended::Stored(event.id)
            } else {
                Appended::Duplicate(earlier.id)
            });
            continue;
        }
        let seq = fresh.last().map_or(head, |(seq, _)| *seq).saturating_add(1);
        known.extend(
            event
                .fingerprint
                .map(|fingerprint| (fingerprint, Earlier { seq, id: event.id, received_at: event.received_at })),
        );
        if let Some(subject) = event.subject.as_deref().filter(|_| event.kind.changes_state()) {
            changes.insert((&event.source, subject), (seq, event.received_at));
        }
        fresh.push((seq, event));
        outcomes.push(Appended::Stored(event.id));
    }

    insert(sql, &fresh)?;
    let changes: Vec<_> =
        changes.into_iter().map(|((source, subject), (seq, at))| params![source, subject, seq, at]).collect();
    sql.execute_each(
        "INSERT INTO subjects VALUES ($1, $2, $3, $4) ON CONFLICT (source, subject) DO UPDATE SET seq = excluded.seq, at = excluded.at",
        &changes,
    )?;
    activity::count(sql, batch, &outcomes)?;
    let added =
        known.iter().filter(|(_, event)| event.seq > head).map(|(fingerprint, event)| (prefix(fingerprint), event.seq));
    Ok((outcomes, Some(fingerprints.add(sql, head, added.collect())?)))
}

fn find_earlier(
    sql: &mut dyn Connection,
    fingerprints: &Fingerprints,
    batch: &[NewEvent],
) -> Result<HashMap<Fingerprint, Earlier>> {
    let prefixes = batch.iter().filter_map(|event| event.fingerprint.as_ref()).map(|fingerprint| prefix(fingerprint));
    let lookups: Vec<_> = prefixes.map(|prefix| params![fingerprints.gathered(prefix), prefix]).collect();
    let found = sql.query_each(
        "SELECT fingerprint, seq, id, received_at FROM events WHERE seq = COALESCE($1, (SELECT seq FROM fingerprints WHERE prefix = $2))",
        &lookups,
    )?;
    let earlier = found.iter().flatten().filter_map(|row| {
        Some((row.blob(0).try_into().ok()?, Earlier { seq: row.int(1), id: row.id(2), received_at: row.time(3) }))
    });
    Ok(earlier.collect())
}

/// Whether an event with the same fingerprint as an earlier one is its duplicate.
fn repeats(sql: &mut dyn Connection, event: &NewEvent, earlier: Earlier, changes: &Changes<'_>) -> Result<bool> {
    let Some(window) = event.window else { return Ok(true) };
    if event.received_at.since(earlier.received_at) >= window {
        return Ok(false);
    }
    let Some(subject) = event.subject.as_deref() else { return Ok(true) };
    let latest_change = match changes.get(&(event.source.as_str(), subject)) {
        Some((seq, _)) => Some(*seq),
        None => sql.query_int(
            "SELECT seq FROM subjects WHERE source = $1 AND subject = $2",
            params![&event.source, subject],
        )?,
    };
    Ok(latest_change.is_none_or(|seq| seq <= earlier.seq))
}

fn insert(sql: &mut dyn Connection, fresh: &[(i64, &NewEvent)]) -> Result<()> {
    let mut bytes = 0;
    let is_full = |(_, event): &(i64, &NewEvent)| {
        bytes += event.size();
        let is_full = bytes >= BLOCK_BYTES;
        bytes = if is_full { 0 } else { bytes };
        is_full
    };
    for block in fresh.split_inclusive(is_full) {
        let (Some((first, _)), Some((last, newest))) = (block.first(), block.last()) else { continue };
        let documents = block::pack(block.iter().map(|(_, event)| event.document.as_bytes()));
        let bodies = block::pack(block.iter().flat_map(|(_, event)| event.raw_body.frames()));
        sql.execute(
            "INSERT INTO blocks VALUES ($1, $2, $3, $4, $5)",
            params![*last, *first, newest.received_at, &documents[..], &bodies[..]],
        )?;
        let rows = block.iter().map(|(seq, event)| {
            params![
                *seq,
                *last,
                event.received_at,
                &event.source,
                event.kind.as_str(),
                event.severity.as_str(),
                event.subject.as_ref(),
                event.project.as_ref(),
                event.environment.as_ref(),
                &event.search,
                &event.id.as_bytes()[..],
                event.fingerprint.as_ref().map(|fingerprint| &fingerprint[..]),
            ]
        });
        sql.execute_each(
            "INSERT INTO events VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)",
            &rows.collect::<Vec<_>>(),
        )?;
    }
    if let Some((head, _)) = fresh.last() {
        sql.execute("UPDATE meta SET head = $1", params![*head])?;
    }
    Ok(())
}
