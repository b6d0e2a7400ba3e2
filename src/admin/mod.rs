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
    config::{Config, Role, User},
    ops::Ops,
    receive::RequestMetrics,
    store::Store,
    vendor::bearer,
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
    /// Without a user, it is for a viewer.
    fn ops(&self, user: Option<User>) -> Ops {
        let user = user.unwrap_or_else(|| User { name: String::new(), role: Role::Viewer });
        Ops { config: self.config.borrow().clone(), store: self.store.clone(), user, has_log: true }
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

/// Finds the user. Only a `GET` changes nothing, so a viewer may make no other call.
async fn authorize(State(admin): State<Admin>, mut request: Request, next: Next) -> Response {
    let config = admin.config.borrow().clone();
    let offered = bearer(request.headers()).unwrap_or_default();
    let Some(user) = config.admin.as_ref().and_then(|admin| admin.user(offered)) else {
        let cause = "send admin.token, or a token from admin.users, as `Authorization: Bearer TOKEN`";
        return ([(header::WWW_AUTHENTICATE, "Bearer")], Failure::new(StatusCode::UNAUTHORIZED, cause)).into_response();
    };
    if user.role == Role::Viewer && !request.method().is_safe() {
        let cause = format!("`{}` is a viewer, and can change nothing; that takes role = \"operator\"", user.name);
        return Failure::new(StatusCode::FORBIDDEN, cause).into_response();
    }
    request.extensions_mut().insert(user.clone());
    next.run(request).await
}
