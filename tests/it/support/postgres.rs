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

use super::{Certificate, Process, free_port, signal, wait_for_port};

/// A throwaway PostgreSQL cluster with TLS, which a test may stop and freeze.
pub struct Postgres {
    folder: TempDir,
    pub port: u16,
}

impl Postgres {
    pub fn start() -> Self {
        Self::create("initdb", &["--username=postgres", "--auth=trust", "--no-sync", "--encoding=UTF8", "--locale=C"])
    }

    /// A read-only replica that follows this server.
    pub fn standby(&self) -> Self {
        let source = format!("--dbname={}", self.url());
        Self::create(
            "pg_basebackup",
            &[&source, "--pgdata=data", "--write-recovery-conf", "--checkpoint=fast", "--no-sync"],
        )
    }

    /// `program` makes the data folder.
    fn create(program: &str, args: &[&str]) -> Self {
        let this = Self { folder: TempDir::new().unwrap(), port: free_port() };
        Certificate::new().write_to(this.folder.path());
        fs::set_permissions(this.path("key.pem"), fs::Permissions::from_mode(0o600)).unwrap();
        for name in ["", "key.pem"] {
            chown(this.path(name), Some(this.user()), None).unwrap();
        }
        assert!(this.run(program, args));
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

    /// Runs SQL, and returns the rows that it prints.
    pub fn sql(&self, script: &str) -> String {
        let options = ["--no-psqlrc", "--quiet", "--no-align", "--tuples-only", "--command", script];
        let output = Command::new("psql").arg(self.url()).args(options).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).trim().to_owned()
    }

    /// From now on, a login needs the password of [`Postgres::url`].
    pub fn require_password(&self) {
        self.sql("ALTER ROLE postgres PASSWORD 'planted-password'");
        fs::write(self.path("data/pg_hba.conf"), "host all all 127.0.0.1/32 scram-sha-256\n").unwrap();
        assert!(self.run("pg_ctl", &["restart", "--wait", "--log=log"]));
    }

    /// Starts PgBouncer in transaction mode, with fewer sessions than a node has connections. Returns its URL too.
    pub async fn pooler(&self) -> (Process, String) {
        let port = free_port();
        let settings = format!(
            "[databases]\npostgres = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
             unix_socket_dir =\nauth_type = plain\nauth_file = users.txt\npool_mode = transaction\ndefault_pool_size = 3\n\
             server_round_robin = 1\nserver_login_retry = 1\n",
            self.port
        );
        fs::write(self.path("pgbouncer.ini"), settings).unwrap();
        fs::write(self.path("users.txt"), r#""postgres" "planted-password""#).unwrap();
        let program = Some("/usr/sbin/pgbouncer").filter(|debian| Path::new(debian).exists()).unwrap_or("pgbouncer");
        let mut command = Command::new(program);
        let process =
            Process::start(command.args(["--quiet", "pgbouncer.ini"]).current_dir(&self.folder).uid(self.user()));
        wait_for_port(port).await;
        (process, self.url().replace(&format!(":{}/", self.port), &format!(":{port}/")))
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
