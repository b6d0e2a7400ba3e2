//! Calling a dead man's switch. Its silence tells what no notice can: that the process or the database is gone.

use std::{sync::Arc, time::Duration};

use reqwest::{Client, Response};
use tokio::{
    sync::watch,
    time::{Instant, sleep_until, timeout},
};
use url::Url;

use super::outage;
use crate::{
    config::{Config, Heartbeat},
    store::{
        Store,
        progress::{
            heartbeat::{self, Beat},
            sinks,
        },
    },
    support::{text::with_causes, time::Time},
    toolkit::{secret::MASK, tls},
};

const TIMEOUT: Duration = Duration::from_secs(10);

/// A call that was left out or failed is tried again this soon, so that one hiccup raises no alarm.
const RETRY_AFTER: Duration = Duration::from_secs(10);

pub(super) async fn keep_beating(store: &Store, mut config: watch::Receiver<Arc<Config>>) {
    let mut problem = None;
    loop {
        let current = config.borrow_and_update().clone();
        tokio::select! {
            () = beat_by(store, &current, &mut problem) => {}
            changed = config.changed() => if changed.is_err() { return },
        }
    }
}

/// Beats as one config says, and never ends. `known` is the latest problem, so that only changes are reported.
async fn beat_by(store: &Store, config: &Config, known: &mut Option<String>) {
    let Some(heartbeat) = config.watch.as_ref().and_then(|watch| watch.heartbeat.as_ref()) else {
        return std::future::pending().await;
    };
    let client = client(heartbeat);
    loop {
        let began = Instant::now();
        let outcome = async {
            check_health(store, config).await?;
            call(client.as_ref()?, heartbeat).await
        };
        let problem = outcome.await.err();
        match &problem {
            _ if problem == *known => {}
            Some(problem) => tracing::warn!("there is no heartbeat, because {problem}"),
            None => tracing::info!("the heartbeat is back"),
        }
        if problem.is_none() || problem != *known {
            let beat = Beat { last_beat_at: problem.is_none().then(Time::now), problem: problem.clone() };
            // If the store is failing, the log has it.
            let _ = timeout(TIMEOUT, store.write_beside(move |sql| heartbeat::save(sql, &beat))).await;
        }
        let pause = if problem.is_some() { heartbeat.every.min(RETRY_AFTER) } else { heartbeat.every };
        *known = problem;
        sleep_until(began + pause).await;
    }
}

async fn check_health(store: &Store, config: &Config) -> Result<(), String> {
    store.ready().await.map_err(|_| "the store takes no writes")?;
    let known = store.read(sinks::all).await.map_err(|_| "the store cannot be read")?;
    let pagers = config.sinks.values().filter(|sink| sink.paging().is_some());
    let mut down = pagers.filter_map(|pager| Some(format!("the pager {} is {}", pager.name, outage(pager, &known)?)));
    down.next().map_or(Ok(()), Err)
}

/// It follows no redirect, since a login page at the end of one would look like success.
fn client(heartbeat: &Heartbeat) -> Result<Client, String> {
    let builder = Client::builder()
        .tls_backend_preconfigured(tls::client(heartbeat.ca_file.as_deref())?)
        .user_agent(concat!("faultgate/", env!("CARGO_PKG_VERSION")))
        .redirect(reqwest::redirect::Policy::none())
        .pool_max_idle_per_host(0)
        .timeout(TIMEOUT);
    builder.build().map_err(|error| with_causes(&error))
}

async fn call(client: &Client, heartbeat: &Heartbeat) -> Result<(), String> {
    let url = heartbeat.url.expose();
    let cause = match client.get(url).send().await {
        Ok(answer) if answer.status().is_success() => match ignored_because(answer).await {
            Some(cause) => cause.to_owned(),
            None => return Ok(()),
        },
        Ok(answer) => format!("the answer was {}", answer.status()),
        Err(error) => {
            let (cause, url) = (with_causes(&error.without_url()), Url::parse(url).ok());
            url.as_ref().and_then(Url::host_str).map_or_else(|| cause.clone(), |host| cause.replace(host, MASK))
        }
    };
    Err(format!("its call failed: {cause}; check watch.heartbeat.url"))
}

/// Healthchecks answers with 200 also when it has not recorded the call, and says why in the body.
async fn ignored_because(mut answer: Response) -> Option<&'static str> {
    const ENOUGH: usize = 64;
    let mut body = Vec::new();
    while body.len() < ENOUGH
        && let Ok(Some(chunk)) = answer.chunk().await
    {
        body.extend(chunk);
    }
    match body.trim_ascii() {
        b"OK (not found)" => Some("the monitor's check was not found"),
        b"OK (rate limited)" => Some("the monitor ignores calls that come this often"),
        _ => None,
    }
}
