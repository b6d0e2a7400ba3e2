//! `faultgate send`

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, anyhow, bail};
use axum::http::{HeaderValue, header::CONTENT_TYPE};

use super::{
    ConfigFile,
    input::{Headers, read_body},
    print, usage,
};
use crate::support::{
    text::{cut, one_line, with_causes},
    tls,
};

#[derive(clap::Args)]
#[command(after_help = "A sample is a real event to every sink that matches it, pagers included.")]
pub(super) struct Args {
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

pub(super) async fn run(file: &ConfigFile, args: Args) -> Result<()> {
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

    let client =
        reqwest::Client::builder().timeout(Duration::from_secs(30)).redirect(reqwest::redirect::Policy::none());
    let (base, client, tls) = match &args.url {
        Some(url) => (url.as_str().trim_end_matches('/').to_owned(), client, tls::client(None)),
        // Our own listener's certificate is for its public name, not for the address at which we reach it here.
        None => (config.server.local_url(config.server.listen), client.no_proxy(), tls::lenient_client(None, false)),
    };
    let client = client.tls_backend_preconfigured(tls.map_err(anyhow::Error::msg)?).build()?;
    let unreachable = |error: reqwest::Error| {
        anyhow!("cannot reach {base}: {}; is `faultgate serve` running?", with_causes(&error.without_url()))
    };
    let response =
        client.post(source.secret_url(&base)).headers(headers).body(body).send().await.map_err(unreachable)?;
    let (status, answer) = (response.status(), response.text().await.map_err(unreachable)?);
    print(cut(&one_line(&answer), 2000))?;
    if !status.is_success() {
        bail!("the server answered {status}; its log and the console's rejections give the likely fix");
    }
    Ok(())
}
