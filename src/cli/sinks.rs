//! `faultgate sinks`

use std::path::PathBuf;

use anyhow::{Result, anyhow, bail};

use super::{
    ConfigFile,
    input::{Headers, read_body},
    note,
    output::print_json,
    parse::vendor_parser,
    print, usage,
};
use crate::{
    config::{Config, SinkConfig},
    deliver,
    event::{Event, Kind},
    sink::{Delivery, Page, Paging},
    support::time::describe_span,
    vendor::{HeaderMap, Mapping, Vendor},
};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Send a sample, whatever the sink's filters say, and print the answer. A pager gets a page and its resolve
    Test {
        /// The sink
        name: String,
    },
    /// Print the request for a body without sending it, with secrets masked
    Preview {
        /// The sink
        name: String,
        /// A vendor's body, or - for standard input [default: a built-in sample]
        file: Option<PathBuf>,
        /// Who sent the body [default: detected from the body]
        #[arg(long, ignore_case = true, value_parser = vendor_parser())]
        vendor: Option<&'static Vendor>,
        #[command(flatten)]
        headers: Headers,
    },
    /// Drop the backlog and the dead letters of a sink that is no longer in the config
    Forget {
        /// The sink's old name
        name: String,
    },
}

pub(super) async fn run(file: &ConfigFile, command: Command) -> Result<()> {
    match command {
        Command::Test { name } => {
            let config = file.load()?;
            test(&config, config.sink(&name).map_err(usage)?).await
        }
        Command::Preview { name, file: body, vendor, headers } => {
            let config = file.load()?;
            let sink = config.sink(&name).map_err(usage)?;
            let event = body.map_or_else(
                || sample(&config, sink),
                |body| read(&config, sink, vendor, &headers.to_map(), &read_body(&body)?),
            );
            preview(sink, event?)
        }
        Command::Forget { name } => forget(file, &name).await,
    }
}

/// Turns a body into an event, with the settings of the first configured source of its vendor.
fn read(
    config: &Config,
    sink: &SinkConfig,
    vendor: Option<&'static Vendor>,
    headers: &HeaderMap,
    body: &[u8],
) -> Result<Event> {
    let guessed = || Vendor::all().iter().copied().find(|vendor| vendor.normalize(headers, body).is_ok());
    let vendor = vendor.or_else(guessed).ok_or_else(|| {
        anyhow!("the body does not look like any vendor's payload; name the vendor with --vendor to see why")
    })?;
    let plain = Mapping::default();
    let source = config.sources.values().find(|source| source.vendor.name() == vendor.name());
    let (name, mapping) = source.map_or((vendor.name(), &plain), |source| (&source.name, &source.mapping));
    let normalized = vendor.ingest(name, mapping, &config.redactor, headers, body, config.server.limits.max_body)?;
    if let Some(cause) = normalized.problem {
        bail!("unparsed: {cause}");
    }
    let payload = sink.include_payload.then(|| vendor.payload(&config.redactor, headers, body)).flatten();
    Ok(Event { payload: payload.map(|(payload, _)| payload), ..normalized.event })
}

fn sample(config: &Config, sink: &SinkConfig) -> Result<Event> {
    let vendor = &crate::vendor::sentry::VENDOR;
    let sample = vendor.sample(None).map_err(usage)?;
    read(config, sink, Some(vendor), &sample.headers(vendor), sample.fresh().as_bytes())
}

async fn test(config: &Config, sink: &SinkConfig) -> Result<()> {
    let instance =
        sink.instance.as_ref().ok_or_else(|| usage("a custom sink exists only in the program that supplies it"))?;
    let mut event = sample(config, sink)?;
    event.title = format!("Test from faultgate: {}", event.title);
    event.subject = Some(format!("error:test-{}", event.id));
    event.test = true;
    let page = sink.paging().map(|paging| paging.open(&event));
    let resolve = page
        .clone()
        .map(|page| (Event { kind: Kind::ErrorResolved, ..event.clone() }, Some(Page { closes: true, ..page })));
    for (event, page) in [(event, page)].into_iter().chain(resolve) {
        let batch = [Delivery { page, ..Delivery::new(event) }];
        let send = async {
            match &instance.endpoint {
                Some(endpoint) => endpoint.probe(&batch).await.map(Some),
                None => instance.sink.send(&batch).await.map(|()| None),
            }
        };
        let late = |_| anyhow!("no answer within {}", describe_span(sink.timeout));
        match tokio::time::timeout(sink.timeout, send).await.map_err(late)?? {
            Some(answer) => print(answer)?,
            None => note(format!("Wrote a sample to {}.", sink.name)),
        }
    }
    Ok(())
}

fn preview(sink: &SinkConfig, event: Event) -> Result<()> {
    if !deliver::is_candidate(sink, &event) {
        note(format!("{} would not get this event; if it did, this is what it would be sent.", sink.name));
    }
    let Some(endpoint) = sink.instance.as_ref().and_then(|instance| instance.endpoint.as_ref()) else {
        return print_json(&event);
    };
    let page = sink
        .paging()
        .filter(|paging| !paging.is_change(&event))
        .map(|paging| Page { closes: Paging::closes(&event), ..paging.open(&event) });
    print(endpoint.preview(&[Delivery { page, ..Delivery::new(event) }])?)
}

async fn forget(file: &ConfigFile, name: &str) -> Result<()> {
    let ops = file.open().await?;
    if ops.config.sinks.contains_key(name) {
        return Err(usage(format!("`{name}` is still in the config; remove it and reload the server first")));
    }
    if !ops.sinks().await?.iter().any(|sink| sink.name == name && sink.removed) {
        bail!(
            "the store has no removed sink `{name}`; `faultgate status` shows one as removed once the server has run without it"
        );
    }
    deliver::forget(&ops.store, name).await?;
    ops.log_change(format!("forgot the sink {name}")).await;
    print(format!("Forgot {name}, its backlog and its dead letters."))
}
