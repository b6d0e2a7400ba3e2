//! Events on their way out of the store. Every reader goes through here, so none can skip the redaction.

use uuid::Uuid;

use super::{
    block::RawBody,
    duplicates::Duplicate,
    events::{EventLocation, Reader},
};
use crate::{
    config::Config,
    event::{Document, Event, Kind, Part},
    store::{
        db::sql::{Connection, Result},
        unless_key_missing,
    },
    subject::Stated,
    support::time::Time,
    vendor::{Mapping, Normalized, Vendor},
};

/// An event as its body is read today, without any context.
#[derive(Clone)]
pub(crate) struct Read {
    pub event: Event,
    pub stated: Stated,
    /// Whether an equal body can be news.
    pub is_timeless: bool,
}

/// What a stored event's body gives today.
pub(crate) struct Reading {
    /// The event in the stored one's place.
    pub event: Read,
    /// If the stored event was its request's last: the events that the body now gives beyond that.
    pub further: Vec<Read>,
    pub raw_body: RawBody,
}

impl Read {
    fn new(normalized: &Normalized, id: Uuid, received_at: Time, part: Option<Part>) -> Self {
        let new = normalized.event.clone();
        let occurred_at = if new.has_own_time() { new.occurred_at } else { received_at };
        Self {
            event: Event { id, received_at, occurred_at, part, ..new },
            stated: Stated { private: normalized.states_private, test: normalized.states_test },
            is_timeless: normalized.timeless,
        }
    }
}

impl Reading {
    pub fn events(&self) -> impl Iterator<Item = &Read> {
        std::iter::once(&self.event).chain(&self.further)
    }
}

/// Reads events, redacted by today's rules. `None` stands for a damaged one. What needs a body fails if its key is
/// missing.
pub(crate) struct EventLoader<'a> {
    config: &'a Config,
    reader: Reader,
    /// The latest body that was read anew with its source's name, and its events. A request's events share it.
    ingested: Option<(String, RawBody, Vec<Normalized>)>,
}

impl<'a> EventLoader<'a> {
    pub fn new(config: &'a Config) -> Self {
        Self { config, reader: Reader::default(), ingested: None }
    }

    /// The event as it was stored.
    pub fn event(&mut self, sql: &mut dyn Connection, location: &EventLocation) -> Result<Option<Document>> {
        let Some(json) = self.reader.json(sql, location)? else { return Ok(None) };
        let document = Document::from_json(location.id, json);
        // The user's rules, or the built-in ones, may have changed since the event was stored.
        let is_redacted = self.reader.trailer().rules == Some(self.config.redactor.fingerprint());
        Ok(Some(if is_redacted { document } else { document.changed(|event| event.finish(&self.config.redactor)) }))
    }

    /// Whether the event that [`EventLoader::event`] last gave was added to the log by a reparse.
    pub fn is_recovered(&self) -> bool {
        self.reader.trailer().place.is_some()
    }

    pub fn has_rules(&self, source: &str) -> bool {
        self.config.sources.get(source).is_some_and(|source| source.vendor.takes_rules())
    }

    /// The event's body, and the events that its source makes of that today, or else its vendor.
    fn ingest(
        &mut self,
        sql: &mut dyn Connection,
        location: &EventLocation,
        stored: &Event,
    ) -> Result<Option<(&RawBody, &[Normalized])>> {
        let raw = self.reader.raw_body(sql, location, &self.config.keys)?.filter(|raw| raw.is_of_vendor(stored));
        let (source, plain) = (self.config.sources.get(&stored.source), Mapping::default());
        let vendor = source.map(|source| source.vendor).or(Vendor::named(&stored.vendor));
        let Some((raw, vendor)) = raw.zip(vendor) else { return Ok(None) };
        if self.ingested.as_ref().is_none_or(|(name, known, _)| *name != stored.source || *known != raw) {
            let (mapping, headers) = (source.map_or(&plain, |source| &source.mapping), raw.headers(vendor));
            let events = vendor.ingest(&stored.source, mapping, &self.config.redactor, &headers, &raw.body, usize::MAX);
            self.ingested = Some((stored.source.clone(), raw, events.unwrap_or_default()));
        }
        Ok(self.ingested.as_ref().map(|(_, raw, events)| (raw, &events[..])))
    }

