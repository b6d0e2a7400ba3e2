//! What the server knows of each vendor besides its payloads: how to set it up, where it sends from, and its samples.

mod senders;
mod sentry;
mod vendors;

use http::HeaderMap;

use super::sample::{Sample, samples};
use crate::{
    event::{Event, Kind},
    vendor::Vendor,
};

pub(crate) struct Profile {
    /// The IP addresses that it sends from.
    pub addresses: &'static [&'static str],
    pub other_headers: Option<OtherHeaders>,
    /// The set-up steps in the vendor's settings. The console shows them for a source that has received nothing yet.
    pub setup: &'static [&'static str],
    /// The steps for a source that has a token and no secret, if they are different ones.
    pub token_setup: Option<&'static [&'static str]>,
    pub samples: &'static [Sample],
    pub gaps: &'static [Gap],
    /// Why a source of this vendor should have a `resolve_after`, if it should.
    pub lost_resolves: Option<&'static str>,
}

impl Profile {
    const NONE: Self = Self {
        addresses: &[],
        other_headers: None,
        setup: &[],
        token_setup: None,
        samples: &[],
        gaps: &[],
        lost_resolves: None,
    };
}

/// A field that some of a vendor's events never have. A sink's `match` on it would silently drop those events, so
/// the config check warns about it.
pub(crate) struct Gap {
    pub field: &'static str,
    pub kinds: &'static [Kind],
    pub note: &'static str,
}

/// For a vendor whose requests have more headers that matter than their type and their signature.
pub(crate) struct OtherHeaders {
    /// Picks those to store, for a request without a type header.
    pub store: fn(&HeaderMap) -> HeaderMap,
    /// Turns the stored ones into those of a new request. `key` is the same in each retry.
    pub renew: fn(&mut HeaderMap, &Event, key: &str),
}

impl Vendor {
    pub(crate) fn profile(&self) -> &'static Profile {
        match self.name() {
            "rollbar" => &vendors::ROLLBAR,
            "bugsnag" => &vendors::BUGSNAG,
            "rootly" => &vendors::ROOTLY,
            "sentry" => &sentry::SENTRY,
            "alertmanager" => &senders::ALERTMANAGER,
            "grafana" => &senders::GRAFANA,
            "github" => &senders::GITHUB,
            "bugsink" => &senders::BUGSINK,
            "glitchtip" => &senders::GLITCHTIP,
            _ => &senders::CUSTOM,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_vendor_has_a_profile_of_its_own_whose_samples_it_can_read() {
        for vendor in Vendor::every() {
            assert_eq!(std::ptr::eq(vendor.profile(), &senders::CUSTOM), vendor.is_custom(), "{vendor:?}");
            assert!(vendor.profile().samples.iter().all(|sample| sample.event(vendor, false).is_some()), "{vendor:?}");
        }
    }
}
