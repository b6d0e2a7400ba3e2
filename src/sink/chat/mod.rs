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

use super::{Chat, Role, SinkInstance, web::Endpoint};
use crate::settings::{Problem, RateLimit, Span, Table};

/// The keys of every chat sink.
#[derive(Deserialize, JsonSchema)]
struct ChatOptions {
    /// Whether to post private incidents, and the timelines and retrospectives of unknown ones.
    #[serde(default)]
    include_private: bool,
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

/// Takes the keys of [`ChatOptions`] from the table, and makes the endpoint a chat sink.
fn chat_sink(
    table: &mut Table<'_>,
    endpoint: Endpoint,
    pace: Option<RateLimit>,
    thread_for: Option<Duration>,
) -> Result<SinkInstance, Problem> {
    let ChatOptions { include_private } = table.take()?;
    Ok(SinkInstance { role: Role::Chat(Chat { include_private, thread_for }), pace, ..endpoint.build(1) })
}
