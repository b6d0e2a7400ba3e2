//! What each service's documentation says that it refuses, and the markup that it would make live.

use std::sync::LazyLock;

use regex::Regex;
use serde_json::{Value, json};

use crate::support::*;

pub const HOSTILE: &str = "<!channel> @everyone <@U1> <https://evil.example|x> [x](https://evil.example) *bold* ``` \0\x1b\u{202e} {{ 1 }} \"\\";

pub const CHATS: [(&str, &str, Check); 5] = [
    ("slack", "", slack),
    ("discord", "", discord),
    ("teams", "", teams),
    ("telegram", "token = '1:key'\nchat_id = 1", telegram),
    ("mattermost", "", mattermost),
];

pub type Check = fn(&Seen) -> Result<(), String>;

macro_rules! need {
    ($condition:expr) => {
        if !$condition {
            return Err(stringify!($condition).to_owned());
        }
    };
}

/// In UTF-16 units, the strictest way to count.
fn length(text: &Value) -> usize {
    text.as_str().map_or(0, |text| text.encode_utf16().count())
}

fn fits(text: &Value, limit: usize) -> bool {
    text.as_str().is_some_and(|text| !text.trim().is_empty()) && length(text) <= limit
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn objects<'a>(json: &'a Value, kind: &str) -> Vec<&'a Value> {
    pointers(json).iter().filter_map(|pointer| json.pointer(pointer)).filter(|value| value["type"] == kind).collect()
}

pub fn event(json: &Value) -> Result<(), String> {
    serde_json::from_value::<faultgate::Event>(json.clone()).map(drop).map_err(|error| error.to_string())
}

pub fn slack(seen: &Seen) -> Result<(), String> {
    let blocks = items(&seen.json["blocks"]);
    need!((1..=50).contains(&blocks.len()) && fits(&seen.json["text"], 4000));
    for block in blocks {
        need!(
            block["text"].is_null() || fits(&block["text"]["text"], if block["type"] == "header" { 150 } else { 3000 })
        );
        need!(
            items(&block["fields"]).len() <= 10
                && items(&block["fields"]).iter().all(|field| fits(&field["text"], 2000))
        );
    }
    need!(!seen.text.replace("<!date^", "").contains("<!"));
    let markup = objects(&seen.json, "mrkdwn");
    need!(markup.iter().all(|text| text["verbatim"] == true && fits(&text["text"], 3000)));
    for text in each(markup, "text").iter().chain(&each([&seen.json], "text")) {
        need!(
            !["<!", "<@", "<https://evil", "@everyone"].iter().any(|live| text.replace("<!date^", "").contains(live))
                && text.matches("```").count() % 2 == 0
        );
        need!(text.split('&').skip(1).all(|rest| ["amp;", "lt;", "gt;"].iter().any(|entity| rest.starts_with(entity))));
    }
    Ok(())
}

pub fn discord(seen: &Seen) -> Result<(), String> {
    let embed = &seen.json["embeds"][0];
    let fields = items(&embed["fields"]);
    need!(seen.uri.ends_with("?wait=true") && seen.json["allowed_mentions"] == json!({ "parse": [] }));
    static QUALIFIED: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r"^https?://([a-z0-9-]+\.)+([a-z]{2,}|\d+)(:\d+)?(/\S*)?$").unwrap());
    need!(embed["url"].as_str().is_none_or(|url| QUALIFIED.is_match(url) && url.len() <= 2048));
    need!(seen.json["thread_name"].is_null() || fits(&seen.json["thread_name"], 100));
    need!(fits(&embed["title"], 256) && (embed["description"].is_null() || fits(&embed["description"], 4096)));
    need!(fields.len() <= 25 && fields.iter().all(|field| fits(&field["name"], 256) && fits(&field["value"], 1024)));
    let texts = [&embed["title"], &embed["description"], &embed["author"]["name"]].into_iter();
    let texts: Vec<&Value> = texts.chain(fields.iter().flat_map(|field| [&field["name"], &field["value"]])).collect();
    need!(texts.iter().copied().map(length).sum::<usize>() <= 6000);
    for text in texts.iter().filter_map(|text| text.as_str()) {
        let outside_code: String = text.split("```").step_by(2).collect();
        need!(!["[x](", "https://evil", "*bold*", "@everyone", "<@U1"].iter().any(|live| outside_code.contains(live)));
    }
    Ok(())
}

pub fn teams(seen: &Seen) -> Result<(), String> {
    let attachment = &seen.json["attachments"][0];
    need!(seen.text.len() < 20_000 && !seen.headers.contains_key("authorization") && seen.json["type"] == "message");
    need!(
        attachment["contentType"] == "application/vnd.microsoft.card.adaptive"
            && attachment["content"]["version"] == "1.2"
    );
    let blocks = each(objects(&seen.json, "TextBlock"), "text");
    need!(blocks.iter().all(|text| !text.replace("{{DATE(", "").replace("{{TIME(", "").contains(['*', '(', '<'])));
    Ok(())
}

