//! An event in whichever form is at hand.

use std::sync::OnceLock;

use serde::{Deserialize, de::IgnoredAny};
use uuid::Uuid;

use super::{Event, Kind};

/// An event and its JSON, each made from the other only when it is asked for. So a sink that has no filters and
/// writes JSON passes the stored text on without parsing it.
#[derive(Debug)]
pub(crate) struct Document {
    id: Uuid,
    json: OnceLock<String>,
    event: OnceLock<Box<Event>>,
}

impl Document {
    /// `json` must be what [`Event::to_json`] wrote, as the store's checksums ensure.
    pub fn from_json(id: Uuid, json: String) -> Self {
        Self { id, json: json.into(), event: OnceLock::new() }
    }

    pub fn id(&self) -> Uuid {
        self.id
    }

    pub fn json(&self) -> &str {
        self.json.get_or_init(|| self.event.get().map(|event| event.to_json()).unwrap_or_default())
    }

    pub fn event(&self) -> &Event {
        self.event.get_or_init(|| Box::new(self.parse()))
    }

    pub fn into_event(mut self) -> Event {
        self.event.take().map_or_else(|| self.parse(), |event| *event)
    }

    /// The same with a change to the event.
    pub fn changed(self, change: impl FnOnce(&mut Event)) -> Self {
        let mut event = self.into_event();
        change(&mut event);
        event.into()
    }

    /// The event's vendor, unless its body was unparsed. It reads just those two fields.
    pub fn readable_vendor(&self) -> Option<String> {
        #[derive(Deserialize)]
        struct Header {
            vendor: String,
            kind: Kind,
        }
        let header = match self.event.get() {
            Some(event) => Header { vendor: event.vendor.clone(), kind: event.kind },
            None => serde_json::from_str(self.json()).ok()?,
        };
        (header.kind != Kind::Unparsed).then_some(header.vendor)
    }

    /// Whether the event may be about an incident, have run for one, or be linked to one. It reads just those fields.
    pub fn may_name_incident(&self) -> bool {
        #[derive(Deserialize)]
        struct Header {
            kind: Kind,
            subject: Option<String>,
            incident: Option<IgnoredAny>,
        }
        let header = match self.event.get() {
            Some(event) => {
                let incident = event.incident.as_ref().map(|_| IgnoredAny);
                Ok(Header { kind: event.kind, subject: event.subject.clone(), incident })
            }
            None => serde_json::from_str(self.json()),
        };
        let Ok(Header { kind, subject, incident }) = header else { return true };
        incident.is_some() || kind.family() == "workflow" || subject.is_some_and(|name| name.starts_with("incident:"))
    }

    /// The same event with this JSON as its `payload`, which it must not have yet.
    pub fn with_payload(&self, payload: &str) -> Self {
        let fields = self.json().strip_suffix('}').unwrap_or_default();
        Self::from_json(self.id, [fields, ",\"payload\":", payload, "}"].concat())
    }

    /// Only a later version, on another node of a cluster, can have written something that this one cannot read.
    fn parse(&self) -> Event {
        let mut json = serde_json::Deserializer::from_str(self.json.get().map_or("", String::as_str));
        // A payload may be nested deeper than serde_json allows by default. Its depth was bounded when it arrived.
        json.disable_recursion_limit();
        Event::deserialize(&mut json).unwrap_or_else(|_| Event {
            id: self.id,
            ..Event::new(Kind::Unparsed, "An event that only a newer version of faultgate can read")
        })
    }
}

impl From<Event> for Document {
    fn from(event: Event) -> Self {
        Self { id: event.id, json: OnceLock::new(), event: Box::new(event).into() }
    }
}
