//! Reading and writing the table of subject records.

use std::{collections::BTreeSet, time::Duration};

use uuid::Uuid;

use crate::{
    config::Role,
    event::{Incident, NOTICE_SOURCE, Severity, Status},
    store::db::{
        flight::{Flight, Ticket},
        json::JsonField,
        sql::{Connection, Param, Result, Row, containing, record, unless_damaged},
    },
    subject::{CameWith, Present, SubjectKey, SubjectRecord},
    support::time::Time,
};

/// How long a record is kept after its last event has expired.
const EXPIRED_KEPT: Duration = Duration::from_hours(90 * 24);

/// The rank of a record whose events have all expired.
pub(in crate::store) const EXPIRED: i64 = -1;

/// The most open incidents that errors are compared with. Those with the latest news count.
pub(super) const MAX_OPEN_INCIDENTS: usize = 200;

/// The fields of a [`SubjectRecord`] that statements look into.
const STATUS: JsonField = JsonField { column: "subject_records.record", path: &["status"] };
const PRIVATE: JsonField = JsonField { column: "subject_records.record", path: &["private"] };

const SELECT: &str = "SELECT source, subject, record FROM subject_records";

/// Which subjects are meant. All conditions must hold.
#[derive(Clone, Debug, Default)]
pub(crate) struct SubjectFilter {
    pub status: Option<Status>,
    pub min_severity: Option<Severity>,
    pub source: Option<String>,
    /// Texts in lower case that the subject's name or record must hold. This only spares the caller most of the others.
    pub mentions: Vec<String>,
}

/// A place in the list, which has the open subjects first, among those the worst, and among those the latest.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Position {
    pub rank: i64,
    pub last_seq: i64,
}

impl Position {
    pub const START: Self = Self { rank: i64::MAX, last_seq: i64::MAX };

    pub fn of(record: &SubjectRecord) -> Self {
        let rank = rank(record.status, record.severity.unwrap_or(Severity::Info));
        Self { rank: if record.expired_at.is_some() { EXPIRED } else { rank }, last_seq: record.last_seq }
    }
}

/// Stored in the table, so a change here needs a migration.
fn rank(status: Option<Status>, severity: Severity) -> i64 {
    let tens = match status {
        Some(Status::Open) => 30,
        Some(Status::Ignored) => 20,
        Some(Status::Resolved) => 10,
        None => 0,
    };
    tens + severity as i64
}

/// The condition on a row of `subject_records` that it is a private incident's.
pub(in crate::store) fn is_private_incident(sql: &dyn Connection) -> String {
    format!("(subject LIKE 'incident:%' AND {})", PRIVATE.equals(sql, true))
}

pub(super) fn keyed(rows: Vec<Row>) -> Vec<(SubjectKey, SubjectRecord)> {
    let read = |mut row: Row| Some(((row.take_text(0)?, row.take_text(1)?), row.record(2)?));
    rows.into_iter().filter_map(read).collect()
}

/// The subjects after a position, of those that still have an event.
pub(crate) fn page(
    sql: &mut dyn Connection,
    filter: &SubjectFilter,
    after: Position,
    limit: usize,
) -> Result<Vec<(SubjectKey, SubjectRecord)>> {
    let statuses = [Some(Status::Open), Some(Status::Ignored), Some(Status::Resolved), None];
    let statuses = statuses.into_iter().filter(|status| filter.status.is_none() || *status == filter.status);
    let severities = || Severity::ALL.iter().rev().filter(|severity| Some(**severity) >= filter.min_severity);
    let ranks = statuses.flat_map(|status| severities().map(move |severity| rank(status, *severity)));
    // The databases fold only ASCII alike, and JSON writes the rest of it as it is.
    let is_plain = |text: &&String| text.bytes().all(|byte| matches!(byte, b' '..=b'~') && !b"\"\\".contains(&byte));
    let patterns = Vec::from_iter(filter.mentions.iter().filter(is_plain).map(|text| Param::from(containing(text))));
    let like = |number| format!(" AND lower(subject || record) LIKE ${number} ESCAPE '!'");
    let mentions: String = (5..5 + patterns.len()).map(like).collect();
    let select = format!(
        "{SELECT} WHERE rank = $1 AND last_seq < $2 AND source = COALESCE($3, source){mentions} ORDER BY last_seq DESC LIMIT $4"
    );
    let mut found = Vec::new();
    for rank in ranks.filter(|rank| *rank <= after.rank) {
        let before = if rank == after.rank { after.last_seq } else { i64::MAX };
        let params = [params![rank, before, filter.source.as_ref(), limit - found.len()], patterns.clone()].concat();
        found.extend(keyed(sql.query(&select, params)?));
        if found.len() >= limit {
            break;
        }
    }
    Ok(found)
}

