//! `/metrics`. Apart from the requests and the spool, all is read from the store, so the nodes of a cluster agree on it.

use std::time::Duration;

use axum::{
    extract::State,
    http::{StatusCode, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
};
use prometheus::{GaugeVec, IntCounterVec, Opts, Registry, TEXT_FORMAT, TextEncoder};
use tokio::time::timeout;

use super::Admin;
use crate::{
    config::{Role, User},
    event::Severity,
    notice::NoticeKind,
    ops::{
        self, Ops,
        status::{SinkStatus, SourceStatus},
        store_status::SpoolStatus,
        watch::WatchStatus,
    },
    store::subjects::list,
    support::time::Time,
    watch,
};

/// A scrape must still succeed when the store hangs, since that is when its alerts matter.
const STORE_TIMEOUT: Duration = Duration::from_secs(2);

/// All that a scrape reads from the store.
struct Figures {
    sources: Vec<SourceStatus>,
    sinks: Vec<SinkStatus>,
    open_subjects: Vec<(Severity, u64)>,
    mutes_in_force: usize,
    size: u64,
    watch: WatchStatus,
}

impl Figures {
    async fn read(ops: &Ops) -> ops::Result<Self> {
        Ok(Self {
            sources: ops.sources().await?,
            sinks: ops.sinks().await?,
            open_subjects: ops.store.read(|sql| list::count_open(sql, Role::Operator)).await?,
            mutes_in_force: ops.mutes().await?.iter().filter(|mute| mute.starts_at <= Time::now()).count(),
            size: ops.store.read(|sql| sql.size()).await?,
            watch: ops.watch_status().await?,
        })
    }
}

pub(super) async fn scrape(State(admin): State<Admin>) -> Response {
    // The metrics name no subject, and alerts need them whole.
    let ops = admin.ops(Some(User { name: String::new(), role: Role::Operator }));
    let (ready, figures) =
        tokio::join!(timeout(STORE_TIMEOUT, ops.store.ready()), timeout(STORE_TIMEOUT, Figures::read(&ops)));
    let spool = SpoolStatus::read(&ops.config).await;
    let metrics = Metrics(Registry::new());
    let text = (|| {
        admin.requests.register(&metrics.0, ops.config.sources.keys())?;
        metrics.gauges("build_info", "The version that is running.", "version", [(env!("CARGO_PKG_VERSION"), 1)])?;
        metrics.gauge("store_up", "Whether the store takes writes.", matches!(ready, Ok(Ok(()))).into())?;
        if let Ok(Ok(figures)) = figures {
            metrics.add_store(&ops, &figures)?;
            metrics.add_sinks(&figures.sinks)?;
            metrics.add_watch(&figures.watch)?;
        }
        spool.map_or(Ok(()), |spool| metrics.add_spool(&spool.unwrap_or_default()))?;
        TextEncoder::new().encode_to_string(&metrics.0.gather())
    })();
    match text {
        Ok(text) => ([(CONTENT_TYPE, TEXT_FORMAT)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}

struct Metrics(Registry);

impl Metrics {
    fn add_store(&self, ops: &Ops, figures: &Figures) -> prometheus::Result<()> {
        self.gauge("store_size_bytes", "The store's size on disk.", figures.size)?;
        let owed = figures.sinks.iter().map(|sink| sink.backlog + sink.dead);
        let owed_bytes = watch::owed_bytes(ops.store.usage().unwrap_or_default(), owed);
        self.gauge(
            "store_max_size_bytes",
            "The config's store.max_size, or 0.",
            ops.config.max_size.unwrap_or_default(),
        )?;
        self.gauge("store_owed_bytes", "With a limit: about how much of the store cannot be removed.", owed_bytes)?;
        let last_deliveries = figures
            .sources
            .iter()
            .map(|source| (&*source.name, source.totals.last_delivery_at.unwrap_or_default().seconds().unsigned_abs()));
        let help = "When the source's latest authentic delivery arrived, or 0 if none has.";
        self.gauges("source_last_delivery_timestamp_seconds", help, "source", last_deliveries)?;
        let open = figures.open_subjects.iter().map(|(severity, count)| (severity.as_str(), *count));
        self.gauges("open_subjects", "Errors, alerts and incidents that are open.", "severity", open)?;
        self.gauge("mutes", "Mutes that are in force.", figures.mutes_in_force as u64)
    }

    fn add_sinks(&self, sinks: &[SinkStatus]) -> prometheus::Result<()> {
        let by_sink = |name: &str, help: &str, value: fn(&SinkStatus) -> u64| {
            self.gauges(name, help, "sink", sinks.iter().map(|sink| (&*sink.name, value(sink))))
        };
        by_sink("sink_up", "0 while the sink is down, misconfigured or rejecting.", |sink| {
            (!watch::is_down(sink.health)).into()
        })?;
        by_sink("sink_backlog", "Events that the sink still owes.", |sink| sink.backlog)?;
        by_sink("sink_backlog_age_seconds", "How long the oldest of them has waited.", |sink| {
            sink.backlog_age_seconds
        })?;
        by_sink("sink_open_pages", "Pages that the sink has opened and not closed.", |sink| sink.open_pages)?;
        by_sink("sink_dead_letters", "Dead letters that await a decision.", |sink| sink.dead)?;

        let help = "Events by what became of them at the sink, and tries that failed.";
        let deliveries = IntCounterVec::new(Opts::new("faultgate_deliveries_total", help), &["sink", "outcome"])?;
        for sink in sinks {
            for (outcome, count) in [
                ("delivered", sink.delivered),
                ("failed", sink.failed),
                ("dead", sink.given_up),
                ("held_back", sink.held_back),
                ("muted", sink.muted),
                ("digested", sink.digested),
                ("dropped", sink.dropped),
            ] {
                deliveries.with_label_values(&[sink.name.as_str(), outcome]).inc_by(count);
            }
        }
        self.0.register(Box::new(deliveries))
    }

    fn add_watch(&self, status: &WatchStatus) -> prometheus::Result<()> {
        let count = |kind| status.notices.iter().filter(|open| open.notice == kind).count() as u64;
        let open = NoticeKind::ALL.iter().map(|kind| (kind.as_str(), count(*kind)));
        self.gauges("open_notices", "Faults of faultgate's own that are told and not resolved.", "notice", open)?;
        let Some(beat) = &status.heartbeat else { return Ok(()) };
        let help = "When the heartbeat's URL was last called with success, or 0 if it never was.";
        self.gauge("heartbeat_timestamp_seconds", help, beat.last_beat_at.unwrap_or_default().seconds().unsigned_abs())
    }

    /// A node without a spool reports zeros, so that the same alert rules fit every node.
    fn add_spool(&self, spool: &SpoolStatus) -> prometheus::Result<()> {
        self.gauge("spool_events", "Deliveries in this node's spool that wait for the database.", spool.events)?;
        self.gauge("spool_size_bytes", "The size of the deliveries in the spool.", spool.size_bytes)?;
        self.gauge("spool_max_size_bytes", "The limit on that size, or 0 if there is no spool.", spool.max_size_bytes)?;
        self.gauge("spool_age_seconds", "How long the oldest delivery in the spool has waited.", spool.age_seconds)
    }

    fn gauge(&self, name: &str, help: &str, value: u64) -> prometheus::Result<()> {
        let gauge = prometheus::Gauge::with_opts(Opts::new(name, help).namespace("faultgate"))?;
        gauge.set(value as f64);
        self.0.register(Box::new(gauge))
    }

    /// A gauge with one label.
    fn gauges<'a>(
        &self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (&'a str, u64)>,
    ) -> prometheus::Result<()> {
        let gauges = GaugeVec::new(Opts::new(name, help).namespace("faultgate"), &[label])?;
        for (label, value) in values {
            gauges.with_label_values(&[label]).set(value as f64);
        }
        self.0.register(Box::new(gauges))
    }
}
