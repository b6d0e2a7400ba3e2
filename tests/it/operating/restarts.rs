//! Stopping, upgrading in place, and running under systemd.

use std::{
    fs,
    net::TcpListener,
    os::{
        fd::OwnedFd,
        unix::fs::{PermissionsExt, symlink},
    },
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, UnixDatagram},
};

use crate::support::*;

/// Starts the server through a symbolic link, which an upgrade must follow anew.
async fn start_upgradable(mut gate: Gate) -> Gate {
    symlink(BINARY, gate.path("faultgate")).unwrap();
    gate.restart_as(gate.command_of(gate.path("faultgate"), "serve")).await;
    gate
}

/// Puts a shell script at the server's path.
fn install(gate: &Gate, script: &str) {
    gate.write("new", script);
    fs::set_permissions(gate.path("new"), fs::Permissions::from_mode(0o755)).unwrap();
    fs::rename(gate.path("new"), gate.path("faultgate")).unwrap();
}

/// Sends SIGUSR2, and waits for one more `line` in the log.
async fn signal_and_expect(gate: &Gate, line: &str) {
    let before = gate.log().matches(line).count();
    signal("USR2", gate.pid());
    wait_until(line, async || gate.log().matches(line).count() > before).await;
}

async fn upgrade(gate: &Gate) {
    signal_and_expect(gate, "Try it").await;
}

/// A whole HTTP request for a delivery of about this size.
fn request(title: &str, size: usize) -> Vec<u8> {
    let mut body = occurrence(99, title);
    body["padding"] = "x".repeat(size).into();
    let body = body.to_string();
    format!("POST /webhooks/rollbar/{TOKEN} HTTP/1.1\r\nContent-Length: {}\r\n\r\n{body}", body.len()).into_bytes()
}

async fn connect(port: u16, start: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    stream.write_all(start).await.unwrap();
    stream
}

/// Sends the rest of a request, which must then be accepted.
async fn finish(stream: &mut TcpStream, rest: &[u8]) {
    stream.write_all(rest).await.unwrap();
    let mut answer = Vec::new();
    while !answer.ends_with(b"}") {
        assert!(stream.read_buf(&mut answer).await.unwrap() > 0, "the connection was closed");
    }
    assert_has(String::from_utf8_lossy(&answer), "202 Accepted");
}

#[tokio::test]
async fn a_stopping_server_is_not_ready_but_receives_until_its_sinks_have_finished() {
    let service = Downstream::with(|_| Reply::Hang).await;
    let mut gate = Gate::start(&service.sink("hung", "http", "")).await;
    gate.send("rollbar", occurrence(1, "before")).await;
    service.wait_for_requests(1).await;
    signal("TERM", gate.pid());
    wait_until("the stop", async || gate.log().contains("stopping")).await;
    assert_eq!(gate.status_of("/readyz").await, 503);
    let during = gate.send("rollbar", occurrence(2, "during")).await;
    assert!(gate.exit_status().await.success());

    service.switch(200);
    gate.restart().await;
    assert!(each(&service.wait_for_taken(2).await, "id").contains(&during));
}

#[tokio::test]
async fn upgrades_miss_no_delivery_even_with_a_sink_that_hangs() {
    let hung = Downstream::with(|_| Reply::Hang).await;
    let gate = start_upgradable(Gate::configured(&(hung.sink("hung", "http", "") + FILE_SINK))).await;
    let flood = Flood::start(&[&gate]);
    for round in 0..3 {
        flood.advance(50).await;
        install(&gate, &format!("#!/bin/sh\necho $$ > ran-{round}\nexec {BINARY} \"$@\"\n"));
        upgrade(&gate).await;
        assert_eq!(gate.read(&format!("ran-{round}")).trim(), gate.pid().to_string());
        gate.api("sinks").await;
    }
    flood.advance(50).await;
    let ledger = flood.stop().await;
    assert_eq!(ledger.missed, [""; 0]);
    ledger.check(|| gate.events()).await;
}

