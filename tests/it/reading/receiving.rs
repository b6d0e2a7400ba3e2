//! Who gets in, what they are answered, and what the operator is told.

use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn a_token_is_taken_from_every_documented_place() {
    let gate =
        Gate::start(&format!("[sources.odd]\nvendor = 'rollbar'\ntoken = ['a+b/c= new-0123456789', '{TOKEN}']")).await;
    let post = |path: &str| gate.post(&format!("/webhooks/{path}"), occurrence(1, "t"));
    let revealed = gate.run("check --reveal").await.out;
    let revealed = revealed.lines().find_map(|line| line.split_once("/webhooks/odd")).unwrap().1;
    for (request, expected) in [
        (post(&format!("rollbar?auth={TOKEN}")), 202),
        (post(&format!("rollbar/?a=1&token={TOKEN}")), 202),
        (post(&format!("rollbar/{TOKEN}/")), 202),
        (post("rollbar").header("authorization", format!("bearer {TOKEN}")), 202),
        (post("rollbar").basic_auth("anyone", Some(TOKEN)), 202),
        (post(&format!("rollbar/{TOKEN}")).basic_auth("proxy", Some("another")), 202),
        (post(&format!("odd{revealed}")), 202),
        (post("odd?auth=a+b/c=%20new-0123456789"), 202),
        (post(&format!("odd?auth={TOKEN}")), 202),
        (post("rollbar"), 401),
        (post("rollbar?auth="), 401),
        (post(&format!("rollbar?auth={TOKEN}x")), 401),
        (post("rollbar").basic_auth(TOKEN, None::<&str>), 401),
        (post(&format!("sentry?auth={SECRET}")), 401),
        (post(TOKEN), 404),
        (gate.client.get(gate.url(&format!("/webhooks/rollbar/{TOKEN}"))), 405),
        (gate.client.get(gate.url("/metrics")), 404),
    ] {
        let shown = format!("{request:?}");
        let (status, body) = answer(request).await;
        assert_eq!((status, body["error"].is_string()), (expected, expected >= 400), "{shown}");
    }
    assert!(!gate.log().contains("planted"), "{}", gate.log());
}

