//! A sink of your own, with faultgate's order, retries and dead letters behind it.
//!
//! Run `cargo run --example custom_sink`, and then the `curl` line that it prints.

use std::io::Write;

use faultgate::{Config, Delivery, Gateway, Sink, SinkError, async_trait};

const CONFIG: &str = r#"
[sources.rollbar]
token = "example-token-0123456789"

# This table is optional. It gives the sink the settings that any other has.
[sinks.bell]
type = "custom"
min_severity = "error"
"#;

/// Rings the terminal's bell for each event.
struct Bell;

#[async_trait]
impl Sink for Bell {
    async fn send(&self, batch: &[Delivery]) -> Result<(), SinkError> {
        for event in batch.iter().map(Delivery::event) {
            // The kind of error tells faultgate what to do next; this one makes it wait and try again.
            writeln!(std::io::stdout(), "\x07{}: {}", event.severity, event.title).map_err(SinkError::unavailable)?;
        }
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let gateway = Gateway::builder(Config::from_toml(CONFIG, &folder)?).sink("bell", Bell).start().await?;

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/webhooks/rollbar?auth=example-token-0123456789", listener.local_addr()?);
    eprintln!("curl --data-binary @fixtures/rollbar/new_item.json '{url}'");
    axum::serve(listener, gateway.router())
        .with_graceful_shutdown(async { drop(tokio::signal::ctrl_c().await) })
        .await?;
    gateway.shutdown().await;
    Ok(())
}
