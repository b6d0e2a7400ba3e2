//! `telegram`: a bot's messages, as HTML. Telegram makes a bare `@name` or URL live everywhere but in code, so all
//! text from events goes in `<code>` or `<pre>`.

use std::{borrow::Cow, time::Duration};

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{ChatOptions, Ids, chat_sink, is_number, read_chat};
use crate::{
    settings::{Problem, RateLimit, Table},
    sink::{
        Delivery, Fault, SinkError, SinkInstance, Type,
        card::{Card, Fact, Layout, LayoutOptions, Link, Note, Piece, fit, html_entity, join_with_links, length},
        web::{self, Answer, Diagnosis, Endpoint, Request, Service, seconds},
    },
    support::text::take_room,
    toolkit::secret::Secret,
};

pub(in crate::sink) const TYPE: Type = Type {
    name: "telegram",
    build,
    schemas: &[web::Options::json_schema, Options::json_schema, ChatOptions::json_schema, LayoutOptions::json_schema],
};

// Telegram does not count tags towards a message's length, but we do. Links get what these parts leave.
const MESSAGE: usize = 4096;
const TITLE: usize = 400;
const TEXT: usize = 1000;
const CONTEXT_LINE: usize = 200;
const NOTE: usize = 600;
const FACT: usize = 100;
const STACK: usize = 600;

/// Phrases of the 400s that are about the sink's settings and not about a message, and the fix for each.
const SET_UP_FAULTS: [(&[&str], &str); 3] = [
    (
        &["chat not found", "chat_id is empty", "peer_id_invalid", "user not found", "deactivated", "upgraded to"],
        "check `chat_id`, and that the bot is in that chat",
    ),
    (&["thread not found", "topic_closed", "topic_deleted"], "the topic is closed or gone; check `thread_id`"),
    (&["rights", "chat_write_forbidden", "chat_restricted", "chat_admin_required"], "let the bot post in that chat"),
];

#[derive(Deserialize, JsonSchema)]
struct Options {
    /// The bot's token.
    token: Secret,
    /// The id of the chat, or the `@name` of a public channel.
    #[schemars(extend("type" = ["string", "integer"]))]
    chat_id: Value,
    /// The id of a topic, in a group that has topics.
    #[schemars(extend("type" = ["string", "integer"]))]
    thread_id: Option<Value>,
}

struct Telegram {
    token: Secret,
    chat_id: Value,
    thread_id: Option<i64>,
    layout: Layout,
}

const IDS: Ids = Ids {
    read: |id| match id.strip_prefix('@') {
        Some(name) => {
            let is_name =
                (4..=32).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
            (is_name && !["here", "channel", "everyone"].contains(&name)).then(|| id.to_owned())
        }
        None => is_number(id).then(|| format!("<a href=\"tg://user?id={id}\">{id}</a>")),
    },
    help: "write a user's `@name`, which is in their profile, or their number, which the bot's getUpdates shows as \
        `from.id`. Telegram cannot call a whole group",
};

fn build(table: &mut Table<'_>) -> Result<SinkInstance, Problem> {
    let Options { token, chat_id, thread_id } = table.take()?;
    if token.expose().contains(|c: char| !c.is_ascii_graphic() || "/\\?#".contains(c)) {
        return Err(table.problem("token", "is not a bot token; copy only the token that BotFather gave"));
    }
    if !chat_id.is_i64() && chat_id.as_str().is_none_or(|id| id.trim().is_empty()) {
        return Err(table.problem("chat_id", "must be a chat's number, or a channel's \"@name\""));
    }
    // A number that comes from a variable is text.
    let number = |id: Value| id.as_i64().or_else(|| id.as_str()?.trim().parse().ok());
    let thread_id = thread_id.map(|id| number(id).ok_or_else(|| table.problem("thread_id", "must be a whole number")));
    let thread_id = thread_id.transpose()?;
    let (chat, layout) = read_chat(table, &IDS, None)?;
    let service = Telegram { token, chat_id, thread_id, layout };
    let endpoint = Endpoint::new(table, service, Some("https://api.telegram.org"))?;
    // A group takes 20 messages a minute.
    Ok(chat_sink(chat, endpoint, Some(RateLimit::every(Duration::from_secs(3)))))
}

