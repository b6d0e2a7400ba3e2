//! The guides without root: in a folder of their own, with the server as a child of the test.

use std::{path::PathBuf, process::Command};

use super::{Machine, follow_all, see_the_rotated_token};
use crate::support::*;

struct Local(Gate);

impl Machine for Local {
    fn file(&self, name: &str) -> PathBuf {
        self.0.path(name)
    }

    fn shell(&self, script: &str) -> Command {
        let config = self.file("faultgate.toml");
        let mut shell = self.0.command_of("/bin/sh", "-c");
        shell.arg(format!("faultgate() {{ '{BINARY}' --config '{}' \"$@\"; }}\n{script}", config.display()));
        shell.env("FAULTGATE_SERVER__LISTEN", format!("127.0.0.1:{}", self.0.port()));
        shell
    }

    async fn administer(&mut self, script: &str) {
        if script.starts_with("systemctl enable") {
            self.append("secrets.env", &format!("ADMIN_TOKEN={TOKEN}\nFAULTGATE_ADMIN__LISTEN=127.0.0.1:0"));
            let mut serve = self.0.command(&format!("serve --config {}", self.file("faultgate.toml").display()));
            serve.env("FAULTGATE_SERVER__LISTEN", "127.0.0.1:0");
            self.0.restart_as(serve).await;
        }
    }

    fn localize(&self, text: &str) -> String {
        let folder = self.file("").display().to_string();
        text.replace("/etc/faultgate/", &folder).replace("/var/lib/faultgate/", &folder)
    }

    async fn expect_curl(&self, url: &str, wanted: &str) {
        let path = url.trim_start_matches("https://hooks.example.com");
        assert_eq!(answer(self.0.client.get(self.0.url(path))).await.1.to_string(), wanted.trim());
    }
}

#[tokio::test]
async fn the_guides_configs_and_commands_work_as_they_are_written() {
    let mut machine = Local(Gate::bare());
    let services = follow_all(&mut machine).await;
    see_the_rotated_token(&machine, &services).await;
}
