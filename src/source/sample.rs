//! Built-in bodies for `send`, `check` and `sinks test`. They are the files under `fixtures/`.

use std::sync::LazyLock;

use http::{HeaderMap, HeaderValue};
use regex::Regex;

use crate::{
    event::{Event, Redactor},
    support::time::Time,
    vendor::Vendor,
};

/// One body of one event type.
pub(crate) struct Sample {
    /// The vendor's name for the type.
    pub name: &'static str,
    pub body: &'static str,
}

/// Lists samples from a vendor's folder of fixtures. The first is the default.
macro_rules! samples {
    ($vendor:literal: $($name:literal)+) => {
        &[$($crate::source::Sample {
            name: $name,
            body: include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/", $vendor, "/", $name, ".json")),
        }),+]
    };
}
pub(super) use samples;

/// Matches the timestamp and the delivery id that all the fixtures share, in each of their spellings.
static STALE: LazyLock<Option<Regex>> = LazyLock::new(|| {
    Regex::new(r"2026-03-14T09:26:53\.589(?:000)?Z|1773480413(?:\.589)?|5a3c0de0-?0000-?4000-?8000-?000000000000").ok()
});

/// Matches a Rollbar item's time of activation, as the first group, and the ids of the fixtures' other items.
static ROLLBAR_ITEM: LazyLock<Option<Regex>> =
    LazyLock::new(|| Regex::new(r#"("last_activated_timestamp": \d+)|5100000(?:012|420)"#).ok());

impl Sample {
    /// The body with the current time and a new id, so that it is not a duplicate.
    pub fn fresh(&self) -> String {
        let now = Time::now();
        let renew = |found: &regex::Captures<'_>| match &found[0] {
            time if time.ends_with('Z') => now.to_string(),
            seconds if seconds.starts_with('1') => now.seconds().to_string(),
            _ => uuid::Uuid::now_v7().simple().to_string(),
        };
        let mut body =
            STALE.as_ref().map_or(self.body.into(), |stale| stale.replace_all(self.body, renew)).into_owned();
        // Rollbar's resolve closes only the activation that it names, or an earlier one. So each sample of an item is
        // activated now, to the millisecond, and all are of one item.
        if let Some(item) = ROLLBAR_ITEM.as_ref() {
            let activated = format!(r#""last_activated_timestamp": {}"#, now.millis() as f64 / 1000.0);
            let renew = |found: &regex::Captures<'_>| {
                if found.get(1).is_some() { activated.clone() } else { "5100000417".to_owned() }
            };
            body = item.replace_all(&body, renew).into_owned();
        }
        // Some types have neither a time nor an id, so a unique field is added to every body.
        body.replacen('{', &format!("{{\n  \"faultgate_sample\": \"{}\",", uuid::Uuid::now_v7()), 1)
    }

    /// The sample's event.
    pub fn event(&self, vendor: &Vendor, with_payload: bool) -> Option<Event> {
        let (headers, body) = (self.headers(vendor), self.body.as_bytes());
        let payload = with_payload
            .then(|| vendor.payload(&Redactor::default(), &headers, body))
            .flatten()
            .map(|(payload, _)| payload);
        Some(Event { payload, ..vendor.normalize(&headers, body).ok()? })
    }

    /// The headers that the vendor sends with this type, signatures aside.
    pub fn headers(&self, vendor: &Vendor) -> HeaderMap {
        let mut headers = HeaderMap::new();
        if let Some((name, (resource, _))) = vendor.type_header.zip(self.name.split_once('.')) {
            headers.insert(name, HeaderValue::from_static(resource));
        }
        headers
    }
}

impl Vendor {
    /// The sample of this type, or the default one.
    pub(crate) fn sample(&self, name: Option<&str>) -> Result<&'static Sample, String> {
        self.profile().samples.iter().find(|sample| name.is_none_or(|name| name == sample.name)).ok_or_else(|| {
            let names: Vec<&str> = self.profile().samples.iter().map(|sample| sample.name).collect();
            format!("{} has no event `{}`; use one of: {}", self.label, name.unwrap_or_default(), names.join(", "))
        })
    }
}
