use std::{
    ffi::OsStr,
    fs::{self, File},
    path::PathBuf,
    process::{Command, ExitStatus, Stdio},
    sync::{
        Arc,
        atomic::{AtomicU16, Ordering},
    },
};

use reqwest::{Client, RequestBuilder};
use serde_json::Value;
use tempfile::TempDir;

use super::{Process, SECRET, TOKEN, client, credentials, signal, wait_for, wait_until};

pub const BINARY: &str = env!("CARGO_BIN_EXE_faultgate");

pub const FILE_SINK: &str = "[sinks.out]\ntype = 'file'\npath = 'out.jsonl'\n";

/// The binary with a folder of its own, a source for each vendor, and the admin listener.
pub struct Gate {
    folder: TempDir,
    process: Option<Process>,
    /// The server's port, which changes with each start.
    pub port: Arc<AtomicU16>,
    pub admin_port: u16,
    pub client: Client,
}

pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    /// What it printed, as JSON Lines, if it succeeded.
    #[track_caller]
    pub fn lines(&self) -> Vec<Value> {
        assert_eq!(self.code, 0, "{}", self.err);
        self.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

pub async fn answer(request: RequestBuilder) -> (u16, Value) {
    let response = request.send().await.unwrap();
    (response.status().as_u16(), serde_json::from_slice(&response.bytes().await.unwrap()).unwrap_or_default())
}

impl Gate {
    /// A gate with an empty folder and no config.
    pub fn bare() -> Self {
        Self {
            folder: TempDir::new().unwrap(),
            process: None,
            port: Arc::default(),
            admin_port: 0,
            client: client(None),
        }
    }

    /// `config` may begin with keys of `[server]`.
    pub fn configured(config: &str) -> Self {
        let gate = Self::bare();
        gate.configure(config);
        gate
    }

    pub async fn start(config: &str) -> Self {
        let mut gate = Self::configured(config);
        gate.restart().await;
        gate
    }

    pub fn configure(&self, config: &str) {
        let text = format!(
            "admin = {{ listen = '127.0.0.1:0', token = '{TOKEN}' }}\n[sources]\nrollbar.token = '{TOKEN}'\nbugsnag.token = '{TOKEN}'\n\
             sentry.secret = '{SECRET}'\nrootly.secret = '{SECRET}'\n[server]\nlisten = '127.0.0.1:0'\n{config}"
        );
        self.write("faultgate.toml", text);
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into_owned()
    }

    pub fn log(&self) -> String {
        self.read("log")
    }

    /// A command with an empty environment, so that the machine's settings, such as a proxy, cannot affect it.
    pub fn command(&self, words: &str) -> Command {
        self.command_of(BINARY, words)
    }

    pub fn command_of(&self, program: impl AsRef<OsStr>, words: &str) -> Command {
        let mut command = Command::new(program);
        command.args(words.split_whitespace()).current_dir(&self.folder).env_clear().stdin(Stdio::null());
        command
    }

    pub async fn run(&self, words: &str) -> Ran {
        self.run_with(words, &[]).await
    }

    pub async fn run_with(&self, words: &str, variables: &[(&str, &str)]) -> Ran {
        let mut command = self.command(words);
        command.envs(variables.iter().copied());
        let output = tokio::task::spawn_blocking(move || command.output().unwrap()).await.unwrap();
        let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        Ran { code: output.status.code().unwrap(), out, err }
    }

    /// Kills the server if it is running, and starts it.
    pub async fn restart(&mut self) {
        self.restart_as(self.command("serve --log-level debug")).await;
    }

    pub async fn restart_as(&mut self, mut command: Command) {
        self.kill();
        let [out, log] = ["stdout", "log"].map(|name| File::create(self.path(name)).unwrap());
        let mut process = Process::start(command.stdout(out).stderr(log));
        wait_until("the server to start", async || {
            assert!(process.0.try_wait().unwrap().is_none(), "the server has exited: {}", self.log());
            self.log().contains("sign in with")
        })
        .await;
        self.read_ports();
        self.process = Some(process);
    }

    /// Takes the ports from the latest banner in the log.
    pub fn read_ports(&mut self) {
        let log = self.log();
        let port_after = |mark: &str| {
            let rest = log.rsplit_once(mark).unwrap().1.split_once("127.0.0.1:").unwrap().1;
            rest[..rest.find(|c: char| !c.is_ascii_digit()).unwrap()].parse().unwrap()
        };
        self.port.store(port_after("listening on"), Ordering::Relaxed);
        self.admin_port = port_after("console ");
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().unwrap().0.id()
    }

    pub async fn stop_with(&mut self, name: &str) -> ExitStatus {
        signal(name, self.pid());
        self.exit_status().await
    }

    pub async fn exit_status(&mut self) -> ExitStatus {
        let mut process = self.process.take().unwrap();
        wait_for("the server to stop", async || process.0.try_wait().unwrap()).await
    }

    /// Sends SIGHUP, and waits until the server has taken or refused the config.
    pub async fn reload(&self, config: &str) {
        let before = self.log().matches("reloaded").count();
        self.configure(config);
        signal("HUP", self.pid());
        wait_until("the reload", async || self.log().matches("reloaded").count() > before).await;
    }

    pub fn port(&self) -> u16 {
        self.port.load(Ordering::Relaxed)
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port())
    }

    pub fn admin_url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.admin_port)
    }

    pub fn post(&self, path: &str, body: impl ToString) -> RequestBuilder {
        self.client.post(self.url(path)).body(body.to_string())
    }

    /// A request with the credentials that the vendor would send.
    pub fn signed(&self, vendor: &str, body: Vec<u8>) -> RequestBuilder {
        let (name, value) = credentials(vendor, &body);
        self.client.post(self.url(&format!("/webhooks/{vendor}"))).header(name, value).body(body)
    }

    pub async fn offer(&self, vendor: &str, body: impl ToString) -> (u16, Value) {
        answer(self.signed(vendor, body.to_string().into_bytes())).await
    }

    /// Sends a body that must be stored, and gives its event's id.
    pub async fn send(&self, vendor: &str, body: impl ToString) -> String {
        let (status, answer) = self.offer(vendor, body).await;
        assert_eq!(status, 202, "{answer}");
        answer["id"].as_str().unwrap().to_owned()
    }

    pub async fn status_of(&self, path: &str) -> u16 {
        answer(self.client.get(self.url(path))).await.0
    }

    pub async fn api(&self, path: &str) -> Value {
        let (status, body) =
            answer(self.client.get(self.admin_url(&format!("/api/v1/{path}"))).bearer_auth(TOKEN)).await;
        assert_eq!(status, 200, "{body}");
        body
    }

    pub async fn metrics(&self) -> String {
        self.client.get(self.admin_url("/metrics")).send().await.unwrap().text().await.unwrap()
    }

    pub async fn act(&self, path: &str, body: Value) -> (u16, Value) {
        let request = self.client.post(self.admin_url(&format!("/api/v1/{path}"))).bearer_auth(TOKEN);
        answer(request.header("content-type", "application/json").body(body.to_string())).await
    }

    pub async fn sink(&self, name: &str) -> Value {
        self.api("sinks").await["sinks"]
            .as_array()
            .unwrap()
            .iter()
            .find(|sink| sink["name"] == name)
            .cloned()
            .unwrap_or_default()
    }

    /// Waits until a sink has saved that one of its figures has this value.
    pub async fn wait_for_sink(&self, name: &str, figure: &str, value: impl Into<Value>) {
        let value = value.into();
        wait_until(&format!("{name}'s {figure} to be {value}"), async || self.sink(name).await[figure] == value).await;
    }

    /// The whole lines that the file sink has written.
    pub fn events(&self) -> Vec<Value> {
        self.read("out.jsonl")
            .split_inclusive('\n')
            .filter(|line| line.ends_with('\n'))
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    pub async fn event(&self, id: &str) -> Value {
        wait_for("the event to reach the file", async || self.events().into_iter().find(|event| event["id"] == id))
            .await
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "--- the server's log:\n{}",
                log.lines().filter(|line| !line.contains("DEBUG")).take(60).collect::<Vec<_>>().join("\n")
            );
        }
    }
}
