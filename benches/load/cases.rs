//! What is measured. Each case prints a Markdown table.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::{
    bodies::Template,
    client::{Load, Outcome, get},
    servers::{FILE_SINK, Gate, Process, wait_for},
};

const ROUNDS: usize = 3;
pub const SECONDS: u64 = 5;
const MILLION: usize = 1_000_000;

/// Rate, p50, p99, peak memory, and bytes stored per event.
pub type Figures = [f64; 5];

/// A contender's name, and a function that runs one round. A round gives `None` if a needed program is missing.
pub type Contender<'a> = (&'a str, &'a dyn Fn() -> Result<Option<Figures>>);

fn figures(outcome: &Outcome, took: Duration, memory: f64, stored: f64) -> Option<Figures> {
    let answers = outcome.answers() as f64;
    Some([answers / took.as_secs_f64(), outcome.millis_at(50), outcome.millis_at(99), memory, stored])
}

fn storeless(process: Option<Process>) -> Result<Option<Figures>> {
    let Some(process) = process else { return Ok(None) };
    let outcome = Load::seconds(SECONDS).run(&[process.port], &[Template::sentry(0)?])?;
    Ok(figures(&outcome, outcome.took, process.peak_megabytes(), f64::NAN))
}

/// The rate counts the time that the sink needs to catch up.
pub fn durable(gates: &[Gate], templates: &[Template]) -> Result<Option<Figures>> {
    let before = gates[0].delivered()?;
    let outcome =
        Load::seconds(SECONDS).run(&gates.iter().map(|gate| gate.process.port).collect::<Vec<_>>(), templates)?;
    gates[0].wait_for_delivery(before + outcome.answers())?;
    let memory = gates.iter().map(|gate| gate.process.peak_megabytes()).fold(0.0, f64::max);
    let stored = gates[0].stored_bytes() / (before + outcome.answers()) as f64;
    Ok(figures(&outcome, outcome.began.elapsed(), memory, stored))
}

pub fn http_sink(sink: &Process) -> String {
    format!("type = 'http'\nurl = 'http://127.0.0.1:{}/'", sink.port)
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}

fn cell(value: f64, decimals: usize) -> String {
    if value.is_nan() { "-".to_owned() } else { format!("{value:.decimals$}") }
}

pub const PEER: Contender<'static> = ("adnanh/webhook", &|| storeless(Process::peer()?));

