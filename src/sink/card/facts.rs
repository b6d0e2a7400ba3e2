//! A card's labelled values.

use std::{fmt, time::Duration};

use serde_json::Value;

use crate::{
    event::{Event, Kind, Time},
    filter::FieldPath,
    support::text::{counted, cut, one_line},
    vendor::Facts,
};

/// The most facts besides a sink's own `fields`.
const MOST: usize = 12;
const LONGEST_LABEL: usize = 40;
const LONGEST_VALUE: usize = 120;

/// A message's own time is near enough for an event that happened within this time before.
const RECENT: Duration = Duration::from_mins(5);

pub(in crate::sink) struct Fact {
    pub label: String,
    pub value: FactValue,
}

pub(in crate::sink) enum FactValue {
    Text(String),
    /// A service shows this in the reader's zone if it can.
    Time(Time),
}

impl FactValue {
    pub(super) fn new(text: &str) -> Self {
        // A bare date or a number would parse too, but is better left as it is.
        let is_moment = text.as_bytes().get(10) == Some(&b'T');
        text.parse().ok().filter(|_| is_moment).map_or_else(|| Self::Text(text.to_owned()), Self::Time)
    }
}

impl fmt::Display for FactValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => f.write_str(text),
            Self::Time(time) => f.write_str(&time.readable()),
        }
    }
}

/// The most useful come first, because a service with little room drops the last ones.
pub(super) fn of(event: &Event, fields: &[FieldPath]) -> Vec<Fact> {
    let detail = |key: &str| match event.details.get(key)? {
        Value::String(text) => Some(text.clone()),
        Value::Array(items) => Some(items.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(", ")),
        other => Some(other.to_string()),
    };
    let is_old = Time::now().since(event.happened_at()) > RECENT;
    let place = [
        // Without a link, this is how a person finds it at the vendor.
        ("Item", detail("short_id").filter(|_| event.url.is_none())),
        ("Project", event.project.clone().or(event.project_id.clone())),
        ("Environment", event.environment.clone()),
        ("Host", Facts::of(event).host()),
        ("Happened", is_old.then(|| event.happened_at().to_string())),
    ];
    // For other kinds, the trigger only repeats the headline or the title.
    let has_reason =
        matches!(event.kind, Kind::ErrorSpiking | Kind::ErrorMilestone | Kind::ErrorReopened | Kind::ErrorIgnored);
    let more = [
        ("By", event.actor.as_ref().and_then(|actor| actor.label()).map(str::to_owned)),
        ("Why", detail("trigger").filter(|_| has_reason)),
        ("Held back", event.held_back.map(|count| format!("{} since the last message", counted(count, "event")))),
        ("Severity", detail("severity_name")),
        ("Urgency", detail("urgency")),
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
        ("Charset guessed", detail("charset_guessed")),
    ];
    let mut facts = Vec::from_iter(place.into_iter().filter_map(fact));
    let room = MOST - facts.len();
    facts.extend(fields.iter().filter_map(|path| fact((path.as_str(), Some(path.values(event).join(", "))))));
    facts.extend(more.into_iter().filter_map(fact).take(room));
    facts
}

fn fact((label, value): (&str, Option<String>)) -> Option<Fact> {
    let value = cut(&one_line(&value?), LONGEST_VALUE).into_owned();
    (!value.is_empty()).then(|| Fact { label: cut(label, LONGEST_LABEL).into_owned(), value: FactValue::new(&value) })
}
