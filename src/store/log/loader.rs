//! Events on their way out of the store. Every reader goes through here, so none can skip the redaction.

use super::events::{EventLocation, Reader};
use crate::{
    config::Config,
    event::{Document, Event, Kind},
    store::db::sql::{Connection, Result},
    vendor::{Mapping, Vendor},
};

/// Reads events, redacted by today's rules. `None` stands for a damaged one. What needs a body fails if its key is
/// missing.
pub(crate) struct EventLoader<'a> {
    config: &'a Config,
    reader: Reader,
}

impl<'a> EventLoader<'a> {
    pub fn new(config: &'a Config) -> Self {
        Self { config, reader: Reader::default() }
    }

    /// The event as it was stored.
    pub fn event(&mut self, sql: &mut dyn Connection, location: &EventLocation) -> Result<Option<Document>> {
        let Some(json) = self.reader.json(sql, location)? else { return Ok(None) };
        let document = Document::from_json(location.id, json);
        // The user's rules, or the built-in ones, may have changed since the event was stored.
        let is_redacted = self.reader.rules() == Some(self.config.redactor.fingerprint());
        Ok(Some(if is_redacted { document } else { document.changed(|event| event.finish(&self.config.redactor)) }))
    }

    /// The event as its body would be normalized now, with the context that it was stored with. If it was unparsed
    /// because its source had the wrong `vendor`, it is read as the vendor that the source has now.
    pub fn reparsed(&mut self, sql: &mut dyn Connection, location: &EventLocation) -> Result<Option<Document>> {
        let Some(old) = self.event(sql, location)?.map(Document::into_event) else { return Ok(None) };
        let source = self.config.sources.get(&old.source);
        let corrected = source.map(|source| source.vendor).filter(|_| old.kind == Kind::Unparsed);
        let Some(raw) = self.reader.raw_body(sql, location, &self.config.keys)? else { return Ok(None) };
        if !raw.is_of_vendor(&old) {
            return Ok(Some(old.into()));
        }
        let Some(vendor) = corrected.or(Vendor::named(&old.vendor)) else { return Ok(None) };
        // Its rules went with its source.
        if vendor.takes_rules() && source.is_none_or(|source| source.vendor.name() != vendor.name()) {
            return Ok(Some(old.into()));
        }
        let plain = Mapping::default();
        let mapping = source.map_or(&plain, |source| &source.mapping);
        let anew =
            vendor.ingest(&old.source, mapping, &self.config.redactor, &raw.headers(vendor), &raw.body, usize::MAX);
        Ok(anew.ok().and_then(|anew| anew.into_iter().nth(old.index())).map(|anew| {
            let occurred_at = if anew.event.has_own_time() { anew.event.occurred_at } else { old.received_at };
            let mut event =
                Event { id: old.id, received_at: old.received_at, occurred_at, part: old.part, ..anew.event };
            event.keep_context(&old);
            event.into()
        }))
    }

    /// The event with its redacted body. Gives `None` if that is damaged, or unparsed and so cannot be redacted.
    pub fn with_payload(
        &mut self,
        sql: &mut dyn Connection,
        location: &EventLocation,
        document: &Document,
    ) -> Result<Option<Document>> {
        let Some(vendor) = document.readable_vendor().and_then(|name| Vendor::named(&name)) else { return Ok(None) };
        let raw = self.reader.raw_body(sql, location, &self.config.keys)?;
        let payload = raw.and_then(|raw| vendor.payload_json(&self.config.redactor, &raw.headers(vendor), &raw.body));
        Ok(payload.map(|payload| document.with_payload(&payload)))
    }
}
