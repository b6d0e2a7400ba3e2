//! Slack's Web API. It reports a failure inside a 200, as `{"ok": false, "error": CODE}`.

use reqwest::header::{CONTENT_TYPE, HeaderValue};
use serde_json::{Value, json};

use super::{message::message, set_up_advice};
use crate::sink::{
    Delivery, Fault, SinkError, async_trait,
    card::{Card, Layout},
    chat::thread::{self, MessageId, Threaded},
    web::{Answer, Call, Diagnosis, Request, Service},
};

pub(super) const POST: &str = "/chat.postMessage";
const UPDATE: &str = "/chat.update";

pub(super) struct WebApi {
    pub channel: String,
    pub layout: Layout,
}

#[async_trait]
impl Service for WebApi {
    fn request(&self, delivery: &Delivery, _: &[Delivery]) -> Result<Request, SinkError> {
        let mut body = message(&Card::of(delivery, &self.layout));
        body["channel"] = self.channel.as_str().into();
        Ok(request(POST, body))
    }

    async fn deliver(&self, call: &mut Call<'_>, delivery: &Delivery, _: &[Delivery]) -> Result<(), SinkError> {
        thread::deliver(self, call, delivery).await
    }

    fn diagnose(&self, answer: &Answer) -> Option<Diagnosis> {
        if let Some(advice) = set_up_advice(error_code(answer)) {
            return Some(Diagnosis::misconfigured(advice));
        }
        if !answer.is_success() || answer.json()["ok"] == true {
            return None;
        }
        Some(match error_code(answer) {
            "invalid_blocks"
            | "invalid_blocks_format"
            | "invalid_arguments"
            | "msg_too_long"
            | "msg_blocks_too_long"
            | "no_text" => Fault::Rejected.into(),
            "ratelimited" | "rate_limited" | "service_unavailable" => Fault::Unavailable.into(),
            "" => Diagnosis::new(Fault::Unknown, "this is not an answer of Slack's Web API; check `url`"),
            _ => Fault::Unknown.into(),
        })
    }

    fn needs_whole_answer(&self) -> bool {
        true
    }
}

impl Threaded for WebApi {
    fn place(&self) -> &str {
        &self.channel
    }

    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn posted(&self, answer: &Answer) -> Option<MessageId> {
        MessageId::new(answer.json()["channel"].as_str()?, answer.json()["ts"].as_str()?)
    }

    fn reply(&self, first: &MessageId, card: &Card, broadcast: bool) -> Request {
        let mut body = message(card);
        body["channel"] = first.channel.as_str().into();
        body["thread_ts"] = first.message.as_str().into();
        body["reply_broadcast"] = broadcast.then_some(true).into();
        request(POST, body)
    }

    fn edit(&self, first: &MessageId, card: &Card) -> Option<Request> {
        let message = message(card);
        // Unlike a post, an update looks for links and names in the text unless `parse` is "none".
        let body = json!({
            "channel": first.channel,
            "ts": first.message,
            "text": message["text"],
            "blocks": message["blocks"],
            "parse": "none",
        });
        Some(request(UPDATE, body))
    }

    fn is_uneditable(&self, answer: &Answer) -> bool {
        matches!(error_code(answer), "message_not_found" | "cant_update_message" | "edit_window_closed")
    }

    fn is_closed(&self, answer: &Answer) -> bool {
        matches!(
            error_code(answer),
            "channel_not_found"
                | "not_in_channel"
                | "is_archived"
                | "is_inactive"
                | "message_not_found"
                | "thread_not_found"
                | "invalid_thread_ts"
                | "cannot_reply_to_message"
                | "restricted_action_thread_locked"
                | "restricted_action_non_threadable_channel"
        )
    }
}

fn request(path: &'static str, body: Value) -> Request {
    let mut request = Request::json(path, body);
    request.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json;charset=utf-8"));
    request
}

fn error_code(answer: &Answer) -> &str {
    answer.json()["error"].as_str().unwrap_or_default()
}
