//! Sinks behind a SOCKS proxy.

use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use crate::support::*;

/// A SOCKS 5 proxy that leads only to `service`, whatever name it is asked for. Gives its address.
async fn socks_to(service: &Downstream) -> String {
    let (listener, target) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), service.url.replace("http://", ""));
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            for reply in [&[5, 0][..], &[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]] {
                assert!(client.read(&mut [0; 512]).await.unwrap() > 0);
                client.write_all(reply).await.unwrap();
            }
            let mut service = TcpStream::connect(&target).await.unwrap();
            tokio::spawn(async move { tokio::io::copy_bidirectional(&mut client, &mut service).await });
        }
    });
    address
}

#[tokio::test]
async fn a_sinks_own_proxy_wins_over_the_variables_and_both_may_be_socks() {
    let (usual, own) = (Downstream::answering(200).await, Downstream::answering(200).await);
    let sink = |name: &str| format!("[sinks.{name}]\ntype = 'http'\nurl = 'http://service.invalid/{name}'\n");
    let proxy = format!("proxy = 'socks5h://{}'", socks_to(&own).await);
    let mut gate = Gate::configured(&(sink("usual") + &sink("own") + &proxy));
    let mut command = gate.command("serve");
    command.env("ALL_PROXY", format!("socks5h://{}", socks_to(&usual).await));
    gate.restart_as(command).await;
    gate.tell(alert(1, json!({}))).await;
    assert_eq!(usual.wait_for_requests(1).await[0].uri, "/usual");
    assert_eq!(own.wait_for_requests(1).await[0].uri, "/own");
}

#[tokio::test]
async fn a_proxys_password_is_in_no_error() {
    let proxy = Downstream::with(|_| Reply::With(407, Vec::new(), "planted-password is wrong".to_owned())).await;
    for (url, error) in [
        (proxy.url.replace("//", "//kim:planted-password@"), "`proxy`"),
        ("planted-password".to_owned(), "must be a URL"),
    ] {
        let gate =
            Gate::configured(&format!("[sinks.s]\ntype = 'http'\nurl = 'http://service.invalid/'\nproxy = '{url}'"));
        let said = gate.run("sinks test s").await.err;
        assert!(said.contains(error) && !said.contains("planted-password"), "{said}");
    }
}
