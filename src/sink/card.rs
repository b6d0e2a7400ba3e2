//! The content of a chat message or a page, without any service's markup.
//! Each text has a length limit, but is not escaped: every sink escapes it for its own service.

use std::borrow::Cow;

use serde_json::Value;

use crate::{
    event::{Event, Frame, Kind, Severity, Status},
    support::text::{counted, cut, is_disruptive, one_line, without_colours},
    vendor::Vendor,
};

// Limits on a card's parts. Even at four bytes a character, their sum fits the 20 KB of a Teams message.
const TEXT: usize = 1000;
const FACTS: usize = 10;
const FACT: usize = 120;
const FRAMES: usize = 5;
const FRAME: usize = 160;

/// Decides a message's colour.
#[derive(Clone, Copy)]
pub(super) enum Tone {
    Bad,
    Warning,
    Good,
    Neutral,
}

pub(super) struct Card {
    pub tone: Tone,
    /// What happened and how badly, as in `🔴 New error · critical`. It holds no payload text, so it needs no escaping.
    pub headline: String,
    pub title: String,
    /// The event's note and message, unless the title already contains them.
    pub text: Option<String>,
    pub facts: Vec<(&'static str, String)>,
    /// The top in-app frames, or the top frames if none is marked as in-app.
    pub frames: Vec<String>,
    /// Our own label, and an http or https URL.
    pub link: Option<(String, String)>,
}

impl Card {
    pub fn new(event: &Event) -> Self {
        let is_trouble = is_trouble(event);
        let (tone, icon) = match event.severity {
            _ if event.status == Some(Status::Resolved) && event.kind != Kind::ErrorCommented => (Tone::Good, "✅"),
            _ if event.kind.family() == "deploy" => (Tone::Neutral, "🚀"),
            Severity::Critical if is_trouble => (Tone::Bad, "🚨"),
            Severity::Error if is_trouble => (Tone::Bad, "🔴"),
            Severity::Warning if is_trouble => (Tone::Warning, "🟠"),
            _ => (Tone::Neutral, "🔵"),
        };
        let test = if event.test { "[TEST] " } else { "" };
        let mut headline = format!("{icon} {test}{}", what_happened(event.kind));
        if is_trouble {
            headline += &format!(" · {}", event.severity);
        }
        let vendor = Vendor::named(&event.vendor).map_or("the browser", |vendor| vendor.label);
        let link = event.url.as_ref().map(|url| (format!("Open in {vendor}"), url.clone()));
        Self {
            tone,
            headline,
            title: event.title.clone(),
            text: text(event),
            facts: facts(event),
            frames: frames(event),
            link,
        }
    }
}

/// Whether the event reports a problem that is still going on. Only then is its severity shown.
fn is_trouble(event: &Event) -> bool {
    event.severity >= Severity::Warning
        && !matches!(event.status, Some(Status::Resolved | Status::Ignored))
        && !matches!(event.kind, Kind::ErrorCommented | Kind::ErrorAssigned)
}

fn what_happened(kind: Kind) -> String {
    let words = match kind {
        Kind::ErrorCreated => "new error",
        Kind::ErrorAlerted => "error alert",
        Kind::ErrorCommented => "comment on an error",
        Kind::DeployCreated => "deploy",
        Kind::PulseCreated => "change",
        Kind::IncidentCreated => "new incident",
        Kind::MaintenanceCreated => "maintenance scheduled",
        Kind::TimelineCreated => "timeline entry",
        Kind::StatusPageCreated => "status page post",
        Kind::StatusPageUpdated => "status page post updated",
        Kind::StatusPageDeleted => "status page post deleted",
        Kind::TimelineUpdated => "timeline entry updated",
        Kind::TimelineDeleted => "timeline entry deleted",
        Kind::Other => "notification",
        Kind::Unparsed => "unreadable delivery",
        kind => &kind.as_str().replace(['.', '_'], " "),
    };
    words.chars().take(1).map(|first| first.to_ascii_uppercase()).chain(words.chars().skip(1)).collect()
}

fn text(event: &Event) -> Option<String> {
    let parts = [event.details.get("note").and_then(Value::as_str), event.message.as_deref()];
    let news: Vec<&str> = parts.into_iter().flatten().filter(|part| !event.title.contains(&*one_line(part))).collect();
    let text = cut(without_colours(&news.join("\n")).trim(), TEXT)
        .replace("\r\n", "\n")
        .replace(|c| c != '\n' && is_disruptive(c), " ");
    Some(text).filter(|text| !text.trim().is_empty())
}

/// The labelled values to show. The most useful come first, because the list is cut off at [`FACTS`].
fn facts(event: &Event) -> Vec<(&'static str, String)> {
    let detail = |key: &str| match event.details.get(key)? {
        Value::String(text) => Some(text.clone()),
        Value::Array(items) => Some(items.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(", ")),
        other => Some(other.to_string()),
    };
    // For other kinds, the trigger only repeats the headline or the title.
    let has_reason =
        matches!(event.kind, Kind::ErrorSpiking | Kind::ErrorMilestone | Kind::ErrorReopened | Kind::ErrorIgnored);
    [
        ("Project", event.project.clone().or(event.project_id.clone())),
        ("Environment", event.environment.clone()),
        ("By", event.actor.as_ref().and_then(|actor| actor.label()).map(str::to_owned)),
        ("Why", detail("trigger").filter(|_| has_reason)),
        ("Held back", event.held_back.map(|count| format!("{} since the last message", counted(count, "event")))),
        ("Severity", detail("severity_name")),
        ("Services", detail("services")),
        ("Assignee", detail("assignee").or_else(|| detail("assignee_email"))),
        ("Release", event.release.clone()),
        ("Occurrences", event.count.filter(|count| *count > 1).map(|count| count.to_string())),
        ("Users affected", detail("users_affected")),
        ("Rule", detail("rule").filter(|rule| *rule != event.title)),
        ("Threshold", detail("threshold").filter(|_| !has_reason)),
        ("Where", detail("culprit")),
        ("Starts", detail("scheduled_for")),
        ("Ends", detail("scheduled_until")),
        ("Stage", detail("stage")),
        ("Channel", detail("slack_channel")),
    ]
    .into_iter()
    .filter_map(|(label, value)| Some((label, cut(&one_line(&value?), FACT).into_owned())))
    .filter(|(_, value)| !value.is_empty())
    .take(FACTS)
    .collect()
}

fn frames(event: &Event) -> Vec<String> {
    let stack = event.exceptions.iter().map(|exception| &exception.frames).find(|frames| !frames.is_empty());
    let stack: &[Frame] = stack.filter(|_| super::Paging::opens(event) || event.test).map_or(&[], |frames| frames);
    let has_own = stack.iter().any(|frame| frame.in_app == Some(true));
    let shown = stack.iter().filter(|frame| !has_own || frame.in_app == Some(true)).take(FRAMES);
    shown.map(|frame| cut(&one_line(&frame.to_string()), FRAME).into_owned()).collect()
}

/// Escapes the text and cuts it to `limit`, never in the middle of an escape sequence. Length is counted in UTF-16
/// units, the strictest measure that any service uses. `escape` gets each character with the text before and after it.
pub(super) fn fit(text: &str, limit: usize, escape: fn(&str, char, &str) -> Option<Cow<'static, str>>) -> String {
    let (mut fitted, mut units, mut cut_at) = (String::new(), 0, 0);
    for (at, c) in text.char_indices() {
        let (before, after) = (&text[..at], &text[at + c.len_utf8()..]);
        let piece = escape(before, c, after).unwrap_or_else(|| c.to_string().into());
        units += piece.encode_utf16().count();
        if units > limit {
            fitted.truncate(cut_at);
            return fitted + "…";
        }
        fitted.push_str(&piece);
        if units < limit {
            cut_at = fitted.len();
        }
    }
    fitted
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cuts_between_escapes_and_counts_as_utf16() {
        let entity = |_: &str, c, _: &str| (c == '&').then_some("&amp;".into());
        assert_eq!(fit("a&&", 11, entity), "a&amp;&amp;");
        assert_eq!(fit("a&&", 10, entity), "a&amp;…");
        assert_eq!(fit("😀😀😀", 4, entity), "😀…");
    }
}
