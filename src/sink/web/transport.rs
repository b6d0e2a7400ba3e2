//! How an HTTP sink reaches its service: the URL, the credentials and the client.

use std::{
    io::Write,
    path::PathBuf,
    sync::{Arc, OnceLock},
    time::Duration,
};

use bytes::Bytes;
use flate2::write::GzEncoder;
use reqwest::{
    Client, Proxy, RequestBuilder, Url,
    header::{AUTHORIZATION, HeaderMap},
};

use super::{
    mask::Mask,
    oauth2::{Issuer, Token},
    request::Request,
};
use crate::{
    sink::SinkError,
    support::text::with_causes,
    toolkit::{secret::Secret, tls},
};

pub(super) struct Transport {
    pub url: Url,
    pub proxy: Option<Url>,
    /// The headers from the config. They replace the service's own.
    pub headers: HeaderMap,
    /// The password for Basic authentication. It is kept only to mask it in answers.
    pub password: Option<Secret>,
    /// The issuer of the sink's tokens, if `oauth2` is set.
    pub issuer: Option<Issuer>,
    pub gzip: bool,
    pub ca_file: Option<PathBuf>,
    pub identity: Option<tls::Identity>,
    /// The client is made at the first send, as reading the system's authorities would slow down every command.
    pub client: OnceLock<Result<Client, String>>,
}

impl Transport {
    /// Masks the URL and the credentials, and also the service's own `keys` and the `tokens` that have been sent.
    pub fn mask(&self, mut keys: Vec<Secret>, tokens: &[Arc<Token>]) -> Mask {
        keys.extend(tokens.iter().map(|token| token.secret.clone()));
        Mask::new(&self.url, &self.headers, self.password.as_ref(), keys).with_proxy(self.proxy.as_ref())
    }

    pub fn client(&self) -> Result<&Client, SinkError> {
        self.client.get_or_init(|| self.new_client()).as_ref().map_err(SinkError::misconfigured)
    }

    /// Gives a service's request its URL, the configured headers and the token, and compresses it.
    pub fn prepare(&self, mut request: Request, token: Option<&Arc<Token>>) -> Result<RequestBuilder, SinkError> {
        let url = request.url(&self.url);
        request.headers.extend(self.headers.clone());
        if let Some(token) = token {
            request.headers.insert(AUTHORIZATION, token.header.clone());
        }
        let body = if self.gzip { gzip(&request.body).map_err(SinkError::retry)? } else { request.body };
        Ok(self.client()?.request(request.method, url).headers(request.headers).body(body))
    }

    /// Without a `proxy`, the client honours the proxy variables. It follows no redirects, since one could send a signed
    /// request anywhere.
    fn new_client(&self) -> Result<Client, String> {
        let mut builder = Client::builder();
        if let Some(url) = &self.proxy {
            builder = builder.proxy(Proxy::all(url.clone()).map_err(|_| "`proxy` cannot be used; check its URL")?);
        }
        builder
            .tls_backend_preconfigured(tls::client_with_identity(self.ca_file.as_deref(), self.identity.as_ref())?)
            .redirect(reqwest::redirect::Policy::none())
            .user_agent(concat!("faultgate/", env!("CARGO_PKG_VERSION")))
            .pool_idle_timeout(Duration::from_secs(30))
            .build()
            .map_err(|error| with_causes(&error))
    }
}

fn gzip(body: &[u8]) -> std::io::Result<Bytes> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(body)?;
    encoder.finish().map(Into::into)
}
