//! `faultgate serve`

use std::{net::SocketAddr, path::Path};

use anyhow::{Context, Result};
use axum::{Json, http::StatusCode};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{ConfigFile, init, logging::Logging};
use crate::{
    Config, Gateway,
    listen::{Server, bind},
};

/// The same on Linux, macOS and the BSDs.
const SIGXFSZ: i32 = 25;

#[derive(clap::Args)]
#[command(
    after_help = "SIGHUP reloads the config. SIGTERM and Ctrl-C stop the server once it has answered what is under way."
)]
pub(super) struct Args {
    #[command(flatten)]
    logging: Logging,
}

pub(super) async fn run(file: &ConfigFile, Args { logging }: Args) -> Result<()> {
    logging.start();
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hangup = signal(SignalKind::hangup())?;
    // Handled, a limit on file size is an error like a full disk. Unhandled, it kills the process.
    let _file_size = signal(SignalKind::from_raw(SIGXFSZ))?;
    // The usual soft limit is no more than `max_connections`. If it cannot be raised, the listener copes.
    let _ = rlimit::increase_nofile_limit(1 << 16);

    if file.named().is_none() && !file.path().exists() {
        logging.announce(&format!("There is no config yet. {}\n", init::write(file.path())?));
    }
    let config = load(file.path())?;
    let fixed = Fixed::of(&config);
    let gateway = Gateway::builder(config).start().await?;
    let listen = |address: SocketAddr, key: &str| {
        bind(address).with_context(|| format!("cannot listen on {address}; stop what is using it, or change {key}"))
    };
    let public = listen(fixed.listen, "server.listen")?;
    let admin = fixed.admin.map(|address| listen(address, "admin.listen")).transpose()?;
    let admin_address = admin.as_ref().map(|admin| admin.local_addr()).transpose()?;
    logging.announce(&banner(file, &gateway.config().borrow(), public.local_addr()?, admin_address));

    let (servers, stop) = (TaskTracker::new(), CancellationToken::new());
    let server = |router, uses_tls| Server { router, config: gateway.config(), uses_tls, stop: stop.clone() };
    let not_found =
        (StatusCode::NOT_FOUND, Json(serde_json::json!({ "error": "not found; webhooks go to /webhooks/SOURCE" })));
    servers.spawn(server(gateway.router().fallback(not_found), true).run(public));
    admin.map(|admin| servers.spawn(server(gateway.admin_router(), false).run(admin)));
    servers.close();

    let reloads = async {
        while hangup.recv().await.is_some() {
            match reload(file.path(), &gateway, &fixed).await {
                Ok(()) => tracing::info!("reloaded the config"),
                Err(error) => tracing::error!("the config was not reloaded, and the old one stays: {error:#}"),
            }
        }
    };
    tokio::select! {
        () = reloads => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("stopping");
    stop.cancel();
    let finish = async {
        servers.wait().await;
        gateway.shutdown().await;
    };
    // A second Ctrl-C does not wait, which costs no event.
    tokio::select! {
        () = finish => {}
        _ = interrupt.recv() => {}
    }
    Ok(())
}

fn load(path: &Path) -> Result<Config> {
    let config = Config::load(path)?;
    config.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
    Ok(config)
}

/// What a reload cannot change.
#[derive(PartialEq)]
struct Fixed {
    listen: SocketAddr,
    admin: Option<SocketAddr>,
    store: String,
}

impl Fixed {
    fn of(config: &Config) -> Self {
        Self {
            listen: config.server.listen,
            admin: config.admin.as_ref().map(|admin| admin.listen),
            store: config.store.to_string(),
        }
    }
}

async fn reload(path: &Path, gateway: &Gateway, fixed: &Fixed) -> Result<()> {
    let config = load(path)?;
    if Fixed::of(&config) != *fixed {
        tracing::warn!("a change to server.listen, admin.listen or store.url takes effect only after a restart");
    }
    Ok(gateway.reload(config).await?)
}

fn banner(file: &ConfigFile, config: &Config, address: SocketAddr, admin: Option<SocketAddr>) -> String {
    let mut text = format!(
        "faultgate {} is listening on {address}, with its store at {}\n",
        env!("CARGO_PKG_VERSION"),
        config.store
    );
    let width = config.sources.keys().map(String::len).fold("console".len(), usize::max);
    for source in config.sources.values() {
        text += &format!("\n  {:width$}  {}", source.name, source.url(&config.server.base_url(address)));
    }
    if let Some(admin) = admin {
        text += &format!(
            "\n  {:width$}  http://{admin}/ (sign in with admin.token from {})",
            "console",
            file.path().display()
        );
    }
    if let Some(source) = config.sources.keys().next_back() {
        let program =
            std::env::args_os().next().map_or("faultgate".into(), |program| program.to_string_lossy().into_owned());
        let named = file.named().map(|path| format!(" --config {}", path.display())).unwrap_or_default();
        text += &format!("\n\nTry it: {program} send {source}{named}");
    }
    text + "\n"
}
