//! Verified events as the arguments of axum handlers.
//!
//! A handler may take a [`SentryEvent`], a [`RootlyEvent`], a [`RollbarEvent`] or a [`BugsnagEvent`] as its last
//! argument, if the app's state has a [`Secret`] for that type. For several vendors, give the state a `FromRef` for each.
//!
//! ```
//! use axum::{Router, routing::post};
//! use faultgate::{extract::Secret, vendor::sentry::SentryEvent};
//!
//! async fn sentry(event: SentryEvent) {
//!     println!("{event:?}");
//! }
//!
//! let app: Router = Router::new().route("/sentry", post(sentry)).with_state(Secret::new("client-secret"));
//! ```
//!
//! The size of a body is bounded here. Limits on time and on connections are up to your server.

use std::{error::Error, fmt, marker::PhantomData, sync::Arc, time::Duration};

use axum::{
    Json,
    body::{Body, Bytes, to_bytes},
    extract::{FromRef, FromRequest, Request},
    response::{IntoResponse, Response},
};
use http::{HeaderMap, StatusCode, header::CONNECTION};
use http_body_util::LengthLimitError;
use serde_json::json;

use crate::vendor::{
    ParseError, Vendor, VerifyError,
    bugsnag::{self, BugsnagEvent},
    inflate, offered_tokens,
    rollbar::{self, RollbarEvent},
    rootly::{self, RootlyEvent},
    sentry::{self, SentryEvent},
    verify_token, verify_with_any,
};

/// What proves that a request is from the vendor whose events have the type `E`. It prints masked.
///
/// For Sentry and Rootly, this is the signing secret. For Rollbar and BugSnag, it is a token of your own, which a
/// request carries as `?auth=TOKEN`, as the last part of its path, or in its `Authorization` header.
pub struct Secret<E> {
    accepted: Vec<Arc<str>>,
    max_body: usize,
    tolerance: Duration,
    vendor: PhantomData<fn() -> E>,
}

impl<E> Secret<E> {
    /// An empty secret matches no request.
    pub fn new(secret: impl AsRef<str>) -> Self {
        let (max_body, tolerance) = (10 << 20, Duration::from_mins(10));
        Self { accepted: Vec::new(), max_body, tolerance, vendor: PhantomData }.or(secret)
    }

    /// Accepts a second secret too, as during a rotation.
    #[must_use]
    pub fn or(mut self, secret: impl AsRef<str>) -> Self {
        self.accepted.push(secret.as_ref().trim().into());
        self
    }

    /// Sets the size in bytes of the largest body, before and after unzipping. The default is 10 MiB.
    #[must_use]
    pub fn max_body(self, max_body: usize) -> Self {
        Self { max_body, ..self }
    }

    async fn read_body(&self, body: Body) -> Result<Bytes, Rejection> {
        to_bytes(body, self.max_body).await.map_err(|error| match error.source() {
            Some(cause) if cause.is::<LengthLimitError>() => Rejection::TooLarge(self.max_body),
            _ => Rejection::Incomplete,
        })
    }

    /// The checks come in the server's order: a token before the body is read, and a signature before it is parsed.
    async fn extract(
        &self,
        request: Request,
        vendor: &Vendor,
        parse: fn(&HeaderMap, &[u8]) -> Result<E, ParseError>,
    ) -> Result<E, Rejection> {
        let (head, body) = request.into_parts();
        let secrets = || self.accepted.iter().map(|secret| &**secret);
        if vendor.signing.is_none() {
            let in_path = head.uri.path().trim_end_matches('/').rsplit('/').next().unwrap_or_default();
            if !offered_tokens(&head, in_path).any(|token| secrets().any(|own| verify_token(own, &token).is_ok())) {
                return Err(VerifyError::WrongToken.into());
            }
        }
        let body = self.read_body(body).await?;
        if let Some(signing) = &vendor.signing {
            verify_with_any(secrets(), |secret| (signing.verify)(secret, &head.headers, &body, self.tolerance))?;
            if (signing.is_handshake)(&head.headers) {
                return Err(Rejection::Handshake);
            }
        }
        inflate(&body, self.max_body).and_then(|plain| parse(&head.headers, &plain)).map_err(|error| match error {
            ParseError::TooLarge { limit } => Rejection::TooLarge(limit),
            error => Rejection::Unparsed { error, body: body.clone() },
        })
    }
}

impl Secret<RootlyEvent> {
    /// Sets how far the time in a signature may be from ours. The default is ten minutes.
    #[must_use]
    pub fn tolerance(self, tolerance: Duration) -> Self {
        Self { tolerance, ..self }
    }
}

impl<E> Clone for Secret<E> {
    fn clone(&self) -> Self {
        Self { accepted: self.accepted.clone(), ..*self }
    }
}

impl<E> fmt::Debug for Secret<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(****)")
    }
}

/// Why a request gave no event. It answers as the faultgate server does. To handle it yourself, take a
/// `Result<SentryEvent, Rejection>` as the argument.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Rejection {
    /// The request is not authentic: 401.
    #[error(transparent)]
    Unverified(#[from] VerifyError),
    /// The body is larger than this many bytes: 413.
    #[error("the body is larger than {0} bytes, as sent or once unzipped")]
    TooLarge(usize),
    /// The body broke off: 400.
    #[error("the body broke off")]
    Incomplete,
    /// Sentry only checks that the URL answers: 200.
    #[error("the request is a handshake, and holds no event")]
    Handshake,
    /// The request is authentic, but cannot be read: 202, since a vendor switches off a webhook that keeps failing. The
    /// answer is logged as a warning, and the body is lost unless you keep it.
    #[error("{error}")]
    #[non_exhaustive]
    Unparsed {
        /// Why.
        error: ParseError,
        /// The body as it came.
        body: Bytes,
    },
}

impl IntoResponse for Rejection {
    fn into_response(self) -> Response {
        let error = self.to_string();
        let status = match self {
            Self::Handshake => return Json(json!({ "status": "ignored" })).into_response(),
            Self::Unparsed { .. } => {
                tracing::warn!(error, "answered a delivery that cannot be read");
                return (StatusCode::ACCEPTED, Json(json!({ "status": "unparsed", "error": error }))).into_response();
            }
            Self::Unverified(_) => StatusCode::UNAUTHORIZED,
            Self::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::Incomplete => StatusCode::BAD_REQUEST,
        };
        (status, [(CONNECTION, "close")], Json(json!({ "error": error }))).into_response()
    }
}

macro_rules! extractors {
    ($($vendor:ident::$event:ident),+) => {$(
        impl<S: Send + Sync> FromRequest<S> for $event
        where
            Secret<Self>: FromRef<S>,
        {
            type Rejection = Rejection;

            async fn from_request(request: Request, state: &S) -> Result<Self, Rejection> {
                Secret::<Self>::from_ref(state).extract(request, &$vendor::VENDOR, $vendor::parse).await
            }
        }
    )+};
}

extractors!(sentry::SentryEvent, rootly::RootlyEvent, rollbar::RollbarEvent, bugsnag::BugsnagEvent);