pub fn telegram(seen: &Seen) -> Result<(), String> {
    need!(seen.uri.ends_with("/bot1:key/sendMessage") && seen.json["parse_mode"] == "HTML");
    need!(fits(&seen.json["text"], 4096));
    let text = seen.json["text"].as_str().unwrap();
    need!(text.split('&').skip(1).all(|rest| ["amp;", "lt;", "gt;"].iter().any(|entity| rest.starts_with(entity))));
    static ELEMENT: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r#"<code>[^<>]+</code>|<pre>[^<>]+</pre>|</?b>|<a href="https?://[^"<>]+">[^<>]+</a>"#).unwrap()
    });
    need!(!ELEMENT.replace_all(text, "").contains(['<', '>', '@', '/', '*']));
    Ok(())
}

pub fn mattermost(seen: &Seen) -> Result<(), String> {
    let attachment = &seen.json["attachments"][0];
    need!(seen.json["blocks"].is_null() && fits(&attachment["fallback"], 4000) && fits(&attachment["text"], 16_383));
    need!(!["<!", "<@", "<http", "@everyone"].iter().any(|live| seen.text.contains(live)));
    for text in each([attachment], "text").iter().chain(&each(items(&attachment["fields"]), "value")) {
        let outside_code: String = text.split("```").step_by(2).collect();
        need!(text.matches("```").count() % 2 == 0);
        need!(!["[x](", "https://evil", "*bold*"].iter().any(|live| outside_code.contains(live)));
    }
    Ok(())
}

/// Each field must have a name of our own, and always the same type.
pub fn elasticsearch(seen: &Seen) -> Result<(), String> {
    need!(seen.uri.ends_with("/_bulk") && seen.headers["content-type"] == "application/x-ndjson");
    need!(seen.text.ends_with('\n') && seen.text.lines().count() == seen.values().len());
    for [action, document] in seen.values().as_chunks().0 {
        need!(action["create"]["_id"] == document["event"]["id"] && document["@timestamp"].is_string());
        for pointer in pointers(document) {
            let value = document.pointer(&pointer).unwrap();
            let is_right_type = match pointer.as_str() {
                "/tags" | "/faultgate/details" | "/faultgate/inherited" => value.is_array(),
                "/faultgate/count" | "/faultgate/held_back" | "/faultgate/episode" => value.is_i64(),
                "/faultgate/test" | "/faultgate/private" | "/faultgate/late" => value.is_boolean(),
                "/ecs" | "/log" | "/event" | "/service" | "/error" | "/user" | "/faultgate" => value.is_object(),
                "/faultgate/deploy" | "/faultgate/incident" => value.is_object(),
                _ => value.is_string(),
            };
            need!(is_right_type);
        }
    }
    Ok(())
}

pub fn pagerduty(seen: &Seen) -> Result<(), String> {
    let (json, payload) = (&seen.json, &seen.json["payload"]);
    need!(seen.text.len() <= 512_000 && json["routing_key"] == "key");
    need!(
        json["event_action"] == "resolve" || (fits(&payload["summary"], 1024) && fits(&payload["source"], usize::MAX))
    );
    if !seen.uri.ends_with("/v2/change/enqueue") {
        need!(seen.uri.ends_with("/v2/enqueue") && fits(&json["dedup_key"], 255));
        need!(
            json["event_action"] == "resolve"
                || ["critical", "error", "warning", "info"].iter().any(|level| payload["severity"] == *level)
        );
    }
    Ok(())
}

pub fn alertmanager(seen: &Seen) -> Result<(), String> {
    let alert = &seen.json[0];
    need!(
        seen.uri.ends_with("/api/v2/alerts")
            && alert["startsAt"].is_string()
            && alert["startsAt"].as_str() <= alert["endsAt"].as_str()
    );
    static URI: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r"^https?://[\w.:\[\]-]+(/([^%\s]|%[[:xdigit:]]{2})*)?$").unwrap());
    need!(alert["generatorURL"].as_str().is_none_or(|url| URI.is_match(url)));
    need!(
        ["labels", "annotations"]
            .iter()
            .all(|set| alert[set].as_object().is_some_and(|set| set.values().all(|text| length(text) > 0)))
    );
    Ok(())
}

pub fn otlp(seen: &Seen) -> Result<(), String> {
    need!(seen.uri.ends_with("/v1/logs"));
    let decoded =
        serde_json::from_str::<opentelemetry_proto::tonic::collector::logs::v1::ExportLogsServiceRequest>(&seen.text);
    decoded.map(drop).map_err(|error| error.to_string())
}

pub fn cloud_event(seen: &Seen) -> Result<(), String> {
    need!(seen.headers["content-type"] == "application/cloudevents+json");
    for (name, value) in seen.json.as_object().unwrap().iter().filter(|(name, _)| *name != "data") {
        need!(
            name.bytes().all(|byte| byte.is_ascii_lowercase())
                && value.as_str().is_some_and(|text| !text.contains(char::is_control))
        );
    }
    serde_json::from_str::<cloudevents::Event>(&seen.text).map_err(|error| error.to_string())?;
    event(&seen.json["data"])
}

/// A service that refuses what breaks its rules. Its success suits Slack's Web API and Elasticsearch too.
pub async fn stand_in(check: Check, success: u16) -> Downstream {
    Downstream::with(move |seen| match check(seen) {
        Err(fault) => Reply::With(400, Vec::new(), fault),
        Ok(()) => {
            let items = vec![json!({ "create": { "status": 201 } }); seen.text.lines().count() / 2];
            Reply::json(success, json!({ "ok": true, "channel": "C1", "ts": "1.0", "items": items }))
        }
    })
    .await
}
