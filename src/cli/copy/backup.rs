//! `faultgate backup`

use std::path::PathBuf;

use anyhow::Result;

use crate::{
    cli::{ConfigFile, output::Meter, print},
    store::{Access, Store},
};

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// The copy, which must not exist yet. Like the store, it holds unredacted bodies
    file: PathBuf,
}

pub(in crate::cli) async fn run(config: &ConfigFile, Args { file }: Args) -> Result<()> {
    let store = Store::open(&config.load_without_secrets()?.store, Access::Backup).await?;
    store.backup(file.clone(), Meter::new().percent("Copying")).await?;
    print(format!("Wrote {} ({}).", file.display(), bytesize::ByteSize(file.metadata()?.len())))
}
