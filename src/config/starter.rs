//! The config that `init` writes.

use std::{
    fs::OpenOptions,
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use super::server::default_address;
use crate::toolkit::secret::Secret;

/// Writes a config with fresh secrets that only its owner can read. It never overwrites a file.
pub(crate) fn write_starter(path: &Path) -> io::Result<()> {
    let mut text = include_str!("starter.toml").to_owned();
    for port in [8080, 8081] {
        let address = default_address(port).map_err(io::Error::other)?;
        text = text.replace(&format!("127.0.0.1:{port}"), &address.to_string());
    }
    while text.contains("RANDOM") {
        text = text.replacen("RANDOM", Secret::random()?.expose(), 1);
    }
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()
}
