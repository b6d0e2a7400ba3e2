//! Running in a container or on a platform: a config from variables, and commands without the secrets.

use crate::support::*;

#[tokio::test]
async fn variables_alone_configure_a_server_and_no_file_is_written() {
    let (mut gate, listen) = (Gate::bare(), format!(":{}", free_port()));
    let variables = [
        ("FAULTGATE_SERVER__LISTEN", listen.as_str()),
        ("FAULTGATE_ADMIN__LISTEN", "127.0.0.1:0"),
        ("FAULTGATE_ADMIN__TOKEN", TOKEN),
        ("FAULTGATE_SOURCES__ROLLBAR__TOKEN", "01234567890123456789"),
        ("FAULTGATE_SINKS__OUT__TYPE", "file"),
        ("FAULTGATE_SINKS__OUT__PATH", "out.jsonl"),
        ("FAULTGATE_SINKS__OUT__INCLUDE_PAYLOAD", "true"),
        ("FAULTGATE_PORT", "tcp://10.0.0.1:8080"),
    ];
    assert_eq!(gate.run_with("health", &variables).await.code, 1);
    let mut serve = gate.command("serve");
    serve.envs(variables);
    gate.restart_as(serve).await;
    let (status, receipt) = answer(gate.post("/webhooks/rollbar/01234567890123456789", occurrence(1, "t"))).await;
    assert_eq!(status, 202);
    assert!(gate.event(receipt["id"].as_str().unwrap()).await["payload"].is_object());
    assert!(!gate.path("faultgate.toml").exists());
    assert_eq!(gate.run_with("health", &variables).await.lines()[0]["status"], "ready");
    assert_eq!(gate.run_with("check --config missing.toml", &variables).await.code, 2);
}

#[tokio::test]
async fn the_image_s_default_host_reaches_the_starter_and_a_config_without_listen() {
    let (gate, host) = (Gate::bare(), [("FAULTGATE_DEFAULT_HOST", "192.0.2.7")]);
    assert_eq!(gate.run_with("init", &host).await.code, 0);
    assert_eq!(gate.read("faultgate.toml").matches("listen = \"192.0.2.7:808").count(), 2);
    gate.write("faultgate.toml", "[sources.sentry]\nsecret = 's'");
    assert_has(gate.run_with("check", &host).await.out, "http://192.0.2.7:8080/");
}

#[tokio::test]
async fn a_default_replaces_a_variable_that_is_unset_or_empty() {
    let gate = Gate::configured("public_url = 'https://${A:-${B:-b}}.example.com'");
    for (variables, host) in
        [(&[][..], "b"), (&[("A", "")], "b"), (&[("B", "c")], "c"), (&[("A", "a"), ("B", "c")], "a")]
    {
        assert_has(gate.run_with("check", variables).await.out, &format!("https://{host}.example.com/"));
    }
}

#[tokio::test]
async fn commands_on_the_store_need_no_secrets_but_still_need_the_store_and_the_redaction() {
    let mut gate = Gate::start("").await;
    gate.send("rollbar", occurrence(1, "for planted-name")).await;
    gate.kill();
    let config = "admin.token = '${file:missing}'\nserver.tls = { cert = 'missing', key = 'missing' }\n\
        store.url = 'sqlite:${STORE}'\nredact.patterns = ['${PATTERN}']\n\
        [sources]\nsentry.secret = '${UNSET}'\nrootly.secret = '${UNSET:-}'\nrollbar = {}\n\
        [sinks]\nchat = { type = 'slack' }\npager = { type = 'pagerduty', routing_key = '${UNSET}' }\n\
        web = { type = 'http', url = '${UNSET}', signing_secret = '${UNSET}' }\n";
    gate.write("faultgate.toml", config);
    let needed = [("STORE", "faultgate.db"), ("PATTERN", "planted-name")];
    for words in ["status", "events list", "dead list", "backup copy.db"] {
        let ran = gate.run_with(words, &needed).await;
        assert!(ran.code == 0 && !ran.out.contains("planted"), "{words}: {}{}", ran.out, ran.err);
    }
    let status = gate.run_with("status --json", &needed).await.lines();
    let sinks: Vec<_> = status.iter().filter(|line| line["role"] == "sink").cloned().collect();
    assert_eq!(each(&sinks, "type"), ["slack", "pagerduty", "http"]);
    assert!(status.iter().any(|line| line["role"] == "store" && line["size_bytes"].as_u64() > Some(0)));

    assert_has(gate.run_with("events list", &needed[..1]).await.err, "PATTERN is not set");
    assert_has(gate.run_with("events list", &needed[1..]).await.err, "STORE is not set");
    for words in ["check", "serve", "send sentry", "replay --sink web --since 1h"] {
        assert_eq!(gate.run_with(words, &needed).await.code, 2, "{words}");
    }
}

#[tokio::test]
async fn a_variable_that_the_file_names_sets_no_key() {
    let gate = Gate::bare();
    let config = "# ${FAULTGATE_SERVER__LISTEN}\n[sources.sentry]\nsecret = '${FAULTGATE_SENTRY__SECRET}'\n\
        [sinks.web]\ntype = 'http'\nurl = 'http://${UNSET:-${FAULTGATE_SINKS__WEB__URL}}/hook'\n";
    gate.write("faultgate.toml", config);
    let variables = [
        ("FAULTGATE_SENTRY__SECRET", "s"),
        ("FAULTGATE_SINKS__WEB__URL", "127.0.0.1:9"),
        ("FAULTGATE_SERVER__LISTEN", "127.0.0.1:8123"),
    ];
    let ran = gate.run_with("check", &variables).await;
    assert_eq!(ran.code, 0, "{}", ran.err);
    assert_has(ran.out, "127.0.0.1:8123");
}
