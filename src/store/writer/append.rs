//! Adding a batch of requests to the log.

use std::{sync::Arc, time::Duration};

use super::{Appended, Incoming, duplicates::Duplicates, new_event::NewEvent};
use crate::{
    config::Config,
    event::Event,
    store::{
        db::{
            flight::Flight,
            sql::{Connection, Result},
        },
        log::{
            activity::{Arrivals, Delivered},
            block::{self, RawBody, Trailer},
            events,
            fingerprints::{Fingerprints, IndexChanges},
        },
        subjects::{Subjects, backfill},
    },
};

/// Plain bytes in one block, unless a single request is larger. Reading one event unpacks its whole block.
const BLOCK_BYTES: usize = 512 << 10;

/// Stores the requests that are not duplicates, each event with its context, and says what became of each.
///
/// Other nodes wait meanwhile, so all reads go in one round trip, and all writes with the commit.
pub(super) fn append(
    sql: &mut dyn Connection,
    fingerprints: &Fingerprints,
    subjects: &mut Subjects,
    batch: &mut [Incoming],
) -> Result<(Vec<Appended>, Option<IndexChanges>)> {
    let Some(config) = batch.last().map(|incoming| incoming.config.clone()) else { return Ok((Vec::new(), None)) };
    if let Some(largest) = batch.iter().map(Incoming::size).max().filter(|bytes| *bytes > BLOCK_BYTES) {
        // Time to compress it, and to send it at 2 MB/s.
        sql.extend_timeout(Duration::from_micros(largest as u64 / 2).max(Duration::from_secs(1)))?;
    }
    let mut flight = Flight::default();
    let asked = Duplicates::ask(&mut flight, fingerprints, batch);
    let events = batch.iter().flat_map(Incoming::events);
    let other_keys = events.clone().filter_map(NewEvent::other_key).collect();
    let (head, mut answers) = subjects.begin(sql, flight, events.map(|new| &new.event), other_keys, &config)?;
    let mut duplicates = Duplicates::new(asked, &mut answers);

    let (mut outcomes, mut fresh, mut arrivals) = (Vec::new(), Vec::with_capacity(batch.len()), Arrivals::default());
    let mut seq = head;
    for incoming in batch {
        for new in incoming.events_mut() {
            new.keep_open_name(|key| subjects.record(&key).is_some_and(|record| record.standing().is_open()));
        }
        if let Some(outcome) = duplicates.check(incoming, subjects) {
            if let Appended::Duplicate(_) = outcome {
                for new in incoming.events() {
                    subjects.add_duplicate(&new.event);
                }
                duplicates.note(incoming, seq);
                arrivals.add_delivery(&incoming.first.event, Delivered::Duplicate);
            }
            outcomes.push(outcome);
        } else if incoming.follows.is_some_and(|heard| heard != subjects.last_heard(&incoming.first.event)) {
            outcomes.push(Appended::Overtaken);
        } else {
            let config = incoming.config.clone();
            for new in incoming.events_mut() {
                seq = seq.saturating_add(1);
                let added = subjects.add_new(sql, seq, &mut new.event, new.origin.stated, &config)?;
                if added.has_context {
                    new.context_added();
                }
                new.add_standing(added.standing);
                duplicates.add(seq, new, added.changes_status);
                arrivals.add_event(&new.event);
            }
            if incoming.is_delivery() {
                let delivered = if incoming.is_unparsed() { Delivered::Unparsed } else { Delivered::Accepted };
                arrivals.add_delivery(&incoming.first.event, delivered);
            }
            outcomes.push(Appended::Stored(incoming.first.event.id));
            fresh.push(&*incoming);
        }
    }
    let added = duplicates.save(sql, head)?;
    insert(sql, head, &fresh)?;
    arrivals.save(sql)?;
    Ok((outcomes, Some(fingerprints.add(sql, head, added)?)))
}

/// Stores all the events as they are, and touches only the log's end. That gets them past a damaged page elsewhere.
pub(super) fn append_without_lookups(sql: &mut dyn Connection, batch: &[Incoming]) -> Result<Vec<Appended>> {
    let head = events::head(sql)?;
    let head = insert(sql, head, &Vec::from_iter(batch))?;
    backfill::schedule(sql, head)?;
    Ok(batch.iter().map(|incoming| Appended::Stored(incoming.first.event.id)).collect())
}

/// Appends events that a reparse has found in the body which arrived at the seq `place`, and has counted already.
pub(in crate::store) fn append_recovered(
    sql: &mut dyn Connection,
    head: i64,
    place: i64,
    events: Vec<Event>,
    raw_body: RawBody,
    config: Arc<Config>,
) -> Result<()> {
    if let Some(incoming) = Incoming::recovered(place, events, raw_body, config) {
        insert(sql, head, &[&incoming])?;
    }
    Ok(())
}

/// Writes the requests after the log's head, and gives the new head.
fn insert(sql: &mut dyn Connection, mut head: i64, fresh: &[&Incoming]) -> Result<i64> {
    let (mut start, mut bytes) = (0, 0);
    for (index, incoming) in fresh.iter().enumerate() {
        bytes += incoming.size();
        // A body that cannot be decrypted is a whole block's already.
        let shares_block = |next: &&Incoming| incoming.encrypted_body.is_none() && next.encrypted_body.is_none();
        if bytes >= BLOCK_BYTES || !fresh.get(index + 1).is_some_and(shares_block) {
            head = insert_block(sql, head, &fresh[start..=index])?;
            (start, bytes) = (index + 1, 0);
        }
    }
    if !fresh.is_empty() {
        sql.write("UPDATE meta SET head = $1", params![head])?;
    }
    Ok(head)
}

/// Writes one block after the seq `head`, and gives the block's last seq.
fn insert_block(sql: &mut dyn Connection, head: i64, block: &[&Incoming]) -> Result<i64> {
    let Some(newest) = block.last() else { return Ok(head) };
    let events = block.iter().flat_map(|incoming| incoming.events());
    let first = head.saturating_add(1);
    let last = head.saturating_add(block.iter().map(|incoming| incoming.len() as i64).sum());

    let rules = newest.first.origin.rules;
    let shared_rules = events.clone().all(|new| new.origin.rules == rules).then_some(rules);
    let documents = block::pack_documents(
        events.clone().map(|new| new.json.as_bytes()),
        Trailer { rules: shared_rules, place: newest.place },
    );
    // During a reload that adds the first key, the newest request may still have the config from before.
    let keys = block.iter().rev().map(|incoming| &incoming.config.keys).find(|keys| !keys.is_empty());
    let bodies = match &newest.encrypted_body {
        Some(encrypted) => encrypted.clone(),
        None => {
            let bodies = block.iter().flat_map(|incoming| incoming.bodies());
            block::pack_bodies(bodies, keys.unwrap_or(&newest.config.keys))?
        }
    };
    sql.write(
        "INSERT INTO blocks VALUES ($1, $2, $3, $4, $5)",
        params![last, first, newest.first.event.received_at, &documents[..], &bodies[..]],
    )?;
    let rows = (first..=last).zip(events).map(|(seq, NewEvent { event, search, origin, .. })| {
        params![
            seq,
            last,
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
    sql.write_each(insert, &rows.collect::<Vec<_>>())?;
    Ok(last)
}
