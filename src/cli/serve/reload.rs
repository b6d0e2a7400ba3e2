//! Reloading the config, on SIGHUP or for `faultgate reload`.

use anyhow::Result;
use sd_notify::NotifyState;

use super::{load, node::Node, program::Addresses, signals::notify};
use crate::{
    Config,
    cli::{ConfigFile, reload_socket::Outcome},
};

pub(super) async fn reload(node: &Node, file: &ConfigFile) -> Outcome {
    notify(NotifyState::Reloading);
    let outcome = switch(node, file).await.unwrap_or_else(|error| {
        let reason = format!("{error:#}");
        node.gateway.note_refused_reload(&reason);
        tracing::error!("the config was not reloaded, and the old one stays: {reason}");
        Outcome { refusal: Some(reason), ..Outcome::default() }
    });
    notify(NotifyState::Ready);
    outcome
}

async fn switch(node: &Node, file: &ConfigFile) -> Result<Outcome> {
    let config = load(file)?;
    let (warnings, needs_restart) = (config.warnings().to_vec(), needs_restart(node, &config));
    node.gateway.reload(config).await?;
    for key in &needs_restart {
        tracing::warn!("the change to {key} takes effect only after a restart or SIGUSR2");
    }
    tracing::info!("reloaded the config");
    Ok(Outcome { refusal: None, warnings, needs_restart })
}

fn needs_restart(node: &Node, new: &Config) -> Vec<String> {
    let (old, addresses) = (node.gateway.config().borrow().clone(), Addresses::of(new));
    let spool = |config: &Config| config.spool.as_ref().map(|spool| spool.path.clone());
    let keys = [
        ("server.listen", addresses.server != node.configured.server),
        ("admin.listen", addresses.admin != node.configured.admin),
        ("store.url", !new.store.is_same(&old.store)),
        ("store.spool", spool(new) != spool(&old)),
    ];
    keys.into_iter().filter(|(_, has_changed)| *has_changed).map(|(key, _)| key.to_owned()).collect()
}
