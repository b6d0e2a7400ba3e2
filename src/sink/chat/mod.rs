//! Sinks that post messages for people to read.

pub(super) mod discord;
pub(super) mod mattermost;
pub(super) mod slack;
mod state;
pub(super) mod teams;
pub(super) mod telegram;
pub(super) mod thread;

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Chat, Role, SinkInstance, card::Layout, web::Endpoint};
use crate::{
    event::Severity,
    settings::{Many, Problem, RateLimit, Span, Table},
};

/// The keys of every chat sink.
#[derive(Deserialize, JsonSchema)]
struct ChatOptions {
    /// Whether to post private incidents, and the timelines and retrospectives of unknown ones.
    #[serde(default)]
    include_private: bool,
    /// Whom to call when a subject opens, reopens or gets worse.
    mention: Option<MentionOptions>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct MentionOptions {
    /// The people and groups, in the service's own ids. At most 10.
    who: Many<String>,
    /// The least severity that calls them. The default is any.
    min_severity: Option<Severity>,
}

const MOST_MENTIONS: usize = 10;

/// The ids by which a service knows whom to mention.
struct Ids {
    /// Gives an id in the form that the sink sends, or `None` if the service has no such form of id.
    read: fn(&str) -> Option<String>,
    /// The forms, and where to find an id.
    help: &'static str,
}

/// The keys of the chat sinks that can keep threads.
#[derive(Deserialize, JsonSchema)]
struct ThreadOptions {
    /// How long a subject's thread may be silent before a new one takes its place. The default is 7d.
    thread_for: Option<Span>,
}

/// Takes `thread_for` from the table. `needs` names the keys that turn threads on.
fn thread_for(table: &mut Table<'_>, has_threads: bool, needs: &str) -> Result<Option<Duration>, Problem> {
    let ThreadOptions { thread_for } = table.take()?;
    if thread_for.is_some() && !has_threads {
        return Err(table.problem("thread_for", format!("only applies with {needs}")));
    }
    Ok(has_threads.then(|| Span::or(thread_for, Duration::from_hours(7 * 24))))
}

/// Takes the keys of [`ChatOptions`] and of the layout from the table.
fn read_chat(table: &mut Table<'_>, ids: &Ids, thread_for: Option<Duration>) -> Result<(Chat, Layout), Problem> {
    let ChatOptions { include_private, mention } = table.take()?;
    let mut layout = Layout::new(table)?;
    let mention_from = mention.as_ref().map(|mention| mention.min_severity.unwrap_or(Severity::Debug));
    for id in mention.iter().flat_map(|mention| mention.who.iter()) {
        let wrong = || table.problem("mention.who", format!("`{id}` cannot be mentioned; {}", ids.help));
        let id = Some(id.trim()).filter(|id| id.len() <= 100).and_then(ids.read).ok_or_else(wrong)?;
        if !layout.who.contains(&id) {
            layout.who.push(id);
        }
    }
    if mention.is_some() && !(1..=MOST_MENTIONS).contains(&layout.who.len()) {
        return Err(
            table.problem("mention.who", format!("must have from 1 to {MOST_MENTIONS} ids; for more, use a group"))
        );
    }
    Ok((Chat { include_private, thread_for, mention_from }, layout))
}

fn chat_sink(chat: Chat, endpoint: Endpoint, pace: Option<RateLimit>) -> SinkInstance {
    SinkInstance { role: Role::Chat(chat), pace, ..endpoint.build(1) }
}

fn is_number(text: &str) -> bool {
    (1..=20).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit())
}
