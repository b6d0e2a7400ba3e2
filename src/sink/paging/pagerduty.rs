//! `pagerduty`: the Events API v2. Trouble opens an alert, its resolve closes it, and deploys are change events.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::{
    event::Severity,
    settings::{Problem, RateLimit, Table},
    sink::{
        Delivery, Paging, Role, SinkError, SinkInstance, Type,
        card::{Card, ContextLine, Layout, LayoutOptions, Note},
        web::{self, Answer, Diagnosis, Endpoint, Request, Service},
    },
    toolkit::secret::Secret,
};

pub(in crate::sink) const TYPE: Type = Type {
    name: "pagerduty",
    build,
    schemas: &[web::Options::json_schema, Options::json_schema, LayoutOptions::json_schema],
};

const ALERTS: &str = "/v2/enqueue";
const CHANGES: &str = "/v2/change/enqueue";

const KEY_LENGTH: usize = 32;

#[derive(Deserialize, JsonSchema)]
struct Options {
    /// The integration key of an Events API v2 integration.
    routing_key: Secret,
}

struct PagerDuty {
    routing_key: Secret,
    layout: Layout,
}

fn build(table: &mut Table<'_>) -> Result<SinkInstance, Problem> {
    let Options { routing_key } = table.take()?;
    let service = PagerDuty { routing_key, layout: Layout::new(table)? };
    let length = service.routing_key.expose().chars().count();
    let warning = (length != KEY_LENGTH).then(|| {
        let fix = "copy the key of an Events API v2 integration";
        table.problem("routing_key", format!("has {length} characters, but PagerDuty's keys have {KEY_LENGTH}; {fix}"))
    });
    let role = Role::Pager(Paging { takes_changes: service.takes_changes(), ..Paging::default() });
    let endpoint = Endpoint::new(table, service, Some("https://events.pagerduty.com"))?.without_path(ALERTS);
    let pace = Some(RateLimit::every(Duration::from_millis(500)));
    Ok(SinkInstance { role, pace, warnings: Vec::from_iter(warning), ..endpoint.build(4) })
}

impl PagerDuty {
    /// The key of a ruleset begins with `R`, and PagerDuty refuses change events for it.
    fn takes_changes(&self) -> bool {
        !self.routing_key.expose().starts_with('R')
    }
}

impl Service for PagerDuty {
    fn request(&self, delivery: &Delivery, _: &[Delivery]) -> Result<Request, SinkError> {
        let (event, key) = (delivery.event(), self.routing_key.expose());
        // A reparse may give a waiting event another subject, but its page keeps the one that it was opened with.
        let page = delivery.page.clone().unwrap_or_else(|| Paging::default().open(event));
        let (source, subject) = page.key();
        // Source names and subjects are bounded, so this stays within PagerDuty's 255.
        let dedup_key = format!("faultgate/{source}/{subject}");
        if page.closes {
            return Ok(Request::json(
                ALERTS,
                json!({ "routing_key": key, "event_action": "resolve", "dedup_key": dedup_key }),
            ));
        }

        let card = Card::of(delivery, &self.layout);
        let mut details: Map<String, Value> =
            card.facts.iter().map(|fact| (fact.label.clone(), fact.value.to_string().into())).collect();
        details.insert("Note".to_owned(), card.note.as_ref().map(Note::plain).into());
        details.insert("Deploy".to_owned(), ContextLine::deploy(event).map(|line| line.text).into());
        details.insert("Incident".to_owned(), ContextLine::incident(event).map(|line| line.text).into());
        details.insert("Message".to_owned(), card.text.into());
        details.insert("Stack".to_owned(), Some(card.frames).filter(|frames| !frames.is_empty()).into());
        details.insert("Event".to_owned(), event.id.to_string().into());
        let mut payload = json!({
            // PagerDuty does not say whether its limit of 1,024 counts characters or bytes, so cut by bytes.
            "summary": &card.title[..card.title.floor_char_boundary(1024)],
            "source": event.project.as_ref().unwrap_or(&event.source),
            "timestamp": event.occurred_at,
            "custom_details": details,
        });
        let of_context = card.context.iter().filter_map(|line| line.link.as_ref());
        let of_note = card.note.iter().flat_map(Note::links);
        let links = card.link.iter().chain(&card.subject_link).chain(of_note).chain(of_context);
        let links: Value = links.map(|link| json!({ "href": link.url, "text": link.label })).collect();
        if delivery.page.is_none() {
            // It was queued under another key. If sent, its refusal would look like a wrong key and hold up pages.
            if !self.takes_changes() {
                return Err(SinkError::rejected("`routing_key` belongs to a ruleset, which takes no change events"));
            }
            return Ok(Request::json(CHANGES, json!({ "routing_key": key, "payload": payload, "links": links })));
        }
        payload["severity"] = event.severity.max(Severity::Info).as_str().into();
        payload["component"] = event.project.clone().into();
        payload["group"] = event.environment.clone().into();
        payload["class"] = event.kind.as_str().into();
        let alert = json!({
            "routing_key": key,
            "event_action": "trigger",
            "dedup_key": dedup_key,
            "client": "faultgate",
            "payload": payload,
            "links": links,
        });
        Ok(Request::json(ALERTS, alert))
    }

    fn accepts(&self, status: u16) -> bool {
        status == 202
    }

    fn diagnose(&self, answer: &Answer) -> Option<Diagnosis> {
        if answer.status() != 400 {
            return None;
        }
        // In double quotes, the name is only a field of our own request that the answer repeats.
        let text = answer.text().to_lowercase().replace("\"routing_key\"", "");
        (text.contains("routing key") || text.contains("routing_key")).then(|| {
            Diagnosis::misconfigured(
                "PagerDuty does not know `routing_key`; check it, and `url` if the account is in the EU",
            )
        })
    }

    fn secrets(&self) -> Vec<Secret> {
        vec![self.routing_key.clone()]
    }
}
