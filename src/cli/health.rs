//! `faultgate health`

use std::time::Duration;

use anyhow::{Result, anyhow, bail};

use super::{ConfigFile, print};
use crate::support::{
    text::{cut, one_line, with_causes},
    tls,
};

const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub(super) struct Args {
    /// Ask only whether the server answers (/healthz), not whether it can store deliveries (/readyz)
    #[arg(long)]
    live: bool,
}

pub(super) async fn run(file: &ConfigFile, Args { live }: Args) -> Result<()> {
    let server = file.load_without_secrets()?.server;
    let url = format!("{}/{}", server.local_url(server.listen), if live { "healthz" } else { "readyz" });
    // Our own listener's certificate is for its public name, not for the address at which we reach it here.
    let tls = tls::lenient_client(None, false).map_err(anyhow::Error::msg)?;
    let client = reqwest::Client::builder().timeout(TIMEOUT).no_proxy().tls_backend_preconfigured(tls).build()?;
    let unreachable = |error: reqwest::Error| anyhow!("cannot reach {url}: {}", with_causes(&error.without_url()));
    let response = client.get(&url).send().await.map_err(unreachable)?;
    let (status, answer) = (response.status(), response.text().await.map_err(unreachable)?);
    let answer = one_line(&answer);
    if !status.is_success() {
        bail!("{url} answered {status}: {}", cut(&answer, 200));
    }
    print(cut(&answer, 200))
}