/// A source's open errors and alerts after a position, within its rank, from the one that has been quiet longest.
pub(crate) fn quietest(
    sql: &mut dyn Connection,
    source: &str,
    after: Position,
    limit: usize,
) -> Result<Vec<(SubjectKey, SubjectRecord)>> {
    // The other ranks tell the status by themselves.
    let is_open = if after.rank == EXPIRED { STATUS.equals(sql, Status::Open) } else { "TRUE".to_owned() };
    let select = format!(
        "{SELECT} WHERE rank = $1 AND last_seq > $2 AND source = $3 AND (subject LIKE 'error:%' OR subject LIKE 'alert:%')
            AND {is_open} ORDER BY last_seq LIMIT $4"
    );
    Ok(keyed(sql.query(&select, params![after.rank, after.last_seq, source, limit])?))
}

/// The ranks that an open subject can have. It stays open when its events expire.
pub(crate) fn open_ranks() -> impl Iterator<Item = i64> {
    Severity::ALL.iter().map(|severity| rank(Some(Status::Open), *severity)).chain([EXPIRED])
}

/// The private subjects that still have an event, of those whose last one arrived at or after `since`.
pub(crate) fn private(sql: &mut dyn Connection, since: Time) -> Result<Vec<(SubjectKey, SubjectRecord)>> {
    let select = format!("{SELECT} WHERE rank <> {EXPIRED} AND at >= $1 AND {}", PRIVATE.equals(sql, true));
    Ok(keyed(sql.query(&select, params![since])?))
}

/// How many of the subjects that this role may see are open, by severity.
pub(crate) fn count_open(sql: &mut dyn Connection, role: Role) -> Result<Vec<(Severity, u64)>> {
    let is_hidden = if role == Role::Viewer { PRIVATE.equals(sql, true) } else { "FALSE".to_owned() };
    let ranks: Vec<_> = Severity::ALL.iter().map(|severity| params![rank(Some(Status::Open), *severity)]).collect();
    let counts =
        sql.query_each(&format!("SELECT COUNT(*) FROM subject_records WHERE rank = $1 AND NOT {is_hidden}"), &ranks)?;
    Ok(Severity::ALL
        .iter()
        .zip(counts)
        .map(|(severity, rows)| (*severity, rows.first().map_or(0, |row| row.count(0))))
        .collect())
}

pub(crate) fn find_each(sql: &mut dyn Connection, keys: &[SubjectKey]) -> Result<Vec<Option<SubjectRecord>>> {
    let mut flight = Flight::default();
    let ticket = ask_each(&mut flight, keys);
    Ok(flight.send(sql)?.each(ticket).iter().map(|rows| rows.first()?.record(0)).collect())
}

pub(super) fn ask_each<'a>(flight: &mut Flight<'a>, keys: &'a [SubjectKey]) -> Ticket {
    let lookups = keys.iter().map(|(source, subject)| params![source, subject]).collect();
    flight.ask_each("SELECT record FROM subject_records WHERE source = $1 AND subject = $2", lookups)
}

