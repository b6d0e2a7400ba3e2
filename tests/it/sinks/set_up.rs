//! A sink that is set up wrongly says so, and loses no event.

use serde_json::json;

use crate::support::*;

const TELEGRAM: &str = "token = '1:planted'\nchat_id = 1";
const SLACK_BOT: &str = "token = 'planted-bot'\nchannel = 'errors'";
const PAGERDUTY: &str = "routing_key = 'planted-key'";

#[tokio::test]
async fn a_refusal_of_the_set_up_keeps_the_events_and_one_of_the_event_does_not() {
    let telegram = |reason: &str| json!({ "ok": false, "description": format!("Bad Request: {reason}") }).to_string();
    let item = |status: u16, kind: &str| {
        json!({ "items": [{ "create": { "status": status, "error": { "type": kind } } }] }).to_string()
    };
    let text = str::to_owned;
    // The last part is the advice to expect, or nothing for a dead letter.
    let cases = [
        ("pagerduty", PAGERDUTY, 400, text("Invalid routing key"), "`routing_key`"),
        ("pagerduty", PAGERDUTY, 400, text(r#"{"errors": ["Length of 'routing_key' is incorrect"]}"#), "`routing_key`"),
        ("pagerduty", PAGERDUTY, 400, text(r#"Bad summary in {"routing_key": "planted-key"}"#), ""),
        ("teams", "", 400, text(r#"{"error": {"code": "WorkflowTriggerIsNotEnabled"}}"#), "turn it on"),
        ("discord", "", 400, text(r#"{"code": 220001}"#), "set forum = true"),
        ("discord", "forum = true", 400, text(r#"{"code": 220003}"#), "remove forum = true"),
        ("discord", "", 400, text(r#"{"code": 50035, "errors": {"embeds": {}}}"#), ""),
        ("slack", "", 400, text("invalid_token"), "make a new one"),
        ("slack", "", 400, text("invalid_blocks"), ""),
        ("slack", SLACK_BOT, 200, text(r#"{"ok": false, "error": "not_in_channel"}"#), "invite"),
        ("slack", SLACK_BOT, 200, text(r#"{"ok": false, "error": "restricted_action_read_only_channel"}"#), "admin"),
        ("slack", SLACK_BOT, 200, text(r#"{"ok": false, "error": "msg_too_long"}"#), ""),
        ("telegram", TELEGRAM, 400, telegram("chat not found for /bot1%3Aplanted"), "`chat_id`"),
        ("telegram", TELEGRAM, 400, telegram("message thread not found"), "`thread_id`"),
        ("telegram", TELEGRAM, 400, text(r#"{"parameters": {"migrate_to_chat_id": -1007}}"#), "chat_id = -1007"),
        ("telegram", TELEGRAM, 400, telegram("can't parse entities: unsupported tag \"rights\""), ""),
        ("mattermost", "", 400, text(r#"{"id": "web.incoming_webhook.general.app_error"}"#), "does not exist"),
        ("mattermost", "", 501, String::new(), "turned off"),
        ("otlp", "", 308, String::new(), "redirects"),
        ("elasticsearch", "", 200, item(403, "security_exception"), "may write"),
        ("elasticsearch", "", 200, item(400, "index_closed_exception"), "`index`"),
        ("elasticsearch", "", 400, text(r#"{"error": "no handler found"}"#), "`url`"),
        ("http", "", 400, text(r#"{"text": "Incorrect index", "code": 7}"#), "index does not exist"),
        ("alertmanager", "", 400, text("Client sent an HTTP request to an HTTPS server.\n"), "https://"),
        ("http", "", 400, text("bad title: Client sent an HTTP request to an HTTPS server"), ""),
    ];
    let (mut config, mut services) = (String::new(), Vec::new());
    for (number, (kind, more, status, body, _)) in cases.clone().into_iter().enumerate() {
        let service = Downstream::with(move |_| Reply::With(status, Vec::new(), body.clone())).await;
        config += &service.sink(&format!("{kind}-{number}"), kind, more);
        services.push(service);
    }
    let gate = Gate::start(&config).await;
    gate.send("rollbar", occurrence(1, "t")).await;
    for (number, (kind, .., advice)) in cases.into_iter().enumerate() {
        let name = format!("{kind}-{number}");
        if advice.is_empty() {
            gate.wait_for_sink(&name, "dead", 1).await;
            continue;
        }
        gate.wait_for_sink(&name, "health", "misconfigured").await;
        let sink = gate.sink(&name).await;
        assert_has(&sink["last_error"], advice);
        assert!(sink["dead"] == 0 && sink["backlog"] == 1, "{sink}");
    }
    services[0].switch(202);
    gate.wait_for_sink("pagerduty-0", "delivered", 1).await;
    let shown = gate.log() + &gate.api("sinks").await.to_string() + &gate.api("dead").await.to_string();
    assert!(!shown.contains("planted"), "{shown}");
}

#[tokio::test]
async fn check_warns_of_unlikely_keys_and_refuses_settings_that_conflict() {
    let check = async |kind: &str, more: &str| {
        let config = format!("[sinks.s]\ntype = '{kind}'\nurl = 'http://127.0.0.1:1/?thread_id=1'\n{more}");
        let ran = Gate::configured(&config).run("check").await;
        (ran.code, ran.out + &ran.err)
    };
    for (kind, key, short, long, warning) in [
        ("pagerduty", "routing_key", "k".repeat(31), "k".repeat(32), "has 31 characters"),
        ("http", "signing_secret", "A".repeat(28), "A".repeat(32), "a key of 21 bytes"),
    ] {
        let (code, shown) = check(kind, &format!("{key} = '{short}'")).await;
        assert!(code == 0 && shown.contains(warning), "{shown}");
        assert!(!check(kind, &format!("{key} = '{long}'")).await.1.contains(key));
    }
    for (kind, more, complaint) in [
        ("slack", "token = 't'", "`channel` is missing"),
        ("slack", "channel = 'c'", "needs a `token`"),
        ("slack", "thread_for = '1d'", "only applies with"),
        ("discord", "forum = true", "thread_id"),
        ("telegram", "token = 'a/b'\nchat_id = 1", "not a bot token"),
        ("telegram", "token = 't'\nchat_id = 1\nthread_id = 'x'", "whole number"),
        ("elasticsearch", "index = 'Logs'", "lower case"),
        ("elasticsearch", "api_key = 'k'\nusername = 'u'", "Authorization"),
        ("otlp", "password = 'p'", "`username` is missing"),
        ("otlp", "cert_file = 'absent.pem'", "cannot read certificates"),
        ("http", "batch_size = 5", "only applies with"),
        ("http", "template = 'a'\nbatch_template = 'b'", "remove one"),
        ("http", "batch_template = '{ {{ events }} }'", "invalid JSON"),
        ("http", "method = 'GET'", "POST"),
    ] {
        let (code, shown) = check(kind, more).await;
        assert!(code != 0 && shown.contains(complaint), "{more}: {shown}");
    }
}

#[tokio::test]
async fn a_ruleset_key_gets_pages_but_no_change_events() {
    let pager = Downstream::answering(202).await;
    let gate = Gate::start(&pager.sink("pager", "pagerduty", &format!("routing_key = 'R{}'", "0".repeat(31)))).await;
    gate.send("rollbar", Fixture::named("rollbar/deploy.json").text).await;
    gate.send("rollbar", occurrence(1, "t")).await;
    gate.wait_for_sink("pager", "backlog", 0).await;
    assert_eq!(each(&pager.taken(), "event_action"), ["trigger"]);
    assert_eq!(gate.sink("pager").await["dead"], 0);
}

#[tokio::test]
async fn preview_and_test_serve_the_new_types_and_show_no_secret() {
    let success = json!({ "ok": true, "items": [{ "create": { "status": 201 } }] });
    let service = Downstream::with(move |_| Reply::json(200, success.clone())).await;
    for (kind, more, start) in [
        ("telegram", TELEGRAM, "POST http://****/bot****/sendMessage"),
        ("mattermost", "", "POST http://****\n"),
        ("slack", SLACK_BOT, "POST http://****/chat.postMessage"),
        ("discord", "forum = true", "POST http://****\n"),
        ("elasticsearch", "api_key = 'planted'\ncompression = 'gzip'", "POST http://****/_bulk"),
        ("http", "method = 'PUT'\nformat = 'array'\nusername = 'u'\npassword = 'planted'", "PUT http://****\n"),
    ] {
        let gate = Gate::configured(&service.sink("s", kind, more));
        let shown = gate.run("sinks preview s").await.out;
        assert!(shown.starts_with(start) && !shown.contains("planted") && !shown.contains("Basic"), "{shown}");
        assert_has(gate.run("sinks test s").await.out, "HTTP 200");
        assert_has(&service.requests().last().unwrap().text, "Test from faultgate");
    }
    let refusing =
        Downstream::with(|_| Reply::json(200, json!({ "partialSuccess": { "rejectedLogRecords": 1 } }))).await;
    let ran = Gate::configured(&refusing.sink("s", "otlp", "")).run("sinks test s").await;
    assert!(ran.code != 0 && ran.err.contains("rejected the record"), "{}", ran.err);
}
