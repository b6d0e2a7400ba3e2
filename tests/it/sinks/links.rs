//! No link costs a message.

use serde_json::{Value, json};

use super::rules::*;
use crate::support::*;

pub const ODD_LINKS: [&str; 10] = [
    "https://example.com/d/disk-92%-full",
    "http://sentry:9000/issues/2/",
    "https://example.com#top%",
    "https://example.com/a b?q={c|d}&e=%",
    "http://my_host.example.com/",
    "http://[::1]:9000/?token=planted",
    "http://192.0.2.7:9000/größe",
    "http://sentry./",
    "http://example.com:port/",
    "https://{{host}}/",
];

pub fn linked(item: usize, url: &str) -> Value {
    let mut body = occurrence(item, "t");
    body["data"]["url"] = url.into();
    body
}

#[tokio::test]
async fn every_service_takes_events_and_digests_with_odd_links() {
    let (mut config, mut services) = (String::new(), Vec::new());
    for (kind, more, check) in CHATS.into_iter().chain([("alertmanager", "", alertmanager as Check)]) {
        let service = stand_in(check, 200).await;
        config += &service.sink(kind, kind, &format!("rate_limit = '1000/s'\n{more}"));
        services.push((kind, service));
    }
    let digests = stand_in(discord, 200).await;
    let gate =
        Gate::start(&(config + &digests.sink("digest", "discord", "digest = { after = 0, every = '1s' }"))).await;
    for (item, url) in ODD_LINKS.iter().enumerate() {
        gate.send("rollbar", linked(item, url)).await;
    }

    for (kind, service) in services {
        let requests = service.wait_for_requests(ODD_LINKS.len()).await;
        assert!(requests.iter().all(|seen| seen.was_taken), "{kind}: {}", gate.api("dead").await);
        let sent = json!(service.taken());
        assert_has(&sent, "https://example.com/d/disk-92%25-full");
        assert_has(&sent, "http://sentry:9000/issues/2/");
    }
    wait_until("a digest", async || json!(digests.taken()).to_string().contains("`http://sentry:9000/issues/2/`"))
        .await;
}
