//! `renamed_from`: giving a sink all that the store has under its former name.
//!
//! It goes in steps, since a backlog may be long. The old sink's row goes last, so a crash only interrupts the move.
//! If the sink has already run under its new name, the two are merged. What waits under the old name is then routed
//! again, since the new name may have sent newer events meanwhile: an old resolve must not close a newer page.

use super::{
    dropped,
    entry::{Record, Run},
    lease, memory, mutes,
    queue::{self, STEP},
    retire::TABLES,
    sinks::{self, Progress, SinkState},
};
use crate::store::db::sql::{Connection, Result, record};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Renaming {
    /// Another node still runs the sink under its old name.
    Waits,
    GoesOn,
    Done,
}

/// Takes one step. A node that is `alone` in the store need not wait for a lease to end.
pub(crate) fn step(sql: &mut dyn Connection, old: &str, new: &str, node: &str, alone: bool) -> Result<Renaming> {
    if !alone && lease::LeaseTable::read(sql)?.owner(old).is_some_and(|owner| owner != node) {
        return Ok(Renaming::Waits);
    }
    // No node may take up the old sink between two steps.
    let hold = format!("UPDATE sinks SET epoch = 0, owner = $1, {} WHERE name = $2", lease::extend(sql));
    if sql.execute(&hold, params![node, old])? > 0 {
        fence(sql, new)?;
    }
    let known = sinks::all(sql)?;
    let [from, to] = [old, new].map(|name| known.iter().find(|sink| sink.name == name));
    if (to.is_some() && queue::hand_over_waiting(sql, old)?) || move_rows(sql, old, new)? {
        return Ok(Renaming::GoesOn);
    }
    match (from, to) {
        (Some(from), Some(to)) if request_unread(sql, from, to)? => return Ok(Renaming::GoesOn),
        (Some(from), _) => take_place(sql, from, new, to, node)?,
        (None, _) => {}
    }
    dropped::hand_over(sql, old, Some(new))?;
    mutes::rename_sink(sql, old, new)?;
    Ok(Renaming::Done)
}

/// The new sink may be running on another node, which must save no more and read its state anew.
fn fence(sql: &mut dyn Connection, sink: &str) -> Result<()> {
    sql.write("UPDATE sinks SET epoch = 0 WHERE name = $1", params![sink])
}

/// Moves some rows, and says whether there were any. Where both sinks have one, the new sink's stays, unless only the
/// old one has the page open.
fn move_rows(sql: &mut dyn Connection, old: &str, new: &str) -> Result<bool> {
    for (table, columns) in TABLES.into_iter().chain([("memory", &["lane"][..])]) {
        let select = format!("SELECT {} FROM {table} WHERE sink = $1 LIMIT {STEP}", columns.join(", "));
        let found = sql.query(&select, params![old])?;
        if found.is_empty() {
            continue;
        }
        let runs: Vec<_> = found.iter().map(|row| [params![old, new], row.as_params()].concat()).collect();
        let key: String = columns.iter().zip(3..).map(|(column, index)| format!(" AND {column} = ${index}")).collect();
        let has = |sink: &str, more: &str| format!("EXISTS (SELECT 1 FROM {table} WHERE sink = {sink}{key}{more})");
        if table == "memory" {
            let is_open = memory::has_open_page(sql);
            let old_is_open = has("$1", &format!(" AND {is_open}"));
            sql.execute_each(
                &format!("DELETE FROM memory WHERE sink = $2{key} AND NOT {is_open} AND {old_is_open}"),
                &runs,
            )?;
        }
        sql.execute_each(&format!("DELETE FROM {table} WHERE sink = $1{key} AND {}", has("$2", "")), &runs)?;
        sql.execute_each(&format!("UPDATE {table} SET sink = $2 WHERE sink = $1{key}"), &runs)?;
        fence(sql, new)?;
        return Ok(true);
    }
    Ok(false)
}

/// Asks the new sink for some of the events from before its start that the old one had not come to.
fn request_unread(sql: &mut dyn Connection, from: &SinkState, to: &SinkState) -> Result<bool> {
    let select = format!("SELECT seq FROM events WHERE seq > $1 AND seq <= $2 ORDER BY seq LIMIT {STEP}");
    let seqs: Vec<i64> = sql.query(&select, params![from.cursor, to.start_seq])?.iter().map(|row| row.int(0)).collect();
    let Some(last) = seqs.last() else { return Ok(false) };
    queue::request(sql, &to.name, Run::First, &seqs, &Record { is_handed_over: true, ..Record::default() })?;
    sql.execute("UPDATE sinks SET cursor_seq = $1 WHERE name = $2", params![*last, &from.name])?;
    Ok(true)
}

fn take_place(sql: &mut dyn Connection, from: &SinkState, new: &str, to: Option<&SinkState>, node: &str) -> Result<()> {
    let mut progress = Progress { renamed_from: Some(from.name.clone()), ..to.unwrap_or(from).progress.clone() };
    progress.place = progress.place.max(from.progress.place);
    progress.digest.gathered = progress.digest.gathered.or_else(|| from.progress.digest.gathered.clone());
    match to {
        Some(_) => sql.execute("DELETE FROM sinks WHERE name = $1", params![&from.name])?,
        None => sql.execute("UPDATE sinks SET name = $1 WHERE name = $2", params![new, &from.name])?,
    };
    // The sink stays this node's, so that no other node moves its state back before the claim.
    let update = format!(
        "UPDATE sinks SET progress = $1, epoch = 0, owner = $3, wanted_by = NULL, {} WHERE name = $2",
        lease::extend(sql)
    );
    sql.execute(&update, params![record(&progress), new, node]).map(drop)
}