#[tokio::test]
async fn signatures_are_checked_and_refusals_explained() {
    let both = format!("[sources.both]\nvendor = 'sentry'\nsecret = ['newer', '{SECRET}']\ntoken = '{TOKEN}'");
    let gate = Gate::start(&both).await;
    let [issue, hook, pulse] = ["sentry/issue.created.json", "sentry/service_hook.json", "rootly/pulse.created.json"]
        .map(|name| Fixture::named(name).text);
    let sentry = |path: &str, header: &str, body: &str| {
        gate.post(&format!("/webhooks/{path}"), body).header(header, sign(SECRET, body.as_bytes()))
    };
    let rootly = |signature: String| gate.post("/webhooks/rootly", &pulse).header("x-rootly-signature", signature);
    let late = rootly_signature(pulse.as_bytes(), 420);
    let (time, signature) = late.split_once(',').unwrap();
    for (request, status, word) in [
        (sentry("sentry", "sentry-hook-signature", &issue), 202, "accepted"),
        (sentry("sentry", "x-servicehook-signature", &hook), 202, "accepted"),
        (sentry("sentry", "sentry-app-signature", r#"{"fields": []}"#), 200, "ignored"),
        (sentry(&format!("both/{TOKEN}"), "sentry-hook-signature", &issue), 202, "accepted"),
        (sentry("both", "sentry-hook-signature", &issue), 401, "no token"),
        (sentry("sentry", "sentry-hook-signature", &issue).body(format!("{issue} ")), 401, "does not match"),
        (sentry("sentry", "sentry-app-signature", "{}").body("[]"), 401, "does not match"),
        (sentry("sentry", "sentry-hook-resource", &issue), 401, "no Sentry-Hook-Signature"),
        (gate.post(&format!("/webhooks/both/{TOKEN}"), &issue), 401, "legacy WebHooks plugin"),
        (rootly(format!("v1=00, {signature} ,{time}")), 202, "accepted"),
        (rootly(rootly_signature(pulse.as_bytes(), 900)), 401, "clock is off by 90"),
        (rootly(rootly_signature(pulse.as_bytes(), -900)), 401, "from the future"),
        (rootly(time.to_owned()), 401, "malformed"),
    ] {
        let answered = answer(request).await;
        assert_eq!(answered.0, status, "{word}");
        assert_has(answered.1, word);
        if status == 401 {
            assert_has(gate.log(), word);
        }
    }
    assert_eq!(gate.api("events").await["events"].as_array().unwrap().len(), 4);
}

#[tokio::test]
async fn forwarded_addresses_count_only_from_a_trusted_proxy() {
    let source =
        format!("[sources.fenced]\nvendor = 'rollbar'\ntoken = '{TOKEN}'\nallow_ips = ['vendor', '192.0.2.0/24']");
    let gate = Gate::start(&source).await;
    let from = async |hops: &str| {
        answer(gate.post(&format!("/webhooks/fenced/{TOKEN}"), occurrence(1, "t")).header("x-forwarded-for", hops))
            .await
            .0
    };
    assert_eq!(from("35.184.69.251").await, 403);
    gate.reload(&format!("trusted_proxies = ['127.0.0.1']\n{source}")).await;
    assert_eq!(
        [from("35.184.69.251").await, from("192.0.2.7").await, from("35.184.69.251, 198.51.100.1").await],
        [202, 202, 403]
    );
}

#[tokio::test]
async fn sentrys_addresses_in_both_regions_are_built_in() {
    let source = format!("[sources.fenced]\nvendor = 'sentry'\ntoken = '{TOKEN}'\nallow_ips = ['vendor']");
    let gate = Gate::start(&format!("trusted_proxies = ['127.0.0.1']\n{source}")).await;
    let body = Fixture::named("sentry/event_alert.triggered-test-button.json").text;
    for (address, status) in [("35.184.238.160", 202), ("34.141.4.162", 202), ("192.0.2.7", 403)] {
        let request = gate.post(&format!("/webhooks/fenced/{TOKEN}"), &body).header("x-forwarded-for", address);
        assert_eq!(answer(request).await.0, status, "{address}");
    }
}

#[tokio::test]
async fn repeats_are_duplicates_and_look_alikes_are_not() {
    let mut gate = Gate::start("").await;
    let body = occurrence(1, "t");
    let mut answers = futures_util::future::join_all((0..12).map(|_| gate.offer("rollbar", &body))).await;
    answers.sort_by_key(|(status, _)| *status);
    let (status, first) = answers.pop().unwrap();
    assert_eq!((status, answers), (202, vec![(200, json!({ "id": first["id"], "status": "duplicate" })); 11]));

    let text = |name: &str| Fixture::named(name).text;
    let (resolved, unresolved, pulse) =
        (text("sentry/issue.resolved.json"), text("sentry/issue.unresolved.json"), text("rootly/pulse.created.json"));
    for (vendor, body, status) in [
        ("sentry", &resolved, 202),
        ("sentry", &resolved, 200),
        ("sentry", &unresolved, 202),
        ("sentry", &resolved, 202),
        ("rollbar", &text("rollbar/test.json"), 202),
        ("rollbar", &text("rollbar/test.json"), 202),
        ("rootly", &pulse, 202),
        ("rootly", &pulse.replace("rolled", "went"), 200),
        ("rootly", &pulse.replace("pulse.created", "alert.created"), 202),
    ] {
        assert_eq!(gate.offer(vendor, body).await.0, status, "{body}");
    }
    gate.restart().await;
    assert_eq!(gate.offer("rollbar", &body).await.1["id"], first["id"]);
}

#[tokio::test]
async fn what_cannot_be_read_is_kept_with_its_cause() {
    let gate = Gate::start(&format!("{FILE_SINK}include_payload = true")).await;
    let nested = |depth: usize| {
        occurrence(1, "deep").to_string().replacen(
            '{',
            &format!("{{\"x\": {}{},", "[".repeat(depth), "]".repeat(depth)),
            1,
        )
    };
    for (body, cause) in [
        (String::new(), "empty"),
        ("{\"event_name\": \"new_".to_owned(), "not valid JSON"),
        ("[1]".to_owned(), "no `event_name`"),
        (nested(200), "more than 200 levels"),
        ("<a>".repeat(100_000), "more than 200 levels"),
        ("<!DOCTYPE r [<!ENTITY e 'x'>]><r>&e;</r>".to_owned(), "DTD"),
    ] {
        let (status, answer) = gate.offer("rollbar", &body).await;
        assert_eq!((status, &answer["status"]), (202, &json!("unparsed")));
        assert_has(&answer["error"], cause);
        let id = answer["id"].as_str().unwrap();
        let event = gate.event(id).await;
        assert_eq!(
            (&event["kind"], &event["message"], &event["payload"]),
            (&json!("unparsed"), &answer["error"], &Value::Null)
        );
        assert_eq!(gate.run(&format!("events show --raw {id}")).await.out, body);
    }
    assert_eq!(gate.offer("rollbar", nested(199)).await.1["status"], "accepted");
    wait_until("the deepest payload", async || gate.read("out.jsonl").contains(&"[".repeat(199))).await;
}

#[tokio::test]
async fn the_size_limit_holds_before_and_after_unzipping() {
    let gate = Gate::start("max_body = '100KiB'").await;
    let padded = |size: usize| {
        occurrence(1, "t").to_string().bytes().chain(std::iter::repeat(b' ')).take(size).collect::<Vec<u8>>()
    };
    for (size, status) in [(102_400, 202), (102_401, 413), (3_000_000, 413)] {
        assert_eq!(answer(gate.signed("rollbar", padded(size))).await.0, status);
        assert_eq!(answer(gate.signed("rollbar", gzip(&padded(size)))).await.0, status);
    }
}

#[tokio::test]
async fn a_source_adds_its_names_and_the_user_their_redaction() {
    let extra = format!(
        "[sources.web]\nvendor = 'rollbar'\ntoken = '{TOKEN}'\nprojects = {{ 8120 = 'storefront' }}\n\
         [sources.incidents]\nvendor = 'rootly'\ntoken = '{TOKEN}'\nseverities = {{ SEV1 = 'critical' }}\n{FILE_SINK}"
    );
    let gate = Gate::start(&extra).await;
    let deploy = gate.send("web", Fixture::named("rollbar/deploy.xml").text).await;
    let incident = gate.send("incidents", Fixture::named("rootly/incident.created.json").text).await;
    assert_eq!(gate.event(&deploy).await["project"], "storefront");
    assert_eq!(gate.event(&incident).await["severity"], "critical");

    gate.reload(&format!("{extra}[redact]\nkeys = ['email']\npatterns = ['Euro\\w+']")).await;
    let shown = gate.api(&format!("events/{incident}")).await.to_string();
    assert!(
        shown.contains("fail in [redacted]") && !shown.contains("engineer@") && !shown.contains("Europe"),
        "{shown}"
    );
}

#[tokio::test]
async fn keep_exempts_a_name_but_not_the_vendors_own_token() {
    let gate = Gate::start("[redact]\nkeep = ['access_token']").await;
    let mut body = occurrence(1, "t");
    let report = &mut body["data"]["item"]["last_occurrence"];
    (report["metadata"], report["custom"]) = (json!({ "access_token": "planted" }), json!({ "accessToken": "stays" }));
    let shown = gate.api(&format!("events/{}", gate.send("rollbar", body).await)).await.to_string();
    assert!(shown.contains("stays") && !shown.contains("planted"), "{shown}");
}

#[tokio::test]
async fn the_store_is_private_and_a_signal_stops_the_server_cleanly() {
    let mut gate = Gate::configured(FILE_SINK);
    for (round, signal) in ["TERM", "INT"].into_iter().enumerate() {
        gate.restart_as(gate.command("serve --log-format json")).await;
        assert_eq!([gate.status_of("/healthz").await, gate.status_of("/readyz").await], [200, 200]);
        gate.send("rollbar", occurrence(1, "t")).await;
        for file in ["faultgate.db", "faultgate.db-wal"] {
            assert_eq!(gate.path(file).metadata().unwrap().permissions().mode() & 0o777, 0o600);
        }
        assert!(gate.stop_with(signal).await.success());
        assert!(gate.log().lines().all(|line| serde_json::from_str::<Value>(line).is_ok()), "{}", gate.log());
        assert!(gate.events().len() <= round + 1, "a clean stop repeats nothing");
    }
}

#[tokio::test]
async fn the_printed_url_works_whether_a_proxy_strips_its_path_or_not() {
    let gate = Gate::start("public_url = 'https://ops.example.com/hooks/'").await;
    assert_has(gate.run("check").await.out, "https://ops.example.com/hooks/webhooks/rollbar");
    for (prefix, status) in [("", 202), ("/hooks", 202), ("/hooksy", 404), ("/hooks/hooks", 404)] {
        let request = gate.post(&format!("{prefix}/webhooks/rollbar/{TOKEN}"), occurrence(1, prefix));
        assert_eq!(answer(request).await.0, status, "{prefix}");
    }
    assert_eq!([gate.status_of("/other/webhooks/rollbar").await, answer(gate.post("/other", "")).await.0], [404; 2]);
    let saved = async || Some(gate.api("rejections").await).filter(|all| all["rejections"][1].is_object());
    let rejections = wait_for("the rejections", saved).await;
    assert_eq!(each(rejections["rejections"].as_array().unwrap(), "source"), ["rollbar"; 2]);
    assert_has(&rejections, "server.public_url");
    assert!(!rejections.to_string().contains(TOKEN) && !gate.log().contains(TOKEN));
}

#[tokio::test]
async fn standard_webhooks_are_taken_under_svixs_names_too() {
    let secret = "whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=";
    let gate =
        Gate::start(&format!("[sources.own]\nvendor = 'custom'\nsignature = 'standard-webhooks'\nsecret = '{secret}'"))
            .await;
    let (body, now) = (r#"{"kind": "alert.triggered"}"#, faultgate::event::Time::now().millis() / 1000);
    for (signed_id, at, status) in [("other", now, 401), ("m1", now - 90_000, 401), ("m1", now, 202)] {
        let signature = standardwebhooks::Webhook::new(secret).unwrap().sign(signed_id, at, body.as_bytes()).unwrap();
        let request = gate.post("/webhooks/own", body).header("svix-id", "m1").header("svix-timestamp", at);
        assert_eq!(answer(request.header("svix-signature", signature)).await.0, status);
    }
}
