//! The mutes that operators have set. Every node reads them from here, so none needs a reload.

use std::{collections::BTreeMap, time::Duration};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    store::{
        db::sql::{Connection, Result, record},
        log::events,
    },
    support::time::Time,
};

/// The most mutes that have not ended.
pub(crate) const MAX_MUTES: usize = 500;

/// A mute is kept after its end for a sink that is behind: this long, and at most `MAX_MUTES` of them.
pub(crate) const ENDED_KEPT: Duration = Duration::from_hours(24);

/// Keeps the events that fit from chat and paging sinks for a time.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Mute {
    /// Its number.
    pub id: i64,
    /// Globs by field. An event fits if each field matches any of its globs.
    pub r#match: BTreeMap<String, Vec<String>>,
    /// The sinks that it holds for. If there are none, it holds for all chat and paging sinks.
    pub sinks: Vec<String>,
    /// Why it was set.
    pub reason: String,
    /// When it starts.
    pub starts_at: Time,
    /// When it ends.
    pub ends_at: Time,
    /// Who added it: a user's name, or at the command line the account's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub by: Option<String>,
}

/// A mute as it is stored, as JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StoredMute {
    #[serde(flatten)]
    pub mute: Mute,
    /// The head of the log when it was added. It holds for the events after that.
    pub after_seq: i64,
    /// Whether it was given a later start. If not, no clock decides where it starts.
    pub is_scheduled: bool,
    /// Tells a repeat of the commit that added it from another mute.
    pub nonce: u64,
}

/// The head of the log, and a number that changes whenever the mutes do, as of one moment.
pub(crate) fn head_and_version(sql: &mut dyn Connection) -> Result<(i64, i64)> {
    let row = sql.query_one("SELECT head, mutes_version FROM meta", params![])?;
    Ok(row.map(|row| (row.int(0), row.int(1))).unwrap_or_default())
}

/// All of them, the oldest first, with those that have lately ended.
pub(crate) fn all(sql: &mut dyn Connection) -> Result<Vec<StoredMute>> {
    Ok(sql.query("SELECT record FROM mutes ORDER BY id", params![])?.iter().filter_map(|row| row.record(0)).collect())
}

/// Stores the mute under a new id and gives it back, unless there are too many.
pub(crate) fn add(sql: &mut dyn Connection, mute: &Mute, is_scheduled: bool, nonce: u64) -> Result<Option<Mute>> {
    let (known, now) = (all(sql)?, Time::now());
    if let Some(stored) = known.iter().find(|stored| stored.nonce == nonce) {
        return Ok(Some(stored.mute.clone()));
    }
    if known.iter().filter(|stored| stored.mute.ends_at > now).count() >= MAX_MUTES {
        return Ok(None);
    }
    // Old mutes are removed only here, after the new id is taken, so that no id is ever used twice.
    let id = sql.query_int("SELECT MAX(id) FROM mutes", params![])?.unwrap_or_default().saturating_add(1);
    let latest_ended = "SELECT id FROM mutes WHERE ends_at <= $1 AND ends_at > $2 ORDER BY ends_at DESC LIMIT $3";
    let delete = format!("DELETE FROM mutes WHERE ends_at <= $1 AND id NOT IN ({latest_ended})");
    sql.execute(&delete, params![now, now.minus(ENDED_KEPT), MAX_MUTES])?;
    let stored = StoredMute { mute: Mute { id, ..mute.clone() }, after_seq: events::head(sql)?, is_scheduled, nonce };
    save(sql, &stored)?;
    Ok(Some(stored.mute))
}

/// Ends a mute at `now`, and gives it back, unless it had ended before.
pub(crate) fn end(sql: &mut dyn Connection, id: i64, now: Time) -> Result<Option<Mute>> {
    let found = all(sql)?.into_iter().find(|stored| stored.mute.id == id && stored.mute.ends_at >= now);
    let Some(mut stored) = found else { return Ok(None) };
    stored.mute.ends_at = now;
    save(sql, &stored)?;
    Ok(Some(stored.mute))
}

/// Makes the mutes that name a sink follow it to its new name.
pub(super) fn rename_sink(sql: &mut dyn Connection, old: &str, new: &str) -> Result<()> {
    for mut stored in all(sql)?.into_iter().filter(|stored| stored.mute.sinks.iter().any(|name| name == old)) {
        stored.mute.sinks.retain(|name| name != old && name != new);
        stored.mute.sinks.push(new.to_owned());
        save(sql, &stored)?;
    }
    Ok(())
}

fn save(sql: &mut dyn Connection, stored: &StoredMute) -> Result<()> {
    sql.write(
        "INSERT INTO mutes VALUES ($1, $2, $3) ON CONFLICT (id) DO UPDATE SET ends_at = excluded.ends_at, record = excluded.record",
        params![stored.mute.id, stored.mute.ends_at, record(stored)],
    )?;
    sql.write("UPDATE meta SET mutes_version = $1", params![fastrand::i64(1..)])
}
