//! The running receiver: the store, the routes in front of it, and the background work behind it.

use std::{sync::Arc, time::Duration};

use axum::Router;
use parking_lot::Mutex;
use tokio::{sync::watch, time::timeout};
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
    store::{Access, Store, StoreError, maintenance, spool::Spool},
};

/// How long a shutdown waits for the sinks, which have shorter limits of their own unless the store hangs.
pub(crate) const SINKS_TIMEOUT: Duration = Duration::from_secs(7);

/// How long it then waits for the store to close.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(3);

/// How long a gateway with a spool waits for its database at the start, before it takes the silence for an outage.
pub(crate) const FIRST_CONTACT: Duration = Duration::from_millis(500);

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
    /// Adds a sink of your own. The store saves its progress under `name`, so keep the name the same.
    ///
    /// It gets every event, one call at a time. To give it `match`, `concurrency` or any other setting, add
    /// `[sinks.NAME]` with `type = "custom"` to the config.
    pub fn sink(mut self, name: impl Into<String>, sink: impl Sink) -> Self {
        self.custom.push((name.into(), Arc::new(sink)));
        self
    }

    /// Opens the store and starts delivering, on the current tokio runtime.
    ///
    /// With `store.spool`, it also succeeds while PostgreSQL cannot be reached.
    pub async fn start(self) -> Result<Gateway, Error> {
        let config = Arc::new(with_custom(self.config, &self.custom)?);
        Gateway::start(config, self.custom, FIRST_CONTACT).await
    }
}

/// A running receiver. Dropping it stops delivery; nothing that was acknowledged is lost either way.
///
/// ```no_run
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// let gateway = faultgate::Gateway::builder(faultgate::Config::load("faultgate.toml")?).start().await?;
/// let app: axum::Router = axum::Router::new().nest("/hooks", gateway.router());
/// # Ok(())
/// # }
/// ```
pub struct Gateway {
    config: watch::Sender<Arc<Config>>,
    /// Why the latest reload was refused, until one succeeds.
    refused_reload: watch::Sender<Option<String>>,
    custom: CustomSinks,
    store: Store,
    spool: Option<Arc<Spool>>,
    receiver: Arc<Receiver>,
    /// The sinks' workers. They can be stopped while the gateway goes on receiving.
    delivering: Mutex<Tasks>,
    housekeeping: Tasks,
    /// Stops all tasks when the gateway is dropped.
    stop: DropGuard,
}

/// Background tasks that are stopped together.
#[derive(Clone)]
struct Tasks {
    running: TaskTracker,
    stop: CancellationToken,
}

impl Tasks {
    fn new(parent: &CancellationToken) -> Self {
        Self { running: TaskTracker::new(), stop: parent.child_token() }
    }

    async fn finish(&self) {
        self.stop.cancel();
        self.running.close();
        self.running.wait().await;
    }
}

impl Gateway {
    /// Starts setting up a gateway.
    pub fn builder(config: Config) -> Builder {
        Builder { config, custom: Vec::new() }
    }

    /// With a spool, it waits for the database no longer than `patience`.
    pub(crate) async fn start(config: Arc<Config>, custom: CustomSinks, patience: Duration) -> Result<Self, Error> {
        let current = watch::Sender::new(config.clone());
        let (store, spool) = if let Some(spool) = &config.spool {
            let store = Store::open_lazily(&config.store).await?;
            (store.clone(), Some(Arc::new(Spool::open(spool.path.clone(), store, current.subscribe()).await?)))
        } else {
            let store = Store::open(&config.store, Access::Serve).await?;
            store.register_sinks(&config).await?;
            (store, None)
        };
        let receiver = Arc::new(Receiver::new(store.clone(), spool.clone(), current.subscribe()));
        let stop = CancellationToken::new();
        let (delivering, housekeeping) = (Mutex::new(Tasks::new(&stop)), Tasks::new(&stop));
        let stop = stop.drop_guard();
        let refused_reload = watch::Sender::new(None);
        let gateway =
            Self { config: current, refused_reload, custom, store, spool, receiver, delivering, housekeeping, stop };
        gateway.start_housekeeping();
        if let Ok(Err(error)) = timeout(patience, gateway.reach_database()).await {
            gateway.close().await;
            return Err(error);
        }
        gateway.start_delivering();
        Ok(gateway)
    }

    fn start_housekeeping(&self) {
        let Tasks { running, stop } = &self.housekeeping;
        let maintaining = maintenance::run(self.store.clone(), self.spool.clone(), self.config());
        running.spawn(stop.clone().run_until_cancelled_owned(maintaining));
        running.spawn(self.receiver.clone().save_rejections(stop.clone()));
        let watching =
            crate::watch::run(self.store.clone(), self.spool.clone(), self.config(), self.refused_reload.subscribe());
        running.spawn(stop.clone().run_until_cancelled_owned(watching));
        if let Some(spool) = self.spool.clone() {
            running.spawn(stop.clone().run_until_cancelled_owned(spool.keep_moving()));
        }
    }

