//! `teams`: a Workflows webhook, with an Adaptive Card. Users' text goes in `TextRun`s, which render no Markdown.

use std::time::Duration;

use schemars::JsonSchema;
use serde_json::{Value, json};

use super::{ChatOptions, chat_sink};
use crate::{
    settings::RateLimit,
    sink::{
        Delivery, SinkError, Type,
        card::{Card, Link, Tone},
        web::{self, Answer, Diagnosis, Endpoint, Request, Service},
    },
};

pub(in crate::sink) const TYPE: Type = Type {
    name: "teams",
    build: |table| {
        let endpoint = Endpoint::new(table, Teams, None)?;
        // Teams allows 25 in any 300 s. This sends at most 4 at once and 20 more in that time.
        chat_sink(table, endpoint, Some(RateLimit { interval: Duration::from_secs(15), burst: 4 }), None)
    },
    schemas: &[web::Options::json_schema, ChatOptions::json_schema],
};

/// What a card's body may take of the 20 KB of a message. The rest is for the envelope and the links.
const BODY_BYTES: usize = 16_000;

struct Teams;

impl Service for Teams {
    fn request(&self, delivery: &Delivery, _: &[Delivery]) -> Result<Request, SinkError> {
        let card = Card::of(delivery);
        let color = match card.tone {
            Tone::Bad => "Attention",
            Tone::Warning => "Warning",
            Tone::Good => "Good",
            Tone::Neutral => "Accent",
        };
        let mut body = vec![
            json!({ "type": "TextBlock", "text": card.headline, "color": color, "weight": "Bolder", "wrap": true }),
            line("Small", vec![run(&card.title, json!({ "size": "Medium", "weight": "Bolder" }))]),
        ];
        body.extend(card.text.iter().map(|text| line("Small", vec![run(text, json!({}))])));
        let spacing = |index: usize| if index == 0 { "Medium" } else { "None" };
        for (index, about) in card.context.iter().enumerate() {
            let mut runs = vec![run(&about.text, json!({}))];
            if let Some(link) = &about.link {
                runs.push(run(" · ", json!({})));
                runs.push(run(&link.label, json!({ "color": "Accent", "selectAction": open(link) })));
            }
            body.push(line(spacing(index), runs));
        }
        for (index, (label, value)) in card.facts.iter().enumerate() {
            body.push(line(
                spacing(index),
                vec![run(&format!("{label}: "), json!({ "isSubtle": true })), run(value, json!({}))],
            ));
        }
        for (index, frame) in card.frames.iter().enumerate() {
            body.push(line(spacing(index), vec![run(frame, json!({ "fontType": "Monospace", "size": "Small" }))]));
        }
        // The last lines matter least.
        let mut bytes = 0;
        body.retain(|element| {
            bytes += element.to_string().len();
            bytes <= BODY_BYTES
        });
        let content = json!({
            "$schema": "http://adaptivecards.io/schemas/adaptive-card.json",
            "type": "AdaptiveCard",
            "version": "1.2",
            "msteams": { "width": "Full" },
            "body": body,
            "actions": Vec::from_iter(card.links().map(open)),
        });
        let attachment =
            json!({ "contentType": "application/vnd.microsoft.card.adaptive", "contentUrl": null, "content": content });
        Ok(Request::new("application/json", json!({ "type": "message", "attachments": [attachment] }).to_string()))
    }

    fn rejects(&self, status: u16) -> bool {
        matches!(status, 400 | 413)
    }

    fn diagnose(&self, answer: &Answer) -> Option<Diagnosis> {
        let advice = match answer.json()["error"]["code"].as_str()? {
            "WorkflowTriggerIsNotEnabled" => "the flow is off, suspended or deleted; turn it on in Workflows",
            "MissingApiVersionParameter" | "InvalidApiVersion" => "`url` is incomplete; copy it again with its query",
            "TriggerInputSchemaMismatch" => "the flow expects another body; use the Teams webhook trigger",
            _ => return None,
        };
        Some(Diagnosis::misconfigured(advice))
    }
}

fn open(link: &Link) -> Value {
    json!({ "type": "Action.OpenUrl", "title": link.label, "url": link.url })
}

fn line(spacing: &str, runs: Vec<Value>) -> Value {
    json!({ "type": "RichTextBlock", "spacing": spacing, "inlines": runs })
}

fn run(text: &str, mut style: Value) -> Value {
    style["type"] = "TextRun".into();
    style["text"] = text.into();
    style
}
