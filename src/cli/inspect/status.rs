//! `faultgate status`

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::store_status;
use crate::{
    cli::{
        ConfigFile, note,
        output::{Table, ago, print_json},
        print, reload_socket,
    },
    ops::{
        Ops,
        status::{SinkStatus, SourceStatus},
        watch::{OpenNotice, WatchStatus},
    },
    store::progress::heartbeat::Beat,
    support::{text::counted, time::describe_span},
};

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
#[serde(tag = "role", rename_all = "lowercase")]
enum Line<'a> {
    Source(&'a SourceStatus),
    Sink(&'a SinkStatus),
    Notice(&'a OpenNotice),
    Heartbeat(&'a Beat),
}

pub(in crate::cli) async fn run(file: &ConfigFile, args: Args) -> Result<()> {
    // A file that cannot be read does not say where the store is, and so where the notice would be.
    if file.load_without_secrets().is_err() && reload_socket::is_served(file).await {
        note("config_not_loaded: a server is running with an earlier config, and could not start again with this one.");
    }
    let ops = store_status::open(file, args.json).await?;
    show_sources_and_sinks(&ops, &args).await?;
    if !args.json {
        print("")?;
    }
    store_status::show(&ops.store_status().await?, args.json)?;
    show_watch(&ops.watch_status().await?, &args)
}

fn show_watch(WatchStatus { notices, heartbeat, .. }: &WatchStatus, args: &Args) -> Result<()> {
    if args.json {
        for line in notices.iter().map(Line::Notice).chain(heartbeat.iter().map(Line::Heartbeat)) {
            print_json(&line)?;
        }
        return Ok(());
    }
    if let Some(Beat { last_beat_at, problem }) = heartbeat {
        print("")?;
        let last = last_beat_at.map_or_else(|| "never".to_owned(), ago);
        Table::new(["LAST HEARTBEAT", "PROBLEM"]).print([[last, problem.clone().unwrap_or_default()]])?;
    }
    if !notices.is_empty() {
        print("")?;
    }
    Table::new(["NOTICE", "SEVERITY", "TOLD", "TITLE"]).print(
        notices
            .iter()
            .map(|open| [open.notice.to_string(), open.severity.to_string(), ago(open.told_at), open.title.clone()]),
    )
}

async fn show_sources_and_sinks(ops: &Ops, args: &Args) -> Result<()> {
    let (sources, sinks) = (ops.sources().await?, ops.sinks().await?);
    if args.json {
        for line in sources.iter().map(Line::Source).chain(sinks.iter().map(Line::Sink)) {
            print_json(&line)?;
        }
        return Ok(());
    }
    Table::new(["SOURCE", "VENDOR", "LAST DELIVERY", "ACCEPTED", "DUPLICATES", "UNPARSED"]).print(
        sources.into_iter().map(|source| {
            let totals = source.totals;
            let last = totals.last_delivery_at.map_or_else(|| "never".to_owned(), ago);
            [
                source.name,
                source.vendor.to_owned(),
                last,
                totals.accepted.to_string(),
                totals.duplicates.to_string(),
                totals.unparsed.to_string(),
            ]
        }),
    )?;
    print("")?;
    Table::new([
        "SINK",
        "TYPE",
        "STATE",
        "DELIVERED",
        "HELD BACK",
        "MUTED",
        "DIGESTED",
        "BACKLOG",
        "OLDEST",
        "DEAD",
        "DROPPED",
        "LAST ERROR",
    ])
    .print(sinks.into_iter().map(|sink| {
        [
            sink.name,
            sink.type_name.unwrap_or_default().to_owned(),
            match (sink.removed, sink.open_pages) {
                (false, _) => sink.health.to_string(),
                (true, 0) => "removed".to_owned(),
                (true, pages) => format!("removed, {}", counted(pages, "open page")),
            },
            sink.delivered.to_string(),
            sink.held_back.to_string(),
            sink.muted.to_string(),
            sink.digested.to_string(),
            sink.backlog.to_string(),
            if sink.backlog == 0 {
                String::new()
            } else {
                describe_span(Duration::from_secs(sink.backlog_age_seconds.max(1)))
            },
            sink.dead.to_string(),
            sink.dropped.to_string(),
            sink.last_error.map(|last| format!("{}: {}", ago(last.at), last.error)).unwrap_or_default(),
        ]
    }))
}