    /// Waits for a spool's first attempt to reach the database. An outage is not an error, but a wrong password is.
    async fn reach_database(&self) -> Result<(), Error> {
        let Some(spool) = &self.spool else { return Ok(()) };
        match spool.first_contact().await {
            Ok(()) => spool.emptied().await,
            Err(error) if error.is_unreachable() => {}
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    /// Returns only if the database refuses the first attempt to reach it, after the start has stopped waiting for that.
    pub(crate) async fn refusal_at_start(&self) -> Error {
        match self.reach_database().await {
            Ok(()) => std::future::pending().await,
            Err(error) => error,
        }
    }

    /// Starts the sinks' workers, once any earlier ones have finished.
    pub(crate) fn start_delivering(&self) {
        let tasks = Tasks::new(self.stop.token());
        let earlier = std::mem::replace(&mut *self.delivering.lock(), tasks.clone());
        let deliver = deliver::run(self.store.clone(), self.config(), tasks.stop);
        tasks.running.spawn(async move {
            earlier.finish().await;
            deliver.await;
        });
    }

    /// Gives the sinks a moment to catch up, and saves their progress. Deliveries are still received.
    pub(crate) async fn stop_delivering(&self) {
        let tasks = self.delivering.lock().clone();
        tasks.finish().await;
    }

    /// Returns once the spool, if there is one, has moved its events to the database.
    pub(crate) async fn spool_emptied(&self) {
        if let Some(spool) = &self.spool {
            spool.emptied().await;
        }
    }

    /// Makes `/readyz` fail from now on, so that a load balancer stops sending. Deliveries are still received.
    pub(crate) fn fail_readiness(&self) {
        self.receiver.fail_readiness();
    }

    /// The public routes: `/webhooks/{source}`, `/healthz` and `/readyz`.
    ///
    /// For `allow_ips`, serve it with `into_make_service_with_connect_info::<SocketAddr>()`. The limits on bodies
    /// apply; TLS and the limits on connections are up to your server.
    pub fn router<S: Clone + Send + Sync + 'static>(&self) -> Router<S> {
        self.receiver.clone().router()
    }

    /// The public routes, also below the path of `server.public_url`, with an answer for every other path.
    pub(crate) fn whole_router(&self) -> Router {
        self.receiver.clone().whole_router()
    }

    /// The console, the API and the metrics, for a private listener. Without `[admin]`, the API refuses everyone.
    pub fn admin_router<S: Clone + Send + Sync + 'static>(&self) -> Router<S> {
        admin::router(self.store.clone(), self.config.subscribe(), self.receiver.metrics().clone())
    }

    /// Switches to another config without dropping a request. The store and the spool stay the ones that are open.
    ///
    /// After an error, the old config stays, and the notice `config_not_loaded` stands until a reload succeeds.
    pub async fn reload(&self, config: Config) -> Result<(), Error> {
        let outcome = self.switch_to(config).await;
        self.refused_reload.send_replace(outcome.as_ref().err().map(ToString::to_string));
        outcome
    }

    /// For a reload that has failed before there was a config to pass to [`Gateway::reload`].
    pub(crate) fn note_refused_reload(&self, reason: &str) {
        self.refused_reload.send_replace(Some(reason.to_owned()));
    }

    async fn switch_to(&self, config: Config) -> Result<(), Error> {
        let (mut config, old) = (with_custom(config, &self.custom)?, self.config.borrow().clone());
        config.keep_store_of(&old);
        // New sinks are registered before the next event is stored, so that they miss none.
        match &self.spool {
            None => self.store.register_sinks(&config).await?,
            // The database may be away. The spool registers them before it moves anything.
            Some(spool) if config.sinks.keys().any(|name| !old.sinks.contains_key(name)) => {
                spool.divert_after(|| drop(self.config.send_replace(Arc::new(config))));
                return Ok(());
            }
            Some(_) => {}
        }
        self.config.send_replace(Arc::new(config));
        Ok(())
    }

    /// Gives the sinks a moment to catch up, saves their progress and closes the store. Stop serving first.
    pub async fn shutdown(self) {
        let _ = timeout(SINKS_TIMEOUT, self.stop_delivering()).await;
        self.close().await;
    }

    /// Closes the spool and the store, without waiting for the sinks.
    pub(crate) async fn close(self) {
        drop(self.stop);
        if let Some(spool) = &self.spool {
            let events = spool.close().await;
            if events > 0 {
                tracing::warn!(events, "deliveries are left in the spool; the next server to open it will move them");
            }
        }
        let closed = timeout(CLOSE_TIMEOUT, async {
            self.housekeeping.finish().await;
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

/// Puts the program's own sinks into the config, and refuses a `custom` sink that none of them supplies.
pub(crate) fn with_custom(mut config: Config, custom: &[(String, Arc<dyn Sink>)]) -> Result<Config, ConfigError> {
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
        None => Ok(config),
    }
}
