//! The admin listener: the API, the console that uses it, and the metrics.
//!
//! The token travels in a header and never in a cookie, so no other site can make a browser act with it.

mod api;
mod console;
mod metrics;
mod openapi;

use std::sync::Arc;

use axum::{
    Router,
    extract::{Request, State},
    http::{HeaderName, HeaderValue, StatusCode, header},
    middleware::{Next, from_fn_with_state},
    response::{IntoResponse, Response},
    routing::get,
};
use tokio::sync::watch;
use tower_http::{catch_panic::CatchPanicLayer, set_header::SetResponseHeaderLayer};

pub(crate) use self::api::document as openapi;
use self::openapi::Failure;
use crate::{
    config::Config,
    ops::Ops,
    receive::{RequestMetrics, bearer},
    store::Store,
    vendor::verify_token,
};

/// Trusted Types make the browser itself refuse any attempt to turn a payload's text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

const HEADERS: [(HeaderName, &str); 4] = [
    (header::CONTENT_SECURITY_POLICY, POLICY),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "no-referrer"),
    (header::CACHE_CONTROL, "no-store"),
];

#[derive(Clone)]
struct Admin {
    store: Store,
    config: watch::Receiver<Arc<Config>>,
    requests: RequestMetrics,
}

impl Admin {
    fn ops(&self) -> Ops {
        Ops { config: self.config.borrow().clone(), store: self.store.clone() }
    }
}

pub(crate) fn router<S: Clone + Send + Sync + 'static>(
    store: Store,
    config: watch::Receiver<Arc<Config>>,
    requests: RequestMetrics,
) -> Router<S> {
    let admin = Admin { store, config, requests };
    let api = api::router().layer(from_fn_with_state(admin.clone(), authorize));
    let router = console::router()
        .route("/metrics", get(metrics::scrape))
        .nest(openapi::BASE, api)
        .layer(CatchPanicLayer::new());
    let guard = |router: Router<Admin>, (name, value)| {
        router.layer(SetResponseHeaderLayer::overriding(name, HeaderValue::from_static(value)))
    };
    HEADERS.into_iter().fold(router, guard).with_state(admin)
}

async fn authorize(State(admin): State<Admin>, request: Request, next: Next) -> Response {
    let config = admin.config.borrow().clone();
    let offered = bearer(request.headers()).unwrap_or_default();
    if config
        .admin
        .iter()
        .flat_map(|admin| admin.tokens.iter())
        .any(|token| verify_token(token.expose(), offered).is_ok())
    {
        return next.run(request).await;
    }
    let failure =
        Failure::new(StatusCode::UNAUTHORIZED, "send the config's admin.token as `Authorization: Bearer TOKEN`");
    ([(header::WWW_AUTHENTICATE, "Bearer")], failure).into_response()
}
