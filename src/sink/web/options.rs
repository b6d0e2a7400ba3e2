//! The config keys that HTTP sinks share, and how each is applied to an [`Endpoint`].

use std::{collections::BTreeMap, path::PathBuf, sync::OnceLock};

use reqwest::header::{AUTHORIZATION, CONTENT_ENCODING, HeaderMap, HeaderName, HeaderValue};
use schemars::JsonSchema;
use serde::Deserialize;

use super::{
    credentials::{basic_credentials, proxy_url, secret_header, web_url},
    endpoint::Endpoint,
    oauth2::{self, Issuer},
    service::Service,
    transport::Transport,
};
use crate::{
    settings::{Problem, Table},
    toolkit::{
        secret::{MASK, Secret},
        tls,
    },
};

/// The keys of every HTTP sink.
#[derive(Deserialize, JsonSchema)]
pub(in crate::sink) struct Options {
    /// Where to send. It is treated as a secret.
    url: Option<Secret>,
    /// The URL of an HTTP or SOCKS proxy, in place of the proxy variables. It is treated as a secret.
    proxy: Option<Secret>,
    /// A PEM file of authorities to trust besides the system's.
    ca_file: Option<PathBuf>,
    /// A PEM file with a client certificate, followed by its chain.
    cert_file: Option<PathBuf>,
    /// A PEM file with that certificate's private key. The default is `cert_file`.
    key_file: Option<PathBuf>,
}

/// The keys of the sinks whose service the user runs, and may have put behind a proxy.
#[derive(Deserialize, JsonSchema)]
pub(in crate::sink) struct Headers {
    /// Headers for every request. Their values are treated as secrets.
    #[serde(default)]
    #[schemars(with = "Option<BTreeMap<String, String>>")]
    headers: BTreeMap<String, Secret>,
    /// The user name for Basic authentication.
    username: Option<Secret>,
    /// The password for Basic authentication.
    password: Option<Secret>,
    /// Fetches a Bearer token with the client credentials grant of OAuth 2.0.
    oauth2: Option<oauth2::Options>,
}

/// The `compression` key, for the sinks that have it.
#[derive(Deserialize, JsonSchema)]
pub(in crate::sink) struct Compression {
    /// How request bodies are compressed. The default is `none`.
    compression: Option<Encoding>,
}

#[derive(PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(inline)]
enum Encoding {
    None,
    Gzip,
}

impl Endpoint {
    /// Takes the keys of [`Options`] from the table.
    pub(in crate::sink) fn new(
        table: &mut Table<'_>,
        service: impl Service,
        default_url: Option<&str>,
    ) -> Result<Self, Problem> {
        let Options { url, proxy, ca_file, cert_file, key_file } = table.take()?;
        let url = url.as_ref().map(Secret::expose).or(default_url).ok_or_else(|| table.missing("url"))?;
        let url = web_url(table, "url", url)?;

        let [ca_file, cert_file, key_file] =
            [ca_file, cert_file, key_file].map(|file| file.map(|file| table.folder().join(file)));
        tls::roots(false, ca_file.as_deref()).map_err(|cause| table.problem("ca_file", cause))?;
        if key_file.is_some() && cert_file.is_none() {
            return Err(table.missing("cert_file"));
        }
        let identity =
            cert_file.map(|cert_file| tls::Identity::read(&cert_file, key_file.as_ref().unwrap_or(&cert_file)));
        let transport = Transport {
            url,
            proxy: proxy.map(|proxy| proxy_url(table, proxy.expose())).transpose()?,
            headers: HeaderMap::new(),
            password: None,
            issuer: None,
            gzip: false,
            ca_file,
            identity: identity.transpose().map_err(|cause| table.problem("cert_file", cause))?,
            client: OnceLock::new(),
        };
        Ok(Self { service: Box::new(service), transport })
    }

    /// Takes the keys of [`Headers`] from the table.
    pub(in crate::sink) fn with_headers(mut self, table: &mut Table<'_>) -> Result<Self, Problem> {
        let Headers { headers, username, password, oauth2 } = table.take()?;
        for (name, value) in headers {
            let (Ok(parsed), Some(value)) = (name.parse::<HeaderName>(), secret_header(value.expose())) else {
                let fix = "look for spaces in its name or line breaks in its value";
                return Err(table.problem("headers", format!("`{name}` is not a valid header; {fix}")));
            };
            self.transport.headers.insert(parsed, value);
        }
        if let Some(options) = oauth2 {
            self.transport.issuer = Some(Issuer::new(table, options)?);
            // Each request puts its token in this header's place.
            self = self.with_authorization(table, "oauth2", "Bearer", &Secret::new(MASK))?;
        }
        let Some(username) = username else {
            return if password.is_some() { Err(table.missing("username")) } else { Ok(self) };
        };
        if username.expose().contains(':') {
            return Err(table.problem("username", "cannot contain a colon; put the password in `password`"));
        }
        let credentials = basic_credentials(username.expose(), password.as_ref().map_or("", Secret::expose));
        self.transport.password = password;
        self.with_authorization(table, "username", "Basic", &credentials)
    }

    /// Sets the Authorization header. `key` is the config key that the credentials came from.
    pub(in crate::sink) fn with_authorization(
        mut self,
        table: &Table<'_>,
        key: &str,
        scheme: &str,
        credentials: &Secret,
    ) -> Result<Self, Problem> {
        let value = secret_header(&format!("{scheme} {}", credentials.expose()));
        let value = value.ok_or_else(|| table.problem(key, "cannot go in a header; look for line breaks in it"))?;
        match self.transport.headers.insert(AUTHORIZATION, value) {
            Some(_) => Err(table.problem(key, "another key also sets the Authorization header; remove one of them")),
            None => Ok(self),
        }
    }

    /// Takes `compression` from the table.
    pub(in crate::sink) fn with_compression(mut self, table: &mut Table<'_>) -> Result<Self, Problem> {
        self.transport.gzip = table.take::<Compression>()?.compression == Some(Encoding::Gzip);
        if self.transport.gzip {
            self.transport.headers.insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
        }
        Ok(self)
    }

    /// Removes `path` from the end of the URL. The sink adds it to each request, but users often include it too.
    pub(in crate::sink) fn without_path(mut self, path: &str) -> Self {
        let base = self.transport.url.path().trim_end_matches('/').trim_end_matches(path).to_owned();
        self.transport.url.set_path(&base);
        self
    }
}
