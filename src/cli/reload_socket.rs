//! The Unix socket by which `faultgate reload` reaches the servers that run with its config file.
//!
//! The socket's name comes from the file's path alone, since the file may be broken, or name another store by now. On
//! Linux the name is abstract, so it needs no folder to write in, and a crash leaves nothing behind.

use std::{io, path::PathBuf, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{UnixListener, UnixStream},
    time::{sleep, timeout},
};

use super::ConfigFile;

/// The most servers on one machine that can be reached by one config file. Each listens on the first free slot.
const SLOTS: u8 = 16;

const REQUEST: &[u8; 7] = b"reload\n";

/// How long a server waits for a client to send its request, or to take the answer.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(1);

const LONGEST_ANSWER: u64 = 1 << 20;

/// How a reload went. Another version may read it, so it may only gain fields.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Outcome {
    /// Why the old config stays.
    pub refusal: Option<String>,
    pub warnings: Vec<String>,
    /// The changed keys that a reload cannot apply.
    pub needs_restart: Vec<String>,
}

/// The slots for the config's path as it is written, and those for its folder with symbolic links followed. A link
/// may have been switched since the server's start, or the command may come by another way to the same folder.
fn addresses(file: &ConfigFile) -> Vec<Vec<PathBuf>> {
    let written = std::path::absolute(file.path()).unwrap_or_else(|_| file.path().to_owned());
    let followed = written.parent().and_then(|folder| Some(folder.canonicalize().ok()?.join(written.file_name()?)));
    let paths = std::iter::once(&written).chain(followed.iter().filter(|followed| **followed != written));
    let address = |path: &PathBuf, slot: u8| {
        let name = format!("faultgate-{:.24}-{slot}", blake3::hash(path.as_os_str().as_encoded_bytes()).to_hex());
        if cfg!(target_os = "linux") { format!("\0{name}").into() } else { std::env::temp_dir().join(name) }
    };
    paths.map(|path| (0..SLOTS).map(|slot| address(path, slot)).collect()).collect()
}

/// The server's side.
pub(super) struct Listener(Vec<UnixListener>);

/// A `faultgate reload` that waits for its answer.
pub(super) struct Caller(UnixStream);

impl Listener {
    pub async fn open(file: &ConfigFile) -> Self {
        let mut listeners = Vec::new();
        for slots in addresses(file) {
            for address in slots {
                if !cfg!(target_os = "linux") && UnixStream::connect(&address).await.is_err() {
                    // The file is left from a server that has ended, or there is none.
                    let _ = std::fs::remove_file(&address);
                }
                if let Ok(listener) = UnixListener::bind(address) {
                    listeners.push(listener);
                    break;
                }
            }
        }
        if listeners.is_empty() {
            tracing::warn!("cannot open a Unix socket, so `faultgate reload` will not find this server; use SIGHUP");
        }
        Self(listeners)
    }

    /// Waits for a connection. Dropping the future loses none.
    pub async fn accept(&self) -> Caller {
        loop {
            let next = std::future::poll_fn(|context| {
                let mut polled = self.0.iter().map(|listener| listener.poll_accept(context));
                polled.find(std::task::Poll::is_ready).unwrap_or(std::task::Poll::Pending)
            });
            match next.await {
                Ok((stream, _)) => return Caller(stream),
                // The process may be out of file descriptors for a moment.
                Err(_) => sleep(CLIENT_TIMEOUT).await,
            }
        }
    }
}

impl Caller {
    /// Reads the request. Only those who could also send the server a signal may ask: its own user, and root.
    pub async fn admit(mut self) -> Option<Self> {
        let (user, own) = (self.0.peer_cred().ok()?.uid(), nix::unistd::geteuid());
        if user != 0 && user != own.as_raw() {
            let refusal = Some(format!("only root and the server's own user, with the id {own}, may reload it"));
            self.answer(&Outcome { refusal, ..Outcome::default() }).await;
            return None;
        }
        let mut request = [0; REQUEST.len()];
        timeout(CLIENT_TIMEOUT, self.0.read_exact(&mut request)).await.ok()?.ok()?;
        (request == *REQUEST).then_some(self)
    }

    pub async fn answer(mut self, outcome: &Outcome) {
        // A caller that has gone needs no answer.
        let _ = timeout(CLIENT_TIMEOUT, self.0.write_all(&serde_json::to_vec(outcome).unwrap_or_default())).await;
    }
}

/// Whether any server runs with this config file.
pub(super) async fn is_served(file: &ConfigFile) -> bool {
    for address in addresses(file).into_iter().flatten() {
        if UnixStream::connect(address).await.is_ok() {
            return true;
        }
    }
    false
}

/// Asks each server that runs with this config file to reload.
pub(super) async fn ask_all(file: &ConfigFile) -> Vec<io::Result<Outcome>> {
    let mut outcomes = Vec::new();
    for slots in addresses(file) {
        for address in slots {
            if let Ok(stream) = UnixStream::connect(address).await {
                outcomes.push(ask(stream).await);
            }
        }
        if !outcomes.is_empty() {
            break;
        }
    }
    outcomes
}

async fn ask(mut stream: UnixStream) -> io::Result<Outcome> {
    let (mut answer, asked) = (Vec::new(), stream.write_all(REQUEST).await);
    let read = stream.take(LONGEST_ANSWER).read_to_end(&mut answer).await;
    // A server that refuses the user answers without reading the request, which then fails either step.
    serde_json::from_slice(&answer).or_else(|error| asked.and(read).and(Err(error.into())))
}
