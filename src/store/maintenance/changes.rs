//! Logging who changed what. A command has no log of its own, so it leaves its changes in the store for a server's.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    store::{Connection, Result, Store, db::sql::record},
    support::time::Time,
};

/// The most changes that wait for a server, and how often it looks for them.
const KEPT: i64 = 1000;
const LOOK_EVERY: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
pub(crate) struct Change {
    pub at: Time,
    pub by: String,
    /// What was done, as in `added mute 3`.
    pub what: String,
}

impl Change {
    pub fn log(&self) {
        tracing::info!(by = self.by, at = %self.at, "{}", self.what);
    }

    pub fn leave(&self, sql: &mut dyn Connection) -> Result<()> {
        sql.write(
            "INSERT INTO changes SELECT COALESCE(MAX(id), 0) + 1, CAST($1 AS TEXT) FROM changes",
            params![record(self)],
        )?;
        sql.write("DELETE FROM changes WHERE id <= (SELECT MAX(id) FROM changes) - $1", params![KEPT])
    }
}

pub(super) async fn keep_logging(store: &Store) {
    loop {
        // In a cluster, the node that takes them logs them.
        if let Ok(Some(_)) = store.read(|sql| sql.query_int("SELECT MAX(id) FROM changes", params![])).await {
            let taken = store.write(|sql| sql.query("DELETE FROM changes RETURNING id, record", params![])).await;
            let mut rows = taken.unwrap_or_default();
            rows.sort_by_key(|row| row.int(0));
            for change in rows.iter().filter_map(|row| row.record::<Change>(1)) {
                change.log();
            }
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}
