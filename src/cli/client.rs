//! Calling a running server, as `send` and `health` do.

use std::time::Duration;

use anyhow::{Result, anyhow};
use reqwest::{RequestBuilder, StatusCode, redirect::Policy};
use url::Url;

use crate::{
    config::Server,
    support::text::{one_line, with_causes},
    toolkit::tls,
};

pub(super) struct Client {
    pub http: reqwest::Client,
    /// The server's URL, without a trailing slash.
    pub base: String,
}

impl Client {
    /// For the server at `url`, or else the one on this machine.
    pub fn new(server: &Server, url: Option<&Url>, timeout: Duration) -> Result<Self> {
        let http = reqwest::Client::builder().timeout(timeout).redirect(Policy::none());
        let (base, http, tls) = match url {
            Some(url) => (url.as_str().trim_end_matches('/').to_owned(), http, tls::client(None)),
            // Our own listener's certificate is for its public name, not for the address at which we reach it here.
            None => (server.local_url(server.listen), http.no_proxy(), tls::lenient_client(None, false)),
        };
        Ok(Self { http: http.tls_backend_preconfigured(tls.map_err(anyhow::Error::msg)?).build()?, base })
    }

    /// The status and the answer, on one line.
    pub async fn call(&self, request: RequestBuilder) -> Result<(StatusCode, String)> {
        let unreachable = |error: reqwest::Error| {
            anyhow!("cannot reach {}: {}; is `faultgate serve` running?", self.base, with_causes(&error.without_url()))
        };
        let response = request.send().await.map_err(unreachable)?;
        Ok((response.status(), one_line(&response.text().await.map_err(unreachable)?).to_string()))
    }
}