#[tokio::test]
async fn idle_connections_and_unfinished_requests_go_on_after_an_upgrade() {
    let gate = start_upgradable(Gate::configured("header_timeout = '1h'\nbody_timeout = '1h'")).await;
    let mut idle = connect(gate.port(), b"").await;
    finish(&mut idle, &request("first", 0)).await;
    let mut unfinished = Vec::new();
    for sent in [0, 10, 200, 50_000] {
        let mut start = request(&sent.to_string(), 55_000);
        let rest = start.split_off(sent);
        unfinished.push((connect(gate.port(), &start).await, rest));
    }
    // This one is too large to hand over, and has stalled. It must not hold the upgrade up for ever.
    let _stalled = connect(gate.port(), &request("stalled", 500_000)[..300_000]).await;
    upgrade(&gate).await;
    upgrade(&gate).await;
    finish(&mut idle, &request("second", 0)).await;
    for (mut stream, rest) in unfinished {
        finish(&mut stream, &rest).await;
    }
    assert_eq!(gate.run("events list --json").await.lines().len(), 6);
}

#[tokio::test]
async fn an_upgrade_waits_for_a_large_upload_that_is_still_arriving() {
    let gate = start_upgradable(Gate::configured("")).await;
    let whole = request("large", 500_000);
    let (start, rest) = whole.split_at(200_000);
    let mut stream = connect(gate.port(), start).await;
    let trickle = async {
        for piece in rest[..rest.len() - 1].chunks(10_000) {
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
            stream.write_all(piece).await.unwrap();
        }
        finish(&mut stream, &rest[rest.len() - 1..]).await;
    };
    tokio::join!(upgrade(&gate), trickle);
}

#[tokio::test]
async fn an_upgrade_with_tls_misses_no_delivery() {
    let (gate, certificate) = (Gate::configured("tls = { cert = 'cert.pem', key = 'key.pem' }"), Certificate::new());
    certificate.write_to(&gate.path(""));
    let gate = start_upgradable(gate).await;
    let (client, url) =
        (client(Some(&certificate)), format!("https://localhost:{}/webhooks/rollbar/{TOKEN}", gate.port()));
    let send = async {
        for number in 0.. {
            let is_last = gate.log().matches("Try it").count() == 3;
            assert_eq!(answer(client.post(&url).body(occurrence(1, &number.to_string()).to_string())).await.0, 202);
            if is_last {
                break;
            }
        }
    };
    tokio::join!(send, async {
        upgrade(&gate).await;
        upgrade(&gate).await;
    });
}

#[tokio::test]
async fn an_upgrade_that_would_fail_is_refused_with_its_cause() {
    let gate = start_upgradable(Gate::configured(FILE_SINK)).await;
    let (config, taken) = (gate.read("faultgate.toml"), TcpListener::bind("127.0.0.1:0").unwrap());
    gate.configure("max_body = 'big'");
    signal_and_expect(&gate, "server.max_body: expected a size").await;
    gate.write("faultgate.toml", config.replacen("127.0.0.1:0", &taken.local_addr().unwrap().to_string(), 1));
    signal_and_expect(&gate, "change admin.listen").await;
    gate.write("faultgate.toml", config);

    let store = rusqlite::Connection::open(gate.path("faultgate.db")).unwrap();
    store.execute_batch("UPDATE meta SET version = version + 100").unwrap();
    signal_and_expect(&gate, "from a newer faultgate").await;
    store.execute_batch("UPDATE meta SET version = version - 100").unwrap();

    for (script, cause) in
        [("#!/bin/sh\necho no library >&2; exit 1", "no library"), ("#!/bin/sh\n", "is not a faultgate")]
    {
        install(&gate, script);
        signal_and_expect(&gate, cause).await;
    }
    // This one is gone by the time the sinks have finished, so they must be started again.
    install(&gate, &format!("#!/bin/sh\n/bin/rm \"$0\"\nexec {BINARY} \"$@\"\n"));
    signal_and_expect(&gate, "cannot run").await;
    gate.event(&gate.send("rollbar", occurrence(1, "t")).await).await;
    assert_eq!(gate.log().matches("Try it").count(), 1);
}

