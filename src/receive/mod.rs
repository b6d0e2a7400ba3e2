//! Receives webhooks: a request is authenticated, parsed and synced to disk, and only then answered.
//!
//! The checks that need no body come first. No parser sees a body that has not been verified.

mod address;
mod auth;
mod metrics;
mod path;
mod refusal;
mod rejections;
mod upload;

use std::{
    net::{IpAddr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Instant,
};

use axum::{
    Json, Router,
    extract::{ConnectInfo, Request, State},
    http::{HeaderMap, Method, StatusCode, request::Parts},
    response::{IntoResponse, Response},
    routing::{any, get},
};
use serde::Serialize;
use serde_json::json;
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

pub(crate) use self::metrics::RequestMetrics;
use self::{auth::Verified, path::WebhookPath, refusal::Refusal, rejections::Rejections, upload::Uploads};
use crate::{
    config::{Config, Source},
    listen::Activity,
    store::{Appended, Incoming, RawBody, Store, spool::Spool},
    support::text::closest,
    vendor::{ParseError, is_compressed},
};

/// A larger body is checked and parsed on another thread, so that small ones are not held up behind it.
const INLINE_BYTES: usize = 128 << 10;

/// How many bodies that are large, compressed or go through rules are parsed at once.
/// Each may take `max_body` of memory once unzipped.
const HEAVY_SLOTS: usize = 2;

pub(crate) struct Receiver {
    store: Store,
    /// If there is one, events go through it.
    spool: Option<Arc<Spool>>,
    is_stopping: AtomicBool,
    config: watch::Receiver<Arc<Config>>,
    uploads: Uploads,
    heavy: Semaphore,
    rejections: Rejections,
    metrics: RequestMetrics,
}

/// The answer to an authentic request.
#[derive(Serialize)]
struct Receipt {
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<Uuid>,
    /// For a sender whose request can give several events: the ids of them all.
    #[serde(skip_serializing_if = "Option::is_none")]
    ids: Option<Vec<Uuid>>,
    status: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    #[serde(skip)]
    code: StatusCode,
}

/// A request's events, ready for the store.
struct Prepared {
    incoming: Box<Incoming>,
    /// The ids to answer with, if the sender's requests can give several events.
    ids: Option<Vec<Uuid>>,
    /// Why the first unparsed event is that.
    problem: Option<ParseError>,
}

impl Receiver {
    pub fn new(store: Store, spool: Option<Arc<Spool>>, config: watch::Receiver<Arc<Config>>) -> Self {
        let (uploads, rejections, metrics) = (Uploads::default(), Rejections::new(), RequestMetrics::new());
        let (is_stopping, heavy) = (AtomicBool::new(false), Semaphore::new(HEAVY_SLOTS));
        Self { store, spool, is_stopping, config, uploads, heavy, rejections, metrics }
    }

    pub fn router<S: Clone + Send + Sync + 'static>(self: Arc<Self>) -> Router<S> {
        Router::new()
            .route("/webhooks/{*rest}", any(webhook))
            .route("/healthz", get(|| async { Json(json!({ "status": "ok" })) }))
            .route("/readyz", get(ready))
            .with_state(self)
    }

    /// For a listener of our own: [`Receiver::router`], which also answers every other path. A program's router could
    /// not be merged with that.
    pub fn whole_router(self: Arc<Self>) -> Router {
        self.clone().router().fallback_service(any(webhook).with_state(self))
    }

    pub fn metrics(&self) -> &RequestMetrics {
        &self.metrics
    }

    pub fn fail_readiness(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
    }

    pub async fn save_rejections(self: Arc<Self>, stop: CancellationToken) {
        self.rejections.keep_saving(&self.store, stop).await;
    }

    async fn receive(
        self: &Arc<Self>,
        config: &Arc<Config>,
        source: &Arc<Source>,
        path: &WebhookPath<'_>,
        request: Request,
        client: Option<IpAddr>,
    ) -> Result<Receipt, Refusal> {
        let (head, body) = request.into_parts();
        if head.method != Method::POST {
            return Err(Refusal::Method);
        }
        let admitted = auth::admit(source, client, &head, path.rest, upload::is_small(&body))?;
        let body = self.uploads.read(body, &config.server.limits).await?;
        let Parts { headers, mut extensions, .. } = head;
        let activity = extensions.remove::<Activity>();
        let is_heavy = body.len() > INLINE_BYTES || is_compressed(&body) || source.mapping.rules.is_some();
        let (config, source) = (config.clone(), source.clone());
        let work = move || {
            let body = admitted.verify(&source, &headers, body, config.server.limits.max_body)?;
            if let Some(activity) = activity {
                activity.protect();
            }
            prepare(&config, &source, &headers, body)
        };
        if !is_heavy {
            return self.commit(work()?).await;
        }
        // The work runs in its own task, so the event is still stored if the sender hangs up meanwhile.
        let this = self.clone();
        let task = tokio::spawn(async move {
            let slot = this.heavy.acquire().await;
            let prepared = tokio::task::spawn_blocking(work).await.map_err(|_| Refusal::Store)?;
            drop(slot);
            this.commit(prepared?).await
        });
        task.await.map_err(|_| Refusal::Store)?
    }

    /// A vendor's handshake has nothing to store.
    async fn commit(&self, prepared: Option<Prepared>) -> Result<Receipt, Refusal> {
        let Some(Prepared { incoming, ids, problem }) = prepared else {
            return Ok(Receipt { id: None, ids: None, status: "ignored", error: None, code: StatusCode::OK });
        };
        let appended = match &self.spool {
            Some(spool) => Box::pin(spool.append(incoming)).await,
            None => self.store.append(incoming).await,
        };
        match appended.map_err(|_| Refusal::Store)? {
            Appended::Stored(id) => Ok(Receipt {
                id: Some(id),
                ids,
                status: if problem.is_some() { "unparsed" } else { "accepted" },
                error: problem.map(|cause| cause.to_string()),
                code: StatusCode::ACCEPTED,
            }),
            Appended::Duplicate(earlier) => Ok(Receipt {
                id: earlier.first().copied(),
                ids: ids.and(Some(earlier)),
                status: "duplicate",
                error: None,
                code: StatusCode::OK,
            }),
            Appended::Overtaken => Err(Refusal::Store),
        }
    }
}

