//! The processes under test, each in a scratch folder.

use std::{
    fs,
    net::{TcpListener, TcpStream},
    path::Path,
    process::{Child, Command, Stdio},
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use axum::{Router, body::Bytes, http::StatusCode, routing};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{bodies::SECRET, client::get};

pub const BARE_FLAG: &str = "--serve-bare";
pub const FILE_SINK: &str = "type = 'file'\npath = 'events.jsonl'";

/// Reads each body and answers 202. It is also the fast HTTP sink, and can be switched to answer 503.
pub fn serve_bare(port: u16) -> Result<()> {
    static TAKEN: AtomicUsize = AtomicUsize::new(0);
    static IS_DOWN: AtomicBool = AtomicBool::new(false);
    let take = |_: Bytes| async {
        if IS_DOWN.load(Relaxed) {
            return StatusCode::SERVICE_UNAVAILABLE;
        }
        TAKEN.fetch_add(1, Relaxed);
        StatusCode::ACCEPTED
    };
    let router = Router::new()
        .route("/taken", routing::get(|| async { TAKEN.load(Relaxed).to_string() }))
        .route("/switch", routing::get(|| async { IS_DOWN.fetch_not(Relaxed).to_string() }))
        .fallback(take);
    tokio::runtime::Runtime::new()?
        .block_on(async { Ok(axum::serve(tokio::net::TcpListener::bind(("127.0.0.1", port)).await?, router).await?) })
}

pub fn wait_for(what: &str, mut holds: impl FnMut() -> Result<bool>) -> Result<()> {
    let (began, mut pause) = (Instant::now(), Duration::from_millis(2));
    while !holds()? {
        ensure!(began.elapsed() < Duration::from_mins(10), "gave up waiting for {what}");
        std::thread::sleep(pause);
        pause = (began.elapsed() / 100).clamp(pause, Duration::from_millis(200));
    }
    Ok(())
}

fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

/// On the disk that holds the build: the system's temporary folder may be in memory, where a sync costs nothing.
fn scratch() -> Result<TempDir> {
    Ok(TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?)
}

fn faultgate(folder: &TempDir) -> Result<Command> {
    let binary = std::env::var_os("FAULTGATE_BIN").unwrap_or_else(|| env!("CARGO_BIN_EXE_faultgate").into());
    let mut command = Command::new(fs::canonicalize(binary)?);
    command.current_dir(folder.path());
    Ok(command)
}

pub struct Process {
    child: Child,
    pub port: u16,
}

impl Process {
    fn start(command: &mut Command, port: u16) -> Result<Self> {
        let mut process = Self { child: command.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?, port };
        wait_for("a server to listen", || {
            ensure!(process.child.try_wait()?.is_none(), "{command:?} has exited");
            Ok(TcpStream::connect(("127.0.0.1", port)).is_ok())
        })?;
        Ok(process)
    }

    pub fn bare() -> Result<Self> {
        let port = free_port()?;
        Self::start(Command::new(std::env::current_exe()?).args([BARE_FLAG, &port.to_string()]), port)
    }

    /// adnanh/webhook, if it is installed: it checks the HMAC, and answers once `true` has run.
    pub fn peer() -> Result<Option<Self>> {
        if Command::new("webhook").arg("-version").output().is_err() {
            return Ok(None);
        }
        let signature = json!({ "type": "payload-hmac-sha256", "secret": SECRET, "parameter": { "source": "header", "name": "Sentry-Hook-Signature" } });
        let hook = json!({
            "id": "sentry",
            "execute-command": "/bin/true",
            "include-command-output-in-response": true,
            "trigger-rule": { "match": signature },
            "trigger-rule-mismatch-http-response-code": 401,
        });
        let (port, hooks) = (free_port()?, Path::new(env!("CARGO_TARGET_TMPDIR")).join("peer-hooks.json"));
        fs::write(&hooks, json!([hook]).to_string())?;
        let mut command = Command::new("webhook");
        Self::start(
            command
                .args(["-ip", "127.0.0.1", "-port", &port.to_string(), "-urlprefix", "webhooks", "-hooks"])
                .arg(hooks),
            port,
        )
        .map(Some)
    }

    /// The most that it has had resident. Only Linux tells.
    pub fn peak_megabytes(&self) -> f64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap_or_default();
        let kilobytes =
            status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse().ok());
        kilobytes.unwrap_or(f64::NAN) / 1024.0
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

/// faultgate with default settings, four sources and one sink.
pub struct Gate {
    pub process: Process,
    pub admin: u16,
    folder: TempDir,
}

impl Gate {
    /// `store` and `sink` are the contents of those tables. More tables may follow in `sink`.
    pub fn start(store: &str, sink: &str) -> Result<Self> {
        Self::start_in(scratch()?, store, sink)
    }

    /// Kills it, and starts it again on the same store.
    pub fn restart(self, store: &str, sink: &str) -> Result<Self> {
        drop(self.process);
        Self::start_in(self.folder, store, sink)
    }

    fn start_in(folder: TempDir, store: &str, sink: &str) -> Result<Self> {
        let (port, admin) = (free_port()?, free_port()?);
        let config = format!(
            "server.listen = '127.0.0.1:{port}'\nadmin = {{ listen = '127.0.0.1:{admin}', token = '{SECRET}' }}\n\
             [sources]\nrollbar.token = '{SECRET}'\nbugsnag.token = '{SECRET}'\nsentry.secret = '{SECRET}'\nrootly.secret = '{SECRET}'\n\
             [store]\n{store}\n[sinks.out]\n{sink}\n"
        );
        fs::write(folder.path().join("faultgate.toml"), config)?;
        let process = Process::start(faultgate(&folder)?.arg("serve"), port)?;
        get(port, "/readyz")?;
        Ok(Self { process, admin, folder })
    }

    pub fn api(&self, path: &str) -> Result<Value> {
        Ok(serde_json::from_str(&get(self.admin, &format!("/api/v1/{path}"))?)?)
    }

    pub fn run(&self, command: &str) -> Result<()> {
        ensure!(faultgate(&self.folder)?.arg(command).output()?.status.success(), "`{command}` has failed");
        Ok(())
    }

    /// Simulates its config with more sinks, and gives the peak memory of that.
    pub fn simulate(&self, sinks: &str) -> Result<f64> {
        let path = |name: &str| self.folder.path().join(name);
        fs::write(path("next.toml"), fs::read_to_string(path("faultgate.toml"))? + sinks)?;
        let mut command = faultgate(&self.folder)?;
        let child = command.args(["simulate", "--config", "next.toml"]).stdout(Stdio::null()).spawn()?;
        let (mut process, mut peak) = (Process { child, port: 0 }, 0.0_f64);
        while process.child.try_wait()?.is_none() {
            peak = peak.max(process.peak_megabytes());
            std::thread::sleep(Duration::from_millis(20));
        }
        ensure!(process.child.wait()?.success(), "`simulate` has failed");
        Ok(peak)
    }

    /// How many events the sink `out` has saved as delivered.
    pub fn delivered(&self) -> Result<usize> {
        let sinks = self.api("sinks")?;
        let out = sinks["sinks"].as_array().into_iter().flatten().find(|sink| sink["name"] == "out");
        Ok(out.and_then(|sink| sink["delivered"].as_u64()).context("no sink")?.try_into()?)
    }

    pub fn wait_for_delivery(&self, events: usize) -> Result<()> {
        wait_for("the sink to catch up", || Ok(self.delivered()? >= events))
    }

    /// The size of the SQLite file, without its log.
    pub fn stored_bytes(&self) -> f64 {
        self.folder.path().join("faultgate.db").metadata().map_or(f64::NAN, |file| file.len() as f64)
    }
}
