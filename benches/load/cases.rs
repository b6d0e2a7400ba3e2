//! What is measured. Each case prints a Markdown table.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::{
    bodies::Template,
    client::{Load, Outcome, get},
    servers::{FILE_SINK, Gate, Process, wait_for},
};

const ROUNDS: usize = 3;
const SECONDS: u64 = 5;
const MILLION: usize = 1_000_000;

/// Rate, p50, p99, peak memory, and bytes stored per event.
type Figures = [f64; 5];

/// A name, and one round of it. It gives `None` if what it needs is not installed.
type Contender<'a> = (&'a str, &'a dyn Fn() -> Result<Option<Figures>>);

fn figures(outcome: &Outcome, took: Duration, memory: f64, stored: f64) -> Option<Figures> {
    let answers = outcome.answers() as f64;
    Some([answers / took.as_secs_f64(), outcome.millis_at(50), outcome.millis_at(99), memory, stored / answers])
}

fn storeless(process: Option<Process>) -> Result<Option<Figures>> {
    let Some(process) = process else { return Ok(None) };
    let outcome = Load::seconds(SECONDS).run(&[process.port], &[Template::sentry(0)?])?;
    Ok(figures(&outcome, outcome.took, process.peak_megabytes(), f64::NAN))
}

/// The rate counts the time that the sink needs to catch up.
fn durable(gates: &[Gate], templates: &[Template]) -> Result<Option<Figures>> {
    let outcome =
        Load::seconds(SECONDS).run(&gates.iter().map(|gate| gate.process.port).collect::<Vec<_>>(), templates)?;
    gates[0].wait_for_delivery(outcome.answers())?;
    let memory = gates.iter().map(|gate| gate.process.peak_megabytes()).fold(0.0, f64::max);
    Ok(figures(&outcome, outcome.began.elapsed(), memory, gates[0].stored_bytes()))
}

fn http_sink(sink: &Process) -> String {
    format!("type = 'http'\nurl = 'http://127.0.0.1:{}/'", sink.port)
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}

fn cell(value: f64, decimals: usize) -> String {
    if value.is_nan() { "-".to_owned() } else { format!("{value:.decimals$}") }
}

