//! The extractors in an app of their own, on a real socket. This needs only the feature `axum`.

#![allow(clippy::unwrap_used)]

use std::io::{Read, Write};

use axum::{Json, Router, routing::post};
use faultgate::{
    extract::Secret,
    vendor::{bugsnag::BugsnagEvent, rollbar::RollbarEvent, rootly::RootlyEvent, sentry::SentryEvent},
};
use hmac::{Hmac, KeyInit, Mac};

const SECRET: &str = "a-secret-0123456789";

fn signature(secret: &str, text: &[u8]) -> String {
    hex::encode(
        Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes()).unwrap().chain_update(text).finalize().into_bytes(),
    )
}

/// Posts to an app whose handlers answer with their events.
async fn answer(path: &str, headers: &str, body: &[u8]) -> String {
    let app = Router::new()
        .route("/sentry", post(async |event: SentryEvent| Json(event)).with_state(Secret::new("old").or(SECRET)))
        .route("/rootly", post(async |event: RootlyEvent| Json(event)).with_state(Secret::new(SECRET)))
        .route("/rollbar", post(async |event: RollbarEvent| Json(event)).with_state(Secret::new(SECRET).max_body(200)))
        .route("/bugsnag/{token}", post(async |event: BugsnagEvent| Json(event)).with_state(Secret::new(SECRET)));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut stream = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    tokio::spawn(axum::serve(listener, app).into_future());
    let head = format!(
        "POST {path} HTTP/1.1\r\nhost: a\r\nconnection: close\r\ncontent-length: {}\r\n{headers}\r\n",
        body.len()
    );
    stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
    let read = move || {
        let mut answer = String::new();
        stream.read_to_string(&mut answer).unwrap();
        format!("{} {}", &answer[9..12], answer.split_once("\r\n\r\n").unwrap().1)
    };
    tokio::task::spawn_blocking(read).await.unwrap()
}

#[tokio::test]
async fn a_handler_gets_only_what_is_signed_and_sentrys_handshake_is_answered() {
    let issue = &br#"{"action": "created", "data": {"issue": {"id": 1}}}"#[..];
    for (header, secret, body, wanted) in [
        ("sentry-hook-signature", SECRET, issue, r#"200 {"type":"IssueCreated""#),
        ("sentry-hook-signature", "other", issue, r#"401 {"error":"the signature does not match"}"#),
        ("x-other", SECRET, issue, "401"),
        ("sentry-hook-signature", SECRET, b"?", r#"202 {"status":"unparsed""#),
        ("sentry-app-signature", SECRET, b"{}", r#"200 {"status":"ignored"}"#),
        ("sentry-app-signature", "other", b"{}", "401"),
    ] {
        let answer = answer("/sentry", &format!("{header}: {}\r\n", signature(secret, body)), body).await;
        assert!(answer.starts_with(wanted), "{answer}");
    }
    let (body, now) = (r#"{"event": {"type": "incident.created"}}"#, faultgate::event::Time::now().millis() / 1000);
    for (at, wanted) in [(now, r#"200 {"type":"IncidentCreated""#), (now - 3600, r#"401 {"error":"the clock is off"#)] {
        let header =
            format!("x-rootly-signature: t={at},v1={}\r\n", signature(SECRET, format!("{at}{body}").as_bytes()));
        let answer = answer("/rootly", &header, body.as_bytes()).await;
        assert!(answer.starts_with(wanted), "{answer}");
    }
}

#[tokio::test]
async fn a_token_is_needed_and_a_body_is_bounded_also_once_unzipped() {
    let (test, with_token) = (br#"{"event_name": "test"}"#.to_vec(), format!("/rollbar?auth={SECRET}"));
    let mut zipped = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    zipped.write_all(&[b' '; 5000]).unwrap();
    for (path, body, wanted) in [
        (&*with_token, test.clone(), r#"200 {"type":"Test""#),
        ("/rollbar?auth=other", test.clone(), "401"),
        ("/rollbar", test, "401"),
        (&with_token, vec![b' '; 201], "413"),
        (&with_token, zipped.finish().unwrap(), "413"),
        (&format!("/bugsnag/{SECRET}"), br#"{"trigger": {"type": "release"}}"#.to_vec(), r#"200 {"type":"Release""#),
    ] {
        let answer = answer(path, "", &body).await;
        assert!(answer.starts_with(wanted), "{path}: {answer}");
    }
    assert!(!format!("{:?}", Secret::<SentryEvent>::new(SECRET)).contains(SECRET));
}
