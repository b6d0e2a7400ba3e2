//! `http`: events for your own service, as JSON, JSON Lines, CloudEvents or a template.

mod signing;
mod template;

use std::num::NonZeroU16;

use reqwest::header::{CONTENT_TYPE, HeaderValue};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use self::{signing::Signer, template::Template};
use crate::{
    settings::{Many, Problem, Table},
    sink::{
        Delivery, SinkError, SinkInstance, Type, json_lines,
        web::{self, Endpoint, Request, Service},
    },
    support::secret::Secret,
};

pub(in crate::sink) const TYPE: Type = Type {
    name: "http",
    build,
    schemas: &[
        web::Options::json_schema,
        web::Headers::json_schema,
        web::Compression::json_schema,
        Options::json_schema,
    ],
};

#[derive(Deserialize, JsonSchema)]
struct Options {
    /// The body's format. The default is `json`, or `template` if there is a template.
    format: Option<Format>,
    /// The body, as a minijinja template over the event's fields.
    template: Option<String>,
    /// How a template's values are written. The default is `json`.
    escape: Option<template::Escape>,
    /// The Content-Type, in place of the format's own.
    content_type: Option<String>,
    /// The most events in one `ndjson` request. The default is 100.
    batch_size: Option<NonZeroU16>,
    /// A Standard Webhooks secret, `whsec_` and base64; during a rotation, several.
    signing_secret: Option<Many<Secret>>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(inline)]
enum Format {
    Json,
    Ndjson,
    Cloudevents,
    Template,
}

enum Body {
    Json,
    Lines { batch_size: usize },
    CloudEvent,
    Template(Box<Template>),
}

struct Http {
    body: Body,
    content_type: Option<HeaderValue>,
    signer: Option<Signer>,
}

fn build(table: &mut Table<'_>) -> Result<SinkInstance, Problem> {
    let options: Options = table.take()?;
    if options.batch_size.is_some() && options.format != Some(Format::Ndjson) {
        return Err(table.problem("batch_size", "only applies with format = \"ndjson\""));
    }
    let body = match (options.format, options.template) {
        (None | Some(Format::Template | Format::Json), Some(source)) => {
            let template = Template::new(source, options.escape.unwrap_or_default());
            Body::Template(Box::new(template.map_err(|cause| table.problem("template", cause))?))
        }
        (Some(_), Some(_)) => return Err(table.problem("format", "cannot go with a `template`; remove one of them")),
        (Some(Format::Template), None) => return Err(table.missing("template")),
        (_, None) if options.escape.is_some() => return Err(table.problem("escape", "only applies to a `template`")),
        (None | Some(Format::Json), None) => Body::Json,
        (Some(Format::Ndjson), None) => {
            Body::Lines { batch_size: options.batch_size.map_or(100, |size| size.get().into()) }
        }
        (Some(Format::Cloudevents), None) => Body::CloudEvent,
    };
    let content_type = options.content_type.map(HeaderValue::try_from).transpose();
    let http = Http {
        body,
        content_type: content_type.map_err(|_| table.problem("content_type", "is not a valid header value"))?,
        signer: options
            .signing_secret
            .map(Signer::new)
            .transpose()
            .map_err(|cause| table.problem("signing_secret", cause))?,
    };
    let warning = http.signer.as_ref().and_then(Signer::warning).map(|note| table.problem("signing_secret", note));
    let endpoint = Endpoint::new(table, http, None)?.with_headers(table)?.with_compression(table)?;
    Ok(SinkInstance { warnings: Vec::from_iter(warning), ..endpoint.build(16) })
}

impl Service for Http {
    fn request(&self, first: &Delivery, batch: &[Delivery]) -> Result<Request, SinkError> {
        let mut request = match &self.body {
            Body::Json => Request::new("application/json", first.document.json().to_owned()),
            Body::Lines { .. } => Request::new("application/x-ndjson", json_lines(batch)),
            Body::CloudEvent => Request::new("application/cloudevents+json", cloud_event(first)),
            Body::Template(template) => {
                Request::new("application/json", template.render(first.event()).map_err(SinkError::rejected)?)
            }
        };
        if let Some(content_type) = &self.content_type {
            request.headers.insert(CONTENT_TYPE, content_type.clone());
        }
        signing::add_headers(&mut request, batch, self.signer.as_ref());
        Ok(request)
    }

    fn rejects(&self, status: u16) -> bool {
        matches!(status, 400 | 413 | 415 | 422)
    }

    fn max_batch(&self) -> usize {
        if let Body::Lines { batch_size } = self.body { batch_size } else { 1 }
    }
}

/// A CloudEvent in structured mode. Attributes may not hold control characters, and none of these fields can.
fn cloud_event(delivery: &Delivery) -> String {
    let event = delivery.event();
    let mut envelope = json!({
        "specversion": "1.0",
        "id": delivery.key(),
        "source": format!("/faultgate/{}", event.source),
        "type": format!("faultgate.{}", event.kind),
        "time": event.occurred_at,
        "severity": event.severity,
        "vendor": event.vendor,
        "datacontenttype": "application/json",
        "data": event,
    });
    if let Some(subject) = &event.subject {
        envelope["subject"] = subject.as_str().into();
    }
    envelope.to_string()
}
