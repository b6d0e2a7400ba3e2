//! `file`: JSON Lines, synced before the events count as delivered.
//!
//! The file is opened for each batch, so it can be rotated or removed at any time.

use std::{
    fs::{File, OpenOptions},
    io::{self, Write},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use schemars::JsonSchema;
use serde::Deserialize;

use super::serial::SerialWrites;
use crate::{
    settings::{Problem, Table},
    sink::{Delivery, Sink, SinkError, SinkInstance, Type, async_trait, json_lines},
    support::text::write_failure,
};

pub(in crate::sink) const TYPE: Type = Type { name: "file", build, schemas: &[Options::json_schema] };

/// How each of our lines begins.
const LINE_START: &[u8] = b"{\"schema\":";

#[derive(Deserialize, JsonSchema)]
struct Options {
    /// The file to append to. It is created with mode 0600.
    path: PathBuf,
}

fn build(table: &mut Table<'_>) -> Result<SinkInstance, Problem> {
    let Options { path } = table.take()?;
    let path = table.folder().join(path);
    if path.is_dir() {
        return Err(table.problem("path", "is a folder; name a file in it"));
    }
    Ok(SinkInstance::new(Arc::new(FileSink { path: path.into(), writes: SerialWrites::default() }), 1))
}

struct FileSink {
    path: Arc<Path>,
    writes: SerialWrites,
}

#[async_trait]
impl Sink for FileSink {
    async fn send(&self, batch: &[Delivery]) -> Result<(), SinkError> {
        let (path, lines) = (self.path.clone(), json_lines(batch));
        let written = self.writes.run(move || append(&path, lines.as_bytes())).await;
        written.map_err(|error| {
            SinkError::unavailable(format!("cannot write to {}: {}", self.path.display(), write_failure(&error)))
        })
    }

    fn max_batch(&self) -> usize {
        1024
    }
}

fn append(path: &Path, lines: &[u8]) -> io::Result<()> {
    if path.metadata().is_ok_and(|existing| !existing.is_file()) {
        return OpenOptions::new().append(true).open(path)?.write_all(lines);
    }
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let open = || OpenOptions::new().read(true).append(true).create(true).mode(0o600).open(path);
    let mut file = open().or_else(|_| std::fs::create_dir_all(folder).and_then(|()| open()))?;
    // Without the lock, another sink on the same file could see a half-written line and remove it.
    file.lock()?;
    let length = repair_last_line(&mut file)?;
    if let Err(error) = file.write_all(lines).and_then(|()| file.sync_data()) {
        // If this fails too, the next batch removes the partial line.
        let _ = file.set_len(length);
        return Err(error);
    }
    if length == 0 { File::open(folder)?.sync_all() } else { Ok(()) }
}

/// Makes the file end with a whole line, and returns its length. A partial line of ours is removed, since its
/// event will be written again. Any other unfinished line is someone else's data, so it only gets a line break.
fn repair_last_line(file: &mut File) -> io::Result<u64> {
    let length = file.metadata()?.len();
    let mut chunk = [0; 4096];
    let mut start = length;
    while start > 0 {
        let chunk = &mut chunk[..start.min(4096) as usize];
        start -= chunk.len() as u64;
        file.read_exact_at(chunk, start)?;
        if let Some(newline) = memchr::memrchr(b'\n', chunk) {
            start += newline as u64 + 1;
            break;
        }
    }
    if start == length {
        return Ok(length);
    }
    let first_bytes = &mut chunk[..(length - start).min(LINE_START.len() as u64) as usize];
    file.read_exact_at(first_bytes, start)?;
    // After a power cut, the unsynced end of a file can read as zeros.
    if LINE_START.starts_with(first_bytes) || first_bytes.starts_with(&[0]) {
        file.set_len(start).map(|()| start)
    } else {
        file.write_all(b"\n").map(|()| length + 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_torn_line_is_cut_and_foreign_text_is_kept() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("events.jsonl");
        let long_torn = format!("whole\n{{\"schema\":1,\"title\":\"{}", "x".repeat(10_000));
        for (before, after) in [(long_torn.as_str(), "whole\nnew\n"), ("{\"sch", "new\n"), ("notes", "notes\nnew\n")] {
            std::fs::write(&path, before).unwrap();
            append(&path, b"new\n").unwrap();
            assert_eq!(std::fs::read_to_string(&path).unwrap(), after);
        }
    }
}
