//! SQLite in WAL mode, synced at every commit. One server owns the file; commands may work beside it.

use std::{
    fs::{File, OpenOptions, TryLockError},
    io,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    time::Duration,
};

use rusqlite::{
    CachedStatement, ErrorCode, OpenFlags,
    backup::{Backup, StepResult},
    types::{Assign, ValueRef},
};

use super::{
    access::Access,
    sql::{Cell, Connection, Database, Lock, Param, Result, Row, StoreError},
};
use crate::support::text::write_failure;

/// Pages given back or copied in one step.
const STEP: u16 = 256;

pub(crate) struct Sqlite {
    path: PathBuf,
    /// Held for as long as a server runs. The system releases it when the process dies.
    lock: Option<File>,
}

impl Sqlite {
    pub fn open(path: &Path, access: Access) -> Result<Self> {
        let failed = |error: io::Error| {
            StoreError::new(format!("cannot open {}: {}; check store.url", path.display(), write_failure(&error)))
        };
        if !path.exists() {
            if access != Access::Serve {
                let advice = "`faultgate serve` creates it; if it should exist, check store.url";
                return Err(StoreError::new(format!("there is no store at {} yet: {advice}", path.display())));
            }
            create_private(path).map_err(failed)?;
        }
        let path = path.canonicalize().map_err(failed)?;
        let lock = if matches!(access, Access::Command | Access::Backup) { None } else { Some(lock(&path)?) };
        Ok(Self { path, lock })
    }
}

/// Creates an empty file that only its owner can read. SQLite gives its side files the same mode.
fn create_private(path: &Path) -> io::Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    std::fs::create_dir_all(folder)?;
    OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
    File::open(folder)?.sync_all()
}

/// Locks a file beside the store: closing any handle on the store itself would drop SQLite's own locks.
fn lock(store: &Path) -> Result<File> {
    let path = store.with_added_extension("lock");
    let failed =
        |error: io::Error| StoreError::new(format!("cannot lock {}: {}", path.display(), write_failure(&error)));
    let file = OpenOptions::new().append(true).create(true).mode(0o600).open(&path).map_err(failed)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::Error(error)) => Err(failed(error)),
        Err(TryLockError::WouldBlock) => Err(StoreError::new(format!(
            "{} is in use by another faultgate server that is already running; stop that one, or use PostgreSQL to run several",
            store.display()
        ))),
    }
}

fn open(path: &Path) -> rusqlite::Result<rusqlite::Connection> {
    let mut connection = rusqlite::Connection::open_with_flags(
        path,
        OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    // SQLite's own handler backs off so far that a command would never get the lock beside a busy server.
    connection.busy_handler(Some(|tries| {
        std::thread::sleep(Duration::from_micros(500));
        tries < 10_000
    }))?;
    Ok(connection)
}

impl Database for Sqlite {
    fn connect(&self) -> Result<Box<dyn Connection>> {
        let connect = || {
            let connection = open(&self.path)?;
            connection.set_prepared_statement_cache_capacity(64);
            if connection.query_row("PRAGMA page_count", [], |row| row.get::<_, i64>(0))? == 0 {
                connection.execute_batch("PRAGMA auto_vacuum = INCREMENTAL")?;
            }
            connection.execute_batch(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
                 PRAGMA journal_size_limit = 8388608; PRAGMA temp_store = MEMORY",
            )?;
            Ok(connection)
        };
        let connection = connect().map_err(|error: rusqlite::Error| {
            StoreError::new(format!("cannot open {}: {}", self.path.display(), StoreError::from(error)))
        })?;
        Ok(Box::new(connection))
    }

    fn migrations(&self) -> &'static [&'static str] {
        &[include_str!("0001.sql"), include_str!("0002.sql"), include_str!("0003.sql"), include_str!("0004.sql")]
    }

    fn is_shared(&self) -> bool {
        false
    }

    fn answer_timeout(&self) -> Option<Duration> {
        None
    }

    fn release(&self) {
        if let Some(lock) = &self.lock {
            // If unlocking fails, closing the file releases the lock a little later.
            let _ = lock.unlock();
        }
    }

    fn backup(&self, to: &Path, progress: &mut dyn FnMut(u64, u64)) -> Result<()> {
        let failed = |error: io::Error| StoreError::new(format!("cannot write {}: {error}", to.display()));
        if to.exists() {
            return Err(StoreError::new(format!("{} already exists; name a new file", to.display())));
        }
        // A copy that was cut short must not look like a backup.
        let partial = to.with_added_extension(format!("{}.partial", std::process::id()));
        create_private(&partial).map_err(failed)?;
        let copied = copy(&self.path, &partial, progress).and_then(|()| std::fs::rename(&partial, to).map_err(failed));
        if copied.is_err() {
            let _ = std::fs::remove_file(&partial);
        }
        copied
    }
}

fn copy(from: &Path, to: &Path, progress: &mut dyn FnMut(u64, u64)) -> Result<()> {
    let (source, mut target) = (open(from)?, open(to)?);
    // One snapshot for all steps; without it, each commit of the server would restart the copy.
    source.execute_batch("BEGIN; SELECT head FROM meta")?;
    let backup = Backup::new(&source, &mut target)?;
    while backup.step(STEP.into())? != StepResult::Done {
        let state = backup.progress();
        progress(state.pagecount.abs_diff(state.remaining).into(), state.pagecount.unsigned_abs().into());
    }
    Ok(())
}

