//! `faultgate parse`

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::{
    input::{Headers, read_body},
    output::print_document,
};
use crate::vendor::Vendor;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Who sent the body
    #[arg(long, ignore_case = true, value_parser = vendor_parser())]
    vendor: &'static Vendor,
    #[command(flatten)]
    headers: Headers,
    /// Add the redacted body as `payload`
    #[arg(long)]
    payload: bool,
    /// The body, or - for standard input
    file: PathBuf,
}

pub(super) fn vendor_parser() -> impl TypedValueParser<Value = &'static Vendor> {
    PossibleValuesParser::new(Vendor::all().iter().map(|vendor| vendor.name())).try_map(|name| Vendor::find(&name))
}

pub(super) fn run(args: &Args) -> Result<()> {
    let (headers, body) = (args.headers.to_map(), read_body(&args.file)?);
    match args.vendor.normalize(&headers, &body) {
        Ok(mut event) => {
            let payload = args.payload.then(|| args.vendor.payload(&Default::default(), &headers, &body));
            event.payload = payload.flatten().map(|(payload, _)| payload);
            print_document(&event)
        }
        Err(cause) => bail!("unparsed: {cause}"),
    }
}
