//! The metrics of this node's spool. They do not depend on the database, since they matter most while it is away.

use prometheus::{Gauge, Opts, Registry};

use crate::ops::store_status::SpoolStatus;

/// A node without a spool reports zeros, so that the same alert rules fit every node.
pub(super) fn register(registry: &Registry, spool: Option<SpoolStatus>) -> prometheus::Result<()> {
    let spool = spool.unwrap_or_default();
    for (name, help, value) in [
        ("events", "Deliveries in this node's spool that wait for the database.", spool.events),
        ("size_bytes", "The size of the deliveries in the spool.", spool.size_bytes),
        ("max_size_bytes", "The limit on that size, or 0 if there is no spool.", spool.max_size_bytes),
        ("age_seconds", "How long the oldest delivery in the spool has waited.", spool.age_seconds),
    ] {
        let gauge = Gauge::with_opts(Opts::new(name, help).namespace("faultgate_spool"))?;
        gauge.set(value as f64);
        registry.register(Box::new(gauge))?;
    }
    Ok(())
}
