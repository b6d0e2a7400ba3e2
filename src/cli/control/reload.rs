//! `faultgate reload`

use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::time::timeout;

use crate::{
    cli::{ConfigFile, note, note_warnings, reload_socket},
    config::ConfigError,
};

/// A reload takes a moment, unless the store hangs. This is less than the 90 seconds that systemd waits.
const PATIENCE: Duration = Duration::from_mins(1);

pub(in crate::cli) async fn run(file: &ConfigFile) -> Result<()> {
    let outcomes = timeout(PATIENCE, reload_socket::ask_all(file)).await.ok();
    let outcomes = outcomes.context("the server has not answered in a minute; see its log")?;
    if outcomes.is_empty() {
        bail!(
            "no server on this machine is running with {}; start one with `faultgate serve`, or name its config with --config",
            file.path().display()
        );
    }
    for outcome in outcomes {
        let outcome = outcome.context("the server stopped or was upgraded before it answered; try again")?;
        if let Some(reason) = outcome.refusal {
            return Err(ConfigError(format!("the config was not reloaded, and the old one stays: {reason}")).into());
        }
        note_warnings(&outcome.warnings);
        note(format!("The server has reloaded {}.", file.describe()));
        if !outcome.needs_restart.is_empty() {
            note(format!("The change to {} needs a restart or SIGUSR2.", outcome.needs_restart.join(" and ")));
        }
    }
    Ok(())
}
