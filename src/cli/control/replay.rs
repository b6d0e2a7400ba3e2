//! `faultgate replay`

use anyhow::Result;

use crate::{
    cli::{ConfigFile, output::Meter, print},
    ops::{Replay, events::Selection},
    support::text::counted,
};

#[derive(clap::Args)]
#[command(mut_arg("since", |since| since.required(true)))]
pub(in crate::cli) struct Args {
    /// The sink. It gets only the events that it matches, and no mute, throttle or digest holds them back
    #[arg(long)]
    sink: String,
    /// Read the stored bodies anew with this config, and mend the stored events, their subjects and this sink's pages
    #[arg(long)]
    reparse: bool,
    #[command(flatten)]
    selection: Selection,
}

pub(in crate::cli) async fn run(file: &ConfigFile, args: Args) -> Result<()> {
    let replay = Replay { sink: args.sink.clone(), filter: args.selection.filter()?, reparse: args.reparse };
    let mut meter = Meter::new();
    let replayed = file
        .open()
        .await?
        .replay(replay, &mut move |queued| meter.show(format_args!("{queued} queued so far")))
        .await?;
    print(format!("Queued {} for the server to send to {}.", counted(replayed.count, "event"), args.sink))?;
    if replayed.wrong_pages > 0 {
        print(format!("It also closes {} that a wrong reading had opened.", counted(replayed.wrong_pages, "page")))?;
    }
    for pager in replayed.other_pagers {
        print(format!("The pager {pager} still has pages of the wrong reading. Run this again with --sink {pager}."))?;
    }
    Ok(())
}