/// The records of these subjects. Those on a damaged page are left out, so that no sink is held up by it.
pub(crate) fn present(sql: &mut dyn Connection, keys: impl IntoIterator<Item = SubjectKey>) -> Result<Present> {
    let keys = Vec::from_iter(BTreeSet::from_iter(keys));
    let found = unless_damaged(find_each(sql, &keys))?.unwrap_or_default();
    Ok(Present(keys.into_iter().zip(found).filter_map(|(key, record)| Some((key, record?))).collect()))
}

/// The errors and alerts that were linked to an incident, in the order of the list.
pub(crate) fn of_incident(
    sql: &mut dyn Connection,
    (source, subject): &SubjectKey,
    limit: usize,
) -> Result<Vec<(SubjectKey, SubjectRecord)>> {
    let select = format!(
        "SELECT source, subject, record FROM incident_links JOIN subject_records USING (source, subject)
            WHERE incident_source = $1 AND incident = $2 AND rank <> {EXPIRED} ORDER BY rank DESC, last_seq DESC LIMIT $3"
    );
    Ok(keyed(sql.query(&select, params![source, subject, limit])?))
}

/// The errors and alerts that first appeared or came back with any of these deploys, in the order of the list.
pub(crate) fn of_deploys(
    sql: &mut dyn Connection,
    deploys: &[Uuid],
    limit: usize,
) -> Result<Vec<(SubjectKey, SubjectRecord)>> {
    let marks = Vec::from_iter((2..2 + deploys.len()).map(|number| format!("${number}"))).join(", ");
    let select = format!(
        "{SELECT} WHERE (source, subject) IN (SELECT source, subject FROM deploy_links WHERE deploy IN ({marks}))
            ORDER BY rank + 0 DESC, last_seq DESC LIMIT $1"
    );
    let ids = deploys.iter().map(|id| Param::from(&id.as_bytes()[..]));
    Ok(keyed(sql.query(&select, params![limit].into_iter().chain(ids).collect())?))
}

pub(super) fn link_to_deploy(sql: &mut dyn Connection, link: &CameWith, (source, subject): &SubjectKey) -> Result<()> {
    match link.deploy {
        Some(deploy) => sql.write(
            "INSERT INTO deploy_links VALUES ($1, $2, $3, $4) ON CONFLICT (seq)
                DO UPDATE SET deploy = excluded.deploy, subject = excluded.subject",
            params![link.seq, &deploy.as_bytes()[..], source, subject],
        ),
        None => sql.write("DELETE FROM deploy_links WHERE seq = $1", params![link.seq]),
    }
}

/// Its rows are for [`keyed`].
pub(super) fn ask_open_incidents(flight: &mut Flight<'_>) -> Ticket {
    flight.ask(format!("{SELECT} WHERE is_open_incident = 1 ORDER BY at DESC LIMIT {MAX_OPEN_INCIDENTS}"), params![])
}

pub(super) fn link_to_incident(
    sql: &mut dyn Connection,
    incident: &Incident,
    (source, subject): &SubjectKey,
) -> Result<()> {
    let insert = "INSERT INTO incident_links VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING";
    sql.write(insert, params![&incident.source, &incident.subject, source, subject])
}

pub(super) fn save<'a>(
    sql: &mut dyn Connection,
    records: impl Iterator<Item = (&'a SubjectKey, &'a SubjectRecord)>,
) -> Result<()> {
    let rows = records.map(|((source, subject), known)| {
        let Position { rank, last_seq } = Position::of(known);
        let at = known.expired_at.unwrap_or(known.last_seen);
        params![source, subject, rank, last_seq, at, i64::from(known.takes_errors()), record(known)]
    });
    sql.write_each(
        "INSERT INTO subject_records VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT (source, subject) DO UPDATE SET rank = excluded.rank,
            last_seq = excluded.last_seq, at = excluded.at, is_open_incident = excluded.is_open_incident, record = excluded.record",
        &rows.collect::<Vec<_>>(),
    )
}

