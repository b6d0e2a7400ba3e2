//! `faultgate events`

use std::{
    io::{IsTerminal, Write},
    time::Duration,
};

use anyhow::Result;
use uuid::Uuid;

use crate::{
    cli::{
        ConfigFile, note,
        output::{Meter, Table, print_document, print_json},
        print,
    },
    event::Event,
    ops::{Ops, events::Selection},
    store::log::{
        events,
        search::{Filter, Start},
    },
    support::text::{counted, is_disruptive},
};

const PAGE: usize = 500;

#[derive(clap::Subcommand)]
pub(in crate::cli) enum Command {
    /// List events, the newest first
    List {
        /// The most to print; 0 for all [default: 50 in a table, all with --json]
        #[arg(short = 'n', long)]
        limit: Option<usize>,
        #[command(flatten)]
        listing: Listing,
    },
    /// Print one event, with its redacted payload and its state at each sink
    Show {
        /// The event's id
        id: Uuid,
        /// Print the exact bytes that arrived, unredacted
        #[arg(long, conflicts_with = "json")]
        raw: bool,
        /// Print it on one line, also at a terminal
        #[arg(long)]
        json: bool,
    },
    /// Print the latest events, and then each new one as it arrives
    Tail {
        /// How many earlier ones to begin with
        #[arg(short = 'n', long, default_value_t = 10)]
        limit: usize,
        #[command(flatten)]
        listing: Listing,
    },
}

#[derive(clap::Args)]
pub(in crate::cli) struct Listing {
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    selection: Selection,
}

pub(in crate::cli) async fn run(file: &ConfigFile, command: Command) -> Result<()> {
    let ops = file.open().await?;
    match command {
        Command::List { limit, listing } => {
            list(&ops, &listing, limit.unwrap_or(if listing.json { 0 } else { 50 })).await
        }
        Command::Show { id, raw: true, .. } => print_raw(&ops.raw_body(id).await?),
        Command::Show { id, json: true, .. } => print_json(&ops.event(id).await?),
        Command::Show { id, .. } => print_document(&ops.event(id).await?),
        Command::Tail { limit, listing } => tail(&ops, &listing, limit).await,
    }
}

async fn list(ops: &Ops, listing: &Listing, limit: usize) -> Result<()> {
    let (mut printer, mut printed) = (Printer::new(listing), 0);
    let limit = if limit == 0 { usize::MAX } else { limit };
    let filter = listing.selection.filter()?;
    let has_more = walk_back(ops, &filter, i64::MAX, limit, |events| {
        printed += events.len();
        printer.print(&events)
    });
    match (has_more.await?, printed) {
        (_, 0) => note("No event matches."),
        (true, _) => note(format!("These are the newest {printed}; --limit 0 lists all.")),
        _ => {}
    }
    Ok(())
}

async fn tail(ops: &Ops, listing: &Listing, limit: usize) -> Result<()> {
    let (filter, mut printer) = (listing.selection.filter()?, Printer::new(listing));
    let mut reached = ops.store.read(events::head).await?;
    let mut earlier = Vec::new();
    let gather = |events| {
        earlier.extend(events);
        Ok(())
    };
    walk_back(ops, &filter, reached + 1, limit, gather).await?;
    earlier.reverse();
    printer.print(&earlier)?;
    loop {
        let (found, events) = ops.search(filter.clone(), Start::After(reached), PAGE).await?;
        printer.print(&events)?;
        reached = found.reached;
        if !found.more {
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }
}

/// Gives up to `limit` events from before a seq to `take`, the newest first, and says whether there may be more.
async fn walk_back(
    ops: &Ops,
    filter: &Filter,
    mut before: i64,
    mut limit: usize,
    mut take: impl FnMut(Vec<Event>) -> Result<()>,
) -> Result<bool> {
    let (mut more, mut meter) = (true, Meter::new());
    while more && limit > 0 {
        let (found, events) = ops.search(filter.clone(), Start::Before(before), limit.min(PAGE)).await?;
        (before, more, limit) = (found.reached, found.more, limit - events.len());
        if found.locations.is_empty() {
            meter.show("Searching older events");
            continue;
        }
        meter = Meter::new();
        if found.locations.len() > events.len() {
            note(format!(
                "warning: left out {} that cannot be read",
                counted(found.locations.len() - events.len(), "damaged event")
            ));
        }
        take(events)?;
    }
    Ok(more)
}

/// A table, or with `None`, JSON.
struct Printer(Option<Table<6>>);

impl Printer {
    fn new(listing: &Listing) -> Self {
        Self((!listing.json).then(|| Table::new(["RECEIVED", "ID", "SOURCE", "KIND", "SEVERITY", "TITLE"])))
    }

    fn print(&mut self, events: &[Event]) -> Result<()> {
        let Some(table) = &mut self.0 else {
            for event in events {
                print_json(event)?;
            }
            return Ok(());
        };
        table.print(events.iter().map(|event| {
            let title = format!("{}{}", if event.test { "[test] " } else { "" }, event.title);
            [
                event.received_at.to_string(),
                event.id.to_string(),
                event.source.clone(),
                event.kind.to_string(),
                event.severity.to_string(),
                title,
            ]
        }))
    }
}

/// Exact into a pipe or a file. A terminal would obey the body's control characters, so it gets them escaped.
fn print_raw(body: &[u8]) -> Result<()> {
    let mut out = std::io::stdout();
    if !out.is_terminal() {
        return Ok(out.write_all(body).and_then(|()| out.flush())?);
    }
    let escape =
        |c: char| if is_disruptive(c) && !"\n\t".contains(c) { c.escape_default().to_string() } else { c.to_string() };
    print(String::from_utf8_lossy(body).chars().map(escape).collect::<String>())
}
