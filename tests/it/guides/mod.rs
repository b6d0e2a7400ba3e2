//! The guides, followed from their pages: a `toml` block is added to the config, an `env` block to `secrets.env`, and
//! each command of a `console` block must print what the page says.

mod local;
mod systemd;

use std::{fs, path::PathBuf, process::Command};

use regex::Regex;
use serde_json::json;

use crate::support::*;

const GUIDES: [&str; 8] = [
    "production",
    "add-a-source",
    "route-by-team",
    "calm-a-channel",
    "rotate-a-secret",
    "upgrade",
    "backup",
    "nobody-was-paged",
];

/// Where a guide is followed.
trait Machine {
    /// The file that the guides call `/etc/faultgate/NAME`.
    fn file(&self, name: &str) -> PathBuf;

    /// A shell that runs this script.
    fn shell(&self, script: &str) -> Command;

    /// Runs an `sh` block, which needs root and systemd.
    async fn administer(&mut self, script: &str);

    /// Puts this machine's own paths and addresses in place of the guides'.
    fn localize(&self, text: &str) -> String;

    /// Asks for a URL, past the proxy that the guides put in front.
    async fn expect_curl(&self, url: &str, wanted: &str);

    /// Whether a script succeeded, and all that it printed.
    async fn run(&self, script: &str) -> (bool, String) {
        let mut shell = self.shell(&format!("exec 2>&1\nset -e\n{script}"));
        let output = tokio::task::spawn_blocking(move || shell.output().unwrap()).await.unwrap();
        (output.status.success(), String::from_utf8_lossy(&output.stdout).into_owned())
    }

    fn append(&self, name: &str, text: &str) {
        let before = fs::read_to_string(self.file(name)).unwrap_or_default();
        fs::write(self.file(name), format!("{before}{text}\n")).unwrap();
    }

    /// Repeats a command until it prints what is wanted, since the server works beside the commands.
    async fn expect(&self, command: &str, wanted: &str) {
        let pattern = regex::escape(wanted.trim()).replace('…', ".*");
        let pattern = Regex::new(&format!("(?s)^{pattern}$")).unwrap();
        wait_until(&format!("`{command}` to print `{wanted}`"), async || {
            let (has_succeeded, printed) = self.run(command).await;
            eprintln!("$ {command}\n{printed}");
            has_succeeded && pattern.is_match(printed.trim())
        })
        .await;
    }
}

struct Services {
    slack: Downstream,
    pager: Downstream,
    monitor: Downstream,
}

/// Follows all guides in turn. Only the services' addresses are added to their config.
async fn follow_all(machine: &mut impl Machine) -> Services {
    let services = Services {
        slack: Downstream::with(|_| Reply::json(200, json!({ "ok": true, "ts": "1.1", "channel": "C1" }))).await,
        pager: Downstream::answering(202).await,
        monitor: Downstream::answering(200).await,
    };
    let blocks = Regex::new(r"(?s)```(\w+)\n(.*?)```").unwrap();
    for guide in GUIDES {
        let page = fs::read_to_string(format!("docs/guides/{guide}.md")).unwrap();
        for (_, [language, text]) in blocks.captures_iter(&page).map(|block| block.extract()) {
            let text = machine.localize(text);
            match language {
                "toml" => {
                    let config = text.replace("\"slack\"", &format!("'slack'\nurl = '{}'", services.slack.url));
                    let config =
                        config.replace("\"pagerduty\"", &format!("'pagerduty'\nurl = '{}'", services.pager.url));
                    machine.append("faultgate.toml", &config);
                }
                "env" => machine.append("secrets.env", &text.replace("https://hc-ping.com", &services.monitor.url)),
                "sh" => machine.administer(&text).await,
                "console" => {
                    for step in text.split("$ ").skip(1) {
                        let (command, wanted) = step.split_once('\n').unwrap();
                        match command.strip_prefix("curl -s ") {
                            Some(url) => machine.expect_curl(url, wanted).await,
                            None => machine.expect(command, wanted).await,
                        }
                    }
                }
                _ => {}
            }
        }
    }
    assert_eq!(fs::read_dir("docs/guides").unwrap().count(), GUIDES.len());
    assert_eq!(each(&services.pager.taken(), "event_action"), ["trigger", "resolve"]);
    assert!(!services.monitor.requests().is_empty());
    services
}

/// The running server must use the rotated token, and not only the commands.
async fn see_the_rotated_token(machine: &impl Machine, services: &Services) {
    machine.expect("faultgate send sentry --event issue.created", "…accepted…").await;
    let is_real = |text: &str| text.contains("New error") && !text.contains("[TEST]");
    let posted = async || services.slack.requests().into_iter().find(|seen| is_real(&seen.text));
    assert_eq!(wait_for("the message", posted).await.headers["authorization"], "Bearer xoxb-paste-the-new-token");
}
