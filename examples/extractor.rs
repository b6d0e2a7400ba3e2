//! Sentry's webhooks as typed events in your own axum app, without the server.
//!
//! Run `SENTRY_SECRET=… cargo run --example extractor --no-default-features --features axum`.

use axum::{Router, http::StatusCode, routing::post};
use faultgate::{
    extract::Secret,
    vendor::sentry::{Level, SentryEvent},
};

/// This runs only for a request that Sentry has signed.
async fn sentry(event: SentryEvent) -> StatusCode {
    match event {
        SentryEvent::IssueCreated(hook) if hook.data.issue.level() == Some(Level::Fatal) => {
            println!("fatal: {}", hook.data.issue.title.unwrap_or_default());
        }
        SentryEvent::IssueResolved(hook) => println!("resolved: {}", hook.data.issue.title.unwrap_or_default()),
        _ => {}
    }
    StatusCode::ACCEPTED
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let secret = std::env::var("SENTRY_SECRET").map_err(|_| "set SENTRY_SECRET to the integration's Client Secret")?;
    let app = Router::new().route("/webhooks/sentry", post(sentry)).with_state(Secret::new(secret));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:8080").await?;
    Ok(axum::serve(listener, app).await?)
}
