//! `faultgate sinks`

use std::{borrow::Cow, path::PathBuf, sync::Arc};

use anyhow::{Result, anyhow, bail};
use axum::http::{HeaderValue, header::CONTENT_TYPE};

use super::input::{Headers, read_body, read_events};
use crate::{
    cli::{ConfigFile, note, output::print_json, parse::vendor_parser, print, usage},
    config::{Config, SinkConfig, Source},
    deliver,
    event::{Event, Kind},
    sink::{Delivery, Page, Paging},
    source::Original,
    store::RawBody,
    support::time::describe_span,
    vendor::{HeaderMap, Vendor},
};

/// Who sent a body, and the source whose settings apply to it.
type Sender<'a> = (&'static Vendor, Option<&'a Source>);

#[derive(clap::Subcommand)]
pub(in crate::cli) enum Command {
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
        /// The source that receives it [default: the first of its vendor]
        #[arg(long, value_name = "NAME", conflicts_with = "vendor")]
        source: Option<String>,
        #[command(flatten)]
        headers: Headers,
    },
    /// Drop the backlog, the dead letters and the open pages of a sink that is no longer in the config
    Forget {
        /// The sink's old name
        name: String,
    },
}

pub(in crate::cli) async fn run(file: &ConfigFile, command: Command) -> Result<()> {
    match command {
        Command::Test { name } => {
            let config = file.load()?;
            test(&config, config.sink(&name).map_err(usage)?).await
        }
        Command::Preview { name, file: body, vendor, source, headers } => {
            let (config, headers) = (file.load()?, headers.to_map());
            let sink = config.sink(&name).map_err(usage)?;
            let source = source.map(|name| config.source(&name).map_err(usage)).transpose()?;
            let named = source.map(|source| (source.vendor, Some(&**source)));
            let delivery = match body.as_deref().map(read_body).transpose()? {
                Some(body) => {
                    let sender = named.map_or_else(|| sender(&config, vendor, &headers, &body), Ok)?;
                    read(&config, sink, sender, &headers, body)
                }
                None => named.map_or_else(|| sample(&config, sink), |sender| sample_of(&config, sink, sender)),
            };
            preview(sink, delivery?)
        }
        Command::Forget { name } => forget(file, &name).await,
    }
}

/// The first source of the vendor that sent a body, if the config has one.
fn sender<'a>(
    config: &'a Config,
    vendor: Option<&'static Vendor>,
    headers: &HeaderMap,
    body: &[u8],
) -> Result<Sender<'a>> {
    let guessed = || Vendor::every().find(|vendor| vendor.normalize(headers, body).is_ok());
    let vendor = vendor.or_else(guessed).ok_or_else(|| {
        anyhow!("the body does not look like any vendor's payload; name its --source, or its --vendor to see why")
    })?;
    Ok((vendor, config.sources.values().map(Arc::as_ref).find(|source| source.vendor.name() == vendor.name())))
}

/// The delivery that the sink would get for a body.
fn read(
    config: &Config,
    sink: &SinkConfig,
    (vendor, source): Sender<'_>,
    headers: &HeaderMap,
    body: Vec<u8>,
) -> Result<Delivery> {
    let mut events = read_events(vendor, source, &config.redactor, headers, &body, sink.include_payload)?;
    // Of several events, the sink is shown the first that it would take.
    events.sort_by_key(|event| !sink.matches(event));
    let mut delivery = Delivery::new(crate::vendor::first_event(events)?);
    if sink.sends_original() {
        let headers =
            source.map_or(Cow::Borrowed(headers), |source| source.readable_headers(headers, &config.redactor));
        let raw = RawBody::new(vendor, &headers, body.into());
        let mut original = Original::new(vendor, raw.headers(vendor), raw.body, delivery.event(), &delivery.key());
        original.headers.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static("application/json"));
        if let Some(source) = source {
            source.sign(&mut original.headers, &original.body);
        }
        delivery.original = Some(Box::new(original));
    }
    Ok(delivery)
}

fn sample_of(config: &Config, sink: &SinkConfig, sender: Sender<'_>) -> Result<Delivery> {
    let sample = sender.0.sample(None).map_err(usage)?;
    read(config, sink, sender, &sample.headers(sender.0), sample.fresh().into_bytes())
}

/// Sentry's sample. The receiver of original bodies may know only another vendor's, so it gets one that it matches.
fn sample(config: &Config, sink: &SinkConfig) -> Result<Delivery> {
    let sentry = sender(config, Some(&crate::vendor::sentry::VENDOR), &HeaderMap::new(), b"")?;
    let sources =
        sentry.1.into_iter().chain(config.sources.values().map(Arc::as_ref)).filter(|_| sink.sends_original());
    let mut samples = sources.filter_map(|source| sample_of(config, sink, (source.vendor, Some(source))).ok());
    samples.find(|sample| sink.matches(sample.event())).map_or_else(|| sample_of(config, sink, sentry), Ok)
}

async fn test(config: &Config, sink: &SinkConfig) -> Result<()> {
    let instance =
        sink.instance.as_ref().ok_or_else(|| usage("a custom sink exists only in the program that supplies it"))?;
    let sample = sample(config, sink)?;
    let mut event = sample.event().clone();
    event.title = format!("Test from faultgate: {}", event.title);
    event.subject = Some(format!("error:test-{}", event.id));
    event.test = true;
    let page = sink.paging().map(|paging| paging.open(&event));
    let resolve = page
        .clone()
        .map(|page| (Event { kind: Kind::ErrorResolved, ..event.clone() }, Some(Page { closes: true, ..page })));
    for (event, page) in [(event, page)].into_iter().chain(resolve) {
        let batch = [Delivery { page, original: sample.original.clone(), ..Delivery::new(event) }];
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

fn preview(sink: &SinkConfig, delivery: Delivery) -> Result<()> {
    let event = delivery.event();
    if !deliver::Interest::new(Arc::new(sink.clone())).may_take(event) {
        note(format!("{} would not get this event; if it did, this is what it would be sent.", sink.name));
    }
    let Some(endpoint) = sink.instance.as_ref().and_then(|instance| instance.endpoint.as_ref()) else {
        return print_json(event);
    };
    let page = sink
        .paging()
        .filter(|paging| !paging.is_change(event))
        .map(|paging| Page { closes: Paging::closes(event), ..paging.open(event) });
    let mentions = sink.may_mention(event);
    print(endpoint.preview(&[Delivery { page, mentions, ..delivery }])?)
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
    print(format!("Forgot {name}, with its backlog, its dead letters and its open pages."))
}
