//! Keeping a sink's secrets out of text. Error pages often quote the path or the key that they were sent.

use reqwest::{Url, header::HeaderMap};

use super::request::Request;
use crate::{
    support::text::{cut, is_disruptive, one_line, printable_json},
    toolkit::secret::{MASK, Secret},
};

/// Shorter pieces are words such as `api` or `v2`, and masking them would only garble the text.
const SHORTEST: usize = 5;

/// How many characters of a service's own words an error quotes.
pub(super) const QUOTE: usize = 200;

pub(super) struct Mask {
    /// The service's own keys, which a request's path or body may hold.
    keys: Vec<Secret>,
    /// The keys, and every piece of the URL and the headers. The longest come first, so that they are masked whole.
    pieces: Vec<Secret>,
}

impl Mask {
    pub fn new(url: &Url, headers: &HeaderMap, password: Option<&Secret>, keys: Vec<Secret>) -> Self {
        let values = headers.values().filter_map(|value| value.to_str().ok());
        let wholes = [url.as_str(), url.path()].into_iter().chain(values);
        let pieces = wholes.flat_map(pieces_of).chain(keys.iter().chain(password).cloned()).collect();
        Self::sorted(keys, pieces)
    }

    pub fn with_proxy(mut self, proxy: Option<&Url>) -> Self {
        self.pieces.extend(proxy.into_iter().flat_map(|url| pieces_of(url.as_str())));
        Self::sorted(self.keys, self.pieces)
    }

    fn sorted(keys: Vec<Secret>, mut pieces: Vec<Secret>) -> Self {
        pieces.sort_by_key(|piece| std::cmp::Reverse(piece.expose().len()));
        Self { keys, pieces }
    }

    pub fn text(&self, text: &str) -> String {
        replace(text, &self.pieces)
    }

    /// A service's own words, masked, on one line and cut to `limit` characters.
    pub fn quote(&self, text: &str, limit: usize) -> String {
        cut(&one_line(&self.text(text)), limit).into_owned()
    }

    /// The request as text for `sinks preview`, with its secrets masked.
    pub fn request(&self, url: &Url, request: &Request) -> String {
        let mut text = format!("{} {}://{MASK}{}\n", request.method, url.scheme(), replace(&request.path, &self.keys));
        for (name, value) in &request.headers {
            text +=
                &format!("{name}: {}\n", if value.is_sensitive() { MASK } else { value.to_str().unwrap_or_default() });
        }
        let body = replace(&String::from_utf8_lossy(&request.body), &self.keys);
        format!("{text}\n{}", printable_json(body.trim_end()).replace(|c| c != '\n' && is_disruptive(c), " "))
    }
}

/// A URL or a header's value, whole and in its parts, each as it is written and percent-decoded.
fn pieces_of(whole: &str) -> impl Iterator<Item = Secret> {
    let pieces = whole.split(['/', '?', '&', '=', ':', '@', ' ']).chain([whole]);
    let pieces = pieces.filter(|piece| piece.len() >= SHORTEST && *piece != "https");
    pieces.flat_map(|piece| {
        [Secret::new(piece), Secret::new(percent_encoding::percent_decode_str(piece).decode_utf8_lossy())]
    })
}

fn replace(text: &str, secrets: &[Secret]) -> String {
    secrets.iter().fold(text.to_owned(), |text, secret| text.replace(secret.expose(), MASK))
}
