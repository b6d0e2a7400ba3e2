//! Slow, stalled and excessive connections, and TLS.

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::support::*;

async fn open(gate: &Gate, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(("127.0.0.1", gate.port())).await.unwrap();
    stream.write_all(text.as_bytes()).await.unwrap();
    stream
}

/// Reads until the server closes the connection, and returns what it sent.
async fn read_until_closed(mut stream: TcpStream) -> String {
    let mut text = String::new();
    let closed = tokio::time::timeout(std::time::Duration::from_mins(1), stream.read_to_string(&mut text)).await;
    assert!(closed.is_ok(), "the connection is still open");
    text
}

/// The start of a request that looks like Sentry's until its body is whole.
fn upload(length: usize) -> String {
    format!("POST /webhooks/sentry HTTP/1.1\r\nSentry-Hook-Signature: 00\r\nContent-Length: {length}\r\n\r\n")
}

#[tokio::test]
async fn each_phase_of_a_connection_has_its_own_time_limit() {
    let limited = |key: &str| {
        ["header_timeout", "body_timeout", "idle_timeout"]
            .map(|each| format!("{each} = '{}'\n", if each == key { "500ms" } else { "1h" }))
            .concat()
    };
    let gate = Gate::start(&limited("header_timeout")).await;
    assert_eq!(read_until_closed(open(&gate, "").await).await, "");
    assert_eq!(read_until_closed(open(&gate, "POST /webhooks/sentry HTTP/1.1\r\n").await).await, "");
    gate.reload(&limited("body_timeout")).await;
    assert_has(read_until_closed(open(&gate, &upload(10)).await).await, "408");
    gate.reload(&limited("idle_timeout")).await;
    assert_has(read_until_closed(open(&gate, "GET /healthz HTTP/1.1\r\n\r\n").await).await, "200");
}

#[tokio::test]
async fn what_can_be_refused_without_the_body_is() {
    let gate = Gate::start("body_timeout = '1h'\nmax_body = '1MB'\n[sources.fenced]\nvendor = 'rollbar'\ninsecure = true\nallow_ips = ['vendor']").await;
    for (path, status) in [("rollbar?auth=wrong", " 401 "), ("fenced", " 403 "), ("rootly", " 401 ")] {
        assert_has(
            read_until_closed(open(&gate, &upload(900_000).replace("/sentry", &format!("/{path}"))).await).await,
            status,
        );
    }
    assert_has(read_until_closed(open(&gate, &upload(1_000_001)).await).await, " 413 ");
    let chunked =
        upload(0).replace("Content-Length: 0", "Transfer-Encoding: chunked") + "100000\r\n" + &"x".repeat(0x10_0000);
    assert_has(read_until_closed(open(&gate, &chunked).await).await, " 413 ");
}

#[tokio::test]
async fn a_full_server_makes_room_for_a_real_delivery() {
    let gate = Gate::start("max_connections = 10\nheader_timeout = '1h'\nbody_timeout = '1h'").await;
    let mut idlers = Vec::new();
    for text in ["", &upload(10)].iter().cycle().take(30) {
        idlers.push(open(&gate, text).await);
    }
    gate.send("rollbar", occurrence(1, "t")).await;
    assert_eq!(read_until_closed(idlers.remove(0)).await, "");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn hundreds_of_stalled_uploads_cost_bounded_memory_and_keep_nobody_out() {
    static MOST_OF_IT: [u8; 9_900_000] = [0; 9_900_000];
    let gate = Gate::start("body_timeout = '1h'").await;
    let mut uploads = tokio::task::JoinSet::new();
    for _ in 0..300 {
        let mut stream = open(&gate, &upload(10_000_000)).await;
        uploads.spawn(async move { (stream.write_all(&MOST_OF_IT).await.is_ok(), stream) });
    }
    let mut stalled = Vec::new();
    while stalled.len() < 40 {
        stalled.push(uploads.join_next().await.unwrap().unwrap());
    }
    let mut large = occurrence(1, "large");
    large["padding"] = "x".repeat(9_000_000).into();
    gate.send("rollbar", occurrence(1, "small")).await;
    gate.send("rollbar", large).await;

    let status = std::fs::read_to_string(format!("/proc/{}/status", gate.pid())).unwrap();
    let peak: usize = status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap();
    assert!(peak < 256 * 1024, "{peak} kB");
}

#[tokio::test]
async fn tls_is_served_and_a_new_certificate_is_taken_on_sighup() {
    let (config, old, new) = ("tls = { cert = 'cert.pem', key = 'key.pem' }", Certificate::new(), Certificate::new());
    let mut gate = Gate::configured(config);
    old.write_to(&gate.path(""));
    gate.restart().await;
    let url = format!("https://localhost:{}/readyz", gate.port());
    let is_served = async |certificate| client(Some(certificate)).get(&url).send().await.is_ok();
    assert_eq!([is_served(&old).await, is_served(&new).await], [true, false]);
    assert!(gate.client.get(gate.url("/readyz")).send().await.is_err());

    gate.write("key.pem", "half written");
    gate.reload(config).await;
    assert!(is_served(&old).await);
    new.write_to(&gate.path(""));
    gate.reload(config).await;
    assert_eq!([is_served(&old).await, is_served(&new).await], [false, true]);
    gate.write(
        "faultgate.toml",
        gate.read("faultgate.toml")
            .replace("\nlisten = '127.0.0.1:0'", &format!("\nlisten = '127.0.0.1:{}'", gate.port())),
    );
    assert_eq!(gate.run("send sentry").await.lines()[0]["status"], "accepted");
}