#[tokio::test]
async fn a_server_carries_on_if_executing_the_checked_binary_fails() {
    let mut gate = Gate::configured(FILE_SINK);
    // The script passes its check, and removes the interpreter that it needs to run again.
    symlink("/bin/sh", gate.path("shell")).unwrap();
    gate = start_upgradable(gate).await;
    install(&gate, &format!("#!{}\n/bin/rm shell\nexec {BINARY} \"$@\"\n", gate.path("shell").display()));
    let whole = request("t", 0);
    let mut stream = connect(gate.port(), &whole[..100]).await;
    upgrade(&gate).await;
    assert_has(gate.log(), "cannot execute");
    finish(&mut stream, &whole[100..]).await;
    wait_until("the event", async || gate.events().len() == 1).await;
    assert!(gate.stop_with("TERM").await.success());
}

#[tokio::test]
async fn an_upgrade_follows_a_changed_address_and_survives_a_burst_of_signals() {
    let mut gate = start_upgradable(Gate::configured("")).await;
    let (old_port, new_port) = (gate.port(), free_port());
    let config = gate.read("faultgate.toml");
    for listen in [format!(":{old_port}"), format!("127.0.0.1:{new_port}")] {
        gate.write("faultgate.toml", config.replace("\nlisten = '127.0.0.1:0'", &format!("\nlisten = '{listen}'")));
        upgrade(&gate).await;
        gate.read_ports();
        gate.send("rollbar", occurrence(1, &listen)).await;
    }
    assert_eq!(gate.port(), new_port);
    assert!(TcpStream::connect(("127.0.0.1", old_port)).await.is_err());

    while gate.log().matches("Try it").count() < 7 {
        signal("USR2", gate.pid());
        signal("HUP", gate.pid());
        assert_eq!(gate.status_of("/healthz").await, 200);
    }
    assert!(gate.stop_with("TERM").await.success());
}

#[tokio::test]
async fn sockets_from_systemd_outlive_a_crash_and_an_upgrade_and_systemd_is_told_each_state() {
    let mut gate = Gate::configured("");
    let [admin, public] = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let systemd = UnixDatagram::bind(gate.path("notify")).unwrap();
    let told = async |state: &str| {
        let mut message = Vec::new();
        systemd.recv_buf(&mut message).await.unwrap();
        assert_has(String::from_utf8_lossy(&message), state);
    };
    // The shell moves the sockets from its standard input and error to where systemd puts them.
    let activate = |gate: &Gate| {
        let script = "LISTEN_PID=$$ LISTEN_FDS=2 LISTEN_FDNAMES=admin:faultgate.socket exec \"$0\" serve 3<&0 4<&2 </dev/null 2>log";
        let mut command = gate.command_of("/bin/sh", "-c");
        command.args([script, BINARY]).env("NOTIFY_SOCKET", gate.path("notify"));
        let [admin, public] = [&admin, &public].map(|socket| OwnedFd::from(socket.try_clone().unwrap()));
        Process::start(command.stdin(admin).stderr(public))
    };
    let (port, admin_port) = (public.local_addr().unwrap().port(), admin.local_addr().unwrap().port());

    let crashed = activate(&gate);
    told("READY=1").await;
    drop(crashed);
    let mut early = connect(port, &request("while no server ran", 0)).await;
    let mut server = activate(&gate);
    told("READY=1").await;
    finish(&mut early, b"").await;

    for name in ["HUP", "USR2"] {
        signal(name, server.0.id());
        told("RELOADING=1\nMONOTONIC_USEC=").await;
        told("READY=1").await;
    }
    gate.read_ports();
    assert_eq!((gate.port(), gate.admin_port), (port, admin_port));
    gate.send("rollbar", occurrence(1, "after")).await;
    assert_eq!(gate.api("events").await["events"].as_array().unwrap().len(), 2);
    signal("TERM", server.0.id());
    told("STOPPING=1").await;
    assert!(server.0.wait().unwrap().success());
}
