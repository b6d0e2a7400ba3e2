//! The guides as root, in a container that boots a real systemd. It shares this machine's loopback.

use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use tempfile::TempDir;

use super::{Machine, follow_all, see_the_rotated_token};
use crate::support::*;

struct Container {
    folder: TempDir,
    nspawn: Process,
    init: u32,
    /// The shell function that the guide has defined so far.
    function: String,
}

impl Container {
    /// Boots a copy of a Debian root, with the binary and the units where a clone would have them.
    async fn boot(debian: &Path) -> Self {
        let folder = TempDir::new().unwrap();
        let root = folder.path().join("root");
        assert!(Command::new("cp").arg("-a").args([debian, &root]).status().unwrap().success());
        for file in ["deploy/faultgate.service", "deploy/faultgate.socket", "target/release/faultgate"] {
            let copy = root.join("src").join(file);
            fs::create_dir_all(copy.parent().unwrap()).unwrap();
            fs::copy(if file.starts_with("target") { BINARY } else { file }, copy).unwrap();
        }
        let mut command = Command::new("systemd-nspawn");
        command.args(["--register=no", "--keep-unit", "--console=passive", "--boot", "--directory"]).arg(&root);
        let nspawn = Process::start(command.env("SYSTEMD_NSPAWN_UNIFIED_HIERARCHY", "0").stdin(Stdio::null()));
        let init = wait_for("the container's init", async || {
            let found =
                Command::new("pgrep").args(["-x", "systemd", "-P", &nspawn.0.id().to_string()]).output().unwrap();
            String::from_utf8(found.stdout).unwrap().trim().parse().ok()
        })
        .await;
        let container = Self { folder, nspawn, init, function: String::new() };
        container.expect("systemctl is-active multi-user.target", "active").await;
        container
    }
}

impl Machine for Container {
    fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join("root/etc/faultgate").join(name)
    }

    fn shell(&self, script: &str) -> Command {
        let mut shell = Command::new("nsenter");
        shell.args(["--all", "--target", &self.init.to_string(), "/bin/bash", "-c"]);
        // Otherwise sudo complains of a host name that it cannot resolve.
        let known_host = "grep -qsF \"$(hostname)\" /etc/hosts || echo \"127.0.0.1 $(hostname)\" >> /etc/hosts";
        shell.arg(format!("cd /src\n{known_host}\n{}\n{script}", self.function));
        shell.env_clear().env("PATH", "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin");
        shell
    }

    async fn administer(&mut self, script: &str) {
        if script.starts_with("faultgate()") {
            script.clone_into(&mut self.function);
        }
        let (has_succeeded, printed) = self.run(script).await;
        assert!(has_succeeded, "{script}\n{printed}\n{}", self.run("journalctl -u faultgate").await.1);
        if script.contains("USR2") {
            self.expect("journalctl -u faultgate", "…upgrading to…is listening on…").await;
        }
    }

    fn localize(&self, text: &str) -> String {
        text.to_owned()
    }

    async fn expect_curl(&self, url: &str, wanted: &str) {
        self.expect(&format!("curl -s {}", url.replace("https://hooks.example.com", "127.0.0.1:8080")), wanted).await;
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        // The end of its init ends all of the container's processes.
        signal("KILL", self.init);
        let _ = self.nspawn.0.wait();
    }
}

#[tokio::test]
#[ignore = "needs root, systemd-nspawn, and a Debian root with systemd at FAULTGATE_TEST_ROOT"]
async fn the_guides_a_refused_reload_and_a_crash_under_a_real_systemd() {
    let mut machine = Container::boot(Path::new(&std::env::var("FAULTGATE_TEST_ROOT").unwrap())).await;
    let services = follow_all(&mut machine).await;
    see_the_rotated_token(&machine, &services).await;

    machine.append("faultgate.toml", "[sources.shop]\nvendor = 'rollbar'\ntoken = '${SHOP_TOKEN}'");
    assert!(!machine.run("systemctl reload faultgate").await.0);
    machine.expect("journalctl -u faultgate", "…SHOP_TOKEN is not set…").await;
    machine.expect("faultgate status", "…config_not_loaded…").await;
    // Like many editors, sed replaces the file, which the unit has mounted read-only.
    let add = format!("sed -i '1i SHOP_TOKEN={TOKEN}' /etc/faultgate/secrets.env; systemctl reload faultgate");
    machine.expect(&add, "").await;

    let post = format!("curl -s --data '{}' 127.0.0.1:8080/webhooks/shop/{TOKEN}", occurrence(1, "After the crash"));
    let (has_succeeded, printed) = machine.run(&format!("systemctl kill --signal=KILL faultgate; {post}")).await;
    assert!(has_succeeded && printed.contains("accepted"), "{printed}");
    machine.expect("systemctl show --value -p NRestarts faultgate", "1").await;
}
