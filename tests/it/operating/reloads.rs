//! Changing the config and its secrets while the server runs.

use serde_json::Value;

use crate::support::*;

const SHOP: &str = "[sources.shop]\nvendor = 'rollbar'\ntoken = '${SHOP_TOKEN}'\n";
const BROKEN: &str = "[sinks.pager]\ntype = 'pagerduty'\nrouting_key = '${UNSET_KEY}'\n";

async fn takes(gate: &Gate, token: &str) -> bool {
    answer(gate.post(&format!("/webhooks/shop/{token}"), occurrence(1, token))).await.0 == 202
}

fn notices(gate: &Gate) -> Vec<String> {
    let events = gate.events();
    each(events.iter().filter(|event| event["details"]["notice"] == "config_not_loaded"), "kind")
}

#[tokio::test]
async fn a_rotated_secret_wins_over_the_one_that_the_server_was_started_with() {
    let mut gate = Gate::configured(SHOP);
    gate.write("secrets.env", "SHOP_TOKEN=first-token-0123456789\n");
    let mut command = gate.command("serve");
    command.env("SHOP_TOKEN", "first-token-0123456789");
    gate.restart_as(command).await;
    assert_has(gate.run("check --reveal").await.out, "first-token-0123456789");

    gate.write(
        "secrets.env",
        "\u{feff}# Rotated\r\nexport SHOP_TOKEN=\"second-token-0123456789\"\r\nFAULTGATE_SINKS__LOG__TYPE=stdout",
    );
    assert_eq!(gate.run("reload").await.code, 0);
    assert!(takes(&gate, "second-token-0123456789").await && !takes(&gate, "first-token-0123456789").await);
    assert_eq!(gate.sink("log").await["type"], "stdout");

    gate.write("secrets.env", "SHOP_TOKEN=third-token-0123456789\n");
    signal("USR2", gate.pid());
    wait_until("the upgrade", async || gate.log().matches("Try it").count() == 2).await;
    assert!(takes(&gate, "third-token-0123456789").await);
    assert_eq!(gate.run("reload").await.code, 0);

    gate.write("secrets.env", "# The token is revoked.");
    assert_has(gate.run("reload").await.err, "SHOP_TOKEN is not set");
}

#[tokio::test]
async fn secrets_that_cannot_be_read_leave_the_variables_with_a_warning() {
    let gate = Gate::configured(SHOP);
    std::fs::create_dir(gate.path("secrets.env")).unwrap();
    let (with, without) = (gate.run_with("check", &[("SHOP_TOKEN", TOKEN)]).await, gate.run("check").await);
    assert_eq!([with.code, without.code], [0, 2]);
    assert_has(with.err, "warning: cannot read secrets.env");
    assert_has(without.err, "cannot read secrets.env");
}

#[tokio::test]
async fn reload_says_how_it_went_without_an_admin_listener() {
    let (gate, config) =
        (Gate::bare(), "server.listen = '127.0.0.1:0'\nsources.sentry.secret = 'a-secret-0123456789'\n");
    gate.write("faultgate.toml", config);
    let alone = gate.run("reload").await;
    assert!(alone.code == 1 && alone.err.contains("no server on this machine"), "{}", alone.err);
    let log = std::fs::File::create(gate.path("log")).unwrap();
    let _server = Process::start(gate.command("serve").stderr(log));
    wait_until("the server to start", async || gate.log().contains("Try it")).await;

    gate.write("faultgate.toml", format!("{config}[sinks.a]\n[sinks.a]"));
    let refused = gate.run("reload").await;
    assert_eq!(refused.code, 2);
    assert_has(refused.err, "sinks.a: duplicate key, on line 3 and again on line 4");
    assert_has(gate.run("status").await.err, "config_not_loaded");

    gate.write("faultgate.toml", format!("{config}store.url = 'sqlite:other.db'"));
    let done = gate.run(&format!("reload --config {}", gate.path("faultgate.toml").display())).await;
    assert_eq!(done.code, 0);
    assert_has(done.err, "The change to store.url needs a restart");
}

async fn a_refused_reload_is_a_notice_until_one_succeeds(store: &str) {
    let config = format!("{store}{FILE_SINK}[watch]\nafter = '200ms'\n");
    let gate = Gate::start(&config).await;
    gate.reload(&format!("{config}{BROKEN}")).await;
    wait_until("the notice", async || notices(&gate) == ["alert.triggered"]).await;
    assert_eq!(gate.events()[0]["severity"], "error");
    assert_has(&gate.events()[0]["message"], "UNSET_KEY is not set");
    assert_has(gate.run("status").await.out, "config_not_loaded");
    gate.configure(&config);
    assert_eq!(gate.run("reload").await.code, 0);
    wait_until("its resolve", async || notices(&gate) == ["alert.triggered", "alert.resolved"]).await;
}

async fn a_refused_reload_shows_without_watch_too(store: &str) {
    let gate = Gate::start(&format!("{store}{FILE_SINK}")).await;
    let shows = async |count: usize| {
        let line = format!("faultgate_open_notices{{notice=\"config_not_loaded\"}} {count}");
        wait_until(&line, async || gate.metrics().await.contains(&line)).await;
        assert_eq!(gate.api("watch").await["notices"].as_array().map(Vec::len), Some(count));
    };
    gate.reload(&format!("{store}{FILE_SINK}{BROKEN}")).await;
    shows(1).await;
    gate.reload(&format!("{store}{FILE_SINK}")).await;
    shows(0).await;
    assert_eq!(gate.events(), Vec::<Value>::new());
}

on_both_stores! {
    a_refused_reload_is_a_notice_until_one_succeeds
    a_refused_reload_shows_without_watch_too
}
