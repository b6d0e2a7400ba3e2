//! `slack`: an incoming webhook, or with a bot token the Web API, which gives each subject a thread.

mod api;
mod message;

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use self::{api::WebApi, message::message};
use super::{ChatOptions, Ids, ThreadOptions, chat_sink, read_chat, thread_for};
use crate::{
    settings::{Problem, RateLimit, Table},
    sink::{
        Delivery, SinkError, SinkInstance, Type,
        card::{Card, Layout, LayoutOptions},
        web::{self, Answer, Diagnosis, Endpoint, Request, Service},
    },
    toolkit::secret::Secret,
};

pub(in crate::sink) const TYPE: Type = Type {
    name: "slack",
    build,
    schemas: &[
        web::Options::json_schema,
        Options::json_schema,
        ThreadOptions::json_schema,
        ChatOptions::json_schema,
        LayoutOptions::json_schema,
    ],
};

#[derive(Deserialize, JsonSchema)]
struct Options {
    /// A bot token with the scope `chat:write`. With it, `url` is the base of the Web API.
    token: Option<Secret>,
    /// The name or id of the channel that the bot posts in.
    channel: Option<String>,
}

fn build(table: &mut Table<'_>) -> Result<SinkInstance, Problem> {
    let Options { token, channel } = table.take()?;
    let thread_for = thread_for(table, token.is_some(), "`token` and `channel`")?;
    let (chat, layout) = read_chat(table, &IDS, thread_for)?;
    let endpoint = match (token, channel.filter(|channel| !channel.trim().is_empty())) {
        (None, None) => Endpoint::new(table, Webhook { layout }, None)?,
        (Some(token), Some(channel)) => {
            let endpoint = Endpoint::new(table, WebApi { channel, layout }, Some("https://slack.com/api"))?;
            if endpoint.url().host_str() == Some("hooks.slack.com") {
                return Err(table.problem("url", "is an incoming webhook, which takes no `token`; remove one of them"));
            }
            endpoint.without_path(api::POST).with_authorization(table, "token", "Bearer", &token)?
        }
        (Some(_), None) => return Err(table.missing("channel")),
        (None, Some(_)) => {
            return Err(table.problem("channel", "needs a `token`; an incoming webhook has a fixed channel"));
        }
    };
    Ok(chat_sink(chat, endpoint, Some(RateLimit::every(Duration::from_secs(1)))))
}

const IDS: Ids = Ids {
    read: |id| {
        let is_id = id.len() >= 3 && id.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit());
        match id.strip_prefix('@').unwrap_or(id) {
            name @ ("here" | "channel" | "everyone") => Some(format!("<!{name}>")),
            _ if is_id && id.starts_with(['U', 'W']) => Some(format!("<@{id}>")),
            _ if is_id && id.starts_with('S') => Some(format!("<!subteam^{id}>")),
            _ => None,
        }
    },
    help: "Slack takes `here`, `channel` and ids, but no names. A member's id, such as U0123ABCD, is in their profile's \
        menu under \"Copy member ID\", and a user group's, such as S0123ABCD, in its menu under \"Copy group ID\"",
};

struct Webhook {
    layout: Layout,
}

impl Service for Webhook {
    fn request(&self, delivery: &Delivery, _: &[Delivery]) -> Result<Request, SinkError> {
        Ok(Request::json("", message(&Card::of(delivery, &self.layout))))
    }

    fn accepts(&self, status: u16) -> bool {
        status == 200
    }

    /// A webhook's answer is a bare error code. The Web API at `url` would answer with JSON, even inside a 200.
    fn diagnose(&self, answer: &Answer) -> Option<Diagnosis> {
        if answer.json()["ok"] == false && answer.is_success() {
            return Some(Diagnosis::misconfigured("`url` is Slack's Web API, so set `token` and `channel`"));
        }
        set_up_advice(answer.text().trim()).map(Diagnosis::misconfigured)
    }
}

/// The fix for an error code that is about the sink's settings and not about a message.
fn set_up_advice(code: &str) -> Option<&'static str> {
    Some(match code {
        "invalid_auth"
        | "not_authed"
        | "token_revoked"
        | "token_expired"
        | "account_inactive"
        | "not_allowed_token_type" => "Slack does not accept `token`; use the bot token of an installed app",
        "missing_scope" => "give the app the scope chat:write, and install it again",
        "invalid_token" | "no_service" | "no_service_id" | "no_active_hooks" | "no_team" | "team_disabled" => {
            "the webhook was removed or disabled; make a new one, and set `url` to it"
        }
        "channel_not_found" | "user_not_found" => "the channel does not exist, or the app cannot see it",
        "not_in_channel" => "invite the app to the channel",
        "is_archived" | "channel_is_archived" => "the channel is archived; restore it, or choose another",
        "action_prohibited"
        | "posting_to_general_channel_denied"
        | "no_permission"
        | "access_denied"
        | "accesslimited"
        | "ekm_access_denied"
        | "team_access_not_granted" => NOT_ALLOWED,
        code if code.starts_with("restricted_action") => NOT_ALLOWED,
        _ => return None,
    })
}

const NOT_ALLOWED: &str = "the workspace does not let the app post there; ask an admin, or choose another channel";
