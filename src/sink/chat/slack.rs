//! `slack`: an incoming webhook. Slack has no way to escape `*` or `_`, so users' text goes in `plain_text`.

use std::{borrow::Cow, time::Duration};

use schemars::JsonSchema;
use serde_json::{Value, json};

use super::{ChatOptions, chat};
use crate::{
    settings::RateLimit,
    sink::{
        Delivery, SinkError, Type,
        card::{Card, fit},
        web::{self, Endpoint, Request, Service},
    },
};

pub(in crate::sink) const TYPE: Type = Type {
    name: "slack",
    build: |table| {
        let instance = Endpoint::new(table, Slack, None)?.build(1);
        chat(table, instance, Some(RateLimit::every(Duration::from_secs(1))))
    },
    schemas: &[web::Options::json_schema, ChatOptions::json_schema],
};

const HEADER: usize = 150;
const FIELD: usize = 2000;
const SECTION: usize = 3000;

struct Slack;

impl Service for Slack {
    fn request(&self, delivery: &Delivery, _: &[Delivery]) -> Result<Request, SinkError> {
        let card = Card::new(delivery.event());
        let header = plain(&card.title, HEADER);
        let section = |text: Value| json!({ "type": "section", "text": text });
        let fields: Vec<Value> =
            card.facts.iter().map(|(label, value)| plain(&format!("{label}: {value}"), FIELD)).collect();
        let stack = fit(&card.frames.join("\n"), SECTION - 8, escape);
        let link = card.link.map(|(label, url)| format!("<{}|{label}>", url.replace('&', "&amp;")));
        let blocks = json!([
            section(markup(format!("*{}*", card.headline))),
            { "type": "header", "text": header },
            Some(plain(&card.title, SECTION)).filter(|whole| *whole != header).map(section),
            card.text.map(|text| section(plain(&text, SECTION))),
            (!fields.is_empty()).then(|| json!({ "type": "section", "fields": fields })),
            (!stack.is_empty()).then(|| section(markup(format!("```\n{stack}\n```")))),
            link.filter(|link| link.len() <= SECTION).map(|link| json!({ "type": "context", "elements": [markup(link)] })),
        ]);
        // Notifications show this instead of the blocks.
        let text = fit(&format!("{}: {}", card.headline, card.title), SECTION, escape);
        Ok(Request::json(
            "",
            json!({ "text": text, "mrkdwn": false, "unfurl_links": false, "unfurl_media": false, "blocks": blocks }),
        ))
    }

    fn accepts(&self, status: u16) -> bool {
        status == 200
    }
}

fn plain(text: &str, limit: usize) -> Value {
    json!({ "type": "plain_text", "text": fit(text, limit, |_, c, _| entity(c).map(Cow::from)), "emoji": false })
}

/// Without `verbatim`, Slack would turn a bare `@everyone` into a mention.
fn markup(text: String) -> Value {
    json!({ "type": "mrkdwn", "text": text, "verbatim": true })
}

fn entity(c: char) -> Option<&'static str> {
    match c {
        '&' => Some("&amp;"),
        '<' => Some("&lt;"),
        '>' => Some("&gt;"),
        _ => None,
    }
}

/// For text that Slack reads as markup. A backtick would end the code block.
fn escape(_: &str, c: char, _: &str) -> Option<Cow<'static, str>> {
    entity(c).or((c == '`').then_some("'")).or((c == '@').then_some("@\u{200b}")).map(Cow::from)
}
