//! Listing stored events, and following one to each sink.

use std::time::Duration;

use bytes::Bytes;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{
    Ops, OpsError, Result,
    deliveries::{DeliveryStatus, deliveries},
    given, page_size, parsed, read_cursor,
};
use crate::{
    config::{Role, kinds_matching},
    event::Event,
    store::{
        self,
        log::{
            activity::{self, Bucket},
            events::{self, EventLocation, Reader},
            search::{self, Filter, Found, Start},
        },
    },
    support::time::{Time, parse_moment},
};

/// Which events are meant. All conditions must hold.
#[derive(Clone, Debug, Default, clap::Args, Deserialize, JsonSchema)]
#[command(next_help_heading = "Filters")]
pub(crate) struct Selection {
    /// The source's name.
    #[arg(long)]
    source: Option<String>,
    /// Kinds, as globs with commas between them, such as `error.*,deploy.created`.
    #[arg(long)]
    kind: Option<String>,
    /// The least severity: debug, info, warning, error or critical.
    #[arg(long, visible_alias = "severity", value_name = "SEVERITY")]
    #[serde(alias = "severity")]
    min_severity: Option<String>,
    /// The subject, such as `error:4711`.
    #[arg(long)]
    subject: Option<String>,
    /// The project.
    #[arg(long)]
    project: Option<String>,
    /// The environment.
    #[arg(long)]
    environment: Option<String>,
    /// Text in the title, the start of the message, the release, the subject or the project.
    #[arg(short, long = "search", value_name = "TEXT")]
    q: Option<String>,
    /// Arrived at or after this: an age such as `2h`, or a time such as `2026-03-14T09:00:00Z`.
    #[arg(long, value_name = "TIME")]
    since: Option<String>,
    /// Arrived before this age or time.
    #[arg(long, value_name = "TIME")]
    until: Option<String>,
}

impl Selection {
    pub fn filter(&self) -> Result<Filter> {
        Ok(Filter {
            source: given(&self.source),
            kinds: parsed("kind", &self.kind, kinds_matching)?.unwrap_or_default(),
            min_severity: parsed("severity", &self.min_severity, str::parse)?,
            subject: given(&self.subject),
            project: given(&self.project),
            environment: given(&self.environment),
            text: given(&self.q),
            since: parsed("since", &self.since, parse_moment)?,
            until: parsed("until", &self.until, parse_moment)?,
        })
    }
}

/// Events, the newest first.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct EventPage {
    /// In a large store this may be short, or empty, though there is a next page: one call searches for 150 ms.
    pub events: Vec<Event>,
    /// The `cursor` for the next page. Absent on the last one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_cursor: Option<String>,
    /// How many events matched but are damaged, and were left out.
    pub unreadable: usize,
}

/// An event and what became of it. For an operator, it has its redacted payload.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct EventDetail {
    #[serde(flatten)]
    event: Event,
    /// Why the payload is missing, if that is because it cannot be decrypted.
    #[serde(skip_serializing_if = "Option::is_none")]
    payload_error: Option<String>,
    /// One for each sink, and one more for each replay.
    deliveries: Vec<DeliveryStatus>,
}

impl Ops {
    pub async fn events(&self, filter: Filter, limit: Option<usize>, cursor: Option<&str>) -> Result<EventPage> {
        let (mut before, limit, role) = (read_cursor(cursor)?, page_size(limit), self.user.role);
        let mut page = EventPage { events: Vec::new(), next_cursor: None, unreadable: 0 };
        loop {
            let wanted = limit - page.events.len();
            let (found, mut events) = self.search(filter.clone(), Start::Before(before), wanted).await?;
            page.unreadable += found.locations.len() - events.len();
            if role == Role::Viewer {
                events = self.store.read(move |sql| role.visible_events(sql, events.clone())).await?;
            }
            page.events.extend(events);
            page.next_cursor = found.more.then(|| found.reached.to_string());
            // The search goes on in place of hidden events, or a short page would tell a viewer that some had matched.
            if !found.more || found.locations.len() < wanted || page.events.len() + page.unreadable >= limit {
                return Ok(page);
            }
            before = found.reached;
        }
    }

    /// How many events have arrived since a time, in at most about `parts` buckets, and the length of each bucket.
    pub async fn activity(&self, since: Time, parts: u32) -> Result<(Duration, Vec<Bucket>)> {
        let role = self.user.role;
        let read = self.store.read(move |sql| {
            let (width, mut buckets) = activity::buckets(sql, since, parts)?;
            role.leave_out_private(sql, &mut buckets)?;
            Ok((width, buckets))
        });
        Ok(read.await?)
    }

    /// One stretch of a search, and those of its events that can be read.
    pub async fn search(&self, filter: Filter, start: Start, limit: usize) -> Result<(Found, Vec<Event>)> {
        self.read(move |sql, loader| {
            let found = search::search(sql, &filter, start, limit)?;
            let loaded = found.locations.iter().filter_map(|location| loader.event(sql, location).transpose());
            let events = loaded.map(|loaded| Ok(loaded?.into_event())).collect::<store::Result<_>>()?;
            Ok((found, events))
        })
        .await
    }

    pub async fn event(&self, id: Uuid) -> Result<EventDetail> {
        let location = self.find(id).await?;
        let role = self.user.role;
        let detail = self.read(move |sql, loader| {
            let Some(document) = loader.event(sql, &location)? else { return Ok(Err(damaged(id))) };
            let (whole, payload_error) =
                match (role == Role::Operator).then(|| loader.with_payload(sql, &location, &document)) {
                    Some(Err(error)) if error.is_missing_key() => (None, Some(error.to_string())),
                    loaded => (loaded.transpose()?.flatten(), None),
                };
            let Some(event) = role.visible_events(sql, vec![whole.unwrap_or(document).into_event()])?.pop() else {
                return Ok(Err(unknown(id)));
            };
            Ok(Ok(EventDetail { event, payload_error, deliveries: deliveries(sql, location.seq, role)? }))
        });
        detail.await?
    }

    /// The exact bytes that arrived, unredacted.
    pub async fn raw_body(&self, id: Uuid) -> Result<Bytes> {
        let (location, config) = (self.find(id).await?, self.config.clone());
        let raw_body = self.store.read(move |sql| Reader::default().raw_body(sql, &location, &config.keys)).await?;
        raw_body.map(|raw_body| raw_body.body).ok_or_else(|| damaged(id))
    }

    pub(super) async fn find(&self, id: Uuid) -> Result<EventLocation> {
        let location = self.store.read(move |sql| events::find(sql, id)).await?;
        location.ok_or_else(|| unknown(id))
    }
}

fn unknown(id: Uuid) -> OpsError {
    OpsError::NotFound(format!("there is no event {id}; it may have passed the retention"))
}

fn damaged(id: Uuid) -> OpsError {
    OpsError::NotFound(format!("the event {id} is damaged in the store; a backup may still have it"))
}
