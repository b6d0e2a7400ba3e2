//! `teams`: a Workflows webhook, with an Adaptive Card. Users' text goes in `TextRun`s, which render no Markdown.

use std::time::Duration;

use schemars::JsonSchema;
use serde_json::{Value, json};

use super::{ChatOptions, Ids, chat_sink, read_chat};
use crate::{
    settings::RateLimit,
    sink::{
        Delivery, SinkError, Type,
        card::{Card, Fact, FactValue, Layout, LayoutOptions, Link, Note, Piece, Tone, fit},
        web::{self, Answer, Diagnosis, Endpoint, Request, Service},
    },
};

pub(in crate::sink) const TYPE: Type = Type {
    name: "teams",
    build: |table| {
        let (chat, layout) = read_chat(table, &IDS, None)?;
        let endpoint = Endpoint::new(table, Teams { layout }, None)?;
        // Teams allows 25 in any 300 s. This sends at most 4 at once and 20 more in that time.
        Ok(chat_sink(chat, endpoint, Some(RateLimit { interval: Duration::from_secs(15), burst: 4 })))
    },
    schemas: &[web::Options::json_schema, ChatOptions::json_schema, LayoutOptions::json_schema],
};

/// What a card's body may take of the 20 KB of a message. The rest is for the envelope and the links.
const BODY_BYTES: usize = 16_000;

const NOTE: usize = 500;

const IDS: Ids = Ids {
    read: |id| {
        let is_plain = id.chars().all(|c| c.is_ascii_alphanumeric() || "@.-_'#".contains(c));
        let is_name = id.split_once('@').is_some_and(|(user, domain)| !user.is_empty() && domain.contains('.'));
        (is_plain && (is_name || (id.len() == 36 && id.parse::<uuid::Uuid>().is_ok()))).then(|| id.to_owned())
    },
    help: "Teams can only mention users. Write a user principal name such as kim@example.com, or an object id; both are on \
        the user's page in the Microsoft Entra admin center",
};

struct Teams {
    layout: Layout,
}

impl Service for Teams {
    fn request(&self, delivery: &Delivery, _: &[Delivery]) -> Result<Request, SinkError> {
        let card = Card::of(delivery, &self.layout);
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
        let tags = Vec::from_iter(card.mentions.iter().map(|id| format!("<at>{id}</at>")));
        let entity = |(id, tag)| json!({ "type": "mention", "text": tag, "mentioned": { "id": id, "name": id } });
        let mut teams = json!({ "width": "Full" });
        if !tags.is_empty() {
            body.push(json!({ "type": "TextBlock", "text": tags.join(" "), "wrap": true }));
            teams["entities"] = card.mentions.iter().zip(&tags).map(entity).collect();
        }
        body.extend(card.text.iter().map(|text| line("Small", vec![run(text, json!({}))])));
        body.extend(card.note.as_ref().map(note));
        let spacing = |index: usize| if index == 0 { "Medium" } else { "None" };
        for (index, about) in card.context.iter().enumerate() {
            let mut runs = vec![run(&about.text, json!({}))];
            if let Some(link) = &about.link {
                runs.push(run(" · ", json!({})));
                runs.push(run(&link.label, json!({ "color": "Accent", "selectAction": open(link) })));
            }
            body.push(line(spacing(index), runs));
        }
        for (index, each) in card.facts.iter().enumerate() {
            body.push(fact(spacing(index), each));
        }
        for (index, frame) in card.frames.iter().enumerate() {
            body.push(line(spacing(index), vec![run(frame, json!({ "fontType": "Monospace", "size": "Small" }))]));
        }
        // The last lines matter least.
        let mut bytes = teams.to_string().len();
        body.retain(|element| {
            bytes += element.to_string().len();
            bytes <= BODY_BYTES
        });
        let content = json!({
            "$schema": "http://adaptivecards.io/schemas/adaptive-card.json",
            "type": "AdaptiveCard",
            "version": "1.2",
            "msteams": teams,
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

fn fact(spacing: &str, Fact { label, value }: &Fact) -> Value {
    match value {
        FactValue::Text(text) => {
            line(spacing, vec![run(&format!("{label}: "), json!({ "isSubtle": true })), run(text, json!({}))])
        }
        // These two functions work in a `TextBlock`, and take no fraction of a second.
        FactValue::Time(time) => {
            let time = time.format("%Y-%m-%dT%H:%M:%SZ").unwrap_or_default();
            let text = format!("{label}: {{{{DATE({time}, SHORT)}}}} {{{{TIME({time})}}}}");
            json!({ "type": "TextBlock", "spacing": spacing, "text": text, "wrap": true })
        }
    }
}

fn note(note: &Note) -> Value {
    let runs = note.0.iter().map(|piece| match piece {
        Piece::Text(text) => run(&fit(text, NOTE, |_, _, _| None), json!({})),
        Piece::Link(link) => {
            run(&fit(&link.url, 80, |_, _, _| None), json!({ "color": "Accent", "selectAction": open(link) }))
        }
    });
    line("Small", runs.collect())
}

fn open(link: &Link) -> Value {
    json!({ "type": "Action.OpenUrl", "title": link.label, "url": link.url })
}

fn line(spacing: &str, runs: Vec<Value>) -> Value {
    json!({ "type": "RichTextBlock", "spacing": spacing, "inlines": runs })
}

fn run(text: &str, mut style: Value) -> Value {
    style["type"] = "TextRun".into();
    // Teams pairs the `<at>` tags with the mentions in their order, so one in a sender's text would take a mention's place.
    style["text"] = text.replace("<at", "<\u{200b}at").replace("</at", "<\u{200b}/at").into();
    style
}
