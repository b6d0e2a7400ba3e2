//! faultgate inside another program.

use std::sync::Arc;

use axum::{Router, routing::get};
use faultgate::{Config, Delivery, Gateway, Sink, SinkError, async_trait};
use parking_lot::Mutex;

use crate::support::*;

/// Records titles, but panics the first `panics` times.
#[derive(Clone, Default)]
struct Recorder {
    titles: Arc<Mutex<Vec<String>>>,
    panics: Arc<Mutex<usize>>,
}

#[async_trait]
impl Sink for Recorder {
    async fn send(&self, batch: &[Delivery]) -> Result<(), SinkError> {
        let mut panics = self.panics.lock();
        *panics = panics.saturating_sub(1);
        assert_eq!(*panics, 0, "a sink's own bug");
        self.titles.lock().extend(batch.iter().map(|delivery| delivery.event().title.clone()));
        Ok(())
    }
}

#[tokio::test]
async fn a_mounted_gateway_feeds_custom_sinks_and_outlives_their_panics() {
    let folder = tempfile::tempdir().unwrap();
    let config = || {
        Config::from_toml(
            &format!("sources.rollbar.token = '{TOKEN}'\n[sinks.buggy]\ntype = 'custom'\n{QUICK}"),
            &folder,
        )
        .unwrap()
    };
    assert_has(Gateway::builder(config()).start().await.err().unwrap(), "sinks.buggy");
    let (steady, buggy) = (Recorder::default(), Recorder::default());
    *buggy.panics.lock() = usize::MAX;

    for (round, title) in ["first", "second"].into_iter().enumerate() {
        let gateway = Gateway::builder(config())
            .sink("steady", steady.clone())
            .sink("buggy", buggy.clone())
            .start()
            .await
            .unwrap();
        let app = Router::new().route("/", get("mine")).nest("/hooks", gateway.router());
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/hooks/webhooks/rollbar/{TOKEN}", listener.local_addr().unwrap());
        tokio::spawn(axum::serve(listener, app).into_future());
        assert_eq!(answer(client(None).post(url).body(occurrence(1, title).to_string())).await.0, 202);
        wait_until("the steady sink", async || steady.titles.lock().len() == round + 1).await;
        if round == 0 {
            wait_until("a retry", async || *buggy.panics.lock() < usize::MAX - 1).await;
            *buggy.panics.lock() = 2;
        } else {
            wait_until("the buggy sink", async || buggy.titles.lock().len() == 2).await;
        }
        gateway.shutdown().await;
    }
    assert_eq!(*steady.titles.lock(), ["first", "second"]);
    assert_eq!(*buggy.titles.lock(), ["first", "second"]);
}
