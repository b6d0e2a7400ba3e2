//! The schema's version, and the migrations that raise it.
//!
//! A migration runs while other servers wait to write, so it only does what takes constant time, such as creating an
//! empty table. Existing data is converted later, in small steps.

use std::time::Duration;

use super::sql::{Connection, Lock, Result, StoreError, transaction};

/// Brings the schema up to date, and refuses one from a later faultgate.
pub(crate) fn open(sql: &mut dyn Connection, migrations: &[&str]) -> Result<()> {
    migrate(sql, migrations)?;
    check(sql, migrations.len())
}

/// Refuses a schema from a later faultgate.
pub(crate) fn check(sql: &mut dyn Connection, known: usize) -> Result<()> {
    let found = version(sql)?;
    if found > known {
        return Err(StoreError::new(format!(
            "the store has schema version {found}, from a newer faultgate; this one knows up to version {known}. \
             Upgrade faultgate, or restore a backup from before the upgrade"
        )));
    }
    Ok(())
}

/// Runs the migrations that the store lacks, and gives its version.
pub(crate) fn migrate(sql: &mut dyn Connection, migrations: &[&str]) -> Result<usize> {
    let found = version(sql)?;
    if found >= migrations.len() {
        return Ok(found);
    }
    let migrated = transaction(sql, Lock::Log, |sql| {
        sql.extend_timeout(Duration::from_mins(1))?;
        // Another node may have migrated while this one waited for the write lock.
        let found = version(sql)?;
        for script in migrations.iter().skip(found) {
            sql.script(script)?;
        }
        let version = found.max(migrations.len());
        sql.execute("UPDATE meta SET version = $1", params![version]).map(|_| version)
    });
    migrated.map_err(|error| {
        error.reworded(|cause| {
            format!("cannot migrate the store, which is unchanged: {cause}. If a dump is running, try again after it")
        })
    })
}

/// The store's schema version, or 0 if it has no tables yet.
pub(crate) fn version(sql: &mut dyn Connection) -> Result<usize> {
    if !sql.has_table("meta")? {
        return Ok(0);
    }
    let version = sql.query_int("SELECT version FROM meta", params![])?.and_then(|version| version.try_into().ok());
    version
        .ok_or_else(|| StoreError::new("the store has no schema version; check that store.url names a faultgate store"))
}
