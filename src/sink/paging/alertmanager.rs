//! `alertmanager`: Prometheus Alertmanager's API v2. Alertmanager identifies an alert by all of its labels, so
//! they stay fixed while the alert is open. Whatever can change goes in annotations.

use std::{collections::BTreeMap, time::Duration};

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::page::Resend;
use crate::{
    event::Event,
    settings::{Problem, Span, Table},
    sink::{
        Delivery, Paging, Purpose, Role, SinkError, SinkInstance, Type,
        card::{Card, ContextLine, Fact, Layout, LayoutOptions, Note},
        web::{self, Endpoint, Request, Service},
    },
    support::time::Time,
};

pub(in crate::sink) const TYPE: Type = Type {
    name: "alertmanager",
    build,
    schemas: &[web::Options::json_schema, web::Headers::json_schema, Options::json_schema, LayoutOptions::json_schema],
};

const PATH: &str = "/api/v2/alerts";

#[derive(Deserialize, JsonSchema)]
struct Options {
    /// Labels for every alert.
    #[serde(default)]
    labels: BTreeMap<String, String>,
    /// How long an alert fires after its latest event, unless it is resolved first. The default is 7d.
    expire_after: Option<Span>,
    /// How often open alerts are sent again, since Alertmanager forgets them when it restarts. The default is 1m.
    resend: Option<Span>,
}

struct Alertmanager {
    expire_after: Duration,
    layout: Layout,
}

fn build(table: &mut Table<'_>) -> Result<SinkInstance, Problem> {
    let Options { labels, expire_after, resend } = table.take()?;
    let is_name = |name: &str| {
        name.starts_with(|c: char| !c.is_ascii_digit()) && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    };
    if let Some(name) = labels.keys().find(|name| !is_name(name)) {
        return Err(
            table.problem("labels", format!("`{name}` is not a label name; use letters, digits and underscores"))
        );
    }
    let expire_after = Span::or(expire_after, Duration::from_hours(7 * 24));
    let resend = Some(Resend { every: Span::or(resend, Duration::from_mins(1)), expire_after });
    let service = Alertmanager { expire_after, layout: Layout::new(table)? };
    let endpoint = Endpoint::new(table, service, None)?.with_headers(table)?.without_path(PATH);
    Ok(SinkInstance { role: Role::Pager(Paging { labels, resend, ..Paging::default() }), ..endpoint.build(4) })
}

impl Service for Alertmanager {
    fn request(&self, _: &Delivery, batch: &[Delivery]) -> Result<Request, SinkError> {
        let alerts = batch.iter().map(|delivery| self.alert(delivery)).collect::<Result<_, _>>()?;
        Ok(Request::json(PATH, Value::Array(alerts)))
    }

    fn accepts(&self, status: u16) -> bool {
        status == 200
    }

    /// A 422 says that an alert does not fit the API's schema.
    fn rejects(&self, status: u16) -> bool {
        matches!(status, 400 | 422)
    }
}

impl Alertmanager {
    fn alert(&self, delivery: &Delivery) -> Result<Value, SinkError> {
        let Some(page) = &delivery.page else {
            return Err(SinkError::rejected("this event neither opens nor closes an alert"));
        };
        // A resend counts from the subject's latest event, so that repeating an alert never moves its end.
        let latest = if let Purpose::Resend(latest) = delivery.purpose { latest } else { Time::now() };
        // An end before the start is refused, and with no end the alert would resolve itself in five minutes.
        let latest = latest.max(page.opened_at);
        let card = Card::of(delivery, &self.layout);
        let url = card.link.as_ref().map(|link| link.url.clone());
        Ok(json!({
            "labels": page.labels,
            "annotations": annotations(delivery.event(), card),
            "startsAt": page.opened_at,
            "endsAt": if page.closes { latest } else { latest + self.expire_after },
            "generatorURL": url,
        }))
    }
}

fn annotations(event: &Event, card: Card) -> Value {
    // If a page's event has expired, its resend has a placeholder, in which only the title is real.
    if event.vendor.is_empty() {
        return json!({ "summary": event.title });
    }
    let facts = card.facts.iter().map(|Fact { label, value }| format!("{label}: {value}"));
    let context = card.context.into_iter().map(|line| line.text);
    let note = card.note.as_ref().map(Note::plain);
    let description = card
        .text
        .into_iter()
        .chain(note.clone())
        .chain(context)
        .chain(facts)
        .chain(card.frames)
        .collect::<Vec<_>>()
        .join("\n");
    json!({
        "summary": card.title,
        "description": Some(description).filter(|text| !text.is_empty()),
        "note": note,
        "runbook_url": card.note.iter().flat_map(Note::links).next().map(|link| &link.url),
        "kind": event.kind,
        "severity": event.severity,
        "event_id": event.id,
        "subject_url": card.subject_link.map(|link| link.url),
        "deploy": ContextLine::deploy(event).map(|line| line.text),
        "deploy_url": event.deploy.as_ref().map(|deploy| &deploy.url),
        "incident": ContextLine::incident(event).map(|line| line.text),
        "incident_url": event.incident.as_ref().map(|incident| &incident.url),
    })
}
