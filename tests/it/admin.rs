//! The admin API and the metrics.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn every_operation_needs_the_token() {
    let gate = Gate::start("").await;
    let document = gate.api("openapi.json").await;
    let paths = document["paths"].as_object().unwrap();
    assert_eq!(paths.len(), 18);
    for (path, operations) in paths {
        let method = operations.as_object().unwrap().keys().next().unwrap().to_uppercase();
        let request = || gate.client.request(method.parse().unwrap(), gate.admin_url(path));
        for refused in [request(), request().bearer_auth(SECRET), request().header("cookie", format!("token={TOKEN}"))]
        {
            assert_eq!(answer(refused).await.0, 401, "{path}");
        }
        let (status, body) = answer(request().bearer_auth(TOKEN)).await;
        assert!(status == 200 || (matches!(status, 400 | 404) && body["error"].is_string()), "{path}: {status}");
    }
    let page = gate.client.get(gate.admin_url("/")).send().await.unwrap();
    assert_has(page.headers()["content-security-policy"].to_str().unwrap(), "default-src 'none'");
}

#[tokio::test]
async fn events_are_filtered_and_paged() {
    let gate = Gate::start(FILE_SINK).await;
    let mut ids = Vec::new();
    for fixture in Fixture::all() {
        ids.push(gate.send(fixture.vendor.name(), fixture.text).await);
    }
    let (mut paged, mut cursor) = (Vec::new(), Some(String::new()));
    while let Some(at) = cursor {
        let page = gate.api(&format!("events?limit=7&cursor={at}")).await;
        paged.extend(each(page["events"].as_array().unwrap(), "id"));
        cursor = page["next_cursor"].as_str().map(str::to_owned);
    }
    assert!(paged.iter().eq(ids.iter().rev()));
    for (query, count) in [
        ("kind=deploy.*", 3),
        ("kind=deploy.*,pulse.*&source=rootly", 1),
        ("q=STOCK%20feed", 1),
        ("project=mailer&environment=staging", 1),
        ("min_severity=critical&source=rollbar&since=1h", 2),
        ("until=1h", 0),
    ] {
        assert_eq!(gate.api(&format!("events?{query}")).await["events"].as_array().unwrap().len(), count, "{query}");
    }
    for (path, status) in [
        ("events?kind=eror.*", 400),
        ("events?sorce=a", 400),
        ("events?cursor=x", 400),
        ("events/x", 400),
        (&format!("events/{}", uuid::Uuid::nil()), 404),
        ("nothing", 404),
    ] {
        let answered = answer(gate.client.get(gate.admin_url(&format!("/api/v1/{path}"))).bearer_auth(TOKEN)).await;
        assert!(answered.0 == status && answered.1["error"].is_string(), "{path}: {answered:?}");
    }
    for (path, body) in [
        ("dead/retry", json!({})),
        ("replay", json!({ "sink": "out" })),
        ("replay", json!({ "sink": "no", "since": "1h" })),
    ] {
        assert_eq!(gate.act(path, body).await.0, 400);
    }
}

#[tokio::test]
async fn a_flood_of_rejections_is_bounded_everywhere_and_shows_no_credential() {
    let gate = Gate::start(FILE_SINK).await;
    for number in 0..300 {
        answer(gate.post(&format!("/webhooks/planted-{number}"), "planted")).await;
    }
    answer(gate.post("/webhooks/rollbar?auth=planted-guess", "planted")).await;
    let rejections = wait_for("the last one", async || {
        Some(gate.api("rejections").await["rejections"].clone()).filter(|all| all[0]["status"] == 401)
    })
    .await;
    assert_eq!(rejections.as_array().unwrap().len(), 200);
    assert_eq!([&rejections[0]["source"], &rejections[0]["address"]], ["rollbar", "127.0.0.1"]);
    assert_has(&rejections[0]["fix"], "check --reveal");
    assert!(gate.log().lines().count() < 150);

    gate.send("rollbar", occurrence(1, "planted title")).await;
    gate.wait_for_sink("out", "delivered", 1).await;
    let metrics = gate.client.get(gate.admin_url("/metrics")).send().await.unwrap().text().await.unwrap();
    for line in [
        r#"faultgate_requests_total{outcome="unknown_source",source=""} 300"#,
        r#"faultgate_requests_total{outcome="accepted",source="rollbar"} 1"#,
        r#"faultgate_deliveries_total{outcome="delivered",sink="out"} 1"#,
        r#"faultgate_source_last_delivery_timestamp_seconds{source="sentry"} 0"#,
        "faultgate_answer_seconds_count 302",
        "faultgate_store_up 1",
    ] {
        assert_has(&metrics, line);
    }
    assert!(!(metrics + &gate.log() + &rejections.to_string()).contains("planted"));
}
