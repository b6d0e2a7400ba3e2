//! The cases on the PostgreSQL at `DATABASE_URL`, which must be on loopback.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use url::Url;

use crate::{
    bodies::Template,
    cases::{PEER, SECONDS, compare, durable, http_sink, median},
    client::{Load, get},
    relay::relay,
    servers::{FILE_SINK, Gate, Process, wait_for},
};

const SCHEMA: &str = "faultgate_bench";

/// Drops its schema when it goes.
struct Database(Url);

impl Database {
    fn find() -> Result<Option<Self>> {
        let Ok(url) = std::env::var("DATABASE_URL") else {
            println!("Not run: DATABASE_URL is not set.");
            return Ok(None);
        };
        Ok(Some(Self(url.parse()?)))
    }

    fn run(&self, sql: &str) -> Result<()> {
        tokio::runtime::Runtime::new()?.block_on(async {
            let (client, connection) = tokio_postgres::connect(self.0.as_str(), tokio_postgres::NoTls).await?;
            tokio::spawn(connection);
            Ok(client.batch_execute(sql).await?)
        })
    }

    /// Nodes on an empty schema, each this far from the database.
    fn cluster(&self, nodes: usize, round_trip: Duration, sink: &str) -> Result<Vec<Gate>> {
        self.run(&format!("DROP SCHEMA IF EXISTS {SCHEMA} CASCADE; CREATE SCHEMA {SCHEMA}"))?;
        let mut url = self.0.clone();
        url.query_pairs_mut().append_pair("options", &format!("-csearch_path={SCHEMA}"));
        if !round_trip.is_zero() {
            url.set_port(Some(relay(url.port().unwrap_or(5432), round_trip)?)).ok().context("the URL has no host")?;
        }
        (0..nodes).map(|_| Gate::start(&format!("url = '{url}'"), sink)).collect()
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        let _ = self.run(&format!("DROP SCHEMA IF EXISTS {SCHEMA} CASCADE"));
    }
}

pub fn loopback() -> Result<()> {
    let Some(database) = Database::find()? else { return Ok(()) };
    let cluster = |nodes| durable(&database.cluster(nodes, Duration::ZERO, FILE_SINK)?, &[Template::sentry(0)?]);
    compare(&[PEER, ("one node, file sink", &|| cluster(1)), ("three nodes, file sink", &|| cluster(3))])
}

/// Lone events and then 24 senders, through a relay that adds a delay.
pub fn distance() -> Result<()> {
    let Some(database) = Database::find()? else { return Ok(()) };
    println!(
        "| round trip, ms | nodes | a lone answer, ms | to its sink, ms | 24 senders: events/s | p50 ms | p99 ms |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|");
    for (millis, nodes) in [(2, 1), (2, 3), (10, 3), (20, 3)] {
        let (sink, alerts) = (Process::bare()?, [Template::sentry(0)?]);
        let gates = database.cluster(nodes, Duration::from_millis(millis), &http_sink(&sink))?;
        let ports: Vec<u16> = gates.iter().map(|gate| gate.process.port).collect();
        let (mut answers, mut deliveries) = (Vec::new(), Vec::new());
        for (sent, port) in ports.iter().cycle().take(15).enumerate() {
            // Long enough for the last save to end, and out of step with the nodes' polls.
            std::thread::sleep(Duration::from_millis(237));
            let began = Instant::now();
            answers.push(Load { connections: 1, ..Load::count(1) }.run(&[*port], &alerts)?.millis_at(50));
            wait_for("a delivery", || Ok(get(sink.port, "/taken")?.parse::<usize>()? > sent))?;
            deliveries.push(began.elapsed().as_secs_f64() * 1000.0);
        }
        let busy = Load { connections: 24, ..Load::seconds(SECONDS) }.run(&ports, &alerts)?;
        gates[0].wait_for_delivery(busy.answers())?;
        let [answer, delivery] = [answers, deliveries].map(|times| median(times.into_iter()));
        let (rate, p50, p99) = (busy.rate(), busy.millis_at(50), busy.millis_at(99));
        println!("| {millis} | {nodes} | {answer:.0} | {delivery:.0} | {rate:.0} | {p50:.0} | {p99:.0} |");
    }
    Ok(())
}
