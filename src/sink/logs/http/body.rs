//! The formats of an `http` sink's body.

use std::num::NonZeroU16;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use crate::sink::template::{Escape, Scope, Template};
use crate::{
    settings::{Problem, Table},
    sink::{Delivery, SinkError, json_lines, web::Request},
};

#[derive(Deserialize, JsonSchema)]
pub(super) struct Options {
    /// The body's format. The default is `json`, or `template` if there is a template. `original` is not redacted.
    format: Option<Format>,
    /// The body for one event, as a minijinja template over the event's fields.
    template: Option<String>,
    /// The body for a batch, as a minijinja template over `events`.
    batch_template: Option<String>,
    /// How a template's values are written. The default is `json`.
    escape: Option<Escape>,
    /// The most events in one request, with `ndjson`, `array` or a `batch_template`. The default is 100.
    batch_size: Option<NonZeroU16>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(inline)]
enum Format {
    Json,
    Ndjson,
    Array,
    Cloudevents,
    Original,
    Template,
}

enum Shape {
    Json,
    Lines,
    Array,
    CloudEvent,
    Original,
    Template(Box<Template>),
}

pub(super) struct Body {
    shape: Shape,
    pub batch_size: usize,
}

impl Body {
    /// Takes the keys of [`Options`] from the table.
    pub fn new(table: &mut Table<'_>) -> Result<Self, Problem> {
        let Options { format, template, batch_template, escape, batch_size } = table.take()?;
        let is_batched = batch_template.is_some() || matches!(format, Some(Format::Ndjson | Format::Array));
        if batch_size.is_some() && !is_batched {
            return Err(table
                .problem("batch_size", "only applies with format = \"ndjson\" or \"array\", or a `batch_template`"));
        }
        let template = match (template, batch_template) {
            (Some(_), Some(_)) => {
                return Err(table.problem("batch_template", "cannot go with a `template`; remove one of them"));
            }
            (Some(source), None) => Some(("template", Scope::Event, source)),
            (None, Some(source)) => Some(("batch_template", Scope::Batch, source)),
            (None, None) => None,
        };
        let shape = match (format, template) {
            (None | Some(Format::Template | Format::Json), Some((key, scope, source))) => {
                let template = Template::new(source, scope, escape.unwrap_or_default());
                Shape::Template(Box::new(template.map_err(|cause| table.problem(key, cause))?))
            }
            (Some(_), Some((key, ..))) => {
                return Err(table.problem("format", format!("cannot go with a `{key}`; remove one of them")));
            }
            (Some(Format::Template), None) => return Err(table.missing("template")),
            (_, None) if escape.is_some() => {
                return Err(table.problem("escape", "only applies to a `template` or a `batch_template`"));
            }
            (None | Some(Format::Json), None) => Shape::Json,
            (Some(Format::Ndjson), None) => Shape::Lines,
            (Some(Format::Array), None) => Shape::Array,
            (Some(Format::Cloudevents), None) => Shape::CloudEvent,
            (Some(Format::Original), None) => Shape::Original,
        };
        let batch_size = if is_batched { batch_size.map_or(100, |size| size.get().into()) } else { 1 };
        Ok(Self { shape, batch_size })
    }

    pub fn is_original(&self) -> bool {
        matches!(self.shape, Shape::Original)
    }

    pub fn request(&self, first: &Delivery, batch: &[Delivery]) -> Result<Request, SinkError> {
        Ok(match &self.shape {
            Shape::Json => Request::new("application/json", first.document.json().to_owned()),
            Shape::Lines => Request::new("application/x-ndjson", json_lines(batch)),
            Shape::Array => {
                let events: Vec<&str> = batch.iter().map(|delivery| delivery.document.json()).collect();
                Request::new("application/json", format!("[{}]", events.join(",")))
            }
            Shape::CloudEvent => Request::new("application/cloudevents+json", cloud_event(first)),
            Shape::Original => {
                let original =
                    first.original.as_deref().ok_or_else(|| SinkError::rejected("it has no vendor's body"))?;
                Request::post(original.headers.clone(), original.body.clone())
            }
            Shape::Template(template) => {
                let events: Vec<_> = batch.iter().map(Delivery::event).collect();
                Request::new("application/json", template.render(&events).map_err(SinkError::rejected)?)
            }
        })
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
