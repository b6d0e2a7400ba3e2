//! `faultgate send`

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, bail};
use axum::http::{HeaderMap, HeaderValue, header::CONTENT_TYPE};

use super::{
    demo,
    input::{Headers, read_body},
};
use crate::{
    cli::{ConfigFile, client::Client, note, print, usage},
    config::{Config, Source},
    support::text::cut,
};

const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
#[command(
    after_help = "A sample, and each event of the demo, is a real event to every sink that matches it, pagers included."
)]
pub(in crate::cli) struct Args {
    /// The source to send to
    #[arg(required_unless_present = "demo")]
    source: Option<String>,
    /// Send a short made-up story as all four vendors: a deploy, errors, an incident and a resolve
    #[arg(long, conflicts_with_all = ["source", "file", "event"])]
    demo: bool,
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
    let client = Client::new(&config.server, args.url.as_ref(), TIMEOUT)?;
    let Some(name) = &args.source else { return send_demo(&client, &config, &args.headers).await };
    let source = config.source(name).map_err(usage)?;
    let sample = source.vendor.sample(args.event.as_deref()).map_err(usage)?;
    let body = args.file.as_deref().map_or_else(|| Ok(sample.fresh().into_bytes()), read_body)?;
    // For a file without --event we do not know the event type, so its header is left out. The server infers it.
    let headers =
        if args.file.is_none() || args.event.is_some() { sample.headers(source.vendor) } else { Default::default() };
    print(post(&client, source, headers, &args.headers, body).await?)
}

/// Sends each step to the first source of its vendor, and leaves out those that have none.
async fn send_demo(client: &Client, config: &Config, given: &Headers) -> Result<()> {
    let source_of = |vendor: &str| config.sources.values().find(|source| source.vendor.name() == vendor);
    let story = demo::story();
    if story.iter().all(|step| source_of(step.vendor).is_none()) {
        return Err(usage(
            "the demo needs a source of Rollbar, BugSnag, Sentry or Rootly; `faultgate init` writes all four",
        ));
    }
    for step in story {
        let Some(source) = source_of(step.vendor) else {
            note(format!("Left out {}: the config has no source of {}.", step.summary, step.vendor));
            continue;
        };
        let headers = source.vendor.sample(Some(step.event)).map_err(usage)?.headers(source.vendor);
        post(client, source, headers, given, step.body.to_string().into_bytes()).await?;
        print(format!("{}: {}", source.name, step.summary))?;
    }
    note(format!("See it in the console, or with `faultgate subjects list --project {}`.", demo::PROJECT));
    Ok(())
}

/// Signs and posts a body, and gives the server's answer. If that is a refusal, it is printed.
async fn post(
    client: &Client,
    source: &Source,
    mut headers: HeaderMap,
    given: &Headers,
    body: Vec<u8>,
) -> Result<String> {
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    // The signature may cover a given header, and a given signature replaces ours.
    headers.extend(given.to_map());
    source.sign(&mut headers, &body);
    headers.extend(given.to_map());
    let request = client.http.post(source.secret_url(&client.base)).headers(headers).body(body);
    let (status, answer) = client.call(request).await?;
    let answer = cut(&answer, 2000).into_owned();
    if !status.is_success() {
        print(answer)?;
        bail!("the server answered {status}; its log and the console's rejections give the likely fix");
    }
    Ok(answer)
}
