//! Sinks that post messages for people to read.

pub(super) mod discord;
pub(super) mod slack;
pub(super) mod teams;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Chat, Role, SinkInstance};
use crate::settings::{Problem, RateLimit, Table};

/// The keys of every chat sink.
#[derive(Deserialize, JsonSchema)]
struct ChatOptions {
    /// Whether to post private incidents, and the timelines and retrospectives of unknown ones.
    #[serde(default)]
    include_private: bool,
}

/// Makes a sink a chat sink.
fn chat(table: &mut Table<'_>, instance: SinkInstance, pace: Option<RateLimit>) -> Result<SinkInstance, Problem> {
    let ChatOptions { include_private } = table.take()?;
    Ok(SinkInstance { role: Role::Chat(Chat { include_private, thread_for: None }), pace, ..instance })
}
