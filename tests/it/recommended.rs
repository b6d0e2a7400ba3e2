//! The config that `init` writes, the README's and each built-in sender's, as they are written and all together.

use std::{
    collections::{BTreeMap, BTreeSet},
    process::{Command, Stdio},
};

use serde_json::{Value, json};

use crate::support::*;

const SENDERS: &str = "docs/vendors/built-in.md";

struct SetUp {
    gate: Gate,
    pager: Downstream,
    chat: Downstream,
}

impl SetUp {
    /// Only variables are added: the secrets, the ports, and the stand-ins' URLs. `change` edits the config.
    async fn start(change: impl FnOnce(String) -> String) -> Self {
        let pager = Downstream::answering(202).await;
        let chat = Downstream::with(|_| Reply::json(200, json!({ "ok": true, "ts": "1.1", "channel": "C1" }))).await;
        let mut gate = Gate::bare();
        gate.write("faultgate.toml", change(documented()));
        let mut command = gate.command("serve");
        command.envs(variables()).envs([
            ("FAULTGATE_SERVER__LISTEN", "127.0.0.1:0"),
            ("FAULTGATE_ADMIN__LISTEN", "127.0.0.1:0"),
            ("FAULTGATE_ADMIN__TOKEN", TOKEN),
            ("FAULTGATE_SINKS__PAGER__URL", &pager.url),
            ("FAULTGATE_SINKS__PAGER__RATE_LIMIT", "1000/s"),
            ("FAULTGATE_SINKS__CHAT__URL", &chat.url),
        ]);
        gate.restart_as(command).await;
        Self { gate, pager, chat }
    }

    async fn post(&self, source: &str, body: Value) {
        assert_eq!(answer(self.gate.post(&format!("/webhooks/{source}?auth={TOKEN}"), body)).await.0, 202);
    }

    /// The summaries of the pages that are open, in order.
    fn open_pages(&self) -> Vec<String> {
        let pages = self.pager.taken().into_iter().map(|message| (message["dedup_key"].to_string(), message));
        let open = BTreeMap::from_iter(pages).into_values().filter(|message| message["event_action"] == "trigger");
        let mut summaries = Vec::from_iter(open.map(|message| message["payload"]["summary"].to_string()));
        summaries.sort();
        summaries
    }

    /// Waits until the pager has caught up, and each of these texts is in one open page, and there is no other page.
    async fn wait_for_pages(&self, texts: &[impl AsRef<str>]) {
        wait_until(&format!("pages for {:?}", Vec::from_iter(texts.iter().map(AsRef::as_ref))), async || {
            let (has_caught_up, pages) = (self.gate.sink("pager").await["backlog"] == 0, self.open_pages());
            let is_paged = |text: &str| pages.iter().any(|page| page.contains(text));
            has_caught_up && pages.len() == texts.len() && texts.iter().all(|text| is_paged(text.as_ref()))
        })
        .await;
    }
}

fn documented() -> String {
    let senders = ["alertmanager", "grafana", "github", "bugsink", "glitchtip"];
    let sources = senders.map(|name| block(SENDERS, "toml", &format!("[sources.{name}]")));
    let starter = std::fs::read_to_string("src/config/starter.toml").unwrap();
    let (start, signed) = starter.split_once("[sources.sentry]").unwrap();
    let starter = format!("{}[sources.sentry]{}", start.replace("RANDOM", TOKEN), signed.replace("RANDOM", SECRET));
    let settings = starter.lines().filter(|line| !line.starts_with('#'));
    String::from_iter(settings.flat_map(|line| [line, "\n"]))
        + &block("README.md", "toml", "[sinks.pager]")
        + &sources.concat()
}

fn variables() -> Vec<(String, &'static str)> {
    let config = documented();
    let names = config.split("${").skip(1).map(|rest| rest.split_once('}').unwrap().0.to_owned());
    let value = |name: &str| match name.rsplit('_').next() {
        Some("SECRET") => SECRET,
        Some("KEY") => "0123456789abcdef0123456789abcdef",
        _ => TOKEN,
    };
    names.map(|name| (name.clone(), value(&name))).collect()
}

fn fatal(issue: usize, environment: &str) -> Hook {
    alert(issue, json!({ "level": "fatal", "environment": environment }))
}

fn group(name: &str, labels: Value) -> Value {
    json!({ "groupKey": name, "alerts": [{ "status": "firing", "labels": labels, "annotations": { "summary": name } }] })
}

