//! Replacing stored events by their new reading. An event keeps its seq, its id and its body.

use std::collections::BTreeMap;

use crate::{
    config::Config,
    event::Event,
    sink::Paging,
    store::{
        Connection, Result,
        log::{
            block::{self, Frames, Trailer},
            events::EventLocation,
            search,
        },
        progress::{
            decisions::{self, Decision},
            memory::{self, LONG_MEMORY, MemoryRow, SubjectMemory},
            sinks,
        },
    },
    support::time::Time,
};

pub(super) struct Rewritten<'a> {
    pub location: &'a EventLocation,
    pub before: &'a Event,
    pub event: Event,
}

pub(super) fn store(sql: &mut dyn Connection, events: &[Rewritten<'_>], config: &Config) -> Result<()> {
    let mut blocks: BTreeMap<i64, Vec<&Rewritten<'_>>> = BTreeMap::new();
    for rewritten in events {
        blocks.entry(rewritten.location.block).or_default().push(rewritten);
    }
    let lookups = Vec::from_iter(blocks.keys().map(|block| params![*block]));
    let found = sql.query_each("SELECT first_seq, documents FROM blocks WHERE last_seq = $1", &lookups)?;
    for ((last_seq, events), rows) in blocks.into_iter().zip(found) {
        if let Some(row) = rows.first() {
            let documents = repack(&Frames::unpack(row.blob(1)), row.int(0), last_seq, &events, config);
            sql.write("UPDATE blocks SET documents = $1 WHERE last_seq = $2", params![&documents[..], last_seq])?;
        }
    }
    let rows = events.iter().map(|Rewritten { location, event, .. }| {
        let (subject, project, environment) =
            (event.subject.as_ref(), event.project.as_ref(), event.environment.as_ref());
        params![
            location.seq,
            event.kind.as_str(),
            event.severity.as_str(),
            subject,
            project,
            environment,
            search::searchable(event)
        ]
    });
    sql.write_each(
        "UPDATE events SET kind = $2, severity = $3, subject = $4, project = $5, environment = $6, search = $7 WHERE seq = $1",
        &Vec::from_iter(rows),
    )?;
    remember_pages_without_subject(sql, events, config)
}

fn repack(frames: &Frames, first_seq: i64, last_seq: i64, events: &[&Rewritten<'_>], config: &Config) -> Vec<u8> {
    let new = BTreeMap::from_iter(events.iter().map(|rewritten| (rewritten.location.seq, rewritten.event.to_json())));
    let documents = (first_seq..=last_seq).zip(0..).map(|(seq, slot)| match new.get(&seq) {
        Some(json) => json.as_bytes(),
        None => frames.get(slot).unwrap_or_default(),
    });
    let documents = Vec::from_iter(documents);
    let old = Trailer::read(frames, documents.len());
    let rules = old.rules.filter(|rules| *rules == config.redactor.fingerprint());
    block::pack_documents(documents.into_iter(), Trailer { rules, ..old })
}

/// Removes what an event's old reading gave to the deploys, and to their lists of errors.
pub(super) fn forget_deploys(sql: &mut dyn Connection, seq: i64) -> Result<()> {
    sql.write("DELETE FROM deploys WHERE seq = $1", params![seq])?;
    sql.write("DELETE FROM deploy_links WHERE seq = $1", params![seq])
}

/// A pager remembers no page of an event without a subject, since nothing could close one. Once such an event has been
/// read otherwise, its page is a mistake, and each pager that has the page must know of it to close it.
fn remember_pages_without_subject(sql: &mut dyn Connection, events: &[Rewritten<'_>], config: &Config) -> Result<()> {
    let is_own_page = |event: &Event| event.subject.is_none() && Paging::opens(event);
    let mut paged =
        Vec::from_iter(events.iter().filter(|event| is_own_page(event.before) && !is_own_page(&event.event)));
    if paged.is_empty() {
        return Ok(());
    }
    paged.sort_by_key(|event| event.location.seq);
    let (known, seqs) = (sinks::all(sql)?, Vec::from_iter(paged.iter().map(|event| event.location.seq)));
    for sink in config.sinks.values() {
        let Some((paging, state)) = sink.paging().zip(sink.find_in(&known, |state| &state.name)) else { continue };
        let mut rows = Vec::new();
        for (event, decision) in paged.iter().zip(decisions::of_each(sql, &state.name, &seqs)?) {
            if decision == Decision::Send && (state.start_seq + 1..=state.cursor).contains(&event.location.seq) {
                let page = paging.open(event.before);
                let lane = page.lane().into();
                let memory = SubjectMemory { page: Some(page), ..SubjectMemory::default() };
                rows.push(MemoryRow { lane, needed_until: Time::now() + LONG_MEMORY, memory });
            }
        }
        memory::save(sql, &state.name, &rows)?;
    }
    Ok(())
}
