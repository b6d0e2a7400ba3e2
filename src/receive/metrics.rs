//! The metrics that count this process's own requests.

use std::time::Duration;

use prometheus::{Histogram, HistogramOpts, IntCounterVec, Opts, Registry};

/// Bucket limits in seconds. The last three are the vendors' timeouts.
const BUCKETS: [f64; 11] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 3.0, 10.0];

/// The request counter and the answer time histogram. It holds `None` only if a metric's name is invalid, which a test
/// rules out.
#[derive(Clone)]
pub(crate) struct RequestMetrics(Option<(IntCounterVec, Histogram)>);

impl RequestMetrics {
    pub fn new() -> Self {
        let requests = Opts::new("faultgate_requests_total", "Webhook requests that this process answered.");
        let answers = HistogramOpts::new("faultgate_answer_seconds", "Time from a request's headers to its answer.");
        Self(
            IntCounterVec::new(requests, &["source", "outcome"])
                .ok()
                .zip(Histogram::with_opts(answers.buckets(BUCKETS.into())).ok()),
        )
    }

    /// Only configured source names become labels, so a client cannot create new series.
    pub fn record(&self, source: Option<&str>, outcome: &'static str, took: Duration) {
        if let Some((requests, answers)) = &self.0 {
            requests.with_label_values(&[source.unwrap_or(""), outcome]).inc();
            answers.observe(took.as_secs_f64());
        }
    }

    /// Adds the metrics to a registry. The series that alerts watch are created at zero, because Prometheus does not
    /// count a series' first value as an increase.
    pub fn register<'a>(
        &self,
        registry: &Registry,
        sources: impl Iterator<Item = &'a String>,
    ) -> prometheus::Result<()> {
        let Some((requests, answers)) = &self.0 else { return Ok(()) };
        for source in sources {
            for outcome in ["accepted", "unparsed", "unauthorized", "forbidden", "too_large", "store_error"] {
                requests.get_metric_with_label_values(&[source.as_str(), outcome])?;
            }
        }
        registry.register(Box::new(requests.clone()))?;
        registry.register(Box::new(answers.clone()))
    }
}
