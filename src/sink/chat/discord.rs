//! `discord`: a channel's webhook, paced by Discord's own rate-limit headers.

use std::{borrow::Cow, time::Duration};

use schemars::JsonSchema;
use serde_json::json;

use super::{ChatOptions, chat};
use crate::sink::{
    Delivery, SinkError, Type,
    card::{Card, Tone, fit},
    web::{self, Answer, Endpoint, Request, Service, seconds},
};

pub(in crate::sink) const TYPE: Type = Type {
    name: "discord",
    build: |table| {
        let instance = Endpoint::new(table, Discord, None)?.build(1);
        chat(table, instance, None)
    },
    schemas: &[web::Options::json_schema, ChatOptions::json_schema],
};

// With ten fields, these add up to less than the 6,000 characters that a message's embeds may have.
const TITLE: usize = 256;
const TEXT: usize = 2000;
const STACK: usize = 1000;
const FIELD: usize = 240;

struct Discord;

impl Service for Discord {
    fn request(&self, delivery: &Delivery, _: &[Delivery]) -> Result<Request, SinkError> {
        let card = Card::new(delivery.event());
        let stack = fit(&card.frames.join("\n"), STACK, |_, c, _| (c == '`').then_some("'".into()));
        let parts =
            [card.text.map(|text| fit(&text, TEXT, escape)), (!stack.is_empty()).then(|| format!("```\n{stack}\n```"))];
        let description = parts.into_iter().flatten().collect::<Vec<_>>().join("\n");
        let field = |(label, value): &(&str, String)| json!({ "name": label, "value": fit(value, FIELD, escape), "inline": true });
        let embed = json!({
            "author": { "name": card.headline },
            "title": fit(&card.title, TITLE, escape),
            "url": card.link.map(|(_, url)| url),
            "description": Some(description).filter(|text| !text.is_empty()),
            "color": match card.tone {
                Tone::Bad => 0xd9_2d_20,
                Tone::Warning => 0xf7_90_09,
                Tone::Good => 0x12_b7_6a,
                Tone::Neutral => 0x52_8b_ff,
            },
            "fields": card.facts.iter().map(field).collect::<Vec<_>>(),
            "timestamp": delivery.event().occurred_at,
        });
        let request = Request::json("", json!({ "embeds": [embed], "allowed_mentions": { "parse": [] } }));
        // Without `wait`, Discord answers before it knows whether the message was saved.
        Ok(Request { query: vec![("wait", "true".to_owned())], ..request })
    }

    fn wait(&self, answer: &Answer) -> Option<Duration> {
        let in_body = || answer.json()["retry_after"].as_f64();
        let is_spent = answer.header("x-ratelimit-remaining") == Some("0");
        let in_header = || answer.header("x-ratelimit-reset-after").filter(|_| is_spent)?.parse().ok();
        seconds((answer.status() == 429).then(in_body).flatten().or_else(in_header)?)
    }
}

fn escape(before: &str, c: char, after: &str) -> Option<Cow<'static, str>> {
    let is_markup = match c {
        '\\' | '*' | '_' | '~' | '`' | '|' | '[' | ']' | '<' => true,
        '(' => before.ends_with(']'),
        // A bare URL would become a link.
        ':' => after.starts_with("//"),
        '#' | '-' | '>' => before.trim_end_matches(' ').chars().next_back().is_none_or(|last| last == '\n'),
        '@' if after.starts_with("everyone") || after.starts_with("here") || before.ends_with('<') => {
            return Some("@\u{200b}".into());
        }
        _ => false,
    };
    is_markup.then(|| format!("\\{c}").into())
}
