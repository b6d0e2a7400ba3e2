use std::{io::Read, sync::Arc};

use axum::{
    Router,
    body::Bytes,
    http::{HeaderMap, Method, StatusCode, Uri},
    response::IntoResponse,
};
use parking_lot::Mutex;
use serde_json::Value;

use super::wait_for;

/// Retries fast enough for a test.
pub const QUICK: &str = "retry = { initial = '20ms', max = '200ms' }";

#[derive(Clone, Debug)]
pub struct Seen {
    pub method: Method,
    pub uri: String,
    pub headers: HeaderMap,
    /// The body, unzipped if it came with gzip.
    pub text: String,
    /// Null if the body is not JSON.
    pub json: Value,
    pub was_taken: bool,
}

pub enum Reply {
    Status(u16),
    With(u16, Vec<(&'static str, String)>, String),
    Hang,
}

impl Reply {
    pub fn json(status: u16, body: Value) -> Self {
        Self::With(status, Vec::new(), body.to_string())
    }
}

impl Seen {
    /// The body as JSON values in a row.
    pub fn values(&self) -> Vec<Value> {
        serde_json::Deserializer::from_str(&self.text).into_iter().map(Result::unwrap).collect()
    }
}

type Rule = Box<dyn FnMut(&Seen) -> Reply + Send>;

/// A stand-in for a service. It records requests, and answers by a rule that can be switched.
#[derive(Clone)]
pub struct Downstream {
    pub url: String,
    state: Arc<Mutex<(Rule, Vec<Seen>)>>,
}

impl Downstream {
    pub async fn answering(status: u16) -> Self {
        Self::with(move |_| Reply::Status(status)).await
    }

    pub async fn with(rule: impl FnMut(&Seen) -> Reply + Send + 'static) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let this = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            state: Arc::new(Mutex::new((Box::new(rule), Vec::new()))),
        };
        let state = this.state.clone();
        let handle = async move |method: Method, uri: Uri, headers: HeaderMap, body: Bytes| {
            let mut text = String::new();
            if headers.get("content-encoding").is_some_and(|encoding| encoding == "gzip") {
                flate2::read::GzDecoder::new(&body[..]).read_to_string(&mut text).unwrap();
            } else {
                (&body[..]).read_to_string(&mut text).unwrap();
            }
            let mut seen = Seen {
                method,
                uri: uri.to_string(),
                headers,
                json: serde_json::from_str(&text).unwrap_or_default(),
                text,
                was_taken: false,
            };
            let reply = {
                let (rule, requests) = &mut *state.lock();
                let reply = rule(&seen);
                seen.was_taken = matches!(reply, Reply::Status(200..300) | Reply::With(200..300, ..));
                requests.push(seen);
                reply
            };
            match reply {
                Reply::Status(status) => StatusCode::from_u16(status).unwrap().into_response(),
                Reply::With(status, headers, body) => {
                    (StatusCode::from_u16(status).unwrap(), axum::response::AppendHeaders(headers), body)
                        .into_response()
                }
                Reply::Hang => std::future::pending().await,
            }
        };
        let router = Router::new().fallback(handle).layer(axum::extract::DefaultBodyLimit::max(32 << 20));
        tokio::spawn(axum::serve(listener, router).into_future());
        this
    }

    pub fn switch(&self, status: u16) {
        self.state.lock().0 = Box::new(move |_| Reply::Status(status));
    }

    /// The config of a sink that sends here.
    pub fn sink(&self, name: &str, kind: &str, more: &str) -> String {
        let retry = if more.contains("retry") { "" } else { QUICK };
        format!("[sinks.{name}]\ntype = '{kind}'\nurl = '{}/planted-path'\n{retry}\n{more}\n", self.url)
    }

    pub fn requests(&self) -> Vec<Seen> {
        self.state.lock().1.clone()
    }

    /// The bodies that got a 2xx.
    pub fn taken(&self) -> Vec<Value> {
        self.state.lock().1.iter().filter(|seen| seen.was_taken).map(|seen| seen.json.clone()).collect()
    }

    pub async fn wait_for_taken(&self, count: usize) -> Vec<Value> {
        wait_for(&format!("{count} deliveries"), async || Some(self.taken()).filter(|taken| taken.len() >= count)).await
    }

    pub async fn wait_for_requests(&self, count: usize) -> Vec<Seen> {
        wait_for(&format!("{count} requests"), async || Some(self.requests()).filter(|seen| seen.len() >= count)).await
    }
}