#[test]
fn there_is_one_pager_recipe_and_check_has_nothing_against_it() {
    let recipe = block("docs/sinks/paging.md", "toml", "[sinks.pager]");
    for page in ["README.md", "config.example.toml", "docs/guides/production.md"] {
        assert_has(std::fs::read_to_string(page).unwrap(), &recipe);
    }
    let gate = Gate::bare();
    gate.write("faultgate.toml", documented());
    let checked = gate.command("check").envs(variables()).output().unwrap();
    let complaints = String::from_utf8_lossy(&checked.stderr);
    assert!(checked.status.success() && !complaints.contains("warning"), "{complaints}");
}

#[tokio::test]
async fn what_is_critical_pages_unless_it_may_be_from_another_environment() {
    let set_up = SetUp::start(|config| config).await;
    let mut new_issue = issue("created", 3);
    new_issue.body["data"]["issue"]["level"] = "fatal".into();
    let mild = alert(4, json!({ "environment": "production" }));
    set_up.gate.tell_all([fatal(1, "production"), fatal(2, "staging"), new_issue, mild]).await;
    set_up.post("alertmanager", group("Nowhere", json!({ "severity": "critical" }))).await;
    set_up.post("alertmanager", group("Laptop", json!({ "severity": "critical", "env": "dev-kim" }))).await;
    set_up.post("alertmanager", group("Watchdog", json!({ "severity": "none" }))).await;
    set_up.wait_for_pages(&["Failure 1", "Nowhere"]).await;
    set_up.chat.wait_for_taken(1).await;
}

#[tokio::test]
async fn only_an_incident_that_paged_spares_the_pager_its_errors() {
    for (severity, page) in [("SEV0", "Outage 7"), ("SEV1", "Failure 1"), ("SEV3", "Failure 1")] {
        let set_up = SetUp::start(|config| config).await;
        set_up.gate.tell_all([incident("created", "7", json!({ "severity": severity })), fatal(1, "production")]).await;
        set_up.wait_for_pages(&[page]).await;
    }
}

#[tokio::test]
async fn moving_from_rules_to_the_built_in_alertmanager_leaves_no_page_open() {
    let (table, rules) = (block(SENDERS, "toml", "[sources.alertmanager]"), "fixtures/recipes/alertmanager.toml");
    let set_up = SetUp::start(|config| config.replace(&table, &std::fs::read_to_string(rules).unwrap())).await;
    let mut body = group("Disk", json!({ "severity": "critical" }));
    (body["commonLabels"], body["commonAnnotations"]) =
        (json!({ "severity": "critical" }), json!({ "summary": "Disk" }));
    set_up.post("alertmanager", body.clone()).await;
    set_up.wait_for_pages(&["Disk"]).await;

    set_up.gate.write("faultgate.toml", documented().replace("9h", "3s"));
    signal("HUP", set_up.gate.pid());
    wait_until("the reload", async || set_up.gate.log().contains("reloaded")).await;
    // Alertmanager repeats its body, which must open the new subject although its bytes are known.
    wait_until("the new page to replace the old", async || {
        answer(set_up.gate.post(&format!("/webhooks/alertmanager?auth={TOKEN}"), &body)).await;
        let actions = Vec::from_iter(set_up.pager.taken().iter().map(|message| message["event_action"].clone()));
        actions.contains(&json!("resolve"))
    })
    .await;
    assert_eq!(set_up.pager.taken()[1]["event_action"], "trigger");
    set_up.wait_for_pages(&[""; 0]).await;
}

