//! What all HTTP sinks share: the client, the meaning of answers, and keeping secrets out of errors.
//!
//! A sink's URL is itself a secret, since chat services put their key in it.

mod answer;
mod mask;

use std::{
    path::PathBuf,
    sync::{Arc, OnceLock},
    time::Duration,
};

use parking_lot::Mutex;
use reqwest::{
    Client, Method, Url,
    header::{CONTENT_TYPE, HeaderMap, HeaderValue},
};
use schemars::JsonSchema;
use serde::Deserialize;

pub(super) use self::answer::{Answer, seconds};
use self::mask::Mask;
use super::{Delivery, Sink, SinkError, SinkInstance, async_trait};
use crate::{
    settings::{Problem, Table},
    support::{secret::Secret, text::with_causes, tls},
};

/// The part of an HTTP sink that differs between services: how to build a request, and how to read the answer.
pub(super) trait Service: Send + Sync + 'static {
    /// The request for a batch, which has one delivery unless `max_batch` allows more.
    fn request(&self, first: &Delivery, batch: &[Delivery]) -> Result<Request, SinkError>;

    fn accepts(&self, status: u16) -> bool {
        (200..300).contains(&status)
    }

    /// Whether the status means that the event is bad, and will be however often it is sent.
    fn rejects(&self, status: u16) -> bool {
        status == 400
    }

    fn max_batch(&self) -> usize {
        1
    }

    /// How long the answer asks us to wait, other than by `Retry-After`.
    fn wait(&self, _: &Answer) -> Option<Duration> {
        None
    }

    /// What must be masked besides the URL.
    fn secrets(&self) -> Vec<Secret> {
        Vec::new()
    }
}

/// A POST, before it has its URL.
pub(super) struct Request {
    /// Added to the URL's path.
    pub path: &'static str,
    pub headers: HeaderMap,
    pub body: String,
}

impl Request {
    pub fn new(content_type: &'static str, body: String) -> Self {
        let headers = HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static(content_type))]);
        Self { path: "", headers, body }
    }

    pub fn json(path: &'static str, mut body: serde_json::Value) -> Self {
        drop_nulls(&mut body);
        Self { path, ..Self::new("application/json", body.to_string()) }
    }
}

/// Services refuse a null where they would accept an absent field.
fn drop_nulls(value: &mut serde_json::Value) {
    if let Some(fields) = value.as_object_mut() {
        fields.retain(|_, field| !field.is_null());
        fields.values_mut().for_each(drop_nulls);
    } else if let Some(items) = value.as_array_mut() {
        items.retain(|item| !item.is_null());
        items.iter_mut().for_each(drop_nulls);
    }
}

/// The keys of every HTTP sink.
#[derive(Deserialize, JsonSchema)]
pub(super) struct Options {
    /// Where to send. It is treated as a secret.
    url: Option<Secret>,
    /// A PEM file of authorities to trust besides the system's.
    ca_file: Option<PathBuf>,
}

/// The `headers` key, for the sinks that have it.
#[derive(Deserialize, JsonSchema)]
pub(super) struct Headers {
    /// Headers for every request. Their values are treated as secrets.
    #[serde(default)]
    #[schemars(with = "Option<std::collections::BTreeMap<String, String>>")]
    headers: std::collections::BTreeMap<String, Secret>,
}

/// An HTTP sink.
pub(crate) struct Endpoint {
    service: Box<dyn Service>,
    url: Url,
    headers: HeaderMap,
    ca_file: Option<PathBuf>,
    /// Made at the first send, as reading the system's authorities would slow down every command.
    client: OnceLock<Result<Client, String>>,
    pause: Mutex<Option<Duration>>,
}

impl Endpoint {
    /// Takes `url` and `ca_file` from the table.
    pub(super) fn new(
        table: &mut Table<'_>,
        service: impl Service,
        default_url: Option<&str>,
    ) -> Result<Self, Problem> {
        let Options { url, ca_file } = table.take()?;
        let url = url.as_ref().map(Secret::expose).or(default_url).ok_or_else(|| table.missing("url"))?;
        let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or_else(|| table.problem("url", "must be a full URL that starts with https:// or http://"))?;
        let ca_file = ca_file.map(|file| table.folder().join(file));
        tls::roots(false, ca_file.as_deref()).map_err(|cause| table.problem("ca_file", cause))?;
        Ok(Self {
            service: Box::new(service),
            url,
            headers: HeaderMap::new(),
            ca_file,
            client: OnceLock::new(),
            pause: Mutex::new(None),
        })
    }