impl Service for Telegram {
    fn request(&self, delivery: &Delivery, _: &[Delivery]) -> Result<Request, SinkError> {
        let body = json!({
            "chat_id": self.chat_id,
            "message_thread_id": self.thread_id,
            "text": html(&Card::of(delivery, &self.layout)),
            "parse_mode": "HTML",
            "link_preview_options": { "is_disabled": true },
        });
        Ok(Request::json(format!("/bot{}/sendMessage", self.token.expose()), body))
    }

    fn diagnose(&self, answer: &Answer) -> Option<Diagnosis> {
        let json = answer.json();
        if let Some(id) = json["parameters"]["migrate_to_chat_id"].as_i64() {
            return Some(Diagnosis::misconfigured(format!("the group has a new id; set chat_id = {id}")));
        }
        let reason = json["description"].as_str().filter(|_| json["ok"] != true).unwrap_or_default().to_lowercase();
        // This error quotes the message, whose text could look like any other error.
        let is_about_message = reason.contains("can't parse entities");
        let fault = SET_UP_FAULTS.iter().find(|(phrases, _)| phrases.iter().any(|phrase| reason.contains(phrase)));
        match fault.filter(|_| !is_about_message) {
            Some((_, advice)) => Some(Diagnosis::misconfigured(*advice)),
            None => (answer.is_success() && json["ok"] == false).then(|| Fault::Unknown.into()),
        }
    }

    fn wait(&self, answer: &Answer) -> Option<Duration> {
        seconds(answer.json()["parameters"]["retry_after"].as_f64()?)
    }

    /// The part after the colon is the secret one. An answer may quote it with the colon percent-encoded.
    fn secrets(&self) -> Vec<Secret> {
        let key = self.token.expose().split_once(':').map(|(_, key)| key).filter(|key| !key.is_empty());
        [self.token.clone()].into_iter().chain(key.map(Secret::new)).collect()
    }
}

fn html(card: &Card) -> String {
    let code = |text: &str, limit| format!("<code>{}</code>", fit(text, limit, escape));
    let block = |text: &str, limit| format!("<pre>{}</pre>", fit(text, limit, escape));
    let link = |link: &Link| format!(" · {}", anchor(link));
    // A path such as `user.email` would be taken for a host's name.
    let name = |label: &str| if label.contains('.') { code(label, FACT) } else { label.to_owned() };
    let mut lines =
        vec![(format!("<b>{}</b>", card.headline), None), (code(&card.title, TITLE), card.link.as_ref().map(link))];
    lines.push((card.mentions.join(" "), None));
    lines.extend(card.note.as_ref().map(|own| (note(own), None)));
    lines.extend(card.text.as_ref().map(|text| (block(text, TEXT), None)));
    lines.extend(card.context.iter().map(|line| (code(&line.text, CONTEXT_LINE), line.link.as_ref().map(link))));
    lines.extend(
        card.facts
            .iter()
            .map(|Fact { label, value }| (format!("{}: {}", name(label), code(&value.to_string(), FACT)), None)),
    );
    if !card.frames.is_empty() {
        lines.push((block(&card.frames.join("\n"), STACK), None));
    }
    lines.push((String::new(), card.subject_link.as_ref().map(anchor)));
    join_with_links(lines, MESSAGE)
}

/// A note's text goes in code like any other, and its links stand between.
fn note(note: &Note) -> String {
    let texts = note.0.len() - note.links().count();
    let mut room = NOTE * 2;
    let pieces = note.0.iter().map(|piece| match piece {
        Piece::Text(text) if text.trim().is_empty() => " ".to_owned(),
        Piece::Text(text) => format!("<code>{}</code>", fit(text, NOTE / texts, escape)),
        Piece::Link(link) if link.has_qualified_host() => {
            anchor(&Link { label: fit(&link.url, 60, escape), url: link.url.clone() })
        }
        Piece::Link(link) => anchor(link),
    });
    pieces.filter(|piece| take_room(&mut room, length(piece))).collect()
}

/// Telegram would drop a link whose host it does not take, and leave only the label.
fn anchor(link: &Link) -> String {
    let (label, url) = (&link.label, link.encoded_url().replace('&', "&amp;"));
    if link.has_qualified_host() {
        format!("<a href=\"{url}\">{label}</a>")
    } else {
        format!("{label}: <code>{url}</code>")
    }
}

fn escape(_: &str, c: char, _: &str) -> Option<Cow<'static, str>> {
    html_entity(c).map(Cow::from)
}
