//! The running receiver: the store, the routes in front of it, and the background work behind it.

use std::{sync::Arc, time::Duration};

use axum::Router;
use tokio::sync::watch;
use tokio_util::{
    sync::{CancellationToken, DropGuard},
    task::TaskTracker,
};

use crate::{
    admin,
    config::{Config, ConfigError, SinkConfig},
    deliver,
    receive::Receiver,
    sink::Sink,
    store::{Access, Store, StoreError, maintenance, progress::sinks},
};

/// How long a shutdown waits for the background work, which has shorter limits of its own unless the store hangs.
const SHUTDOWN: Duration = Duration::from_secs(8);

/// Why a gateway could not start or reload.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The config and the supplied sinks do not fit together.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The store could not be opened or written to.
    #[error("{0}")]
    Store(String),
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        Self::Store(error.to_string())
    }
}

type CustomSinks = Vec<(String, Arc<dyn Sink>)>;

/// Sets up a [`Gateway`].
#[must_use]
pub struct Builder {
    config: Config,
    custom: CustomSinks,
}

impl Builder {
    /// Adds a sink of your own. The name is how the store knows its progress, so keep it the same.
    ///
    /// It gets every event, one call at a time. To give it `match`, `concurrency` or any other setting, add
    /// `[sinks.NAME]` with `type = "custom"` to the config.
    pub fn sink(mut self, name: impl Into<String>, sink: impl Sink) -> Self {
        self.custom.push((name.into(), Arc::new(sink)));
        self
    }

    /// Opens the store and starts delivering, on the current tokio runtime.
    pub async fn start(self) -> Result<Gateway, Error> {
        let config = with_custom(self.config, &self.custom)?;
        let store = Store::open(&config.store, Access::Serve).await?;
        register(&store, &config).await?;
        let config = watch::Sender::new(config);
        let receiver = Arc::new(Receiver::new(store.clone(), config.subscribe()));
        let (tasks, stop) = (TaskTracker::new(), CancellationToken::new());
        tasks.spawn(deliver::run(store.clone(), config.subscribe(), stop.clone()));
        tasks.spawn(stop.clone().run_until_cancelled_owned(maintenance::run(store.clone(), config.subscribe())));
        tasks.spawn(receiver.clone().save_rejections(stop.clone()));
        tasks.close();
        Ok(Gateway { config, custom: self.custom, store, receiver, tasks, stop: stop.drop_guard() })
    }
}

/// A running receiver. Dropping it stops delivery; nothing that was acknowledged is lost either way.
pub struct Gateway {
    config: watch::Sender<Arc<Config>>,
    custom: CustomSinks,
    store: Store,
    receiver: Arc<Receiver>,
    tasks: TaskTracker,
    stop: DropGuard,
}

impl Gateway {
    /// Begins to set one up.
    pub fn builder(config: Config) -> Builder {
        Builder { config, custom: Vec::new() }
    }

    /// The public routes: `/webhooks/{source}`, `/healthz` and `/readyz`.
    ///
    /// For `allow_ips`, serve it with `into_make_service_with_connect_info::<SocketAddr>()`. The limits on bodies
    /// apply; TLS and the limits on connections are up to your server.
    pub fn router<S: Clone + Send + Sync + 'static>(&self) -> Router<S> {
        self.receiver.clone().router()
    }

    /// The console, the API and the metrics, for a private listener. Without `[admin]`, the API refuses everyone.
    pub fn admin_router<S: Clone + Send + Sync + 'static>(&self) -> Router<S> {
        admin::router(self.store.clone(), self.config.subscribe(), self.receiver.metrics().clone())
    }

    /// Switches to another config without dropping a request. The store stays the one that is open.
    pub async fn reload(&self, config: Config) -> Result<(), Error> {
        let config = with_custom(config, &self.custom)?;
        // First, so that a new sink misses no event that the new config receives.
        register(&self.store, &config).await?;
        self.config.send_replace(config);
        Ok(())
    }

    /// Gives the sinks a moment to catch up, saves their progress and closes the store. Stop serving first.
    pub async fn shutdown(self) {
        drop(self.stop);
        let closed = tokio::time::timeout(SHUTDOWN, async {
            self.tasks.wait().await;
            self.store.close().await;
        });
        if closed.await.is_err() {
            tracing::warn!("the store did not close in time; the latest events may be sent again");
        }
    }

    pub(crate) fn config(&self) -> watch::Receiver<Arc<Config>> {
        self.config.subscribe()
    }
}

fn with_custom(mut config: Config, custom: &CustomSinks) -> Result<Arc<Config>, ConfigError> {
    for (name, sink) in custom {
        let sink =
            SinkConfig::custom(name, config.sinks.get(name).map(Arc::as_ref), sink.clone()).map_err(ConfigError)?;
        config.sinks.insert(name.clone(), Arc::new(sink));
    }
    match config.sinks.values().find(|sink| sink.instance.is_none()) {
        Some(sink) => Err(ConfigError(format!(
            "sinks.{}: a custom sink must be supplied by a program that embeds faultgate, through `Builder::sink`",
            sink.name
        ))),
        None => Ok(Arc::new(config)),
    }
}

/// Writes only if there is something new, so that a server can start on a full disk.
async fn register(store: &Store, config: &Config) -> Result<(), StoreError> {
    let known = store.read(sinks::all).await?;
    let is_known = |name: &&String| known.iter().any(|sink| sink.name == **name && sink.until_seq.is_none());
    let new: Vec<String> = config.sinks.keys().filter(|name| !is_known(name)).cloned().collect();
    if new.is_empty() { Ok(()) } else { store.write(move |sql| sinks::register(sql, &new)).await }
}
