//! `faultgate init`

use std::{io::ErrorKind, path::Path};

use anyhow::{Result, bail};

use crate::{
    cli::{ConfigFile, note},
    config::write_starter,
};

pub(in crate::cli) fn run(file: &ConfigFile) -> Result<()> {
    note(write(file.path())?);
    note("Next, run `faultgate serve`. `faultgate check --reveal` prints the URLs to give the vendors.");
    Ok(())
}

/// Writes the starter config, and returns the message to show.
pub(in crate::cli) fn write(path: &Path) -> Result<String> {
    match write_starter(path) {
        Ok(()) => Ok(format!("Wrote {}, with four sources, random secrets and a stdout sink.", path.display())),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!(
                "{} already exists, and is never overwritten; move it away, or name another file with --config",
                path.display()
            )
        }
        Err(error) => bail!("cannot write {}: {error}", path.display()),
    }
}