/// Writes records that have been counted anew, and removes those of the subjects that are no more.
pub(in crate::store) fn replace(sql: &mut dyn Connection, all: &[(&SubjectKey, Option<SubjectRecord>)]) -> Result<()> {
    let gone = all.iter().filter(|(_, record)| record.is_none()).map(|((source, subject), _)| params![source, subject]);
    sql.write_each("DELETE FROM subject_records WHERE source = $1 AND subject = $2", &Vec::from_iter(gone))?;
    save(sql, all.iter().filter_map(|(key, record)| Some((*key, record.as_ref()?))))
}

/// Whether a record stays whole without its events. An open incident's does, or a storm that pushed its events out
/// would end its links. So does an open notice's, or the notice would be told again.
fn outlives_events(sql: &mut dyn Connection, record: &SubjectRecord, now: Time) -> Result<bool> {
    if record.vendor == NOTICE_SOURCE {
        return Ok(record.standing().is_open());
    }
    if !record.is_open_incident() || record.test || record.last_seen + EXPIRED_KEPT < now {
        return Ok(false);
    }
    let newer = "SELECT COUNT(*) FROM subject_records WHERE is_open_incident = 1 AND at > $1";
    Ok(sql.query_int(newer, params![record.last_seen])? < Some(MAX_OPEN_INCIDENTS as i64))
}

/// Strips the records whose last event is one of these, and gives their keys.
pub(super) fn expire(sql: &mut dyn Connection, removed: &[(i64, SubjectKey)], now: Time) -> Result<Vec<SubjectKey>> {
    let lookups: Vec<_> = removed.iter().map(|(seq, (source, subject))| params![source, subject, *seq]).collect();
    let found = sql.query_each(&format!("{SELECT} WHERE source = $1 AND subject = $2 AND last_seq = $3"), &lookups)?;
    let (mut records, mut links) = (Vec::new(), Vec::new());
    for (key, mut record) in keyed(found.into_iter().flatten().collect()) {
        if !outlives_events(sql, &record, now)? {
            if let Some(incident) = record.incident.take() {
                links.push((incident, key.clone()));
            }
            record.expire(now);
            records.push((key, record));
        }
    }
    sql.write_each(
        "DELETE FROM incident_links WHERE incident_source = $1 AND incident = $2 AND source = $3 AND subject = $4",
        &Vec::from_iter(
            links.iter().map(|(incident, key)| params![&incident.source, &incident.subject, &key.0, &key.1]),
        ),
    )?;
    save(sql, records.iter().map(|(key, record)| (key, record)))?;
    let keys: Vec<SubjectKey> = records.into_iter().map(|(key, _)| key).collect();
    // With its events gone, nothing can be a duplicate of a change of its state.
    let all: Vec<_> = keys.iter().map(|(source, subject)| params![source, subject]).collect();
    sql.write_each("DELETE FROM subjects WHERE source = $1 AND subject = $2", &all)?;
    let incidents = keys.iter().filter(|(_, subject)| subject.starts_with("incident:"));
    let incidents: Vec<_> = incidents.map(|(source, subject)| params![source, subject]).collect();
    sql.write_each("DELETE FROM incident_links WHERE incident_source = $1 AND incident = $2", &incidents)?;
    Ok(keys)
}

/// Removes up to `limit` records whose events expired long ago, and gives a row for each.
pub(crate) fn remove_expired(flight: &mut Flight<'_>, now: Time, limit: usize) -> Ticket {
    let oldest =
        format!("SELECT source, subject FROM subject_records WHERE rank = {EXPIRED} ORDER BY last_seq LIMIT $1");
    let delete = format!("DELETE FROM subject_records WHERE (source, subject) IN ({oldest}) AND at < $2 RETURNING 1");
    flight.ask(delete, params![limit, now.minus(EXPIRED_KEPT)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fields_that_statements_look_into_are_stored() {
        let mut record = SubjectRecord::default();
        (record.status, record.private) = (Some(Status::Open), true);
        assert!(STATUS.of(&record) == "open" && PRIVATE.of(&record) == true);
    }
}
