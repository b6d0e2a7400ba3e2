//! `discord`: a channel's webhook, paced by Discord's own rate-limit headers.

mod message;

use std::time::Duration;

use reqwest::{Method, Url};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use self::message::message;
use super::{
    ChatOptions, Ids, ThreadOptions, chat_sink, is_number, read_chat,
    thread::{self, MessageId, Threaded},
    thread_for,
};
use crate::{
    settings::{Problem, Table},
    sink::{
        Delivery, Purpose, SinkError, SinkInstance, Type, async_trait,
        card::{Card, Layout, LayoutOptions, fit},
        web::{self, Answer, Call, Diagnosis, Endpoint, Request, Service, seconds},
    },
};

pub(in crate::sink) const TYPE: Type = Type {
    name: "discord",
    build,
    schemas: &[
        web::Options::json_schema,
        Options::json_schema,
        ThreadOptions::json_schema,
        ChatOptions::json_schema,
        LayoutOptions::json_schema,
    ],
};

/// The longest name of a forum post.
const POST_NAME: usize = 100;

// Discord's error codes.
const UNKNOWN_CHANNEL: u64 = 10_003;
const UNKNOWN_MESSAGE: u64 = 10_008;
const TAG_REQUIRED: u64 = 40_067;
const THREAD_ARCHIVED: u64 = 50_083;
const THREAD_LOCKED: u64 = 160_005;
const FORUM_NEEDS_THREAD: u64 = 220_001;
const NOT_A_FORUM: u64 = 220_003;

#[derive(Deserialize, JsonSchema)]
struct Options {
    /// Whether the webhook belongs to a forum channel. Each subject then gets a post.
    #[serde(default)]
    forum: bool,
    /// Whether a change of state also edits the subject's first message.
    #[serde(default)]
    update: bool,
}

struct Discord {
    forum: bool,
    update: bool,
    layout: Layout,
}

const IDS: Ids = Ids {
    read: |id| match id.split_once(':') {
        Some(("user", number)) if is_number(number) => Some(format!("<@{number}>")),
        Some(("role", number)) if is_number(number) => Some(format!("<@&{number}>")),
        _ => matches!(id, "here" | "everyone" | "@here" | "@everyone")
            .then(|| format!("@{}", id.trim_start_matches('@'))),
    },
    help: "write `user:ID`, `role:ID`, `here` or `everyone`. To find an ID, turn on Developer Mode in Discord's advanced \
        settings, right-click the user or the role, and copy it",
};

fn build(table: &mut Table<'_>) -> Result<SinkInstance, Problem> {
    let Options { forum, update } = table.take()?;
    let thread_for = thread_for(table, forum || update, "update = true or forum = true")?;
    let (chat, layout) = read_chat(table, &IDS, thread_for)?;
    let mut endpoint = Endpoint::new(table, Discord { forum, update, layout }, None)?;
    if forum && endpoint.url().query_pairs().any(|(name, _)| name == "thread_id") {
        return Err(table.problem("forum", "makes new posts, but `url` names one with thread_id; remove one of them"));
    }
    use_api_v10(endpoint.url_mut());
    Ok(chat_sink(chat, endpoint, None))
}

/// The URLs that Discord hands out have no version, which means v6. There, `Retry-After` may be in milliseconds.
fn use_api_v10(url: &mut Url) {
    let Some((base, webhook)) = url.path().split_once("/webhooks/") else { return };
    let is_version = |part: &str| part.parse::<u8>().is_ok_and(|version| version < 10);
    let base = base.rsplit_once("/v").filter(|(_, version)| is_version(version)).map_or(base, |(base, _)| base);
    if base.ends_with("/api") {
        url.set_path(&format!("{base}/v10/webhooks/{webhook}"));
    }
}

impl Discord {
    fn has_threads(&self) -> bool {
        self.forum || self.update
    }

    /// In a forum, each request about a post must name it. Discord treats the post as a channel of its own.
    fn within(&self, first: &MessageId, mut request: Request) -> Request {
        if self.forum {
            request.query.push(("thread_id", first.channel.clone()));
        }
        request
    }
}

/// Without `wait`, Discord answers before it knows whether the message was saved.
fn post(body: Value) -> Request {
    Request { query: vec![("wait", "true".to_owned())], ..Request::json("", body) }
}

