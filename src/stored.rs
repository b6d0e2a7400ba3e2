//! Events on their way out of the store. Every reader goes through here, so none can skip the redaction.

use crate::{
    config::Config,
    event::{Event, Kind},
    store::{
        Connection, Result,
        events::{Reader, Spot},
    },
    vendor::{Mapping, Vendor},
};

/// Reads events with today's redaction rules. `None` stands for a damaged one.
pub(crate) struct Stored<'a> {
    config: &'a Config,
    reader: Reader,
}

/// An event, and about how much memory it takes.
pub(crate) struct Loaded {
    pub event: Event,
    pub bytes: usize,
}

impl<'a> Stored<'a> {
    pub fn new(config: &'a Config) -> Self {
        Self { config, reader: Reader::default() }
    }

    /// The event as it was stored, or with `reparse`, as its body would be normalized now.
    pub fn event(&mut self, sql: &mut dyn Connection, spot: Spot, reparse: bool) -> Result<Option<Loaded>> {
        let Some((mut event, bytes)) = self.reader.event(sql, spot)? else { return Ok(None) };
        if reparse {
            return Ok(self.reparse(sql, spot, &event)?.map(|event| Loaded { event, bytes }));
        }
        self.config.redactor.refresh(&mut event);
        Ok(Some(Loaded { event, bytes }))
    }

    /// Adds the redacted body. An unparsed one cannot be redacted, and a damaged one must not cost the event.
    pub fn add_payload(&mut self, sql: &mut dyn Connection, spot: Spot, loaded: &mut Loaded) -> Result<()> {
        let vendor = Vendor::named(&loaded.event.vendor).filter(|_| loaded.event.kind != Kind::Unparsed);
        if let (Some(vendor), Some(original)) = (vendor, self.reader.original(sql, spot)?) {
            let payload = vendor.payload(&self.config.redactor, &original.headers(vendor), &original.body);
            loaded.bytes += payload.as_ref().map_or(0, |(_, bytes)| *bytes);
            loaded.event.payload = payload.map(|(payload, _)| payload);
        }
        Ok(())
    }

    /// A source whose `vendor` was wrong is read as the vendor that it has now.
    fn reparse(&mut self, sql: &mut dyn Connection, spot: Spot, old: &Event) -> Result<Option<Event>> {
        let source = self.config.sources.get(&old.source);
        let corrected = source.map(|source| source.vendor).filter(|_| old.kind == Kind::Unparsed);
        let (Some(vendor), Some(original)) =
            (corrected.or(Vendor::named(&old.vendor)), self.reader.original(sql, spot)?)
        else {
            return Ok(None);
        };
        let plain = Mapping::default();
        let mapping = source.map_or(&plain, |source| &source.mapping);
        let anew = vendor.ingest(
            &old.source,
            mapping,
            &self.config.redactor,
            &original.headers(vendor),
            &original.body,
            usize::MAX,
        );
        Ok(anew.ok().map(|anew| {
            let occurred_at = if anew.event.has_own_time() { anew.event.occurred_at } else { old.received_at };
            Event { id: old.id, received_at: old.received_at, occurred_at, ..anew.event }
        }))
    }
}
