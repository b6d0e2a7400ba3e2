//! faultgate, adnanh/webhook and a bare axum server under the same load, in turns, on loopback.
//!
//! `cargo bench --bench load -- [CASE]...` runs the named cases, or all. `FAULTGATE_BIN` measures another binary, and
//! `DATABASE_URL` names a PostgreSQL database in which the last two cases may create and drop a schema.

mod bodies;
mod cases;
mod client;
mod postgres;
#[path = "../../tests/it/support/relay.rs"]
mod relay;
mod servers;

use anyhow::{Result, bail};

type Case = fn() -> Result<()>;

const CASES: [(&str, Case); 7] = [
    ("storm", cases::storm),
    ("routing", cases::routing),
    ("scale", cases::scale),
    ("outage", cases::outage),
    ("large", cases::large),
    ("postgres", postgres::loopback),
    ("distance", postgres::distance),
];

fn main() -> Result<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    if let [flag, port] = &args[..]
        && flag == servers::BARE_FLAG
    {
        return servers::serve_bare(port.parse()?);
    }
    // `cargo test --all-targets` runs this too, without the flag.
    if !args.iter().any(|arg| arg == "--bench") {
        return Ok(());
    }
    let named: Vec<&String> = args.iter().filter(|arg| !arg.starts_with('-')).collect();
    if let Some(unknown) = named.iter().find(|name| CASES.iter().all(|(case, _)| case != *name)) {
        bail!("there is no case `{unknown}`; use any of: {}", CASES.map(|(name, _)| name).join(", "));
    }
    for (name, case) in CASES.iter().filter(|(case, _)| named.is_empty() || named.iter().any(|name| name == case)) {
        println!("\n## {name}\n");
        case()?;
    }
    Ok(())
}
