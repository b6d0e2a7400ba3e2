//! `faultgate serve`

mod banner;
mod logging;
mod node;
mod program;
mod reload;
mod signals;

use std::{pin::pin, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use sd_notify::NotifyState;
use tokio::time::timeout;

use self::{
    banner::banner,
    logging::Logging,
    node::Node,
    program::{Addresses, Program},
    reload::reload,
    signals::{Signals, notify},
};
use super::{ConfigFile, output::print_json, reload_socket, setup::init};
use crate::{
    Config, gateway,
    listen::{Ending, Sockets},
    store::{Store, spool::Spool},
};

/// How long an upgrade waits for the store to close, while new clients are queueing. Not waiting is as safe as a crash.
const CLOSE_IN_UPGRADE: Duration = Duration::from_millis(150);

#[derive(clap::Args)]
#[command(
    after_help = "`faultgate reload` and SIGHUP reload the config. SIGUSR2 switches to the binary that is now at the server's path, \
    without closing its sockets. SIGTERM and Ctrl-C stop the server after giving its sinks up to four seconds."
)]
pub(super) struct Args {
    #[command(flatten)]
    logging: Logging,
    /// Check that this binary could take over from the running server, which passes this flag before an upgrade
    #[arg(long, hide = true)]
    check_upgrade: bool,
}

/// Why a node has to end.
enum Reason {
    Stop,
    /// The new binary has passed its check, and the sinks have finished.
    Upgrade,
    Failed(gateway::Error),
}

pub(super) async fn run(file: &ConfigFile, Args { logging, check_upgrade }: Args) -> Result<()> {
    if check_upgrade {
        return check(file).await;
    }
    logging.start();
    let mut signals = Signals::listen()?;
    // The usual soft limit is no more than `max_connections`. If it cannot be raised, the listener copes.
    let _ = rlimit::increase_nofile_limit(1 << 16);
    let mut sockets = Sockets::inherit().context("cannot use the sockets that LISTEN_FDS passes")?;
    let program = Program::find(file.folder());

    if file.is_absent() && file.to_read().is_some() {
        logging.announce(&format!("There is no config yet. {}\n", init::write(file.path())?));
    }
    let mut config = Arc::new(gateway::with_custom(load(file)?, &[])?);
    let callers = reload_socket::Listener::open(file).await;
    // This loop repeats only if an upgrade fails at its very last step.
    loop {
        let node = Node::start(config.clone(), sockets).await?;
        let admin = node.admin.as_ref().map(|admin| admin.address());
        logging.announce(&banner(file, &config, node.server.address(), admin));
        notify(NotifyState::Ready);
        match serve(&node, file, &program, &mut signals, &callers).await {
            Reason::Stop => {
                stop(node, &mut signals).await;
                return Ok(());
            }
            Reason::Failed(error) => {
                stop(node, &mut signals).await;
                return Err(error.into());
            }
            Reason::Upgrade => match upgrade(node, &program, &mut signals).await {
                Some(resumed) => (config, sockets) = resumed,
                None => return Ok(()),
            },
        }
    }
}

/// The new binary's side of an upgrade: it checks all that it needs to start, and leaves the running server alone.
async fn check(file: &ConfigFile) -> Result<()> {
    let config = gateway::with_custom(file.load()?, &[])?;
    match (Store::check(&config.store).await, &config.spool) {
        (Err(error), spool) if !error.is_unreachable() || spool.is_none() => return Err(error.into()),
        (_, Some(spool)) => Spool::check(spool.path.clone()).await?,
        (_, None) => {}
    }
    print_json(&Addresses::of(&config))
}

/// Obeys signals and `faultgate reload` until the node has to end.
async fn serve(
    node: &Node,
    file: &ConfigFile,
    program: &Program,
    signals: &mut Signals,
    callers: &reload_socket::Listener,
) -> Reason {
    let Signals { stop, reload: reloads, upgrade: upgrades } = signals;
    let until_upgrade = async {
        loop {
            tokio::select! {
                _ = reloads.recv() => {
                    reload(node, file).await;
                }
                caller = callers.accept() => {
                    if let Some(caller) = caller.admit().await {
                        caller.answer(&reload(node, file).await).await;
                    }
                }
                _ = upgrades.recv() => match node.prepare_upgrade(program, file).await {
                    Ok(()) => return,
                    Err(error) => tracing::error!("the server was not upgraded, and carries on: {error:#}"),
                },
            }
        }
    };
    tokio::select! {
        biased;
        () = stop.received() => Reason::Stop,
        error = node.gateway.refusal_at_start() => Reason::Failed(error),
        () = until_upgrade => Reason::Upgrade,
    }
}

async fn stop(node: Node, signals: &mut Signals) {
    node.gateway.fail_readiness();
    tracing::info!("stopping");
    notify(NotifyState::Stopping);
    // A second Ctrl-C does not wait, which loses no acknowledged event.
    tokio::select! {
        () = node.stop() => {}
        _ = signals.stop.interrupt.recv() => {}
    }
}

/// Hands the sockets to the new binary. If that cannot be executed, returns what is needed to start serving again.
/// Returns `None` if the server was told to stop meanwhile.
async fn upgrade(node: Node, program: &Program, signals: &mut Signals) -> Option<(Arc<Config>, Sockets)> {
    tracing::info!("upgrading to {}", program.path.display());
    notify(NotifyState::Reloading);
    let (gateway, sockets) = node.close(Ending::Upgrade).await;
    let config = gateway.config().borrow().clone();
    let mut closing = pin!(gateway.close());
    let is_closed = timeout(CLOSE_IN_UPGRADE, &mut closing).await.is_ok();
    let is_stopping = signals.stop.was_received();
    if !is_stopping {
        let error = program.execute(&sockets);
        tracing::error!(
            "the server was not upgraded, and carries on: cannot execute {}: {error}",
            program.path.display()
        );
    }
    if !is_closed {
        closing.await;
    }
    (!is_stopping).then_some((config, sockets))
}

fn load(file: &ConfigFile) -> Result<Config> {
    let config = file.load()?;
    for warning in config.warnings() {
        tracing::warn!("{warning}");
    }
    Ok(config)
}
