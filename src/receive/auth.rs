//! Authenticates a request in two steps: [`admit`] before the body is read, and [`Admitted::verify`] after. Only the
//! second step can make a [`Verified`] body, so the compiler ensures that no check is skipped.

use std::net::IpAddr;

use axum::http::{HeaderMap, request::Parts};
use bytes::Bytes;

use super::refusal::Refusal;
use crate::{
    config::Source,
    source::Scheme,
    vendor::{VerifyError, inflate, is_compressed, offered_tokens, verify_token, verify_with_any},
};

/// A request whose address and token have passed.
pub(super) struct Admitted(());

/// A body that has passed every check of its source.
pub(super) struct Verified(Bytes);

/// Makes the checks that need no body: the address and the token. A request with a large body must also have a
/// well-formed signature header, so that we do not read megabytes that cannot pass.
pub(super) fn admit(
    source: &Source,
    client: Option<IpAddr>,
    head: &Parts,
    path_token: &str,
    is_small: bool,
) -> Result<Admitted, Refusal> {
    if !source.allow_ips.is_empty()
        && !client.is_some_and(|client| source.allow_ips.iter().any(|range| range.contains(&client)))
    {
        return Err(Refusal::Address);
    }
    if !source.tokens.is_empty() {
        let mut offered = offered_tokens(head, path_token).peekable();
        offered.peek().ok_or(Refusal::NoToken)?;
        if !offered.any(|offered| source.tokens.iter().any(|token| verify_token(token.expose(), &offered).is_ok())) {
            return Err(Refusal::Unverified(VerifyError::WrongToken));
        }
    }
    match (!is_small).then(|| check_signature(source, &head.headers, b"")) {
        Some(Err(error)) if error != VerifyError::WrongSignature => Err(Refusal::Unverified(error)),
        _ => Ok(Admitted(())),
    }
}

impl Admitted {
    pub fn verify(self, source: &Source, headers: &HeaderMap, body: Bytes, limit: usize) -> Result<Verified, Refusal> {
        let mut verdict = check_signature(source, headers, &body);
        // Senders of Standard Webhooks, such as the `http` sink, may sign a body before they compress it.
        if verdict == Err(VerifyError::WrongSignature)
            && matches!(source.scheme, Some(Scheme::StandardWebhooks))
            && is_compressed(&body)
            && let Ok(plain) = inflate(&body, limit)
        {
            verdict = check_signature(source, headers, &plain);
        }
        verdict.map(|()| Verified(body)).map_err(Refusal::Unverified)
    }
}

impl Verified {
    pub fn into_bytes(self) -> Bytes {
        self.0
    }
}

fn check_signature(source: &Source, headers: &HeaderMap, body: &[u8]) -> Result<(), VerifyError> {
    let Some(scheme) = &source.scheme else { return Ok(()) };
    verify_with_any(&source.secrets, |secret| scheme.verify(secret, headers, body, source.tolerance))
}