    /// Whether a body said if its subject is private, or a test. Its event does not tell `private: false`
    /// from no word on it. A body that cannot be read counts as silent, so that it makes nothing public.
    pub fn stated(&mut self, sql: &mut dyn Connection, location: &EventLocation, stored: &Event) -> Result<Stated> {
        if !stored.is_about_incident() && !self.has_rules(&stored.source) {
            return Ok(Stated { private: !stored.inherits("private"), test: true });
        }
        let ingested = unless_key_missing(self.ingest(sql, location, stored))?.flatten();
        let read = ingested.and_then(|(_, events)| events.get(stored.index()));
        Ok(read.map(|read| Stated { private: read.states_private, test: read.states_test }).unwrap_or_default())
    }

    /// Reads an event's body anew. It gives `None` if the stored reading must stay: faultgate made the event itself, its
    /// source has left the config, or its body could be read then and cannot be now.
    pub fn reread(
        &mut self,
        sql: &mut dyn Connection,
        location: &EventLocation,
        stored: &Event,
    ) -> Result<Option<Reading>> {
        if !self.config.sources.contains_key(&stored.source) {
            return Ok(None);
        }
        let Some((raw_body, events)) = self.ingest(sql, location, stored)? else { return Ok(None) };
        let is_unreadable = |read: &Normalized| read.event.kind == Kind::Unparsed;
        if stored.kind != Kind::Unparsed && events.get(stored.index()).or(events.first()).is_none_or(is_unreadable) {
            return Ok(None);
        }
        let (first, stored_count) = stored.part.map_or((stored.id, 1), |part| (part.first, part.of));
        let of = stored_count.max(events.len());
        let part = |index: usize| (of > 1).then_some(Part { first, number: index + 1, of });
        let mut event = match events.get(stored.index()) {
            Some(read) => Read::new(read, stored.id, stored.received_at, part(stored.index())),
            None => Read { event: surplus(stored), stated: Stated::default(), is_timeless: false },
        };
        // The subject keeps its name if only the redaction rules have changed.
        if events.get(stored.index()).is_some_and(|read| read.other_name.is_some() && read.other_name == stored.subject)
        {
            event.event.subject.clone_from(&stored.subject);
        }
        if stored.was_spooled() {
            event.event.mark_spooled();
        }
        let unstored = events.iter().enumerate().skip(stored_count).filter(|_| stored.index() + 1 == stored_count);
        let further = unstored.map(|(index, read)| Read::new(read, Uuid::now_v7(), stored.received_at, part(index)));
        Ok(Some(Reading { event, further: further.collect(), raw_body: raw_body.clone() }))
    }

    /// Whether the body that was last read anew gives an event of this subject.
    pub fn last_body_gives(&self, subject: Option<&str>) -> bool {
        self.ingested.iter().flat_map(|(_, _, events)| events).any(|read| read.event.subject.as_deref() == subject)
    }

    /// Reads an event's body anew, as it came a second time. A request's last stored event also stands for those that a
    /// reparse finds after it, whose duplicates nobody has noted.
    pub fn reread_duplicate(
        &mut self,
        sql: &mut dyn Connection,
        location: &EventLocation,
        stored: &Event,
        duplicate: Duplicate,
    ) -> Result<Option<Reading>> {
        let of = if duplicate.was_last { stored.index() + 1 } else { stored.part.map_or(1, |part| part.of) };
        let part = Some(Part { first: duplicate.id, number: stored.index() + 1, of });
        self.reread(
            sql,
            location,
            &Event { id: duplicate.id, received_at: duplicate.received_at, part, ..stored.clone() },
        )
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

/// What is left of an event that its body no longer gives.
fn surplus(stored: &Event) -> Event {
    let Event { id, received_at, part, .. } = *stored;
    let (source, vendor) = (stored.source.clone(), stored.vendor.clone());
    let event = Event::new(Kind::Other, "An event that its request no longer gives");
    Event { id, source, vendor, part, received_at, occurred_at: received_at, ..event }
}
