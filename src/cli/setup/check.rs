//! `faultgate check`

use anyhow::Result;

use crate::{
    cli::{ConfigFile, note, note_warnings, output::Table, print},
    config::{SinkConfig, Watch},
    support::time::describe_span,
};

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// Print each URL with its token, ready to paste
    #[arg(long)]
    reveal: bool,
}

pub(in crate::cli) fn run(file: &ConfigFile, args: &Args) -> Result<()> {
    let config = file.load()?;
    let base = config.server.base_url(config.server.listen);
    Table::new(["SOURCE", "VENDOR", "CHECKS", "URL"]).print(config.sources.values().map(|source| {
        let url = if args.reveal { source.secret_url(&base) } else { source.url(&base) };
        [source.name.clone(), source.vendor.name().to_owned(), source.checks().join(", "), url]
    }))?;
    print("")?;
    Table::new(["SINK", "TYPE", "GETS"])
        .print(config.sinks.values().map(|sink| [sink.name.clone(), sink.type_name.to_owned(), gets(sink)]))?;
    if let Some(watch) = &config.watch {
        print(format_args!("\n{}", watches(watch)))?;
    }
    note_warnings(config.warnings());
    if config.sinks.is_empty() {
        note("There is no sink, so events are stored but go nowhere.");
    }
    note(format!("{} is valid.", file.describe()));
    Ok(())
}

fn watches(Watch { after, heartbeat }: &Watch) -> String {
    let beats =
        heartbeat.as_ref().map(|heartbeat| format!("The heartbeat is every {}", describe_span(heartbeat.every)));
    let beats = beats.as_deref().unwrap_or("There is no heartbeat");
    format!("Faults are told once they have lasted {}. {beats}.", describe_span(*after))
}

fn gets(sink: &SinkConfig) -> String {
    let mut text = if sink.paging().is_some() { "pages" } else { "events" }.to_owned();
    if let Some(least) = sink.min_severity {
        text += &format!(" of severity {least} and up");
    }
    for (word, filter) in [("with", &sink.matching), ("except with", &sink.excluding)] {
        if !filter.is_empty() {
            text += &format!(" {word} {filter}");
        }
    }
    if let Some(throttle) = sink.throttle {
        text += &format!("; repeats once in {}", describe_span(throttle));
    }
    if let Some(rule) = sink.digest {
        text += &format!("; a digest after {} in {}", rule.after, describe_span(rule.every));
    }
    if sink.matching.is_empty() && sink.min_severity.is_none() { format!("all {text}") } else { text }
}
