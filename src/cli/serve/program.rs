//! The binary that an upgrade switches to: where it is, proving that it works, and executing it.

use std::{
    io,
    net::SocketAddr,
    os::{
        fd::OwnedFd,
        unix::{fs::MetadataExt, net::UnixStream, process::CommandExt},
    },
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail};
use serde::{Deserialize, Serialize};
use tokio::{
    io::AsyncReadExt,
    time::{sleep, timeout},
};

use super::signals;
use crate::{
    Config,
    listen::{Sockets, hide_inherited_sockets},
    settings::SecretsFile,
    support::text::{cut, one_line},
};

/// Tells the new program the path for its own upgrade. Its command line would not, if the path holds a wrapper script.
const PATH_VARIABLE: &str = "FAULTGATE_UPGRADE_PATH";

/// How long the new binary has for its check.
const CHECK_TIMEOUT: Duration = Duration::from_secs(20);

/// The most that is read of the check's output.
const MAX_OUTPUT: u64 = 64 << 10;

/// Where a config listens. The new binary prints this as its proof that the check has passed. Another version reads it,
/// so it may only gain optional fields.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Addresses {
    pub server: SocketAddr,
    pub admin: Option<SocketAddr>,
}

impl Addresses {
    pub fn of(config: &Config) -> Self {
        Self { server: config.server.listen, admin: config.admin.as_ref().map(|admin| admin.listen) }
    }
}

/// The path by which this process was started.
pub(super) struct Program {
    pub path: PathBuf,
    config_folder: PathBuf,
}

impl Program {
    /// Call this at the start, before the file can have been replaced.
    pub fn find(config_folder: &Path) -> Self {
        Self { path: Self::own_path(), config_folder: config_folder.to_owned() }
    }

    /// The system reports the running file with its symbolic links resolved, but a release is often switched by
    /// changing a link. So the path is taken from the command line, if that leads to the running file.
    fn own_path() -> PathBuf {
        if let Some(path) = std::env::var_os(PATH_VARIABLE) {
            return path.into();
        }
        let name = PathBuf::from(std::env::args_os().next().unwrap_or_default());
        let running = std::env::current_exe().unwrap_or_else(|_| name.clone());
        let candidates = if name.components().count() > 1 {
            vec![name]
        } else {
            std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).map(|dir| dir.join(&name)).collect()
        };
        let found =
            candidates.into_iter().find(|path| file_version(path).is_some_and(|v| Some(v) == file_version(&running)));
        found.and_then(|path| std::path::absolute(path).ok()).unwrap_or(running)
    }

    /// The binary with this process's own arguments.
    fn command(&self) -> Command {
        let mut command = Command::new(&self.path);
        command.args(std::env::args_os().skip(1)).env(PATH_VARIABLE, &self.path);
        SecretsFile::read(&self.config_folder).refresh(&mut command);
        command
    }

    /// Runs the binary as a child, which reads the config and looks at the store without serving.
    pub async fn check(&self) -> Result<Addresses> {
        let path = self.path.display();
        let outcome = timeout(CHECK_TIMEOUT, self.run_check()).await;
        let outcome = outcome.map_err(|_| anyhow!("{path} did not finish its check in {CHECK_TIMEOUT:?}"))?;
        let (status, output) = outcome.with_context(|| format!("cannot run {path}"))?;
        match output.lines().rev().find_map(|line| serde_json::from_str(line).ok()) {
            Some(addresses) if status.success() => Ok(addresses),
            _ if status.success() => bail!("{path} is not a faultgate that can be upgraded to"),
            _ => bail!("{path} failed its check ({status}): {}", cut(&one_line(output.trim()), 2000)),
        }
    }

    /// Returns the exit status, and all that was printed. A socket stands in for a pipe, as tokio can wait on it.
    async fn run_check(&self) -> io::Result<(ExitStatus, String)> {
        let (reader, writer) = UnixStream::pair()?;
        let mut command = self.command();
        command.arg("--check-upgrade").env_remove("NOTIFY_SOCKET").stdin(Stdio::null());
        command.stdout(OwnedFd::from(writer.try_clone()?)).stderr(OwnedFd::from(writer));
        hide_inherited_sockets(&mut command);
        let mut child = KillOnDrop(command.spawn()?);
        // The command holds our copies of the writing end, which would keep the output from ever ending.
        drop(command);
        reader.set_nonblocking(true)?;
        let mut output = Vec::new();
        tokio::net::UnixStream::from_std(reader)?.take(MAX_OUTPUT).read_to_end(&mut output).await?;
        loop {
            if let Some(status) = child.0.try_wait()? {
                return Ok((status, String::from_utf8_lossy(&output).into_owned()));
            }
            sleep(Duration::from_millis(2)).await;
        }
    }

    /// Replaces this process's program with the binary, which inherits the sockets. It returns only if that fails.
    pub fn execute(&self, sockets: &Sockets) -> io::Error {
        let mut command = self.command();
        let error = match sockets.pass_to(&mut command).and_then(|buffers| signals::hold().map(|()| buffers)) {
            Ok(_buffers) => command.exec(),
            Err(error) => error,
        };
        signals::recover_from_failed_exec().err().unwrap_or(error)
    }
}

/// Differs once a file has been replaced or written to.
pub(super) fn file_version(path: &Path) -> Option<(u64, u64, i64, i64)> {
    path.metadata().ok().map(|file| (file.dev(), file.ino(), file.ctime(), file.ctime_nsec()))
}

struct KillOnDrop(Child);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        // Both do nothing for a child that has already been waited for.
        let _ = (self.0.kill(), self.0.wait());
    }
}