    /// Takes `headers` from the table too.
    pub(super) fn with_headers(mut self, table: &mut Table<'_>) -> Result<Self, Problem> {
        for (name, value) in table.take::<Headers>()?.headers {
            let invalid = || {
                table.problem(
                    "headers",
                    format!("`{name}` is not a valid header; look for spaces in its name or line breaks in its value"),
                )
            };
            let mut value = HeaderValue::from_str(value.expose()).map_err(|_| invalid())?;
            value.set_sensitive(true);
            self.headers.insert(name.parse::<reqwest::header::HeaderName>().map_err(|_| invalid())?, value);
        }
        Ok(self)
    }

    /// Sets a query parameter, in place of any that the user gave.
    pub(super) fn with_query(mut self, name: &str, value: &str) -> Self {
        let others: Vec<_> = self.url.query_pairs().into_owned().filter(|(other, _)| other != name).collect();
        self.url.query_pairs_mut().clear().extend_pairs(others).append_pair(name, value);
        self
    }

    /// Removes `path` from the end of the URL. The sink adds it to each request, but users often include it too.
    pub(super) fn without_path(mut self, path: &str) -> Self {
        let base = self.url.path().trim_end_matches('/').trim_end_matches(path).to_owned();
        self.url.set_path(&base);
        self
    }

    pub(super) fn build(self, concurrency: usize) -> SinkInstance {
        let endpoint = Arc::new(self);
        SinkInstance { endpoint: Some(endpoint.clone()), ..SinkInstance::new(endpoint, concurrency) }
    }

    fn request(&self, batch: &[Delivery]) -> Result<Request, SinkError> {
        let first = batch.first().ok_or_else(|| SinkError::rejected("there is nothing to send"))?;
        let mut request = self.service.request(first, batch)?;
        request.headers.extend(self.headers.clone());
        Ok(request)
    }

    fn mask(&self) -> Mask {
        Mask::new(&self.url, &self.headers, self.service.secrets())
    }

    /// The request as text, with its secrets masked.
    pub fn preview(&self, batch: &[Delivery]) -> Result<String, SinkError> {
        Ok(self.mask().request(&self.url, &self.request(batch)?))
    }

    /// Sends a batch, and describes the answer if it was a success.
    pub async fn probe(&self, batch: &[Delivery]) -> Result<String, SinkError> {
        Ok(self.exchange(batch).await?.describe(&self.mask(), 2000))
    }

    async fn exchange(&self, batch: &[Delivery]) -> Result<Answer, SinkError> {
        let Request { path, headers, body } = self.request(batch)?;
        let mut url = self.url.clone();
        if !path.is_empty() {
            url.set_path(&format!("{}{path}", self.url.path().trim_end_matches('/')));
        }
        let client = self.client.get_or_init(|| self.connect()).as_ref().map_err(SinkError::misconfigured)?;
        let response = client.request(Method::POST, url).headers(headers).body(body).send().await.map_err(|error| {
            let failed = if error.is_connect() { SinkError::unavailable } else { SinkError::retry };
            failed(self.mask().text(&with_causes(&error.without_url())))
        })?;
        let answer = Answer::read(response).await;
        *self.pause.lock() = self.service.wait(&answer);
        if self.service.accepts(answer.status()) {
            Ok(answer)
        } else {
            Err(answer.into_error(&*self.service, &self.mask()))
        }
    }

    /// Builds the client. It honours the proxy variables. It follows no redirects, since one could send a signed
    /// request anywhere.
    fn connect(&self) -> Result<Client, String> {
        Client::builder()
            .tls_backend_preconfigured(tls::client(self.ca_file.as_deref())?)
            .redirect(reqwest::redirect::Policy::none())
            .user_agent(concat!("faultgate/", env!("CARGO_PKG_VERSION")))
            .pool_idle_timeout(Duration::from_secs(30))
            .build()
            .map_err(|error| with_causes(&error))
    }
}

#[async_trait]
impl Sink for Endpoint {
    async fn send(&self, batch: &[Delivery]) -> Result<(), SinkError> {
        self.exchange(batch).await.map(drop)
    }

    fn max_batch(&self) -> usize {
        self.service.max_batch()
    }

    fn pause(&self) -> Option<Duration> {
        self.pause.lock().take()
    }
}
