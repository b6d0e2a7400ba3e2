//! Log stores and other HTTP services: their request shapes, their credentials, and failures inside a 200.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::support::*;

/// Stores events while the sink is not in the config, so that it gets them as one batch once it is.
async fn with_backlog(sink: &str, service: &Downstream, titles: &[&str]) -> (Gate, Vec<String>) {
    let gate = Gate::start(&sink.replace(&service.url, &format!("http://127.0.0.1:{}", free_port()))).await;
    let mut ids = Vec::new();
    for (item, title) in titles.iter().enumerate() {
        ids.push(gate.send("rollbar", occurrence(item, title)).await);
    }
    gate.reload(sink).await;
    (gate, ids)
}

#[tokio::test]
async fn an_array_goes_by_put_zipped_and_with_basic_auth_until_the_answer_fits() {
    let mut answers = [json!({ "result": { "ok": false }, "echo": "sesame!" }), json!("ok")].into_iter();
    // The field that decides comes after more than 16 KiB.
    let success = json!({ "padding": "x".repeat(100_000), "result": { "ok": true } });
    let service = Downstream::with(move |_| Reply::json(200, answers.next().unwrap_or_else(|| success.clone()))).await;
    let more = "method = 'PUT'\nformat = 'array'\ncompression = 'gzip'\nusername = 'ann'\npassword = 'sesame!'\nexpect.result.ok = true";
    let gate = Gate::start(&service.sink("s", "http", more)).await;
    let id = gate.send("rollbar", occurrence(1, "t")).await;
    gate.wait_for_sink("s", "delivered", 1).await;

    let requests = service.requests();
    assert_eq!((requests.len(), requests[2].method.as_str(), &requests[2].json[0]["id"]), (3, "PUT", &json!(id)));
    assert_eq!(requests[2].headers["content-encoding"], "gzip");
    assert_eq!(requests[2].headers["authorization"], ["Basic", "YW5uOnNlc2FtZSE="].join(" "));
    let tries = gate.api(&format!("events/{id}")).await["deliveries"].to_string();
    assert!(tries.contains("result.ok = true") && !tries.contains("sesame"), "{tries}");
}

#[tokio::test]
async fn a_client_certificate_is_shown_to_a_server_that_asks() {
    let success = json!({ "items": [{ "create": { "status": 201 } }] });
    let (service, certificate) =
        (Downstream::with(move |_| Reply::json(200, success.clone())).await, Certificate::new());
    let url = certificate.guard(&service.url).await;
    let sink = |name: &str, kind, more: &str| {
        service.sink(name, kind, &format!("ca_file = 'ca.pem'\n{more}")).replace(&service.url, &url)
    };
    let kinds = ["http", "otlp", "elasticsearch"];
    let known = kinds.map(|kind| sink(kind, kind, "cert_file = 'cert.pem'\nkey_file = 'key.pem'")).concat();
    let mut gate = Gate::configured(&(known + &sink("stranger", "http", "")));
    certificate.write_to(&gate.path(""));
    gate.restart().await;
    gate.send("rollbar", occurrence(1, "t")).await;
    for kind in kinds {
        gate.wait_for_sink(kind, "delivered", 1).await;
    }
    wait_until("the stranger to fail", async || gate.sink("stranger").await["failed"] != 0).await;
    assert_eq!(service.requests().len(), 3);
}

#[tokio::test]
async fn each_elasticsearch_document_has_its_own_outcome() {
    let mut busy = BTreeSet::from(["busy".to_owned(), "broken".to_owned()]);
    let service = Downstream::with(move |seen| {
        let mut outcome = |title: &str| match title {
            "bad" => {
                json!({ "status": 400, "error": { "type": "document_parsing_exception", "reason": "no such type" } })
            }
            "repeat" => json!({ "status": 409 }),
            _ if busy.remove(title) => json!({ "status": if title == "busy" { 429 } else { 503 } }),
            _ => json!({ "status": 201, "_index": "x".repeat(20_000) }),
        };
        let titles = each(seen.values().iter().skip(1).step_by(2), "message");
        Reply::json(
            200,
            json!({ "items": titles.iter().map(|title| json!({ "create": outcome(title) })).collect::<Value>() }),
        )
    })
    .await;
    let titles = ["good", "bad", "busy", "repeat", "broken", "last"];
    let (gate, ids) = with_backlog(&service.sink("s", "elasticsearch", "api_key = 'abc'"), &service, &titles).await;
    gate.wait_for_sink("s", "delivered", 5).await;
    gate.wait_for_sink("s", "dead", 1).await;

    let dead = gate.api("dead").await.to_string();
    assert!(dead.contains(&ids[1]) && dead.contains("no such type"), "{dead}");
    let requests = service.requests();
    let actions: Vec<Value> = requests.iter().flat_map(|seen| seen.values().into_iter().step_by(2)).collect();
    let times_sent = |id: &String| actions.iter().filter(|action| action["create"]["_id"] == **id).count();
    assert_eq!(ids.iter().map(times_sent).collect::<Vec<_>>(), [1, 1, 2, 1, 2, 1]);
    assert_eq!(actions[0]["create"]["_index"], "logs-faultgate-default");
    assert_eq!(requests[0].headers["authorization"], "ApiKey abc");
}

#[tokio::test]
async fn a_200_without_outcomes_is_not_a_delivery_to_elasticsearch() {
    let service = Downstream::with(|_| Reply::json(200, json!({ "errors": false, "items": [] }))).await;
    let gate = Gate::start(&service.sink("s", "elasticsearch", "")).await;
    gate.send("rollbar", occurrence(1, "t")).await;
    gate.wait_for_sink("s", "health", "failing").await;
    assert_eq!(gate.sink("s").await["delivered"], 0);
}

pub fn records(seen: &Seen) -> Vec<&Value> {
    let resources = seen.json["resourceLogs"].as_array().unwrap();
    resources.iter().flat_map(|resource| resource["scopeLogs"][0]["logRecords"].as_array().unwrap()).collect()
}

#[tokio::test]
async fn records_that_otlp_rejects_are_dead_or_counted_and_never_sent_again() {
    let rejecting = |count: fn(usize) -> Value| {
        Downstream::with(move |seen| {
            let partial = json!({ "rejectedLogRecords": count(records(seen).len()), "errorMessage": "too far behind" });
            Reply::json(200, json!({ "partialSuccess": partial }))
        })
    };
    let times_sent = |service: &Downstream| service.requests().iter().map(|seen| records(seen).len()).sum::<usize>();

    let all = rejecting(|count| count.to_string().into()).await;
    let (gate, _) = with_backlog(&all.sink("s", "otlp", ""), &all, &["t"; 8]).await;
    gate.wait_for_sink("s", "dead", 8).await;
    assert_has(gate.api("dead").await, "too far behind");
    assert_eq!(times_sent(&all), 8);

    let some = rejecting(|count| (count - 1).into()).await;
    let (gate, _) = with_backlog(&some.sink("s", "otlp", "concurrency = 1"), &some, &["t"; 8]).await;
    gate.wait_for_sink("s", "backlog", 0).await;
    assert_has(gate.log(), "too far behind");
    assert_eq!((times_sent(&some), &gate.sink("s").await["dead"]), (8, &json!(0)));
}
