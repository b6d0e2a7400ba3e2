//! `faultgate parse`

use std::path::PathBuf;

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::input::{Headers, read_body, read_events};
use crate::{
    cli::{ConfigFile, output::print_document, usage},
    vendor::Vendor,
};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("sender").required(true))]
pub(in crate::cli) struct Args {
    /// Who sent the body
    #[arg(long, group = "sender", ignore_case = true, value_parser = vendor_parser())]
    vendor: Option<&'static Vendor>,
    /// The source in the config that receives it, with its rules and the config's redaction
    #[arg(long, group = "sender", value_name = "NAME")]
    source: Option<String>,
    #[command(flatten)]
    headers: Headers,
    /// Add the redacted body as `payload`
    #[arg(long)]
    payload: bool,
    /// The body, or - for standard input
    file: PathBuf,
}

pub(in crate::cli) fn vendor_parser() -> impl TypedValueParser<Value = &'static Vendor> {
    PossibleValuesParser::new(Vendor::every().map(Vendor::name)).try_map(|name| Vendor::find(&name))
}

pub(in crate::cli) fn run(file: &ConfigFile, args: &Args) -> Result<()> {
    let headers = args.headers.to_map();
    let events = if let Some(vendor) = args.vendor {
        read_events(vendor, None, &Default::default(), &headers, &read_body(&args.file)?, args.payload)
    } else {
        let config = file.load_without_secrets()?;
        let source = config.source(args.source.as_deref().unwrap_or_default()).map_err(usage)?;
        read_events(source.vendor, Some(source), &config.redactor, &headers, &read_body(&args.file)?, args.payload)
    };
    for event in &events? {
        print_document(event)?;
    }
    Ok(())
}
