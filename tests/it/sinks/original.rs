//! `format = "original"`: the vendor's own request, sent on.

use faultgate::vendor::{rootly, sentry};
use serde_json::json;

use crate::support::*;

const ORIGINAL: &str = "format = 'original'\nconcurrency = 1";

#[tokio::test]
async fn each_vendors_receiver_can_verify_what_it_gets() {
    let web = Downstream::answering(200).await;
    let gate = Gate::start(&web.sink("web", "http", ORIGINAL)).await;
    let pass = async |request: reqwest::RequestBuilder| {
        let before = web.requests().len();
        assert_eq!(answer(request).await.0, 202);
        web.wait_for_requests(before + 1).await.remove(before)
    };
    let text = |name| Fixture::named(name).text;

    let body = text("sentry/issue.created.json");
    let seen = pass(gate.signed("sentry", body.clone().into()).header("sentry-hook-resource", "issue")).await;
    assert_eq!((&seen.text, seen.headers["sentry-hook-resource"].as_bytes()), (&body, &b"issue"[..]));
    assert!(seen.headers.contains_key("request-id") && seen.headers.contains_key("sentry-hook-timestamp"));
    assert_eq!(sentry::verify(SECRET, &seen.headers, body.as_bytes()), Ok(()));

    for body in [text("sentry/service_hook.json"), "unparsed".to_owned()] {
        let signature = sign(SECRET, body.as_bytes());
        let seen = pass(
            gate.post("/webhooks/sentry", &body)
                .header("x-servicehook-signature", &signature)
                .header("x-servicehook-guid", "7"),
        )
        .await;
        assert_eq!([&seen.headers["x-servicehook-signature"], &seen.headers["x-servicehook-guid"]], [&signature, "7"]);
        assert!(seen.text == body && !seen.headers.contains_key("sentry-hook-signature"));
    }

    let zipped = gzip(text("rootly/incident.created.json").as_bytes());
    let seen = pass(gate.signed("rootly", zipped.clone())).await;
    assert_eq!(seen.json["event"]["type"], "incident.created");
    assert_eq!(rootly::verify(SECRET, &seen.headers, &zipped, std::time::Duration::from_mins(1)), Ok(()));

    let body = text("rollbar/new_item.xml");
    let seen =
        pass(gate.signed("rollbar", body.clone().into()).header("content-type", "text/xml; charset=utf-8")).await;
    assert_eq!((&seen.text, seen.headers["content-type"].to_str().unwrap()), (&body, "text/xml; charset=utf-8"));
    assert!(!format!("{:?}", seen.headers).contains(TOKEN));
}

#[tokio::test]
async fn a_custom_senders_headers_go_on_and_a_replay_has_todays_secret() {
    let web = Downstream::answering(200).await;
    let sink = web.sink("web", "http", ORIGINAL);
    let hub = |keys: &str| format!("{sink}[sources.hub]\nvendor = 'custom'\n{keys}");
    let gate = Gate::start(&hub("secret = ['first', 'old']\nsignature = { header = 'X-Proof', prefix = 'v=' }")).await;
    let request =
        gate.post("/webhooks/hub", "kind=other").header("x-proof", format!("v={}", sign("old", b"kind=other")));
    answer(
        request
            .header("x-event", "push")
            .header("cookie", "a=b")
            .header("x-forwarded-host", "gate")
            .header("webhook-id", "m1"),
    )
    .await;
    let headers = web.wait_for_requests(1).await.remove(0).headers;
    assert_eq!(headers["x-proof"], format!("v={}", sign("first", b"kind=other")));
    assert_eq!(
        [&headers["x-event"], &headers["webhook-id"], &headers["host"]],
        ["push", "m1", &web.url["http://".len()..]]
    );
    assert!(!headers.contains_key("cookie") && !headers.contains_key("x-forwarded-host"));

    let key = "whsec_b2xkZXIta2V5LTAxMjM0NTY3ODlhYmNk";
    gate.reload(&hub(&format!("secret = '{key}'\nsignature = 'standard-webhooks'"))).await;
    gate.run("replay --sink web --since 1h").await;
    let headers = web.wait_for_requests(2).await.remove(1).headers;
    assert!(standardwebhooks::Webhook::new(key).unwrap().verify(b"kind=other", &headers).is_ok());
    assert!(headers["webhook-id"] != "m1" && !headers.contains_key("x-proof"));

    gate.reload(&sink).await;
    gate.run("replay --sink web --since 1h").await;
    gate.wait_for_sink("web", "dead", 1).await;
    assert_has(gate.sink("web").await, "no longer has the custom source `hub`");
}

#[tokio::test]
async fn an_event_without_a_body_is_skipped_with_that_reason() {
    let web = Downstream::answering(200).await;
    let gate = Gate::start(&(web.sink("web", "http", ORIGINAL) + FILE_SINK)).await;
    gate.send("rollbar", occurrence(1, "boom")).await;
    wait_until("the resolve", async || gate.run("subjects resolve rollbar/error:1 --reason fixed").await.code == 0)
        .await;
    let resolve = wait_for("its event", async || gate.events().get(1).cloned()).await;
    let path = format!("events/{}", resolve["id"].as_str().unwrap());
    wait_until("the reason", async || gate.api(&path).await.to_string().contains("no vendor's body")).await;
    assert_eq!(web.wait_for_taken(1).await.len(), 1);
}

#[tokio::test]
async fn only_the_receiver_sees_the_body() {
    let web = Downstream::with(|seen| Reply::json(400, json!(seen.text))).await;
    let gate = Gate::start(&web.sink("web", "http", ORIGINAL)).await;
    assert_has(gate.run("check").await.err, "not redacted");
    let body = json!({ "password": "planted", "action": "created", "data": { "issue": { "id": "1" } } }).to_string();
    gate.write("body.json", &body);
    let preview = gate.run("sinks preview web body.json").await.out;
    assert!(preview.contains("sentry-hook-signature: ****") && !preview.contains("planted"), "{preview}");

    gate.send("sentry", &body).await;
    gate.wait_for_sink("web", "dead", 1).await;
    let shown = gate.sink("web").await.to_string() + &gate.log();
    assert!(shown.contains("HTTP 400") && !shown.contains("planted"), "{shown}");

    web.switch(200);
    assert_eq!(gate.run("sinks test web").await.code, 0);
    let sample = web.requests().pop().unwrap();
    assert_eq!(sentry::verify(SECRET, &sample.headers, sample.text.as_bytes()), Ok(()));
    for key in ["compression = 'gzip'", "batch_size = 2", "template = 'a'"] {
        assert_eq!(
            Gate::configured(&web.sink("web", "http", &format!("{ORIGINAL}\n{key}"))).run("check").await.code,
            2
        );
    }
}
