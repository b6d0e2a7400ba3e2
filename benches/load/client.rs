//! The load: connections that each send their next request as soon as they have an answer, all on one thread.

use std::{
    cell::Cell,
    io::{Read, Write},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::bodies::{SECRET, Template};

/// A load ends at whichever of its two bounds comes first.
#[derive(Clone, Copy)]
pub struct Load {
    pub connections: usize,
    pub time: Duration,
    pub requests: usize,
}

pub struct Outcome {
    pub began: Instant,
    pub took: Duration,
    /// Sorted.
    latencies: Vec<Duration>,
}

impl Outcome {
    pub fn answers(&self) -> usize {
        self.latencies.len()
    }

    pub fn rate(&self) -> f64 {
        self.answers() as f64 / self.took.as_secs_f64()
    }

    pub fn millis_at(&self, percentile: usize) -> f64 {
        self.latencies
            .get(self.answers().saturating_sub(1) * percentile / 100)
            .map_or(0.0, |latency| latency.as_secs_f64() * 1000.0)
    }
}

impl Load {
    pub fn seconds(seconds: u64) -> Self {
        Self { connections: 64, time: Duration::from_secs(seconds), requests: 5_000_000 }
    }

    pub fn count(requests: usize) -> Self {
        Self { requests, ..Self::seconds(1200) }
    }

    /// Spreads the connections over the ports. Any answer that is not a success fails the run.
    pub fn run(self, ports: &[u16], templates: &[Template]) -> Result<Outcome> {
        let (began, left) = (Instant::now(), Cell::new(self.requests));
        let left = &left;
        let connection = |port: u16| async move {
            let mut stream = TcpStream::connect(("127.0.0.1", port)).await?;
            stream.set_nodelay(true)?;
            let (mut templates, mut buffer, mut latencies) = (templates.to_vec(), Vec::new(), Vec::new());
            while left.get() > 0 && began.elapsed() < self.time {
                left.set(left.get() - 1);
                let choice = fastrand::usize(..templates.len());
                templates[choice].request(&mut buffer);
                let sent = Instant::now();
                stream.write_all(&buffer).await?;
                tokio::time::timeout(Duration::from_secs(30), read_answer(&mut stream, &mut buffer)).await??;
                latencies.push(sent.elapsed());
            }
            anyhow::Ok(latencies)
        };
        let all =
            futures_util::future::try_join_all(ports.iter().copied().cycle().take(self.connections).map(connection));
        let mut latencies = tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(all)?.concat();
        let took = began.elapsed();
        latencies.sort_unstable();
        Ok(Outcome { began, took, latencies })
    }
}

async fn read_answer(stream: &mut TcpStream, buffer: &mut Vec<u8>) -> Result<()> {
    buffer.clear();
    loop {
        ensure!(stream.read_buf(buffer).await? > 0, "the server closed the connection");
        let text = std::str::from_utf8(buffer)?.to_ascii_lowercase();
        let Some((head, body)) = text.split_once("\r\n\r\n") else { continue };
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")).context("no length")?;
        if body.len() >= length.parse()? {
            ensure!(
                head.starts_with("http/1.1 20") && !body.contains("duplicate") && !body.contains("unparsed"),
                "the server answered: {text}"
            );
            return Ok(());
        }
    }
}

/// The body of a successful GET.
pub fn get(port: u16, path: &str) -> Result<String> {
    let mut stream = std::net::TcpStream::connect(("127.0.0.1", port))?;
    stream.set_read_timeout(Some(Duration::from_secs(30)))?;
    stream.write_all(format!("GET {path} HTTP/1.0\r\nAuthorization: Bearer {SECRET}\r\n\r\n").as_bytes())?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer)?;
    let (head, body) = answer.split_once("\r\n\r\n").context("no answer")?;
    ensure!(head.contains(" 200 "), "{path} answered: {answer}");
    Ok(body.to_owned())
}
