//! `faultgate send`

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, bail};
use axum::http::{HeaderValue, header::CONTENT_TYPE};

use super::input::{Headers, read_body};
use crate::{
    cli::{ConfigFile, client::Client, print, usage},
    support::text::cut,
};

const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
#[command(after_help = "A sample is a real event to every sink that matches it, pagers included.")]
pub(in crate::cli) struct Args {
    /// The source to send to
    source: String,
    /// The body, or - for standard input [default: a fresh built-in sample]
    file: Option<PathBuf>,
    /// The vendor's type of event, such as issue.resolved. A wrong one lists them all
    #[arg(long, value_name = "TYPE")]
    event: Option<String>,
    #[command(flatten)]
    headers: Headers,
    /// The URL of a server elsewhere. Without it, this machine is reached at `server.listen`
    #[arg(long)]
    url: Option<url::Url>,
}

pub(in crate::cli) async fn run(file: &ConfigFile, args: Args) -> Result<()> {
    let config = file.load()?;
    let source = config.source(&args.source).map_err(usage)?;
    let sample = source.vendor.sample(args.event.as_deref()).map_err(usage)?;
    let body = args.file.as_deref().map_or_else(|| Ok(sample.fresh().into_bytes()), read_body)?;
    // For a file without --event we do not know the event type, so its header is left out. The server infers it.
    let mut headers =
        if args.file.is_none() || args.event.is_some() { sample.headers(source.vendor) } else { Default::default() };
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    // The signature may cover a given header, and a given signature replaces ours.
    headers.extend(args.headers.to_map());
    source.sign(&mut headers, &body);
    headers.extend(args.headers.to_map());

    let client = Client::new(&config.server, args.url.as_ref(), TIMEOUT)?;
    let (status, answer) =
        client.call(client.http.post(source.secret_url(&client.base)).headers(headers).body(body)).await?;
    print(cut(&answer, 2000))?;
    if !status.is_success() {
        bail!("the server answered {status}; its log and the console's rejections give the likely fix");
    }
    Ok(())
}
