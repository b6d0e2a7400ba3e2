//! Events on their way out of the store. Every reader goes through here, so none can skip the redaction.

use super::events::{EventLocation, Reader};
use crate::{
    config::Config,
    event::{Document, Event, Kind},
    store::db::sql::{Connection, Result},
    support::time::Time,
    vendor::{Mapping, Vendor},
};

/// Reads events with today's redaction rules. `None` stands for a damaged one.
pub(crate) struct EventLoader<'a> {
    config: &'a Config,
    reader: Reader,
}

/// An event, and what delivery must know of it without parsing it.
pub(crate) struct LoadedEvent {
    pub document: Document,
    /// Events of one lane must go out in order.
    pub lane: String,
    pub received_at: Time,
    /// About how much memory it takes.
    pub bytes: usize,
}

impl LoadedEvent {
    /// One without a subject has no order to keep, and gets a lane of its own.
    fn new(document: Document, location: &EventLocation, subject: Option<&str>, bytes: usize) -> Self {
        let lane =
            subject.map_or_else(|| document.id().to_string(), |subject| [&location.source, "/", subject].concat());
        Self { document, lane, received_at: location.received_at, bytes }
    }
}

impl<'a> EventLoader<'a> {
    pub fn new(config: &'a Config) -> Self {
        Self { config, reader: Reader::default() }
    }

    /// The event as it was stored, or with `reparse`, as its body would be normalized now.
    pub fn event(
        &mut self,
        sql: &mut dyn Connection,
        location: &EventLocation,
        reparse: bool,
    ) -> Result<Option<LoadedEvent>> {
        let Some(json) = self.reader.json(sql, location)? else { return Ok(None) };
        let (bytes, mut document) = (json.len(), Document::from_json(location.id, json));
        if reparse {
            let Some(event) = self.reparse(sql, location, document.event())? else { return Ok(None) };
            let subject = event.subject.clone();
            return Ok(Some(LoadedEvent::new(event.into(), location, subject.as_deref(), bytes)));
        }
        // The user's rules, or the built-in ones, may have changed since the event was stored.
        if self.reader.rules() != Some(self.config.redactor.fingerprint()) {
            document = document.changed(|event| event.finish(&self.config.redactor));
        }
        Ok(Some(LoadedEvent::new(document, location, location.subject.as_deref(), bytes)))
    }

    /// Adds the redacted body. An unparsed one cannot be redacted, and a damaged one must not cost the event.
    pub fn with_payload(
        &mut self,
        sql: &mut dyn Connection,
        location: &EventLocation,
        loaded: LoadedEvent,
    ) -> Result<LoadedEvent> {
        let event = loaded.document.event();
        let vendor = Vendor::named(&event.vendor).filter(|_| event.kind != Kind::Unparsed);
        let found = vendor.zip(self.reader.raw_body(sql, location)?).and_then(|(vendor, raw_body)| {
            vendor.payload(&self.config.redactor, &raw_body.headers(vendor), &raw_body.body)
        });
        let Some((payload, bytes)) = found else { return Ok(loaded) };
        let document = loaded.document.changed(|event| event.payload = Some(payload));
        Ok(LoadedEvent { document, bytes: loaded.bytes + bytes, ..loaded })
    }

    /// A source whose `vendor` was wrong is read as the vendor that it has now.
    fn reparse(&mut self, sql: &mut dyn Connection, location: &EventLocation, old: &Event) -> Result<Option<Event>> {
        let source = self.config.sources.get(&old.source);
        let corrected = source.map(|source| source.vendor).filter(|_| old.kind == Kind::Unparsed);
        let (Some(vendor), Some(raw_body)) =
            (corrected.or(Vendor::named(&old.vendor)), self.reader.raw_body(sql, location)?)
        else {
            return Ok(None);
        };
        let plain = Mapping::default();
        let mapping = source.map_or(&plain, |source| &source.mapping);
        let anew = vendor.ingest(
            &old.source,
            mapping,
            &self.config.redactor,
            &raw_body.headers(vendor),
            &raw_body.body,
            usize::MAX,
        );
        Ok(anew.ok().map(|anew| {
            let occurred_at = if anew.event.has_own_time() { anew.event.occurred_at } else { old.received_at };
            Event { id: old.id, received_at: old.received_at, occurred_at, ..anew.event }
        }))
    }
}
