//! `faultgate dead`

use anyhow::Result;

use crate::{
    cli::{
        ConfigFile, note,
        output::{Meter, Table, ago, print_json},
        print,
    },
    ops::{Ops, dead::Letters},
    support::text::{counted, cut},
};

#[derive(clap::Subcommand)]
pub(in crate::cli) enum Command {
    /// List dead letters, those of the newest events first
    List {
        /// Only this sink's
        #[arg(long)]
        sink: Option<String>,
        /// Print one JSON object a line, with the history of tries
        #[arg(long)]
        json: bool,
    },
    /// Queue dead letters for their sinks again
    Retry(Letters),
    /// Let dead letters go. Their events stay until the retention removes them
    Discard(Letters),
}

pub(in crate::cli) async fn run(file: &ConfigFile, command: Command) -> Result<()> {
    let ops = file.open().await?;
    let mut meter = Meter::new();
    let mut progress = move |done| meter.show(format_args!("{done} so far"));
    let (verb, count, then) = match command {
        Command::List { sink, json } => return list(&ops, sink.as_deref(), json).await,
        Command::Retry(letters) => {
            ("Queued", ops.retry_dead(&letters, &mut progress).await?, " for the server to try again")
        }
        Command::Discard(letters) => ("Discarded", ops.discard_dead(&letters, &mut progress).await?, ""),
    };
    drop(progress);
    print(format!("{verb} {}{then}.", counted(count, "dead letter")))
}

async fn list(ops: &Ops, sink: Option<&str>, json: bool) -> Result<()> {
    let mut table = Table::new(["ID", "SINK", "GAVE UP", "TITLE", "ERROR"]);
    let mut cursor = None;
    loop {
        let page = ops.dead(sink, Some(500), cursor.as_deref()).await?;
        if page.dead.is_empty() && cursor.is_none() {
            note("There are no dead letters.");
        } else if json {
            for letter in &page.dead {
                print_json(letter)?;
            }
        } else {
            table.print(page.dead.into_iter().map(|letter| {
                [
                    letter.id.to_string(),
                    letter.sink,
                    ago(letter.dead_at),
                    cut(&letter.title.unwrap_or_default(), 50).into_owned(),
                    letter.error,
                ]
            }))?;
        }
        cursor = page.next_cursor;
        if cursor.is_none() {
            return Ok(());
        }
    }
}