/// Runs the contenders in turns, and prints the medians.
pub fn compare(all: &[Contender<'_>]) -> Result<()> {
    let round = |_| all.iter().map(|(_, run)| Ok(run()?.unwrap_or([f64::NAN; 5]))).collect();
    let rounds: Vec<Vec<Figures>> = (0..ROUNDS).map(round).collect::<Result<_>>()?;
    println!(
        "| server | events/s | times the first | p50 ms | p99 ms | peak MB | bytes/event |\n|---|--:|--:|--:|--:|--:|--:|"
    );
    for (index, (name, _)) in all.iter().enumerate() {
        let of = |figure: usize, decimals| cell(median(rounds.iter().map(|round| round[index][figure])), decimals);
        let rate = |index: usize| median(rounds.iter().map(|round| round[index][0]));
        let ratio = cell(rate(index) / rate(0), 2);
        println!("| {name} | {} | {ratio} | {} | {} | {} | {} |", of(0, 0), of(1, 1), of(2, 1), of(3, 0), of(4, 0));
    }
    Ok(())
}

pub fn storm() -> Result<()> {
    let alerts = [Template::sentry(0)?];
    compare(&[
        PEER,
        ("bare axum", &|| storeless(Some(Process::bare()?))),
        ("faultgate, file sink", &|| durable(&[Gate::start("", FILE_SINK)?], &alerts)),
        ("faultgate, file sink, encrypted", &|| {
            durable(&[Gate::start(&format!("encryption_key = '{}='", "A".repeat(43)), FILE_SINK)?], &alerts)
        }),
        ("faultgate, HTTP sink", &|| {
            let sink = Process::bare()?;
            durable(&[Gate::start("", &http_sink(&sink))?], &alerts)
        }),
        ("faultgate, file sink, all four vendors", &|| durable(&[Gate::start("", FILE_SINK)?], &Template::mix()?)),
        ("faultgate, file sink, varied sizes", &|| durable(&[Gate::start("", FILE_SINK)?], &Template::varied()?)),
    ])
}

/// The configs that teams write, under bodies of varied sizes. No event fits a team's sink.
pub fn routing() -> Result<()> {
    let alerts = Template::varied()?;
    let redact = "\n[redact]\nkeys = ['email', 'ip_address']\npatterns = ['\\b\\d{16}\\b']";
    let team = |team| {
        format!(
            "\n[sinks.team{team}]\ntype = 'file'\npath = 'team{team}.jsonl'\nthrottle = '5m'\n\
             match = {{ kind = 'error.*', project = 'team{team}-*' }}"
        )
    };
    let teams = |count: usize| (0..count).map(team).collect::<String>() + redact;
    let with = |more: &str| durable(&[Gate::start("", &format!("{FILE_SINK}{more}"))?], &alerts);
    compare(&[
        ("one file sink", &|| with("")),
        ("with `[redact]`", &|| with(redact)),
        ("with `include_payload`", &|| with("\ninclude_payload = true")),
        ("with 10 teams and `[redact]`", &|| with(&teams(10))),
        ("with 50 teams and `[redact]`", &|| with(&teams(50))),
    ])
}

/// A store of two million events and 200,000 subjects against an empty one.
pub fn scale() -> Result<()> {
    let (storm, spread) = ([Template::sentry(0)?], [Template::sentry(0)?.over(200_000)]);
    let full = [Gate::start("", FILE_SINK)?];
    let fill = Load::count(2 * MILLION).run(&[full[0].process.port], &spread)?;
    full[0].wait_for_delivery(2 * MILLION)?;
    println!("| call | slowest of 3, ms |\n|---|--:|");
    for (call, took) in time_calls(&full[0])? {
        println!("| `{call}` | {} |", took.as_millis());
    }
    println!();
    simulate(&full[0])?;
    println!();
    compare(&[
        ("empty, 500 subjects", &|| durable(&[Gate::start("", FILE_SINK)?], &storm)),
        ("full, 500 subjects", &|| durable(&full, &storm)),
        ("empty, 200,000 subjects", &|| durable(&[Gate::start("", FILE_SINK)?], &spread)),
        ("full, 200,000 subjects", &|| durable(&full, &spread)),
    ])?;

    // With this retention, old events expire as fast as new ones come.
    let retention = format!("retention = '{}ms'", fill.began.elapsed().as_millis());
    let ([gate], began) = (full, Instant::now());
    let gate = gate.restart(&retention, FILE_SINK)?;
    let ready = began.elapsed().as_millis();
    let outcome = Load::seconds(20).run(&[gate.process.port], &storm)?;
    let (p99, slowest, memory) = (outcome.millis_at(99), outcome.millis_at(100), gate.process.peak_megabytes());
    println!(
        "\n| ready after kill -9, ms | events/s while expiring | p99 ms | slowest ms | peak MB |\n|--:|--:|--:|--:|--:|"
    );
    println!("| {ready} | {:.0} | {p99:.1} | {slowest:.0} | {memory:.0} |", outcome.rate());
    Ok(())
}

/// The filters that match nothing are the worst case: they scan for as long as one call may.
fn time_calls(gate: &Gate) -> Result<Vec<(String, Duration)>> {
    let newest = gate.api("events?limit=1")?["events"][0]["id"].as_str().context("no event")?.to_owned();
    let paths = "status subjects?status=open&limit=50 subjects?source=rootly subjects?q=absent subjects?project=absent \
        subjects/sentry/error:1000000007 mutes store \
        events events/ID events?cursor=5000 events?subject=error:1000000007 events?q=cabin events?q=absent events?source=rootly \
        events?kind=incident.* events?min_severity=critical events?environment=staging events?until=1h activity sources sinks rejections dead";
    let time = |path: &str| {
        let began = Instant::now();
        let done = if path == "status" { gate.run(path) } else { gate.api(&path.replace("ID", &newest)).map(drop) };
        done.map(|()| began.elapsed())
    };
    paths.split_whitespace().map(|path| Ok((path.to_owned(), time(path)?.max(time(path)?).max(time(path)?)))).collect()
}

/// `faultgate simulate` on the store, with a chat sink and a pager.
fn simulate(gate: &Gate) -> Result<()> {
    let sinks = "[sinks.chat]\ntype = 'slack'\nthrottle = '10m'\ndigest = {}\n[sinks.pager]\ntype = 'pagerduty'\n";
    println!("| sinks | seconds | peak MB |\n|---|--:|--:|");
    for (name, more) in [("a file", ""), ("a file, a chat and a pager", sinks)] {
        let (began, peak) = (Instant::now(), gate.simulate(more)?);
        println!("| {name} | {:.1} | {peak:.0} |", began.elapsed().as_secs_f64());
    }
    Ok(())
}

/// Nearly every event has a subject of its own, so this also shows the memory that a million subjects take.
pub fn outage() -> Result<()> {
    let (alerts, sink) = ([Template::sentry(0)?.over(1_000_000_000)], Process::bare()?);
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
