//! What the rules leave of a field. A sample goes through them, so that they need not be told a second time here.

use serde_json::{Value, json};

use super::{REDACTED, Redactor};
use crate::event::{Deploy, Event, Incident, Kind, LinkedBy};

/// It is valid in every field of text, a link too.
const SAMPLE: &str = "https://a.example/";

/// What is left of a field, whatever it held.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Remains {
    Value,
    /// Only [`REDACTED`].
    Mark,
    Nothing,
}

impl Redactor {
    /// What is left of the field at a filter's dotted path.
    pub fn remains(&self, path: &str) -> Remains {
        let steps: Vec<&str> = match path.split_once('.') {
            Some(("tags", name)) => vec!["tags", name],
            // A number picks an item of a list, and the rules treat all items alike.
            _ => path.split('.').filter(|step| step.parse::<usize>().is_err()).collect(),
        };
        let Some(redacted) = self.redact_sample(&steps) else { return Remains::Value };
        match steps.iter().try_fold(&redacted, |value, step| value.get(0).unwrap_or(value).get(step)) {
            Some(value) if value == REDACTED => Remains::Mark,
            Some(_) => Remains::Value,
            None => Remains::Nothing,
        }
    }

    /// An event with a text at the path, once redacted. There is none if no event can have a text there.
    fn redact_sample(&self, steps: &[&str]) -> Option<Value> {
        let mut json = serde_json::to_value(linked_event()).ok()?;
        let mut place = &mut json;
        for step in steps {
            let is_list = steps.first() == Some(&"exceptions") && matches!(*step, "exceptions" | "frames");
            place = place.as_object_mut()?.entry(*step).or_insert(if is_list { json!([{}]) } else { json!({}) });
            place = if is_list { place.get_mut(0)? } else { place };
        }
        *place = SAMPLE.into();
        let mut event: Event = serde_json::from_value(json).ok()?;
        // A field that events do not have is dropped here already, and not by a rule.
        serde_json::to_string(&event).ok().filter(|json| json.contains(&format!("\"{SAMPLE}\"")))?;
        event.finish(self);
        event.payload =
            event.payload.and_then(|payload| serde_json::from_str(&self.json(&payload.to_string(), &[])?).ok());
        serde_json::to_value(event).ok()
    }
}

fn linked_event() -> Event {
    let (event, blank) = (Event::new(Kind::Other, ""), String::new);
    let (id, at) = (event.id, event.received_at);
    Event {
        deploy: Some(Deploy { id, source: blank(), release: None, at, url: None, actor: None, by: LinkedBy::Time }),
        incident: Some(Incident { subject: blank(), source: blank(), title: blank(), severity: None, url: None }),
        ..event
    }
}
