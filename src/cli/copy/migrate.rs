//! `faultgate migrate`

use std::path::Path;

use anyhow::Result;

use crate::{
    cli::{ConfigFile, output::Meter, print, usage},
    config::StoreLocation,
    store::{Access, Store},
    support::text::counted,
    toolkit::secret::Secret,
};

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// An empty database, as postgres://USER:PASSWORD@HOST/DATABASE
    #[arg(long, value_name = "URL", env = "FAULTGATE_MIGRATE_TO", hide_env_values = true)]
    to: String,
}

pub(in crate::cli) async fn run(file: &ConfigFile, args: Args) -> Result<()> {
    let config = file.load_without_secrets()?;
    let target =
        StoreLocation::parse(&Secret::new(args.to), Path::new("")).map_err(|cause| usage(format!("--to: {cause}")))?;
    if !matches!((&config.store, &target), (StoreLocation::Sqlite(_), StoreLocation::Postgres(_))) {
        return Err(usage("the config's store.url must be the SQLite store, and --to a postgres:// URL"));
    }
    let from = Store::open(&config.store, Access::Exclusive).await?;
    let events = from.transfer(&Store::open(&target, Access::Command).await?, Meter::new().percent("Copying")).await?;
    print(format!("Copied {}, with every sink's backlog and dead letters, to {target}.", counted(events, "event")))?;
    print("Now set store.url to that database and start the server. The SQLite file is unchanged.")
}
