//! Authenticates a request in two steps: [`admit`] before the body is read, and [`Admitted::verify`] after. Only the
//! second step can make a [`Verified`] body, so the compiler ensures that no check is skipped.

use std::{borrow::Cow, net::IpAddr};

use axum::http::{HeaderMap, header::AUTHORIZATION, request::Parts};
use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use percent_encoding::percent_decode_str;

use super::refusal::Refusal;
use crate::{
    config::Source,
    vendor::{Scheme, VerifyError, inflate, is_compressed, verify_token},
};

/// How many of a request's tokens are compared. Without a limit, one request could try thousands of guesses.
const MOST_TOKENS: usize = 8;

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
    // Only a wrong signature is a reason to try the next secret.
    let mut verdicts = source.secrets.iter().map(|secret| scheme.verify(secret, headers, body, source.tolerance));
    verdicts.find(|verdict| *verdict != Err(VerifyError::WrongSignature)).unwrap_or(Err(VerifyError::WrongSignature))
}

/// The tokens in the path, the query and the Authorization header.
fn offered_tokens<'a>(head: &'a Parts, in_path: &'a str) -> impl Iterator<Item = Cow<'a, [u8]>> {
    let pairs = head.uri.query().unwrap_or_default().split('&').filter_map(|pair| pair.split_once('='));
    let in_query = pairs.filter(|(name, _)| matches!(*name, "auth" | "token")).map(|(_, token)| token);
    // A `+` stays a `+`: base64 tokens are pasted into URLs as they are.
    let in_url = in_query.chain([in_path.trim_end_matches('/')]).map(|token| percent_decode_str(token).into());
    let password = credentials(&head.headers, "basic").and_then(|encoded| {
        let decoded = STANDARD.decode(encoded).ok()?;
        Some(decoded.splitn(2, |byte| *byte == b':').nth(1)?.to_vec().into())
    });
    in_url
        .chain(bearer(&head.headers).map(Cow::Borrowed))
        .chain(password)
        .filter(|token| !token.is_empty())
        .take(MOST_TOKENS)
}

/// The token of an `Authorization: Bearer` header.
pub(crate) fn bearer(headers: &HeaderMap) -> Option<&[u8]> {
    credentials(headers, "bearer")
}

fn credentials<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a [u8]> {
    let (name, rest) = headers.get(AUTHORIZATION)?.as_bytes().split_at_checked(scheme.len())?;
    (name.eq_ignore_ascii_case(scheme.as_bytes()) && rest.starts_with(b" ")).then(|| rest.trim_ascii())
}
