//! Adding a batch of events to the log.

use std::time::Duration;

use super::{Appended, NewEvent, duplicates::Duplicates};
use crate::store::{
    db::{
        flight::Flight,
        sql::{Connection, Result},
    },
    log::{
        activity, block, events,
        fingerprints::{Fingerprints, IndexChanges},
    },
    subjects::{Subjects, backfill},
};

/// Plain bytes in one block, unless a single event is larger. Reading one event unpacks its whole block.
const BLOCK_BYTES: usize = 512 << 10;

/// Stores the events that are not duplicates, each with its context, and says what became of each.
///
/// Other nodes wait meanwhile, so all reads go in one round trip, and all writes with the commit.
pub(super) fn append(
    sql: &mut dyn Connection,
    fingerprints: &Fingerprints,
    subjects: &mut Subjects,
    batch: &mut [NewEvent],
) -> Result<(Vec<Appended>, Option<IndexChanges>)> {
    let Some(config) = batch.last().map(|new| new.config.clone()) else { return Ok((Vec::new(), None)) };
    if let Some(largest) = batch.iter().map(NewEvent::size).max().filter(|bytes| *bytes > 2 * BLOCK_BYTES) {
        // Time to compress it, and to send it at 2 MB/s.
        sql.extend_timeout(Duration::from_micros(largest as u64 / 2))?;
    }
    let mut flight = Flight::default();
    let asked = Duplicates::ask(&mut flight, fingerprints, batch);
    let (head, mut answers) = subjects.begin(sql, flight, batch.iter().map(|new| &new.event), &config)?;
    let mut duplicates = Duplicates::new(asked, &mut answers);

    let (mut outcomes, mut fresh, mut repeated) = (Vec::new(), Vec::with_capacity(batch.len()), Vec::new());
    for new in batch {
        let is_overtaken = new.follows.is_some_and(|seq| seq != subjects.last_seq(&new.event));
        let known = duplicates.check(new).or(is_overtaken.then_some(Appended::Overtaken));
        outcomes.push(known.unwrap_or(Appended::Stored(new.event.id)));
        match known {
            None => {
                let seq = head.saturating_add(fresh.len() as i64 + 1);
                let added = subjects.add_new(sql, seq, &mut new.event, new.origin.stated, &new.config)?;
                if added.has_context {
                    new.context_added();
                }
                new.add_standing(added.standing);
                duplicates.add(seq, new, added.changes_status);
                fresh.push((seq, &*new));
            }
            Some(Appended::Duplicate(_)) => repeated.push(&new.event),
            Some(_) => {}
        }
    }
    let added = duplicates.save(sql, head)?;
    insert(sql, &fresh)?;
    activity::count(sql, fresh.iter().map(|(_, new)| (&new.event, new.is_delivery())), repeated.into_iter())?;
    Ok((outcomes, Some(fingerprints.add(sql, head, added)?)))
}

/// Stores all the events as they are, and touches only the log's end. That gets them past a damaged page elsewhere.
pub(super) fn append_without_lookups(sql: &mut dyn Connection, batch: &[NewEvent]) -> Result<Vec<Appended>> {
    let head = events::head(sql)?;
    insert(sql, &(head.saturating_add(1)..=i64::MAX).zip(batch).collect::<Vec<_>>())?;
    backfill::schedule(sql, head.saturating_add(batch.len() as i64))?;
    Ok(batch.iter().map(|new| Appended::Stored(new.event.id)).collect())
}

fn insert(sql: &mut dyn Connection, fresh: &[(i64, &NewEvent)]) -> Result<()> {
    let mut bytes = 0;
    let mut ends_block = |(_, new): &(i64, &NewEvent)| {
        bytes += new.size();
        let is_full = bytes >= BLOCK_BYTES;
        bytes = if is_full { 0 } else { bytes };
        is_full
    };
    for run in fresh.chunk_by(|(_, a), (_, b)| a.encrypted_body.is_none() && b.encrypted_body.is_none()) {
        run.split_inclusive(&mut ends_block).try_for_each(|block| insert_block(sql, block))?;
    }
    if let Some((head, _)) = fresh.last() {
        sql.write("UPDATE meta SET head = $1", params![*head])?;
    }
    Ok(())
}

fn insert_block(sql: &mut dyn Connection, block: &[(i64, &NewEvent)]) -> Result<()> {
    let (Some((first, _)), Some((last, newest))) = (block.first(), block.last()) else { return Ok(()) };
    let rules = newest.origin.rules.to_le_bytes();
    let shared_rules = block.iter().all(|(_, new)| new.origin.rules == newest.origin.rules).then_some(&rules[..]);
    let documents = block::pack(block.iter().map(|(_, new)| new.json.as_bytes()).chain(shared_rules));
    // During a reload that adds the first key, the newest event may still have the config from before.
    let keys = block.iter().rev().map(|(_, new)| &new.config.keys).find(|keys| !keys.is_empty());
    let pack = || block::pack_bodies(block.iter().map(|(_, new)| &new.raw_body), keys.unwrap_or(&newest.config.keys));
    let bodies = newest.encrypted_body.clone().map_or_else(pack, Ok)?;
    sql.write(
        "INSERT INTO blocks VALUES ($1, $2, $3, $4, $5)",
        params![*last, *first, newest.event.received_at, &documents[..], &bodies[..]],
    )?;
    let rows = block.iter().map(|(seq, NewEvent { event, search, origin, .. })| {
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
            search,
            &event.id.as_bytes()[..],
            origin.fingerprint.as_ref().map(|fingerprint| &fingerprint[..]),
        ]
    });
    let insert = "INSERT INTO events VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)";
    sql.write_each(insert, &rows.collect::<Vec<_>>())
}
