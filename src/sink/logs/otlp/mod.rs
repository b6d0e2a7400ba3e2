//! `otlp`: OpenTelemetry logs over HTTP, as JSON, in batches.

mod attribute;
mod limits;
mod record;
mod timestamp;

use std::num::NonZeroU32;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use self::{
    attribute::Attribute,
    limits::Room,
    record::{record, resource},
    timestamp::Timestamp,
};
use crate::{
    settings::{Problem, Size, Table},
    sink::{
        Delivery, SinkError, SinkInstance, Type, async_trait,
        web::{self, Answer, Call, Diagnosis, Endpoint, REDIRECT_ADVICE, Request, Service},
    },
};

pub(in crate::sink) const TYPE: Type = Type {
    name: "otlp",
    build,
    schemas: &[web::Options::json_schema, web::Headers::json_schema, web::Compression::json_schema, Otlp::json_schema],
};

const PATH: &str = "/v1/logs";

#[derive(Deserialize, JsonSchema)]
struct Otlp {
    /// Which time a record has: when its event `occurred`, was `received` or is `sent`. The default is `occurred`.
    timestamp: Option<Timestamp>,
    /// The most attributes that a record and its resource may have together. The default is no limit.
    max_attributes: Option<NonZeroU32>,
    /// The most that their names and values may take together. The default is no limit.
    max_attribute_bytes: Option<Size>,
}

fn build(table: &mut Table<'_>) -> Result<SinkInstance, Problem> {
    let service: Otlp = table.take()?;
    let endpoint = Endpoint::new(table, service, None)?.without_path(PATH);
    Ok(endpoint.with_headers(table)?.with_compression(table)?.build(4))
}

#[async_trait]
impl Service for Otlp {
    fn request(&self, _: &Delivery, batch: &[Delivery]) -> Result<Request, SinkError> {
        let timestamp = self.timestamp.unwrap_or_default();
        let room = Room {
            count: self.max_attributes.map_or(usize::MAX, |count| count.get() as usize),
            bytes: self.max_attribute_bytes.map_or(usize::MAX, |size| size.0),
        };
        // Only consecutive events are grouped under one resource, so that the records keep their order.
        let resources = batch.chunk_by(|a, b| resource(a.event()) == resource(b.event())).filter_map(|group| {
            let attributes = resource(group.first()?.event()).map(|(key, value)| Attribute::new(key, value.into()));
            let room = room.after(attributes.iter().flatten());
            let attributes: Value = attributes.into_iter().flatten().collect();
            let records: Vec<Value> = group.iter().map(|delivery| record(delivery.event(), timestamp, room)).collect();
            let scope = json!({ "name": "faultgate", "version": env!("CARGO_PKG_VERSION") });
            Some(json!({ "resource": { "attributes": attributes }, "scopeLogs": [{ "scope": scope, "logRecords": records }] }))
        });
        Ok(Request::json(PATH, json!({ "resourceLogs": resources.collect::<Vec<_>>() })))
    }

    /// A 200 may say that some records were rejected, but not which. OTLP forbids sending them again.
    async fn deliver(&self, call: &mut Call<'_>, first: &Delivery, batch: &[Delivery]) -> Result<(), SinkError> {
        let answer = call.send(self.request(first, batch)?).await?;
        let (rejected, reason) = rejected_records(answer.json());
        if rejected >= batch.len() as u64 {
            let error = SinkError::rejected(format!("the service rejected the record: {}", call.quote(reason)));
            call.report.failures = (0..batch.len()).map(|index| (index, error.clone())).collect();
        } else if rejected > 0 {
            call.report.dropped = Some((rejected, call.quote(reason)));
        }
        Ok(())
    }

    fn needs_whole_answer(&self) -> bool {
        true
    }

    fn rejects(&self, status: u16) -> bool {
        !matches!(status, 429 | 502 | 503 | 504)
    }

    /// OTLP forbids retrying most statuses, but these are about the sink's settings and not about its records.
    fn diagnose(&self, answer: &Answer) -> Option<Diagnosis> {
        match answer.status() {
            300..=399 => Some(Diagnosis::misconfigured(REDIRECT_ADVICE)),
            405 | 415 => Some(Diagnosis::misconfigured("`url` must take OTLP as JSON over HTTP, usually on port 4318")),
            _ => None,
        }
    }

    fn max_batch(&self) -> usize {
        256
    }
}

/// How many records an answer rejects, and why. Protobuf's JSON has two spellings of a name, and two of a number.
fn rejected_records(answer: &Value) -> (u64, &str) {
    let partial = answer.get("partialSuccess").unwrap_or(&answer["partial_success"]);
    let count = partial.get("rejectedLogRecords").unwrap_or(&partial["rejected_log_records"]);
    let reason = partial.get("errorMessage").unwrap_or(&partial["error_message"]);
    let count = count.as_u64().or_else(|| count.as_str()?.parse().ok());
    (count.unwrap_or(0), reason.as_str().filter(|reason| !reason.is_empty()).unwrap_or("no reason was given"))
}
