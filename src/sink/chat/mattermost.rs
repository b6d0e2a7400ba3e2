//! `mattermost`: an incoming webhook. Mattermost ignores Slack's blocks, so a card is an attachment, in Markdown.

use std::{borrow::Cow, time::Duration};

use schemars::JsonSchema;
use serde_json::json;

use super::{ChatOptions, Ids, chat_sink, read_chat};
use crate::{
    settings::RateLimit,
    sink::{
        Delivery, SinkError, Type,
        card::{Card, Fact, Layout, LayoutOptions, Link, fit, html_entity, join_with_links},
        web::{self, Answer, Diagnosis, Endpoint, Request, Service},
    },
};

pub(in crate::sink) const TYPE: Type = Type {
    name: "mattermost",
    build: |table| {
        let (chat, layout) = read_chat(table, &IDS, None)?;
        let endpoint = Endpoint::new(table, Mattermost { layout }, None)?;
        // A server with rate limits turned on allows 10 requests a second by default.
        Ok(chat_sink(chat, endpoint, Some(RateLimit::every(Duration::from_millis(200)))))
    },
    schemas: &[web::Options::json_schema, ChatOptions::json_schema, LayoutOptions::json_schema],
};

// With 22 fields, these stay within the 16,383 characters of a post.
const BODY: usize = 7000;
const TITLE: usize = 600;
const TEXT: usize = 2000;
const CONTEXT_LINE: usize = 300;
const NOTE: usize = 1000;
const STACK: usize = 1000;
const FIELD: usize = 240;

const IDS: Ids = Ids {
    read: |id| {
        let name = id.strip_prefix('@').unwrap_or(id);
        let is_plain = name.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || ".-_".contains(c));
        (is_plain && (1..=64).contains(&name.len())).then(|| format!("@{name}"))
    },
    help: "write `here`, `channel`, or the name of a user or a group in lower case, as their profile shows it after the @",
};

struct Mattermost {
    layout: Layout,
}

impl Service for Mattermost {
    fn request(&self, delivery: &Delivery, _: &[Delivery]) -> Result<Request, SinkError> {
        let card = Card::of(delivery, &self.layout);
        let field = |Fact { label, value }: &Fact| json!({ "title": label, "value": fit(&value.to_string(), FIELD, escape), "short": true });
        let attachment = json!({
            // Notifications show this, on the desktop only if the post has no `text` of its own.
            "fallback": format!("{}: {}", card.headline, fit(&card.title, TITLE, escape_plain)),
            "pretext": card.headline,
            "color": format!("#{:06x}", card.tone.rgb()),
            "text": markdown(&card),
            "fields": card.facts.iter().map(field).collect::<Vec<_>>(),
        });
        // A notification then shows this text, so the text says what has happened too.
        let call = || format!("{} {}: {}", card.mentions.join(" "), card.headline, fit(&card.title, TITLE / 2, escape));
        let text = (!card.mentions.is_empty()).then(call);
        Ok(Request::json("", json!({ "text": text, "attachments": [attachment] })))
    }

    fn diagnose(&self, answer: &Answer) -> Option<Diagnosis> {
        let advice = match (answer.status(), answer.json()["id"].as_str().unwrap_or_default()) {
            (501, _) => "incoming webhooks are turned off; an admin turns them on in the System Console",
            // Newer servers give the general error for an unknown webhook. Its other cause is a message without text.
            (400, "web.incoming_webhook.invalid.app_error" | "web.incoming_webhook.general.app_error") => {
                "the webhook does not exist; make a new one, and set `url` to it"
            }
            (400, "api.post.create_post.can_not_post_to_deleted.error") => "the webhook's channel is archived",
            _ => return None,
        };
        Some(Diagnosis::misconfigured(advice))
    }
}

fn markdown(card: &Card) -> String {
    let link = |link: &Link| format!(" · {}", link.markdown());
    let address = |link: &Link| format!("[{}]({})", fit(&link.url, 80, escape), link.encoded_url());
    let mut lines = vec![(format!("**{}**", fit(&card.title, TITLE, escape)), card.link.as_ref().map(link))];
    lines.extend(card.text.as_ref().map(|text| (fit(text, TEXT, escape), None)));
    lines.extend(card.note.as_ref().map(|note| (note.markup(NOTE, escape, address), None)));
    lines.extend(card.context.iter().map(|line| (fit(&line.text, CONTEXT_LINE, escape), line.link.as_ref().map(link))));
    if !card.frames.is_empty() {
        lines.push((format!("```\n{}\n```", fit(&card.frames.join("\n"), STACK, escape_code)), None));
    }
    lines.push((String::new(), card.subject_link.as_ref().map(Link::markdown)));
    join_with_links(lines, BODY)
}

/// A backslash stops Markdown, but not a mention, a bare link or an emoji. A zero-width space stops those.
fn escape(before: &str, c: char, after: &str) -> Option<Cow<'static, str>> {
    let starts_line = || before.trim_end_matches(' ').chars().next_back().is_none_or(|last| last == '\n');
    let follows_www = || before.as_bytes().last_chunk::<3>().is_some_and(|end| end.eq_ignore_ascii_case(b"www"));
    let with_backslash = || Some(format!("\\{c}").into());
    let with_space = || Some(format!("{c}\u{200b}").into());
    match c {
        '\\' | '*' | '_' | '`' | '|' | '[' | ']' | '#' | '$' => with_backslash(),
        '(' if before.ends_with(']') => with_backslash(),
        '-' | '+' | '=' if starts_line() => with_backslash(),
        // `~name` links to a channel.
        '~' => Some("\\~\u{200b}".into()),
        '@' => with_space(),
        ':' if after.starts_with(|next: char| !next.is_whitespace()) => with_space(),
        '.' if follows_www() => with_space(),
        _ => html_entity(c).map(Cow::from),
    }
}

/// A phone would show any escape, so this only breaks up mentions and Slack's links, with a space of no width.
fn escape_plain(before: &str, c: char, after: &str) -> Option<Cow<'static, str>> {
    let is_live = match c {
        '@' => !before.ends_with(char::is_alphanumeric),
        '<' => after.starts_with(['!', '@']) || after.starts_with("http"),
        _ => false,
    };
    is_live.then(|| format!("{c}\u{200b}").into())
}

/// The server turns Slack's `<!channel>` and `<@name>` into mentions even in code. A backtick would end the block.
fn escape_code(_: &str, c: char, _: &str) -> Option<Cow<'static, str>> {
    match c {
        '`' => Some("'".into()),
        '<' | '@' => Some(format!("{c}\u{200b}").into()),
        _ => None,
    }
}
