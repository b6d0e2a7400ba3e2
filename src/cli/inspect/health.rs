//! `faultgate health`

use std::time::Duration;

use anyhow::{Result, bail};

use crate::{
    cli::{ConfigFile, client::Client, print},
    support::text::cut,
};

const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// Ask only whether the server answers (/healthz), not whether it can store deliveries (/readyz)
    #[arg(long)]
    live: bool,
}

pub(in crate::cli) async fn run(file: &ConfigFile, Args { live }: Args) -> Result<()> {
    let client = Client::new(&file.load_without_secrets()?.server, None, TIMEOUT)?;
    let url = format!("{}/{}", client.base, if live { "healthz" } else { "readyz" });
    let (status, answer) = client.call(client.http.get(&url)).await?;
    if !status.is_success() {
        bail!("{url} answered {status}: {}", cut(&answer, 200));
    }
    print(cut(&answer, 200))
}
