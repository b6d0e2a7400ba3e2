//! faultgate's routes inside your own axum app.
//!
//! Run `cargo run --example mounted`, and then the `curl` line that it prints.

use std::net::SocketAddr;

use axum::{Router, routing::get};
use faultgate::{Config, Gateway};

const CONFIG: &str = r#"
[sources.bugsnag]
token = "example-token-0123456789"

[sinks.log]
type = "stdout"
"#;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let gateway = Gateway::builder(Config::from_toml(CONFIG, &folder)?).start().await?;
    let app = Router::new().route("/", get(|| async { "your own app\n" })).nest("/ops", gateway.router());

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/ops/webhooks/bugsnag?auth=example-token-0123456789", listener.local_addr()?);
    eprintln!("curl --data-binary @fixtures/bugsnag/release.json '{url}'");
    // With the peer's address, a source's `allow_ips` works here too.
    let service = app.into_make_service_with_connect_info::<SocketAddr>();
    axum::serve(listener, service).with_graceful_shutdown(async { drop(tokio::signal::ctrl_c().await) }).await?;
    gateway.shutdown().await;
    Ok(())
}