fn prepare(
    config: &Arc<Config>,
    source: &Source,
    headers: &HeaderMap,
    body: Verified,
) -> Result<Option<Prepared>, Refusal> {
    let (vendor, body, limit) = (source.vendor, body.into_bytes(), config.server.limits.max_body);
    if vendor.signing.as_ref().is_some_and(|signing| (signing.is_handshake)(headers)) {
        return Ok(None);
    }
    let headers = &*source.readable_headers(headers, &config.redactor);
    let events = source.ingest(&config.redactor, headers, &body, limit).map_err(|_| Refusal::TooLarge(limit))?;
    let problem = events.iter().find_map(|normalized| normalized.problem.clone());
    let incoming = Incoming::new(events, RawBody::new(vendor, headers, body), source.dedupe_window, config.clone());
    let incoming = Box::new(incoming.ok_or(Refusal::Store)?);
    Ok(Some(Prepared { ids: vendor.takes_rules().then(|| incoming.ids()), incoming, problem }))
}

async fn webhook(State(receiver): State<Arc<Receiver>>, request: Request) -> Response {
    let began = Instant::now();
    let config = receiver.config.borrow().clone();
    let uri = request.uri().clone();
    let path = WebhookPath::read(uri.path(), &config.server.prefix);
    let Some(path) = path.filter(|path| path.is_served || request.method() == Method::POST) else {
        let error = "not found; webhooks go to /webhooks/SOURCE";
        return (StatusCode::NOT_FOUND, Json(json!({ "error": error }))).into_response();
    };
    let peer = request.extensions().get::<ConnectInfo<SocketAddr>>().map(|info| info.ip());
    let client = address::client(peer, request.headers(), &config.server.trusted_proxies);
    let name = path.name;
    let source = config.sources.get(name);
    let outcome = match source {
        _ if !path.is_served => Err(Refusal::Prefix),
        Some(source) => receiver.receive(&config, source, &path, request, client).await,
        // The name itself is never logged: it may be a token in the wrong place.
        None => Err(Refusal::NoSource(closest(name, config.sources.keys().map(String::as_str)).map(str::to_owned))),
    };
    let name = source.map(|source| source.name.as_str());
    receiver.metrics.record(
        name,
        outcome.as_ref().map_or_else(Refusal::outcome, |receipt| receipt.status),
        began.elapsed(),
    );
    match outcome {
        Ok(receipt) => {
            let id = receipt.id.map(tracing::field::display);
            match &receipt.error {
                Some(cause) if receiver.rejections.may_log() => {
                    tracing::warn!(source = name, id, cause, "stored a delivery that cannot be read")
                }
                _ => tracing::debug!(source = name, id, status = receipt.status, "answered a delivery"),
            }
            (receipt.code, Json(receipt)).into_response()
        }
        Err(refusal) => {
            receiver.rejections.record(source.map(Arc::as_ref), client, &refusal);
            refusal.into_response()
        }
    }
}

/// `/readyz`. It needs no token, so the cause of a failure goes to the log and not into the answer.
async fn ready(State(receiver): State<Arc<Receiver>>) -> Response {
    let unavailable = |cause| (StatusCode::SERVICE_UNAVAILABLE, Json(json!({ "error": cause }))).into_response();
    if receiver.is_stopping.load(Ordering::Relaxed) {
        return unavailable("the server is stopping");
    }
    let ready = match &receiver.spool {
        Some(spool) => spool.ready().await,
        None => receiver.store.ready().await,
    };
    match ready {
        Ok(()) => Json(json!({ "status": "ready" })).into_response(),
        Err(_) => unavailable("the store takes no writes"),
    }
}
