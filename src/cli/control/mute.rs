//! `faultgate mute`

use std::collections::BTreeMap;

use anyhow::Result;
use serde_json::json;

use crate::{
    cli::{
        ConfigFile, note,
        output::{Table, print_json},
        print,
    },
    ops::mutes::NewMute,
    store::progress::mutes::Mute,
    support::time::{Time, describe_span},
};

#[derive(clap::Subcommand)]
pub(in crate::cli) enum Command {
    /// Keep events from chat and pagers for a time. When it ends, each subject that is still open is sent once
    Add {
        /// Which events, as in project=shop-* or subject=error:4711. All fields must match; a repeated one, any of its globs
        #[arg(long = "match", required = true, num_args = 1.., value_name = "FIELD=GLOB", value_parser = condition)]
        conditions: Vec<(String, String)>,
        /// How long it lasts, such as 2h
        #[arg(long = "for", value_name = "DURATION")]
        length: String,
        /// When it starts: a time such as 2026-03-14T22:00:00Z, or a wait such as 30m [default: at once]
        #[arg(long, value_name = "TIME")]
        at: Option<String>,
        /// A sink that it holds for. May be repeated [default: all chat and paging sinks]
        #[arg(long = "sink", value_name = "NAME")]
        sinks: Vec<String>,
        /// Why. It is shown with every event that the mute holds back
        #[arg(long, value_name = "TEXT")]
        reason: String,
        /// Print the mute as JSON
        #[arg(long)]
        json: bool,
    },
    /// List the mutes that have not ended
    List {
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
    },
    /// End a mute now
    Remove {
        /// Its id
        id: i64,
    },
}

fn condition(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(field, glob)| (field.trim().to_owned(), glob.to_owned()))
        .ok_or("expected FIELD=GLOB, as in project=shop")
}

pub(in crate::cli) async fn run(file: &ConfigFile, command: Command) -> Result<()> {
    let ops = file.open().await?;
    match command {
        Command::Add { conditions, length, at, sinks, reason, json } => {
            let mut globs: BTreeMap<String, Vec<String>> = BTreeMap::new();
            for (field, glob) in conditions {
                globs.entry(field).or_default().push(glob);
            }
            let mute = ops
                .add_mute(NewMute { r#match: serde_json::from_value(json!(globs))?, r#for: length, at, sinks, reason })
                .await?;
            if json {
                print_json(&mute)
            } else {
                print(format!("Added mute {}, which ends at {}.", mute.id, mute.ends_at))
            }
        }
        Command::List { json } => match ops.mutes().await? {
            mutes if json => mutes.iter().try_for_each(print_json),
            mutes if mutes.is_empty() => {
                note("There are no mutes.");
                Ok(())
            }
            mutes => {
                Table::new(["ID", "STARTS", "ENDS", "SINKS", "MATCH", "BY", "REASON"]).print(mutes.into_iter().map(row))
            }
        },
        Command::Remove { id } => {
            ops.remove_mute(id).await?;
            print(format!("Ended mute {id}. Each subject that it held back and that is still open is sent once."))
        }
    }
}

fn row(mute: Mute) -> [String; 7] {
    let now = Time::now();
    let wait =
        |time: Time| if time > now { format!("in {}", describe_span(time.since(now))) } else { "started".to_owned() };
    let conditions =
        mute.r#match.iter().flat_map(|(field, globs)| globs.iter().map(move |glob| format!("{field}={glob}")));
    let sinks = if mute.sinks.is_empty() { "chat, pagers".to_owned() } else { mute.sinks.join(", ") };
    [
        mute.id.to_string(),
        wait(mute.starts_at),
        wait(mute.ends_at),
        sinks,
        conditions.collect::<Vec<_>>().join(" "),
        mute.by.unwrap_or_default(),
        mute.reason,
    ]
}
