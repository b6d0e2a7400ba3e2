//! How the heartbeat is doing. It is stored so that a command can tell, and every node's console.

use schemars::JsonSchema;
use serde::Serialize;

use crate::{
    store::db::sql::{Connection, Result},
    support::time::Time,
};

/// The heartbeat's latest news, from any node.
#[derive(Clone, Debug, Default, Serialize, JsonSchema)]
pub(crate) struct Beat {
    /// When its URL was last called with success.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_beat_at: Option<Time>,
    /// Why a later call was left out, or failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

/// Without a time, the stored one stays.
pub(crate) fn save(sql: &mut dyn Connection, beat: &Beat) -> Result<()> {
    let upsert = "INSERT INTO heartbeat VALUES ($1, $2, $3) ON CONFLICT (id) DO UPDATE SET
        beat_at = COALESCE(excluded.beat_at, heartbeat.beat_at), problem = excluded.problem";
    sql.write(upsert, params![1_i64, beat.last_beat_at, beat.problem.as_ref()])
}

pub(crate) fn latest(sql: &mut dyn Connection) -> Result<Beat> {
    let row = sql.query_one("SELECT beat_at, problem FROM heartbeat", params![])?;
    let beat =
        row.map(|mut row| Beat { last_beat_at: row.maybe_int(0).map(Time::from_millis), problem: row.take_text(1) });
    Ok(beat.unwrap_or_default())
}