/// Runs the peer and the contenders in turns, and prints the medians.
fn compare(contenders: &[Contender<'_>]) -> Result<()> {
    let peer: Contender<'_> = ("adnanh/webhook", &|| storeless(Process::peer()?));
    let all = [&[peer], contenders].concat();
    let round = |_| all.iter().map(|(_, run)| Ok(run()?.unwrap_or([f64::NAN; 5]))).collect();
    let rounds: Vec<Vec<Figures>> = (0..ROUNDS).map(round).collect::<Result<_>>()?;
    println!(
        "| server | events/s | times the peer | p50 ms | p99 ms | peak MB | bytes/event |\n|---|--:|--:|--:|--:|--:|--:|"
    );
    for (index, (name, _)) in all.iter().enumerate() {
        let of = |figure: usize, decimals| cell(median(rounds.iter().map(|round| round[index][figure])), decimals);
        let ratio = cell(median(rounds.iter().map(|round| round[index][0] / round[0][0])), 1);
        println!("| {name} | {} | {ratio} | {} | {} | {} | {} |", of(0, 0), of(1, 1), of(2, 1), of(3, 0), of(4, 0));
    }
    Ok(())
}

pub fn storm() -> Result<()> {
    let alerts = [Template::sentry(0)?];
    compare(&[
        ("bare axum", &|| storeless(Some(Process::bare()?))),
        ("faultgate, file sink", &|| durable(&[Gate::start("", FILE_SINK)?], &alerts)),
        ("faultgate, HTTP sink", &|| {
            let sink = Process::bare()?;
            durable(&[Gate::start("", &http_sink(&sink))?], &alerts)
        }),
        ("faultgate, file sink, all four vendors", &|| durable(&[Gate::start("", FILE_SINK)?], &Template::mix()?)),
    ])
}

pub fn postgres() -> Result<()> {
    let Ok(url) = std::env::var("DATABASE_URL") else {
        println!("Not run: DATABASE_URL is not set.");
        return Ok(());
    };
    let run = |sql: &str| {
        tokio::runtime::Runtime::new()?.block_on(async {
            let (client, connection) = tokio_postgres::connect(&url, tokio_postgres::NoTls).await?;
            tokio::spawn(connection);
            anyhow::Ok(client.batch_execute(sql).await?)
        })
    };
    let store =
        format!("url = '{url}{}options=-csearch_path%3Dfaultgate_bench'", if url.contains('?') { '&' } else { '?' });
    let cluster = |nodes: usize| {
        run("DROP SCHEMA IF EXISTS faultgate_bench CASCADE; CREATE SCHEMA faultgate_bench")?;
        durable(
            &(0..nodes).map(|_| Gate::start(&store, FILE_SINK)).collect::<Result<Vec<_>>>()?,
            &[Template::sentry(0)?],
        )
    };
    compare(&[("one node, file sink", &|| cluster(1)), ("three nodes, file sink", &|| cluster(3))])?;
    run("DROP SCHEMA faultgate_bench CASCADE")
}

/// A full store against a small one, each with a retention that removes events as fast as new ones come.
pub fn scale() -> Result<()> {
    let alerts = [Template::sentry(0)?];
    println!(
        "| events stored | ready after kill -9, ms | events/s | p99 ms | slowest ms | peak MB | bytes/event |\n|--:|--:|--:|--:|--:|--:|--:|"
    );
    let mut queries = Vec::new();
    for size in [MILLION / 10, MILLION] {
        let gate = Gate::start("", FILE_SINK)?;
        let fill = Load::count(size).run(&[gate.process.port], &alerts)?;
        gate.wait_for_delivery(size)?;
        let stored = gate.stored_bytes() / size as f64;
        queries = time_queries(&gate)?;
        let retention = format!("retention = '{}ms'", fill.began.elapsed().as_millis());
        let began = Instant::now();
        let gate = gate.restart(&retention, FILE_SINK)?;
        let ready = began.elapsed().as_millis();
        let outcome = Load::seconds(45).run(&[gate.process.port], &alerts)?;
        let (p99, slowest, memory) = (outcome.millis_at(99), outcome.millis_at(100), gate.process.peak_megabytes());
        println!("| {size} | {ready} | {:.0} | {p99:.1} | {slowest:.0} | {memory:.0} | {stored:.0} |", outcome.rate());
    }
    println!("\n| API call on the larger store | slowest of 3, ms |\n|---|--:|");
    queries.iter().for_each(|(path, took)| println!("| `{path}` | {} |", took.as_millis()));
    Ok(())
}

/// The filters that match nothing are the worst case: they scan for as long as one call may.
fn time_queries(gate: &Gate) -> Result<Vec<(String, Duration)>> {
    let newest = gate.api("events?limit=1")?["events"][0]["id"].as_str().context("no event")?.to_owned();
    let paths = "events events/ID events?cursor=5000 events?subject=error:1000000007 events?q=cabin events?q=absent events?source=rootly \
        events?kind=incident.* events?min_severity=critical events?environment=staging events?until=1h activity sources sinks rejections dead";
    let time = |path: &str| {
        let began = Instant::now();
        gate.api(&path.replace("ID", &newest)).map(|_| began.elapsed())
    };
    paths.split_whitespace().map(|path| Ok((path.to_owned(), time(path)?.max(time(path)?).max(time(path)?)))).collect()
}

pub fn outage() -> Result<()> {
    let (alerts, sink) = ([Template::sentry(0)?], Process::bare()?);
    let taken = || anyhow::Ok(get(sink.port, "/taken")?.parse::<usize>()?);
    get(sink.port, "/switch")?;
    let gate = Gate::start("", &http_sink(&sink))?;
    println!("| phase | events/s | peak MB so far |\n|---|--:|--:|");
    for (phase, events) in
        [("sink down, first 100,000", MILLION / 10), ("sink down, up to 1,000,000", MILLION / 10 * 9)]
    {
        let rate = Load::count(events).run(&[gate.process.port], &alerts)?.rate();
        println!("| {phase} | {rate:.0} | {:.0} |", gate.process.peak_megabytes());
    }
    get(sink.port, "/switch")?;
    wait_for("the next probe", || Ok(taken()? > 0))?;
    let began = Instant::now();
    wait_for("the backlog to drain", || Ok(taken()? >= MILLION))?;
    println!(
        "| sink back, draining | {:.0} | {:.0} |",
        MILLION as f64 / began.elapsed().as_secs_f64(),
        gate.process.peak_megabytes()
    );
    Ok(())
}

/// One connection of large bodies, alone and then beside one connection of small ones.
pub fn large() -> Result<()> {
    println!(
        "| body | p50 ms | peak MB | small ones beside it: p50 ms | p99 ms | slowest ms |\n|---|--:|--:|--:|--:|--:|"
    );
    for (name, bytes) in [("4 KB", 0), ("1 MB", MILLION), ("10 MB", 10 * MILLION)] {
        let (gate, large, small) = (Gate::start("", FILE_SINK)?, [Template::sentry(bytes)?], [Template::sentry(0)?]);
        let (ports, single) = ([gate.process.port], Load { connections: 1, ..Load::seconds(SECONDS) });
        let alone = Load { requests: 20, ..single }.run(&ports, &large)?.millis_at(50);
        let memory = gate.process.peak_megabytes();
        let beside = std::thread::scope(|scope| {
            let large = scope.spawn(|| single.run(&ports, &large));
            let beside = single.run(&ports, &small);
            large.join().ok().context("the large load panicked")?.and(beside)
        })?;
        println!(
            "| {name} | {alone:.1} | {memory:.0} | {:.1} | {:.1} | {:.0} |",
            beside.millis_at(50),
            beside.millis_at(99),
            beside.millis_at(100)
        );
    }
    Ok(())
}
