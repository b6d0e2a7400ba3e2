//! Every way to refuse a request: its status, the reason that the sender gets, and the fix that the operator gets.

use axum::{
    Json,
    http::{
        HeaderValue, StatusCode,
        header::{ALLOW, CONNECTION},
    },
    response::{IntoResponse, Response},
};
use bytesize::ByteSize;
use serde_json::json;

use crate::{config::Source, vendor::VerifyError};

#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    /// Holds the name of a configured source with a similar spelling, if there is one.
    #[error("there is no such source")]
    NoSource(Option<String>),
    #[error("the path has something before /webhooks/ that is not the path of server.public_url")]
    Prefix,
    #[error("webhooks must be sent with POST")]
    Method,
    #[error("the address is not allowed")]
    Address,
    #[error("there is no token")]
    NoToken,
    #[error("{0}")]
    Unverified(VerifyError),
    #[error("the body is larger than {}, as sent or once unzipped", ByteSize(*.0 as u64))]
    TooLarge(usize),
    #[error("the body did not arrive in time")]
    TooSlow,
    #[error("the body broke off")]
    Incomplete,
    #[error("the store cannot take the delivery")]
    Store,
}

impl Refusal {
    /// The status, and the label in the metrics.
    fn class(&self) -> (StatusCode, &'static str) {
        match self {
            Self::NoSource(_) | Self::Prefix => (StatusCode::NOT_FOUND, "unknown_source"),
            Self::Method => (StatusCode::METHOD_NOT_ALLOWED, "wrong_method"),
            Self::Address => (StatusCode::FORBIDDEN, "forbidden"),
            Self::NoToken | Self::Unverified(_) => (StatusCode::UNAUTHORIZED, "unauthorized"),
            Self::TooLarge(_) => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
            Self::TooSlow => (StatusCode::REQUEST_TIMEOUT, "incomplete"),
            Self::Incomplete => (StatusCode::BAD_REQUEST, "incomplete"),
            // Sentry is reported to retry a 500, but not a 503.
            Self::Store => (StatusCode::INTERNAL_SERVER_ERROR, "store_error"),
        }
    }

    pub fn status(&self) -> StatusCode {
        self.class().0
    }

    pub fn outcome(&self) -> &'static str {
        self.class().1
    }

    pub fn fix(&self, source: Option<&Source>) -> String {
        let vendor = source.map_or("the vendor", |source| source.vendor.label);
        match self {
            Self::NoSource(Some(likely)) => format!("the URL probably means /webhooks/{likely}"),
            Self::NoSource(None) => "compare the vendor's URL with those that `faultgate check` lists".to_owned(),
            Self::Prefix => "end server.public_url with the path that the proxy puts before /webhooks/, or have the proxy strip it".to_owned(),
            Self::Method => "nothing, if this was a browser or a link preview; a redirect also turns a POST into a GET".to_owned(),
            Self::Address => "add the address to the source's allow_ips or, if it is your proxy's, to server.trusted_proxies".to_owned(),
            Self::NoToken | Self::Unverified(VerifyError::WrongToken) => format!("give {vendor} the URL that `faultgate check --reveal` prints"),
            Self::Unverified(VerifyError::WrongSignature) => {
                format!("set the source's secret to the one that {vendor} shows, and check that no proxy rewrites the body")
            }
            Self::Unverified(VerifyError::ClockSkew { .. }) => "check this machine's clock, or raise the source's tolerance".to_owned(),
            Self::Unverified(VerifyError::Unsigned) => {
                "with no Sentry-Hook-Signature header, this is the legacy plugin or not Sentry at all: use an internal integration, \
                 or give the plugin a source that has a token and no secret"
                    .to_owned()
            }
            Self::Unverified(VerifyError::MissingCustomHeader(_) | VerifyError::MalformedCustomHeader(_)) => {
                "compare the header, prefix and encoding in the source's `signature` with the sender's".to_owned()
            }
            Self::Unverified(_) if source.is_some_and(|source| source.vendor.is_custom()) => {
                "check that the sender uses Standard Webhooks, and that no proxy drops its headers".to_owned()
            }
            Self::Unverified(_) => format!("check that the sender is {vendor}, and that no proxy drops its headers"),
            Self::TooLarge(_) => "raise server.max_body".to_owned(),
            Self::TooSlow | Self::Incomplete => "if the sender is real, check the network, or raise server.body_timeout and server.max_in_flight".to_owned(),
            Self::Store => "see the log for the store's own error; the disk, store.max_size or the spool may be full, or the database away".to_owned(),
        }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let mut response = (self.status(), Json(json!({ "error": self.to_string() }))).into_response();
        // An unread body makes the server close the connection. This header tells the sender not to reuse it.
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        if let Self::Method = self {
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("POST"));
        }
        response
    }
}
