//! `faultgate simulate`

use std::sync::Arc;

use anyhow::Result;

use crate::{
    cli::{
        ConfigFile, note, note_warnings,
        output::{Meter, Table, print_json},
        print, usage,
    },
    config::{Config, Secrets},
    deliver::simulate::{self, CANNOT_KNOW, Change, Counts, Setup, SinkReport},
    store::{Access, Store},
    support::{
        text::{counted, cut},
        time::{Time, parse_moment},
    },
};

/// How much of a title a table shows.
const TITLE: usize = 60;

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// The events that arrived at or after this: an age such as 2h, or a time such as 2026-03-14T09:00:00Z
    #[arg(long, value_name = "TIME", default_value = "7d", value_parser = parse_moment)]
    since: Time,
    /// Only this sink
    #[arg(long, value_name = "NAME")]
    sink: Option<String>,
    /// How many gained and lost subjects to list for each sink [default: 20, or 1000 with --json]
    #[arg(long, value_parser = clap::value_parser!(u32).range(..=100_000))]
    limit: Option<u32>,
    /// Print one JSON object for each sink
    #[arg(long)]
    json: bool,
}

pub(in crate::cli) async fn run(file: &ConfigFile, args: Args) -> Result<()> {
    let config = Arc::new(Config::load_with(file.to_read(), Secrets::OnlyRouting)?);
    note_warnings(config.warnings());
    // Any other access would migrate the store, which an older server could then no longer open.
    let store = Store::open(&config.store, Access::Backup).await?;
    Store::check(&config.store).await?;
    let mut setup = Setup::read(store, config, args.since).await?;
    if let Some(name) = &args.sink {
        setup.narrow(name).map_err(usage)?;
    }
    let limit = args.limit.unwrap_or(if args.json { 1000 } else { 20 });
    let reports = simulate::run(setup, limit as usize, Meter::new().percent("Simulating")).await?;
    if reports.is_empty() {
        note("There is no sink, so there is nothing to simulate.");
    } else if args.json {
        reports.iter().try_for_each(print_json)?;
        note(CANNOT_KNOW);
    } else {
        show_counts(&reports)?;
        reports.iter().try_for_each(show_sink)?;
        print(format_args!("\n{CANNOT_KNOW}"))?;
    }
    Ok(())
}

fn show_counts(reports: &[SinkReport]) -> Result<()> {
    let header = ["SINK", "SENT", "PAGES", "HELD BACK", "MUTED", "DIGESTED", "SKIPPED", "LOST", "GAINED"];
    Table::new(header).print(reports.iter().map(|report| {
        let cell = |count: fn(Counts) -> u64| match (count(report.simulated), report.recorded.map(count)) {
            (simulated, Some(recorded)) if simulated != recorded => format!("{simulated} (was {recorded})"),
            (simulated, _) => simulated.to_string(),
        };
        [
            report.sink.clone(),
            cell(|counts| counts.sent),
            cell(|counts| counts.pages),
            cell(|counts| counts.throttled),
            cell(|counts| counts.muted),
            cell(|counts| counts.digested),
            cell(|counts| counts.skipped),
            report.lost_total.to_string(),
            report.gained_total.to_string(),
        ]
    }))
}

fn show_sink(report: &SinkReport) -> Result<()> {
    let busiest = report.busiest_hour.map_or_else(
        || "would send nothing".to_owned(),
        |hour| format!("has its busiest hour from {}, with {}", hour.at, counted(hour.messages, "message")),
    );
    print(format_args!("\n{} {busiest}.", report.sink))?;
    report.notes.iter().try_for_each(print)?;
    show_changes("LOST", &report.lost, report.lost_total)?;
    show_changes("GAINED", &report.gained, report.gained_total)?;
    Table::new(["NOISIEST", "SENT", "EVENTS", "TITLE"]).print(report.noisiest.iter().map(|noisy| {
        let (name, title) = (format!("{}/{}", noisy.named.source, noisy.named.subject), cut(&noisy.named.title, TITLE));
        [name, noisy.sent.to_string(), noisy.events.to_string(), title.into_owned()]
    }))
}

fn show_changes(heading: &'static str, changes: &[Change], total: u64) -> Result<()> {
    Table::new([heading, "AS", "SEVERITY", "TITLE", "RULE"]).print(changes.iter().map(|change| {
        [
            format!("{}/{}", change.named.source, change.named.subject),
            if change.page { "page" } else { "event" }.to_owned(),
            change.severity.to_string(),
            cut(&change.named.title, TITLE).into_owned(),
            change.rule.clone(),
        ]
    }))?;
    match total - changes.len() as u64 {
        0 => Ok(()),
        more => print(format_args!("and {more} more; raise --limit to see them")),
    }
}