impl Connection for rusqlite::Connection {
    fn query_each(&mut self, sql: &str, runs: &[Vec<Param<'_>>]) -> Result<Vec<Vec<Row>>> {
        if runs.is_empty() {
            return Ok(Vec::new());
        }
        let mut statement = prepare(self, sql)?;
        let columns = statement.column_count();
        let read = |row: &rusqlite::Row<'_>| {
            (0..columns).map(|column| row.get_ref(column).map(cell)).collect::<rusqlite::Result<_>>().map(Row)
        };
        let run = |params: &Vec<Param<'_>>| statement.query_map(rusqlite::params_from_iter(params), read)?.collect();
        Ok(runs.iter().map(run).collect::<rusqlite::Result<_>>()?)
    }

    fn execute_each(&mut self, sql: &str, runs: &[Vec<Param<'_>>]) -> Result<u64> {
        if runs.is_empty() {
            return Ok(0);
        }
        let mut statement = prepare(self, sql)?;
        runs.iter().map(|params| Ok(statement.execute(rusqlite::params_from_iter(params))? as u64)).sum()
    }

    fn script(&mut self, sql: &str) -> Result<()> {
        Ok(self.execute_batch(sql)?)
    }

    fn begin(&mut self, _: Lock) -> Result<()> {
        self.script("BEGIN IMMEDIATE")
    }

    fn extend_timeout(&mut self, _: Duration) -> Result<()> {
        Ok(())
    }

    fn has_table(&mut self, name: &str) -> Result<bool> {
        Ok(self.query_one("SELECT 1 FROM sqlite_schema WHERE name = $1", params![name])?.is_some())
    }

    fn json_at(&self, column: &str, path: &[&str]) -> String {
        // A damaged row must not fail the whole statement.
        // A path such as `$.page.closes` will not do: `prepare` takes each `$` for a parameter.
        format!("(CASE WHEN json_valid({column}) THEN {column} -> '{}' END)", path.join("' -> '"))
    }

    fn clock(&self) -> &'static str {
        "CAST(unixepoch('subsec') * 1000 AS INTEGER)"
    }

    fn size(&mut self) -> Result<u64> {
        let length = |suffix: &str| {
            std::fs::metadata(format!("{}{suffix}", self.path().unwrap_or_default())).map_or(0, |file| file.len())
        };
        Ok(length("") + length("-wal"))
    }

    fn used_bytes(&mut self) -> Result<Option<u64>> {
        let select = "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
        Ok(self.query_one(select, params![])?.map(|row| row.count(0)))
    }

    fn shrink(&mut self) -> Result<bool> {
        let free = self.query_int("PRAGMA freelist_count", params![])?.unwrap_or_default();
        let all = self.query_int("PRAGMA page_count", params![])?.unwrap_or_default();
        // New events will soon fill a small share of free pages, which costs less than moving pages about.
        if free > all / 8 {
            self.query(&format!("PRAGMA incremental_vacuum({STEP})"), params![])?;
            // A file that another tool created cannot shrink.
            return Ok(self.query_int("PRAGMA freelist_count", params![])? < Some(free));
        }
        Ok(false)
    }

    fn checkpoint(&mut self) -> Result<()> {
        // The file is cut at a checkpoint. A passive one never makes the writer wait.
        self.query("PRAGMA wal_checkpoint(PASSIVE)", params![]).map(drop)
    }
}

fn prepare<'a>(connection: &'a rusqlite::Connection, sql: &str) -> rusqlite::Result<CachedStatement<'a>> {
    connection.prepare_cached(&sql.replace('$', "?"))
}

fn cell(value: ValueRef<'_>) -> Cell {
    match value {
        ValueRef::Null | ValueRef::Real(_) => Cell::Null,
        ValueRef::Integer(number) => Cell::Int(number),
        ValueRef::Text(text) => Cell::Text(String::from_utf8_lossy(text).into_owned()),
        ValueRef::Blob(bytes) => Cell::Blob(bytes.to_vec()),
    }
}

impl rusqlite::ToSql for Param<'_> {
    fn to_sql(&self, slot: Assign) -> rusqlite::Result<()> {
        let value = match self {
            Self::Null => ValueRef::Null,
            Self::Int(number) => ValueRef::Integer(*number),
            Self::Text(text) => ValueRef::Text(text.as_bytes()),
            Self::Blob(bytes) => ValueRef::Blob(bytes),
        };
        value.to_sql(slot)
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure) => {
                Self::new(format!("{error}; make room on the store's disk"))
            }
            Some(ErrorCode::DatabaseBusy) => {
                Self::unreachable(format!("{error}; close the other program that is writing to the store"))
            }
            Some(ErrorCode::NotADatabase) => Self::new(format!("{error}; check store.url, or restore a backup")),
            Some(ErrorCode::DatabaseCorrupt) => Self::damaged(format!("{error}; check the disk, and restore a backup")),
            Some(ErrorCode::ReadOnly | ErrorCode::CannotOpen) => {
                Self::new(format!("{error}; check who may write to the file and its folder"))
            }
            _ => Self::new(error.to_string()),
        }
    }
}
