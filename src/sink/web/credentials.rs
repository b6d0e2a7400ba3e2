//! Reading the URLs and building the secret headers that both a sink and its OAuth 2.0 issuer need.

use base64::{Engine, engine::general_purpose::STANDARD};
use reqwest::{Url, header::HeaderValue};

use crate::{
    settings::{Problem, Table},
    toolkit::secret::Secret,
};

/// Reads the value of `key` as an http or https URL.
pub(super) fn web_url(table: &Table<'_>, key: &str, text: &str) -> Result<Url, Problem> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or_else(|| table.problem(key, "must be a full URL that starts with https:// or http://"))
}

pub(super) fn proxy_url(table: &Table<'_>, text: &str) -> Result<Url, Problem> {
    let schemes = ["http", "https", "socks4", "socks4a", "socks5", "socks5h"];
    let url = Url::parse(text).ok().filter(|url| schemes.contains(&url.scheme()) && url.has_host());
    url.ok_or_else(|| {
        table.problem("proxy", "must be a URL such as http://HOST:3128 or socks5h://USER:PASSWORD@HOST:1080")
    })
}

pub(super) fn basic_credentials(username: &str, password: &str) -> Secret {
    Secret::new(STANDARD.encode(format!("{username}:{password}")))
}

/// A header value that is masked wherever it is printed.
pub(super) fn secret_header(text: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::from_str(text).ok()?;
    value.set_sensitive(true);
    Some(value)
}
