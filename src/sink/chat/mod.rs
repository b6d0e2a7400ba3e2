//! Sinks that post messages for people to read.

pub(super) mod discord;
pub(super) mod slack;
pub(super) mod teams;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Built, Role};
use crate::settings::{Pace, Problem, Table};

/// The keys of every chat sink.
#[derive(Deserialize, JsonSchema)]
struct ChatOptions {
    /// Whether to post private incidents, and the timelines and retrospectives of unknown ones.
    #[serde(default)]
    include_private: bool,
}

/// Makes a sink a chat sink.
fn chat(table: &mut Table<'_>, built: Built, pace: Option<Pace>) -> Result<Built, Problem> {
    let ChatOptions { include_private } = table.take()?;
    Ok(Built { role: if include_private { Role::Plain } else { Role::Public }, pace, ..built })
}
