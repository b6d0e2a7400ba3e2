//! Finding all of a subject's events, without searching the log for them.

use crate::{
    event::{Kind, Severity},
    store::{
        db::sql::{Connection, Param, Result, Row, record},
        log::{
            events::{self, EventLocation, LOCATION_COLUMNS},
            search::{DISORDER, last_before},
        },
    },
    subject::{History, SubjectKey, SubjectRecord},
};

/// Once a record lists this many events, they move into a row of their own.
const PART: usize = if cfg!(test) { 4 } else { 32 };

/// One of a subject's events, as far as its small row tells.
pub(crate) struct Listed {
    pub location: EventLocation,
    pub kind: Kind,
    pub severity: Severity,
}

impl Listed {
    fn from_row(row: Row) -> Option<Self> {
        let (kind, severity) = (row.text(6).parse().unwrap_or(Kind::Other), row.text(7).parse().ok()?);
        Some(Self { location: EventLocation::from_row(row), kind, severity })
    }
}

/// Takes the seqs out of a history that has grown long, as a row to [`save`] along with its record.
pub(super) fn take_part<'a>((_, subject): &'a SubjectKey, history: &mut History) -> Option<Vec<Param<'a>>> {
    if history.recent.len() < PART {
        return None;
    }
    let (first, last) = (*history.recent.iter().min()?, *history.recent.iter().max()?);
    let row = params![last, subject, first, history.earlier, record(&history.recent)];
    history.earlier = last;
    history.recent.clear();
    Some(row)
}

pub(super) fn save(sql: &mut dyn Connection, parts: &[Vec<Param<'_>>]) -> Result<()> {
    sql.write_each(
        "INSERT INTO histories VALUES ($1, $2, $3, $4, $5) ON CONFLICT (last_seq, subject)
            DO UPDATE SET first_seq = excluded.first_seq, earlier = excluded.earlier, seqs = excluded.seqs",
        parts,
    )
}

/// The subject's latest events that are still stored, the newest first.
pub(crate) fn latest(
    sql: &mut dyn Connection,
    key: &SubjectKey,
    known: &SubjectRecord,
    limit: usize,
) -> Result<Vec<Listed>> {
    let unlisted = History { unlisted_to: known.last_seq, ..History::default() };
    let history = known.history.as_ref().unwrap_or(&unlisted);
    let parts = "WITH RECURSIVE parts (earlier, seqs, depth) AS (
            SELECT earlier, seqs, 1 FROM histories WHERE last_seq = $1 AND subject = $3
            UNION ALL SELECT next.earlier, next.seqs, depth + 1 FROM parts JOIN histories AS next ON next.last_seq = parts.earlier
                WHERE next.subject = $3 AND depth < $2
        ) SELECT seqs FROM parts ORDER BY depth";
    let parts = sql.query(parts, params![history.earlier, limit.div_ceil(PART), &key.1])?;
    let earlier = parts.iter().flat_map(|row| row.record::<Vec<i64>>(0).unwrap_or_default().into_iter().rev());
    let seqs = history.recent.iter().rev().copied().chain(earlier).filter(|seq| *seq > history.unlisted_to).take(limit);

    let select = format!("SELECT {LOCATION_COLUMNS}, kind, severity FROM events WHERE");
    let mut rows = Vec::from_iter(
        sql.query_each(&format!("{select} seq = $1"), &Vec::from_iter(seqs.map(|seq| params![seq])))?
            .into_iter()
            .flatten(),
    );
    if history.unlisted_to > 0 && rows.len() < limit {
        let first = last_before(sql, known.first_seen.minus(DISORDER), 0, history.unlisted_to)?;
        let search =
            format!("{select} seq > $1 AND seq <= $2 AND source = $3 AND subject = $4 ORDER BY seq + 0 DESC LIMIT $5");
        let wanted = limit - rows.len();
        let mut find = |after, until| sql.query(&search, params![after, until, &key.0, &key.1, wanted]);
        rows.extend(
            events::around_damage(first, history.unlisted_to, &mut find)?.into_iter().rev().flatten().take(wanted),
        );
    }
    let mut listed = Vec::from_iter(rows.into_iter().filter_map(Listed::from_row));
    events::together(sql, listed.iter_mut().map(|event| &mut event.location));
    Ok(listed)
}
