//! `/metrics`. Apart from the requests, everything is read from the store, so all nodes of a cluster agree on it.

use std::time::Duration;

use axum::{
    extract::State,
    http::{StatusCode, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
};
use prometheus::{GaugeVec, IntCounterVec, Opts, Registry, TEXT_FORMAT, TextEncoder};
use tokio::time::timeout;

use super::{Admin, spool_metrics};
use crate::{
    ops::{
        self,
        status::{SinkStatus, SourceStatus},
        store_status::SpoolStatus,
    },
    store::progress::sinks::Health,
};

/// A scrape must still succeed when the store hangs, since that is when its alerts matter.
const PATIENCE: Duration = Duration::from_secs(2);

type StoreFigures = (Vec<SourceStatus>, Vec<SinkStatus>, u64);

pub(super) async fn scrape(State(admin): State<Admin>) -> Response {
    let ops = admin.ops();
    let read =
        async { ops::Result::Ok((ops.sources().await?, ops.sinks().await?, ops.store.read(|sql| sql.size()).await?)) };
    let (ready, stored) = tokio::join!(timeout(PATIENCE, ops.store.ready()), timeout(PATIENCE, read));
    let spool = SpoolStatus::read(&ops.config).await;
    let registry = Registry::new();
    let text = (admin.requests.register(&registry, ops.config.sources.keys()))
        .and_then(|()| register(&registry, matches!(ready, Ok(Ok(()))), stored.ok().and_then(Result::ok)))
        .and_then(|()| spool.map_or(Ok(()), |spool| spool_metrics::register(&registry, spool)))
        .and_then(|()| TextEncoder::new().encode_to_string(&registry.gather()));
    match text {
        Ok(text) => ([(CONTENT_TYPE, TEXT_FORMAT)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}

fn register(registry: &Registry, is_ready: bool, stored: Option<StoreFigures>) -> prometheus::Result<()> {
    let gauge = |name: &str, help: &str, labels: &[&str]| {
        let gauge = GaugeVec::new(Opts::new(name, help).namespace("faultgate"), labels)?;
        registry.register(Box::new(gauge.clone())).map(|()| gauge)
    };
    let unlabelled: &[&str] = &[];
    gauge("build_info", "The version that is running.", &["version"])?
        .with_label_values(&[env!("CARGO_PKG_VERSION")])
        .set(1.0);
    gauge("store_up", "Whether the store takes writes.", &[])?.with_label_values(unlabelled).set(is_ready.into());
    let Some((sources, sinks, size)) = stored else { return Ok(()) };
    gauge("store_size_bytes", "The store's size on disk.", &[])?.with_label_values(unlabelled).set(size as f64);

    let help = "When the source's latest authentic delivery arrived, or 0 if none has.";
    let last = gauge("source_last_delivery_timestamp_seconds", help, &["source"])?;
    for source in sources {
        last.with_label_values(&[source.name]).set(source.totals.last_delivery_at.unwrap_or_default().seconds() as f64);
    }

    let up = gauge("sink_up", "0 while the sink is down or misconfigured.", &["sink"])?;
    let backlog = gauge("sink_backlog", "Events that the sink still owes.", &["sink"])?;
    let age = gauge("sink_backlog_age_seconds", "How long the oldest of them has waited.", &["sink"])?;
    let dead = gauge("sink_dead_letters", "Dead letters that await a decision.", &["sink"])?;
    let help = "Events delivered, held back or made dead letters, and tries that failed.";
    let deliveries = IntCounterVec::new(Opts::new("faultgate_deliveries_total", help), &["sink", "outcome"])?;
    for sink in sinks {
        let is_up = matches!(sink.health, Health::Healthy | Health::Failing);
        for (gauge, value) in
            [(&up, is_up.into()), (&backlog, sink.backlog), (&age, sink.backlog_age_seconds), (&dead, sink.dead)]
        {
            gauge.with_label_values(&[&sink.name]).set(value as f64);
        }
        for (outcome, count) in [
            ("delivered", sink.delivered),
            ("failed", sink.failed),
            ("dead", sink.given_up),
            ("held_back", sink.held_back),
        ] {
            deliveries.with_label_values(&[sink.name.as_str(), outcome]).inc_by(count);
        }
    }
    registry.register(Box::new(deliveries))
}