fn error_code(answer: &Answer) -> Option<u64> {
    answer.json()["code"].as_u64().filter(|_| !answer.is_success())
}

#[async_trait]
impl Service for Discord {
    fn request(&self, delivery: &Delivery, _: &[Delivery]) -> Result<Request, SinkError> {
        let card = Card::of(delivery, &self.layout);
        let mut body = message(&card);
        if self.forum {
            let name = if matches!(delivery.purpose, Purpose::Digest(_)) { &card.headline } else { &card.title };
            body["thread_name"] = fit(name, POST_NAME, |_, _, _| None).into();
        }
        Ok(post(body))
    }

    async fn deliver(&self, call: &mut Call<'_>, delivery: &Delivery, batch: &[Delivery]) -> Result<(), SinkError> {
        if self.has_threads() {
            thread::deliver(self, call, delivery).await
        } else {
            call.send(self.request(delivery, batch)?).await.map(drop)
        }
    }

    fn diagnose(&self, answer: &Answer) -> Option<Diagnosis> {
        let has_bad_url = ["webhook_id", "thread_id"]
            .iter()
            .any(|part| answer.json().get(part).or(answer.json()["errors"].get(part)).is_some());
        let advice = match error_code(answer) {
            Some(FORUM_NEEDS_THREAD) => "the webhook belongs to a forum channel; set forum = true",
            Some(NOT_A_FORUM) => "the webhook does not belong to a forum channel; remove forum = true",
            Some(TAG_REQUIRED) => "the forum requires a tag on each post; turn that off in its settings",
            Some(UNKNOWN_CHANNEL | THREAD_ARCHIVED | THREAD_LOCKED) => {
                "the channel or thread in `url` is gone or closed"
            }
            _ if answer.status() == 400 && has_bad_url => "an id in `url` is malformed; copy the URL again",
            _ => return None,
        };
        Some(Diagnosis::misconfigured(advice))
    }

    fn needs_whole_answer(&self) -> bool {
        self.has_threads()
    }

    fn wait(&self, answer: &Answer) -> Option<Duration> {
        let in_body = || answer.json()["retry_after"].as_f64();
        let is_spent = answer.header("x-ratelimit-remaining") == Some("0");
        let in_header = || answer.header("x-ratelimit-reset-after").filter(|_| is_spent)?.parse().ok();
        seconds((answer.status() == 429).then(in_body).flatten().or_else(in_header)?)
    }
}

impl Threaded for Discord {
    fn place(&self) -> &str {
        if self.forum { "forum" } else { "channel" }
    }

    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn posted(&self, answer: &Answer) -> Option<MessageId> {
        let message = answer.json()["id"].as_str()?;
        // A forum post has the same id as its first message.
        MessageId::new(answer.json()["channel_id"].as_str().unwrap_or(message), message)
    }

    /// Outside a forum a webhook cannot begin a thread, so a later event is one more message in the channel.
    fn reply(&self, first: &MessageId, card: &Card, _: bool) -> Request {
        self.within(first, post(message(card)))
    }

    fn edit(&self, first: &MessageId, card: &Card) -> Option<Request> {
        self.update.then(|| {
            let request = Request::json(format!("/messages/{}", first.message), message(card));
            self.within(first, Request { method: Method::PATCH, ..request })
        })
    }

    /// If a 404 is about the whole webhook, the next post finds that out.
    fn is_uneditable(&self, answer: &Answer) -> bool {
        answer.status() == 404 || error_code(answer) == Some(UNKNOWN_MESSAGE)
    }

    fn is_closed(&self, answer: &Answer) -> bool {
        matches!(error_code(answer), Some(UNKNOWN_CHANNEL | THREAD_ARCHIVED | THREAD_LOCKED))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn old_and_unversioned_urls_become_v10() {
        for (given, used) in [
            ("/api/webhooks/1/key", "/api/v10/webhooks/1/key"),
            ("/api/v6/webhooks/1/key", "/api/v10/webhooks/1/key"),
            ("/api/v11/webhooks/1/key", "/api/v11/webhooks/1/key"),
            ("/relay/webhooks/1", "/relay/webhooks/1"),
        ] {
            let mut url = Url::parse(&format!("https://discord.example{given}?thread_id=7")).unwrap();
            use_api_v10(&mut url);
            assert_eq!((url.path(), url.query()), (used, Some("thread_id=7")));
        }
    }
}
