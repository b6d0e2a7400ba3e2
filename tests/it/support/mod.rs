//! The server under test, stand-ins for what it talks to, and bodies to send.

mod bodies;
mod downstream;
mod flood;
mod gate;
mod postgres;
mod relay;
mod story;
mod tls;

use std::{
    process::{Child, Command},
    time::{Duration, Instant},
};

pub use self::{bodies::*, downstream::*, flood::*, gate::*, postgres::*, relay::*, story::*, tls::*};

/// Waits for a condition to give a value. The limit is no claim about speed: it only ends a test that has failed.
pub async fn wait_for<T>(what: &str, mut condition: impl AsyncFnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(value) = condition().await {
            return value;
        }
        assert!(began.elapsed() < Duration::from_mins(1), "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

pub async fn wait_until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    wait_for(what, async || condition().await.then_some(())).await;
}

/// For programs that cannot be told to choose a port themselves.
pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

pub async fn wait_for_port(port: u16) {
    wait_until("a port to open", async || tokio::net::TcpStream::connect(("127.0.0.1", port)).await.is_ok()).await;
}

pub fn signal(name: &str, pid: u32) {
    assert!(Command::new("sh").args(["-c", &format!("kill -s {name} {pid}")]).status().unwrap().success());
}

/// A child process that dies with the test.
pub struct Process(pub Child);

impl Process {
    pub fn start(command: &mut Command) -> Self {
        Self(command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

/// The block of code in a page of the manual that holds a text.
pub fn block(page: &str, language: &str, text: &str) -> String {
    let page = std::fs::read_to_string(page).unwrap();
    let opening = format!("```{language}\n");
    let mut blocks = page.split(&opening).skip(1).map(|rest| rest.split_once("```").unwrap().0);
    blocks.find(|block| block.contains(text)).unwrap_or_else(|| panic!("no block has `{text}`")).to_owned()
}

/// Asserts that a text holds another, and shows it if not.
#[track_caller]
pub fn assert_has(text: impl ToString, part: &str) {
    assert!(text.to_string().contains(part), "no `{part}` in: {}", text.to_string());
}
