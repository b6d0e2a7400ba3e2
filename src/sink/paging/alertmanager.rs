//! `alertmanager`: Prometheus Alertmanager's API v2. Alertmanager identifies an alert by all of its labels, so
//! they stay fixed while the alert is open. Whatever can change goes in annotations.

use std::{collections::BTreeMap, time::Duration};

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use crate::{
    settings::{Problem, Span, Table},
    sink::{
        Delivery, Paging, Role, SinkError, SinkInstance, Type,
        card::Card,
        web::{self, Endpoint, Request, Service},
    },
    support::time::Time,
};

pub(in crate::sink) const TYPE: Type = Type {
    name: "alertmanager",
    build,
    schemas: &[web::Options::json_schema, web::Headers::json_schema, Options::json_schema],
};

const PATH: &str = "/api/v2/alerts";

#[derive(Deserialize, JsonSchema)]
struct Options {
    /// Labels for every alert.
    #[serde(default)]
    labels: BTreeMap<String, String>,
    /// How long an alert fires after its latest event, unless it is resolved first. The default is 7d.
    expire_after: Option<Span>,
}

struct Alertmanager {
    expire_after: Duration,
}

fn build(table: &mut Table<'_>) -> Result<SinkInstance, Problem> {
    let Options { labels, expire_after } = table.take()?;
    let is_name = |name: &str| {
        name.starts_with(|c: char| !c.is_ascii_digit()) && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    };
    if let Some(name) = labels.keys().find(|name| !is_name(name)) {
        return Err(
            table.problem("labels", format!("`{name}` is not a label name; use letters, digits and underscores"))
        );
    }
    let service = Alertmanager { expire_after: Span::or(expire_after, Duration::from_hours(7 * 24)) };
    let endpoint = Endpoint::new(table, service, None)?.with_headers(table)?.without_path(PATH);
    Ok(SinkInstance { role: Role::Pager(Paging { labels, ..Paging::default() }), ..endpoint.build(4) })
}

impl Service for Alertmanager {
    fn request(&self, delivery: &Delivery, _: &[Delivery]) -> Result<Request, SinkError> {
        let event = delivery.event();
        let page = delivery
            .page
            .as_ref()
            .ok_or_else(|| SinkError::rejected("this event neither opens nor closes an alert"))?;
        let card = Card::new(event);
        let facts = card.facts.iter().map(|(label, value)| format!("{label}: {value}"));
        let description = card.text.into_iter().chain(facts).chain(card.frames).collect::<Vec<_>>().join("\n");
        // An end before the start is refused, and with no end the alert would resolve itself in five minutes.
        let now = Time::now().max(page.opened_at);
        let alert = json!({
            "labels": page.labels,
            "annotations": {
                "summary": card.title,
                "description": Some(description).filter(|text| !text.is_empty()),
                "kind": event.kind,
                "severity": event.severity,
                "event_id": event.id,
            },
            "startsAt": page.opened_at,
            "endsAt": if page.closes { now } else { now + self.expire_after },
            "generatorURL": event.url,
        });
        Ok(Request::json(PATH, json!([alert])))
    }

    fn accepts(&self, status: u16) -> bool {
        status == 200
    }
}
