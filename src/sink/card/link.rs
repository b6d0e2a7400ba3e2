//! A link in a message to people.

use crate::support::text::web_address;

pub(in crate::sink) struct Link {
    /// Our own words, so it needs no escaping.
    pub label: String,
    /// A valid http or https URL.
    pub url: String,
}

impl Link {
    /// Gives `None` for a URL that cannot be made valid.
    pub(super) fn new(label: &str, url: &str) -> Option<Self> {
        Some(Self { label: label.to_owned(), url: web_address(url)? })
    }

    /// The URL, fit to stand inside any markup. Of the characters that end a link, it can hold only parentheses.
    pub fn encoded_url(&self) -> String {
        self.url.replace('(', "%28").replace(')', "%29")
    }

    pub fn markdown(&self) -> String {
        format!("[{}]({})", self.label, self.encoded_url())
    }
}