#[tokio::test]
#[ignore = "needs prometheus-alertmanager"]
async fn the_real_alertmanagers_mixed_groups_page_exactly_while_a_critical_alert_fires() {
    let (set_up, port) = (SetUp::start(|config| config).await, free_port());
    let gate = &set_up.gate;
    let config = block(SENDERS, "yaml", "route:")
        .replace("https://faultgate.example.com", &gate.url(""))
        .replace("/etc/alertmanager/", "")
        .replace("route:\n", "route:\n  group_wait: 100ms\n  group_interval: 500ms\n");
    gate.write("alertmanager.yml", config);
    gate.write("faultgate-token", TOKEN);
    let listen = format!("--web.listen-address=127.0.0.1:{port}");
    let flags = ["--config.file=alertmanager.yml", "--storage.path=am", "--cluster.listen-address=", &listen];
    let _alertmanager = Process::start(
        Command::new("prometheus-alertmanager").args(flags).current_dir(gate.path("")).stderr(Stdio::null()),
    );
    wait_for_port(port).await;

    let mut dice = fastrand::Rng::with_seed(7);
    let hosts = Vec::from_iter((0..60).map(|host| {
        let environment = dice.choice(["production", "production", "staging"]).unwrap();
        let severity = dice.choice(["critical", "Critical", "page", "warning", "warn"]).unwrap();
        json!({ "alertname": format!("Group{}x", host / 3), "instance": host.to_string(), "env": environment, "severity": severity })
    }));
    let mut firing = BTreeSet::new();
    for _ in 0..6 {
        let mut changes = Vec::new();
        for (host, labels) in hosts.iter().enumerate() {
            if dice.u8(..3) != 0 {
                continue;
            }
            let was_firing = firing.remove(&host);
            if !was_firing {
                firing.insert(host);
            }
            let ends_at = if was_firing { seconds_ago(0) } else { in_seconds(3600) };
            changes.push(json!({ "labels": labels, "startsAt": seconds_ago(1), "endsAt": ends_at }));
        }
        let request = gate.client.post(format!("http://127.0.0.1:{port}/api/v2/alerts"));
        let request = request.header("content-type", "application/json").body(Value::from_iter(changes).to_string());
        assert_eq!(answer(request).await.0, 200);
        let due = firing.iter().map(|host| &hosts[*host]).filter(|labels| {
            labels["env"] == "production" && !labels["severity"].as_str().unwrap().starts_with("warn")
        });
        let due = BTreeSet::from_iter(due.map(|labels| labels["alertname"].as_str().unwrap()));
        set_up.wait_for_pages(&Vec::from_iter(due)).await;
    }
}

/// Makes a project with a custom webhook, presses its test button, and prints the project's id and key.
const BUGSINK_PROJECT: &str = r#"
import json, os
from alerts.models import MessagingServiceConfig
from projects.models import Project
project = Project.objects.create(name="ledger")
hook = json.dumps({"webhook_url": os.environ["HOOK"]})
MessagingServiceConfig.objects.create(project=project, kind="custom", config=hook).get_backend().send_test_message()
print(project.id, project.sentry_key.hex)
"#;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Bugsink's programs"]
async fn the_real_bugsink_reports_a_test_an_issue_and_its_regression() {
    let (set_up, port) = (SetUp::start(|config| config).await, free_port());
    let gate = &set_up.gate;
    let command = |program: &str, words: &str| {
        let mut command = gate.command_of(program, words);
        command
            .env("PATH", std::env::var("PATH").unwrap())
            .env("HOOK", gate.url(&format!("/webhooks/bugsink?auth={TOKEN}")));
        command
    };
    let run = |command: &mut Command| {
        let output = tokio::task::block_in_place(|| command.output().unwrap());
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    };
    run(&mut command("bugsink-create-conf", &format!("--template=local --port={port}")));
    let settings = "\nBUGSINK.update(PHONEHOME=False, ALERTS_WEBHOOK_DENY_NON_GLOBAL=False)\n";
    gate.write("bugsink_conf.py", gate.read("bugsink_conf.py") + settings);
    run(&mut command("bugsink-manage", "migrate"));
    let printed = run(command("bugsink-manage", "shell -c").arg(BUGSINK_PROJECT));
    let (project, key) = printed.lines().last().unwrap().split_once(' ').unwrap();
    let mut server = command("bugsink-manage", &format!("runserver --noreload 127.0.0.1:{port}"));
    let _bugsink = Process::start(server.stdout(Stdio::null()).stderr(Stdio::null()));
    wait_for_port(port).await;

    let report_error = async || {
        let exception = json!({ "values": [{ "type": "KeyError", "value": "cart" }] });
        let id = uuid::Uuid::now_v7().simple().to_string();
        let event =
            json!({ "event_id": id, "timestamp": seconds_ago(0), "platform": "python", "exception": exception });
        let request = gate.client.post(format!("http://127.0.0.1:{port}/api/{project}/store/?sentry_key={key}"));
        assert_eq!(answer(request.body(event.to_string())).await.0, 200);
    };
    report_error().await;
    let resolve =
        "from issues.models import *\nissue = Issue.objects.get()\nIssueStateManager.resolve(issue)\nissue.save()";
    run(command("bugsink-manage", "shell -c").arg(resolve));
    report_error().await;

    let events = wait_for("three events", async || {
        gate.api("events?source=bugsink").await["events"].as_array().filter(|events| events.len() == 3).cloned()
    })
    .await;
    assert_eq!(
        Vec::from_iter(events.iter().map(|event| &event["kind"])),
        ["error.reopened", "error.created", "integration.tested"]
    );
    assert_eq!(json!([events[0]["title"], events[0]["project"]]), json!(["KeyError: cart", "ledger"]));
    assert_eq!(events[0]["subject"], events[1]["subject"]);
}
