//! The latest duplicates of each event. A wrong rule can take news for a duplicate, and a reparse then needs to know.

use std::collections::BTreeSet;

use uuid::Uuid;

use crate::{
    store::db::sql::{Connection, Result, Row},
    support::time::Time,
};

/// How many are kept for one event.
const KEPT: usize = 16;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Duplicate {
    /// The head of the log when it arrived.
    pub after_seq: i64,
    /// The id that it would have had.
    pub id: Uuid,
    pub received_at: Time,
    /// Whether it was the last event of its request.
    pub was_last: bool,
}

/// Notes a duplicate for each of these seqs.
pub(in crate::store) fn save(sql: &mut dyn Connection, all: impl Iterator<Item = (i64, Duplicate)>) -> Result<()> {
    let all = Vec::from_iter(all);
    let rows = all.iter().map(|(seq, duplicate)| {
        params![
            *seq,
            duplicate.after_seq,
            &duplicate.id.as_bytes()[..],
            duplicate.received_at,
            i64::from(duplicate.was_last)
        ]
    });
    sql.write_each("INSERT INTO duplicates VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING", &Vec::from_iter(rows))?;
    let seqs = BTreeSet::from_iter(all.iter().map(|(seq, _)| *seq));
    sql.write_each(
        "DELETE FROM duplicates WHERE seq = $1 AND id <= (SELECT id FROM duplicates WHERE seq = $1 ORDER BY id DESC LIMIT 1 OFFSET $2)",
        &Vec::from_iter(seqs.into_iter().map(|seq| params![seq, KEPT])),
    )
}

pub(in crate::store) fn of_each(
    sql: &mut dyn Connection,
    seqs: impl Iterator<Item = i64>,
) -> Result<Vec<Vec<Duplicate>>> {
    let lookups = Vec::from_iter(seqs.map(|seq| params![seq]));
    let found =
        sql.query_each("SELECT after_seq, id, received_at, was_last FROM duplicates WHERE seq = $1", &lookups)?;
    let read = |row: &Row| Duplicate {
        after_seq: row.int(0),
        id: row.id(1),
        received_at: row.time(2),
        was_last: row.int(3) != 0,
    };
    Ok(found.iter().map(|rows| rows.iter().map(read).collect()).collect())
}

pub(in crate::store) fn remove(sql: &mut dyn Connection, seq: i64, id: Uuid) -> Result<()> {
    sql.write("DELETE FROM duplicates WHERE seq = $1 AND id = $2", params![seq, &id.as_bytes()[..]])
}
