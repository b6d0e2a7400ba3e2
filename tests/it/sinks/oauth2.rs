//! `oauth2`: when a token is fetched, and what the issuer's answers mean.

use serde_json::{Value, json};

use crate::support::*;

const OAUTH2: &str = "client_id = 'gate', client_secret = 'planted secret', scopes = ['logs', 'write']";

/// An issuer of `planted-1`, `planted-2` and so on.
async fn issuer(expires_in: Value) -> Downstream {
    let mut count = 0;
    Downstream::with(move |_| {
        count += 1;
        Reply::json(200, json!({ "access_token": format!("planted-{count}"), "expires_in": expires_in }))
    })
    .await
}

fn sink(api: &Downstream, issuer: &Downstream, more: &str) -> String {
    api.sink("api", "http", &format!("oauth2 = {{ token_url = '{}/token', {OAUTH2} }}\n{more}", issuer.url))
}

async fn send(gate: &Gate, count: usize) {
    futures_util::future::join_all((0..count).map(|item| gate.send("rollbar", occurrence(item, "boom")))).await;
}

#[tokio::test]
async fn requests_at_the_same_time_share_a_token_and_its_renewal() {
    let issuer = issuer(json!(3600)).await;
    let api = Downstream::with(|seen| {
        Reply::Status(if seen.headers["authorization"] == "Bearer planted-2" { 200 } else { 401 })
    })
    .await;
    let gate = Gate::start(&sink(&api, &issuer, "")).await;
    assert_has(gate.run("sinks preview api").await.out, "authorization: ****");
    assert!(issuer.requests().is_empty());
    send(&gate, 40).await;
    gate.wait_for_sink("api", "delivered", 40).await;
    let [first, _] = issuer.requests().try_into().unwrap();
    assert_eq!(first.text, "grant_type=client_credentials&scope=logs+write");
    assert_eq!(first.headers["authorization"], "Basic Z2F0ZTpwbGFudGVkK3NlY3JldA==");
}

#[tokio::test]
async fn a_token_is_not_used_once_it_has_expired() {
    for (expires_in, fetches) in [(json!("0"), 3), (json!(null), 1), (json!(1e300), 1)] {
        let (issuer, api) = (issuer(expires_in).await, Downstream::answering(200).await);
        let gate = Gate::start(&sink(&api, &issuer, "concurrency = 1")).await;
        send(&gate, 3).await;
        api.wait_for_taken(3).await;
        assert_eq!(issuer.requests().len(), fetches);
    }
}

#[tokio::test]
async fn an_issuer_may_want_the_secret_in_the_form() {
    let issuer = Downstream::with(|seen| {
        if seen.text.ends_with("client_id=gate&client_secret=planted+secret") {
            Reply::json(200, json!({ "access_token": "planted", "expires_in": 0 }))
        } else {
            Reply::Status(401)
        }
    })
    .await;
    let api = Downstream::answering(200).await;
    let gate = Gate::start(&sink(&api, &issuer, "concurrency = 1")).await;
    send(&gate, 2).await;
    api.wait_for_taken(2).await;
    assert_eq!(issuer.requests().len(), 3);
}

#[tokio::test]
async fn a_refusal_is_told_from_an_outage_and_nothing_is_lost() {
    let refusal = json!({ "error": "invalid_client", "error_description": "planted secret is wrong" });
    for (status, health) in [(400, "misconfigured"), (200, "misconfigured"), (503, "down"), (429, "down")] {
        let (refusal, api) = (refusal.clone(), Downstream::answering(200).await);
        let refusing = Downstream::with(move |_| Reply::json(status, refusal.clone())).await;
        let gate = Gate::start(&sink(&api, &refusing, "")).await;
        send(&gate, 1).await;
        gate.wait_for_sink("api", "health", health).await;
        let shown = gate.sink("api").await.to_string() + &gate.log();
        assert!(shown.contains("invalid_client") && !shown.contains("planted"), "{shown}");
        assert!(api.requests().is_empty());
        gate.reload(&sink(&api, &issuer(json!(60)).await, "")).await;
        api.wait_for_taken(1).await;
    }
}

#[tokio::test]
async fn a_second_401_is_an_error_without_the_tokens() {
    let issuer = issuer(json!(3600)).await;
    let api = Downstream::with(|seen| Reply::json(401, json!(seen.headers["authorization"].to_str().unwrap()))).await;
    let ran = Gate::configured(&sink(&api, &issuer, "")).run("sinks test api").await;
    assert!(ran.err.contains("401") && !ran.err.contains("planted"), "{}", ran.err);
    assert_eq!((issuer.requests().len(), api.requests().len()), (2, 2));
    assert_has(
        Gate::configured(&sink(&api, &issuer, "username = 'a'")).run("check").await.err,
        "also sets the Authorization header",
    );
}

#[tokio::test]
async fn the_issuer_gets_the_params() {
    let issuer = Downstream::with(|_| Reply::json(200, serde_json::json!({ "access_token": "abc" }))).await;
    let service = Downstream::answering(200).await;
    let keys = format!("token_url = '{}', client_id = 'a', client_secret = 'secret'", issuer.url);
    let config = |params: &str| service.sink("s", "http", &format!("oauth2 = {{ {keys}, params = {{ {params} }} }}"));
    assert_eq!(Gate::configured(&config("audience = 'https://api'")).run("sinks test s").await.code, 0);
    assert_eq!(issuer.requests()[0].text, "grant_type=client_credentials&audience=https%3A%2F%2Fapi");
    assert_has(Gate::configured(&config("grant_type = 'x'")).run("check").await.err, "already part of the request");
}
