//! The faults that `[watch]` has seen. They are kept here so that all nodes, and the next start, count the same time.

use std::collections::BTreeMap;

use crate::{
    event::NOTICE_SOURCE,
    notice::{FaultKey, NoticeKind},
    store::{
        db::sql::{Connection, Result, Row, unless_damaged},
        subjects::list,
    },
    subject::SubjectRecord,
    support::time::Time,
};

/// For how long a fault has been seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Spell {
    pub since: Time,
    /// Set while it is not seen: when it counts as over.
    pub ends_at: Option<Time>,
}

impl Spell {
    pub fn is_over(&self, now: Time) -> bool {
        self.ends_at.is_some_and(|at| at <= now)
    }
}

/// The time by which spells are measured: the database's, on which all nodes agree.
pub(crate) fn now(sql: &mut dyn Connection) -> Result<Time> {
    let select = format!("SELECT {}", sql.clock());
    Ok(sql.query_int(&select, params![])?.map_or_else(Time::now, Time::from_millis))
}

/// A fault that only a later version knows is left out.
pub(crate) fn all(sql: &mut dyn Connection) -> Result<BTreeMap<FaultKey, Spell>> {
    let read = |row: &Row| {
        let key = FaultKey { kind: row.text(0).parse().ok()?, name: row.text(1).to_owned() };
        Some((key, Spell { since: row.time(2), ends_at: row.maybe_int(3).map(Time::from_millis) }))
    };
    Ok(sql.query("SELECT notice, name, since, ends_at FROM faults", params![])?.iter().filter_map(read).collect())
}

/// `None` removes a fault.
pub(crate) fn save(sql: &mut dyn Connection, changes: &[(FaultKey, Option<Spell>)]) -> Result<()> {
    let (mut written, mut removed) = (Vec::new(), Vec::new());
    for (FaultKey { kind, name }, change) in changes {
        match change {
            Some(spell) => written.push(params![kind.as_str(), name, spell.since, spell.ends_at]),
            None => removed.push(params![kind.as_str(), name]),
        }
    }
    sql.write_each("DELETE FROM faults WHERE notice = $1 AND name = $2", &removed)?;
    let upsert = "INSERT INTO faults VALUES ($1, $2, $3, $4)
        ON CONFLICT (notice, name) DO UPDATE SET since = excluded.since, ends_at = excluded.ends_at";
    sql.write_each(upsert, &written)
}

/// The records of these faults' subjects, which say what has been told. One that was never told has an empty record.
pub(crate) fn records<'a>(
    sql: &mut dyn Connection,
    keys: impl IntoIterator<Item = &'a FaultKey>,
) -> Result<Vec<SubjectRecord>> {
    let subjects: Vec<_> = keys.into_iter().map(|key| (NOTICE_SOURCE.to_owned(), key.subject())).collect();
    Ok(list::find_each(sql, &subjects)?.into_iter().map(Option::unwrap_or_default).collect())
}

/// The sinks that have a dead letter. It counts none, so it is quick however many there are.
///
/// The notice about them is left out. A sink that refuses its resolve would otherwise cause it again.
pub(crate) fn sinks_with_dead_letters(sql: &mut dyn Connection) -> Result<Vec<String>> {
    let select = "SELECT name FROM sinks WHERE (SELECT 1 FROM queue WHERE sink = sinks.name AND state = 'dead'
        AND COALESCE((SELECT source || '/' || subject FROM events WHERE events.seq = queue.seq), '') <> $1 || sinks.name
        ORDER BY lane, place LIMIT 1) = 1";
    let own_lane = format!("{NOTICE_SOURCE}/{}:", NoticeKind::DeadLetters.of("").subject());
    let rows = unless_damaged(sql.query(select, params![&own_lane]))?.unwrap_or_default();
    Ok(rows.iter().map(|row| row.text(0).to_owned()).collect())
}
