//! How HTTP sinks reach their services, and what they make of the answers.

use std::time::{Duration, SystemTime};

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

#[tokio::test]
async fn each_status_has_its_meaning_and_no_error_shows_the_url() {
    let cases = [
        ("http", 415, "dead"),
        ("http", 409, "failing"),
        ("http", 307, "failing"),
        ("http", 410, "misconfigured"),
        ("http", 429, "down"),
    ];
    let cases = cases.into_iter().chain([
        ("slack", 413, "failing"),
        ("teams", 413, "dead"),
        ("otlp", 500, "dead"),
        ("otlp", 502, "failing"),
        ("otlp", 401, "misconfigured"),
    ]);
    let (mut config, elsewhere) = (
        format!("[sinks.refused]\ntype = 'http'\nurl = 'http://127.0.0.1:{}/planted'\n", free_port()),
        Downstream::answering(200).await,
    );
    for (kind, status, _) in cases.clone() {
        let location = vec![("location", elsewhere.url.clone())];
        let service =
            Downstream::with(move |seen| Reply::With(status, location.clone(), format!("Cannot POST {}", seen.uri)))
                .await;
        config += &service.sink(&format!("{kind}-{status}"), kind, "");
    }
    let gate = Gate::start(&config).await;
    gate.send("rollbar", occurrence(1, "t")).await;
    for (kind, status, meaning) in cases {
        let (figure, value) =
            if meaning == "dead" { ("dead", 1.into()) } else { ("health", serde_json::json!(meaning)) };
        gate.wait_for_sink(&format!("{kind}-{status}"), figure, value).await;
    }
    gate.wait_for_sink("refused", "health", "down").await;
    let shown = gate.log() + &gate.api("sinks").await.to_string() + &gate.api("dead").await.to_string();
    assert!(
        shown.contains("Cannot POST ****") && !shown.contains("planted") && elsewhere.requests().is_empty(),
        "{shown}"
    );
}

#[tokio::test]
async fn a_services_wish_to_wait_is_obeyed_up_to_an_hour() {
    let date = jiff::fmt::rfc2822::DateTimePrinter::new()
        .timestamp_to_rfc9110_string(&(SystemTime::now() + Duration::from_mins(20)).try_into().unwrap());
    let cases = [
        ("http", "600".to_owned(), "", 10),
        ("http", date.unwrap(), "", 20),
        ("http", "999999".to_owned(), "", 60),
        ("discord", String::new(), r#"{"retry_after": 1800.5}"#, 30),
    ];
    let mut config = String::new();
    for (kind, header, body, minutes) in cases.clone() {
        let service =
            Downstream::with(move |_| Reply::With(429, vec![("retry-after", header.clone())], body.to_owned())).await;
        config += &service.sink(&format!("wait-{minutes}"), kind, "");
    }
    let gate = Gate::start(&config).await;
    let id = gate.send("rollbar", occurrence(1, "t")).await;
    for (.., minutes) in cases {
        gate.wait_for_sink(&format!("wait-{minutes}"), "failed", 1).await;
    }
    for delivery in gate.api(&format!("events/{id}")).await["deliveries"].as_array().unwrap() {
        let [failed, next] = [&delivery["tries"][0]["at"], &delivery["next_try_at"]]
            .map(|time| time.as_str().unwrap().parse::<faultgate::event::Time>().unwrap().millis());
        assert_eq!(format!("wait-{}", (next - failed + 59_000) / 60_000), delivery["sink"]);
    }
}

#[tokio::test]
async fn the_proxy_variables_and_an_extra_authority_are_honoured() {
    // A second faultgate serves as the HTTPS service.
    let mut service = Gate::configured("tls = { cert = 'cert.pem', key = 'key.pem' }");
    Certificate::new().write_to(&service.path(""));
    service.restart().await;
    let (proxy, unproxied) = (Downstream::answering(200).await, Downstream::answering(200).await);
    let secure = |name: &str| {
        format!(
            "[sinks.{name}]\ntype = 'http'\nurl = 'https://localhost:{}/webhooks/rollbar/{TOKEN}'\n",
            service.port()
        )
    };
    let trusting = format!("{}ca_file = '{}'\n", secure("trusting"), service.path("ca.pem").display());
    let mut gate = Gate::configured(&(trusting + &secure("wary") + &unproxied.sink("proxied", "http", "")));
    let mut serve = gate.command("serve");
    serve.env("HTTP_PROXY", &proxy.url);
    gate.restart_as(serve).await;

    gate.send("rollbar", occurrence(1, "t")).await;
    assert_eq!(proxy.wait_for_requests(1).await[0].uri, format!("{}/planted-path", unproxied.url));
    gate.wait_for_sink("trusting", "delivered", 1).await;
    gate.wait_for_sink("wary", "health", "down").await;
    assert_has(&gate.sink("wary").await["last_error"], "certificate");
}

#[tokio::test]
async fn only_the_start_of_an_endless_answer_is_read() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let gate =
        Gate::start(&format!("[sinks.s]\ntype = 'http'\nurl = 'http://{}'", listener.local_addr().unwrap())).await;
    gate.send("rollbar", occurrence(1, "t")).await;
    let (mut stream, _) = listener.accept().await.unwrap();
    stream.read_buf(&mut Vec::new()).await.unwrap();
    stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
    let written = tokio::io::copy(&mut tokio::io::repeat(b'x').take(200 << 20), &mut stream).await;
    assert!(written.is_err(), "all of it was read");
    gate.wait_for_sink("s", "delivered", 1).await;
}
