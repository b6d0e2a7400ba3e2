//! `faultgate schema`

use anyhow::Result;

use crate::cli::print;

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// What to describe
    of: Subject,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Subject {
    /// The event that sinks get
    Event,
    /// The config file
    Config,
    /// The admin API, as OpenAPI
    Api,
}

pub(in crate::cli) fn run(args: &Args) -> Result<()> {
    print(serde_json::to_string_pretty(&match args.of {
        Subject::Event => schemars::schema_for!(crate::Event).to_value(),
        Subject::Config => crate::config::schema(),
        Subject::Api => crate::admin::openapi(),
    })?)
}
