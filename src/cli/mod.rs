//! The command line. Data goes to stdout, and everything else to stderr.

mod client;
mod control;
mod copy;
mod inspect;
mod output;
mod reload_socket;
mod serve;
mod setup;
mod trial;

use std::{ffi::OsString, io::ErrorKind, path::Path, process::ExitCode, sync::Arc};

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use self::{
    control::{dead, mute, reload, replay},
    copy::{backup, migrate},
    inspect::{events, health, status, subjects},
    output::{note, note_warnings, print},
    setup::{check, init, schema},
    trial::{parse, send, simulate, sinks},
};
use crate::{
    config::{Config, ConfigError, Role, Secrets, User},
    ops::{Ops, OpsError},
    settings::{SecretsFile, Variables},
    store::{Access, Store},
};

/// Receives webhooks from Rollbar, BugSnag, Sentry, Rootly and other senders, stores them, and forwards them.
#[derive(Parser)]
#[command(
    name = "faultgate",
    version,
    after_help = "To try it, run `faultgate serve`, and then `faultgate send --demo` in another terminal.\n\
                  The exit code is 0 on success, 1 on failure, and 2 for wrong usage or a wrong config."
)]
struct Cli {
    #[command(flatten)]
    config: ConfigFile,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the receiver. With no config at all, write one first
    Serve(serve::Args),
    /// Write a config with four sources, random secrets and a stdout sink
    Init,
    /// Check the config, and list its sources and sinks
    Check(check::Args),
    /// Make the running server read its config and secrets.env again, and say how that went
    Reload,
    /// Print the event for a body. With --vendor, it needs no config
    Parse(parse::Args),
    /// Sign a body as its vendor would, and post it to the running server
    Send(send::Args),
    /// Show each source's latest delivery, each sink's health and backlog, the store's size, and the open notices
    Status(status::Args),
    /// Ask the server on this machine whether it is ready, as a container's health check
    Health(health::Args),
    /// See what is open, and each subject's history
    #[command(subcommand)]
    Subjects(subjects::Command),
    /// Read stored events
    #[command(subcommand)]
    Events(events::Command),
    /// Keep events from chat and pagers for a time
    #[command(subcommand)]
    Mute(mute::Command),
    /// List, retry or discard what a sink gave up on
    #[command(subcommand)]
    Dead(dead::Command),
    /// Send stored events to a sink again
    Replay(replay::Args),
    /// Try the config on the stored events, and see what each sink would gain or lose. Sends nothing
    Simulate(simulate::Args),
    /// Test or preview a sink, or forget one that was removed
    #[command(subcommand)]
    Sinks(sinks::Command),
    /// Write a consistent copy of a SQLite store, also while the server runs
    Backup(backup::Args),
    /// Move a stopped SQLite store to PostgreSQL
    Migrate(migrate::Args),
    /// Print a JSON Schema, or the admin API's OpenAPI document
    Schema(schema::Args),
    /// Print a completion script for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(clap::Args)]
struct ConfigFile {
    /// The config file [default: faultgate.toml]
    #[arg(
        short = 'c',
        long = "config",
        global = true,
        env = "FAULTGATE_CONFIG",
        value_name = "FILE",
        help_heading = "Global options"
    )]
    given: Option<OsString>,
}

impl ConfigFile {
    /// An empty variable names nothing.
    fn named(&self) -> Option<&Path> {
        self.given.as_deref().filter(|given| !given.is_empty()).map(Path::new)
    }

    fn path(&self) -> &Path {
        self.named().unwrap_or(Path::new("faultgate.toml"))
    }

    fn folder(&self) -> &Path {
        self.path().parent().unwrap_or(Path::new(""))
    }

    /// Whether no file is named, and the default one does not exist.
    fn is_absent(&self) -> bool {
        self.named().is_none() && !self.path().exists()
    }

    /// The file to read, or `None` if variables are the whole config.
    fn to_read(&self) -> Option<&Path> {
        (!self.is_absent() || !Variables::read(self.folder()).sets_keys()).then(|| self.path())
    }

    /// Where the config comes from, for messages.
    fn describe(&self) -> String {
        self.to_read().map_or_else(|| "the config in the environment".to_owned(), |path| path.display().to_string())
    }

    fn load(&self) -> Result<Config, ConfigError> {
        Config::load_with(self.to_read(), Secrets::Required)
    }

    /// The config for a command that neither receives nor sends.
    fn load_without_secrets(&self) -> Result<Config, ConfigError> {
        Config::load_with(self.to_read(), Secrets::Optional)
    }

    /// The config and its store, for a command that works whether the server runs or not, and needs no secrets.
    async fn open(&self) -> Result<Ops> {
        let config = Arc::new(self.load_without_secrets()?);
        Ok(Ops { store: Store::open(&config.store, Access::Command).await?, config, user: account(), has_log: false })
    }
}

/// Whoever can open the store can do everything.
fn account() -> User {
    let id = nix::unistd::getuid();
    let known = nix::unistd::User::from_uid(id).ok().flatten().map(|account| account.name);
    User { name: known.unwrap_or_else(|| format!("uid {id}")), role: Role::Operator }
}

/// An error in what the user typed.
fn usage(message: impl Into<String>) -> anyhow::Error {
    OpsError::Invalid(message.into()).into()
}

/// Runs the command line. It is public for the binary's sake, and no part of the library's interface.
pub fn main() -> ExitCode {
    let Cli { config, command } = Cli::parse();
    let outcome = tokio::runtime::Runtime::new().map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(run(&config, command));
        // A sink may be stuck in a write that never returns.
        runtime.shutdown_background();
        outcome
    });
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    // Whoever was reading, such as `head`, has seen enough.
    if error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    note(format!("error: {error:#}"));
    let is_usage = error.is::<ConfigError>()
        || matches!(error.downcast_ref(), Some(OpsError::Invalid(_)))
        || matches!(error.downcast_ref(), Some(crate::Error::Config(_)));
    ExitCode::from(if is_usage { 2 } else { 1 })
}

async fn run(config: &ConfigFile, command: Command) -> Result<()> {
    // These commands use secrets, but do not show the config's warnings.
    if matches!(command, Command::Send(_) | Command::Sinks(_) | Command::Replay(_)) {
        note_warnings(&SecretsFile::read(config.folder()).warnings);
    }
    match command {
        Command::Serve(args) => serve::run(config, args).await,
        Command::Init => init::run(config),
        Command::Check(args) => check::run(config, &args),
        Command::Reload => reload::run(config).await,
        Command::Parse(args) => parse::run(config, &args),
        Command::Send(args) => send::run(config, args).await,
        Command::Status(args) => status::run(config, args).await,
        Command::Health(args) => health::run(config, args).await,
        Command::Subjects(command) => subjects::run(config, command).await,
        Command::Events(command) => events::run(config, command).await,
        Command::Mute(command) => mute::run(config, command).await,
        Command::Dead(command) => dead::run(config, command).await,
        Command::Replay(args) => {
            // Which events a sink gets depends on all of its settings, so none of them may be missing.
            config.load()?;
            replay::run(config, args).await
        }
        Command::Simulate(args) => simulate::run(config, args).await,
        Command::Sinks(command) => sinks::run(config, command).await,
        Command::Backup(args) => backup::run(config, args).await,
        Command::Migrate(args) => migrate::run(config, args).await,
        Command::Schema(args) => schema::run(&args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "faultgate", &mut script);
            print(String::from_utf8_lossy(&script))
        }
    }
}
