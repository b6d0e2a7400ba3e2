use std::{
    fs,
    os::unix::{
        fs::{MetadataExt, PermissionsExt, chown},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use tempfile::TempDir;

use super::{Certificate, free_port, signal};

/// A throwaway PostgreSQL cluster with TLS, which a test may stop and freeze.
pub struct Postgres {
    folder: TempDir,
    pub port: u16,
}

impl Postgres {
    pub fn start() -> Self {
        let this = Self { folder: TempDir::new().unwrap(), port: free_port() };
        Certificate::new().write_to(this.folder.path());
        fs::set_permissions(this.path("key.pem"), fs::Permissions::from_mode(0o600)).unwrap();
        for name in ["", "key.pem"] {
            chown(this.path(name), Some(this.user()), None).unwrap();
        }
        assert!(
            this.run("initdb", &["--username=postgres", "--auth=trust", "--no-sync", "--encoding=UTF8", "--locale=C"])
        );
        let settings = format!(
            "port = {}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = ''\nssl = on\nssl_cert_file = '../cert.pem'\nssl_key_file = '../key.pem'\n",
            this.port
        );
        fs::write(this.path("data/postgresql.conf"), settings).unwrap();
        this.resume();
        this
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// PostgreSQL refuses to run as root, so root runs it as `nobody`.
    fn user(&self) -> u32 {
        Some(self.path("cert.pem").metadata().unwrap().uid()).filter(|uid| *uid != 0).unwrap_or(65_534)
    }

    /// Debian keeps the server's programs off the PATH.
    fn run(&self, program: &str, args: &[&str]) -> bool {
        let debian = fs::read_dir("/usr/lib/postgresql")
            .into_iter()
            .flatten()
            .map(|version| version.unwrap().path().join("bin"))
            .max();
        let mut command = Command::new(debian.as_deref().unwrap_or(Path::new("")).join(program));
        command.args(args).env("PGDATA", self.path("data")).current_dir(&self.folder).uid(self.user());
        command.stdout(Stdio::null()).status().unwrap().success()
    }

    pub fn url(&self) -> String {
        format!("postgres://postgres:planted-password@127.0.0.1:{}/postgres", self.port)
    }

    /// The `[store]` table for it.
    pub fn store(&self) -> String {
        format!("[store]\nurl = '{}'\n", self.url())
    }

    pub fn crash(&self) -> bool {
        self.run("pg_ctl", &["stop", "--mode=immediate"])
    }

    pub fn resume(&self) {
        assert!(self.run("pg_ctl", &["start", "--wait", "--log=log"]));
    }

    /// Signals the server and all of its children.
    pub fn signal(&self, name: &str) {
        let pid =
            fs::read_to_string(self.path("data/postmaster.pid")).unwrap().lines().next().unwrap().parse().unwrap();
        signal(name, pid);
        assert!(Command::new("pkill").args([&format!("-{name}"), "-P", &pid.to_string()]).status().unwrap().success());
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        if self.path("data/postmaster.pid").exists() {
            self.signal("CONT");
            self.crash();
        }
    }
}
