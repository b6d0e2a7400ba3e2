//! A link in a message to people.

use url::{Host, Url, form_urlencoded};

use crate::{event::Event, support::text::web_address};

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

    pub(super) fn to_subject(console_url: &str, event: &Event) -> Option<Self> {
        let names = [("source", &event.source), ("subject", event.subject.as_ref()?)];
        let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(names).finish();
        Self::new("Open in faultgate", &format!("{console_url}/#/subject?{query}"))
    }

    /// The URL, fit to stand inside any markup. Of the characters that end a link, it can hold only parentheses.
    pub fn encoded_url(&self) -> String {
        self.url.replace('(', "%28").replace(')', "%29")
    }

    /// Whether the host is an IPv4 address or a well-formed name with a top-level domain, as `sentry:9000` is not.
    pub fn has_qualified_host(&self) -> bool {
        let is_label = |label: &str| {
            (1..=63).contains(&label.len()) && !label.contains('_') && !label.starts_with('-') && !label.ends_with('-')
        };
        let is_top_level = |label: &str| {
            label.starts_with("xn--") || (label.len() > 1 && label.bytes().all(|byte| byte.is_ascii_alphabetic()))
        };
        match Url::parse(&self.url).ok().as_ref().and_then(Url::host) {
            Some(Host::Domain(name)) => {
                name.split('.').all(is_label) && name.rsplit_once('.').is_some_and(|(_, last)| is_top_level(last))
            }
            host => matches!(host, Some(Host::Ipv4(_))),
        }
    }

    /// The address itself as a link in Markdown.
    pub fn autolink(&self) -> String {
        format!("<{}>", self.encoded_url())
    }

    pub fn markdown(&self) -> String {
        format!("[{}]({})", self.label, self.encoded_url())
    }
}
