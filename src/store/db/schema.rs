//! The schema's version, and the migrations that raise it.

use std::time::Duration;

use super::sql::{Connection, Result, StoreError, transaction};

/// Brings the schema up to date, or refuses one from a later faultgate.
pub(crate) fn migrate(sql: &mut dyn Connection, migrations: &[&str]) -> Result<()> {
    if version(sql, migrations.len())? == migrations.len() {
        return Ok(());
    }
    transaction(sql, |sql| {
        sql.extend_timeout(Duration::from_hours(1))?;
        // Another node may have migrated while this one waited for its turn.
        let current = version(sql, migrations.len())?;
        migrations.iter().skip(current).try_for_each(|script| sql.script(script))?;
        sql.execute("UPDATE meta SET version = $1", params![migrations.len()]).map(drop)
    })
}

fn version(sql: &mut dyn Connection, known: usize) -> Result<usize> {
    if !sql.has_table("meta")? {
        return Ok(0);
    }
    match sql.query_int("SELECT version FROM meta", params![])?.and_then(|version| usize::try_from(version).ok()) {
        Some(version) if version <= known => Ok(version),
        Some(version) => Err(StoreError::new(format!(
            "the store has schema version {version}, from a newer faultgate; this one knows up to version {known}. \
             Upgrade faultgate, or restore a backup from before the upgrade"
        ))),
        None => Err(StoreError::new("the store has no schema version; check that store.url names a faultgate store")),
    }
}
