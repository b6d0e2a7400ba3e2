//! `store.max_size`.

use serde_json::Value;

use crate::support::*;

/// About 50 KB that do not compress.
fn large(item: usize) -> Value {
    let mut body = occurrence(item, "large");
    body["data"]["filler"] = std::iter::repeat_with(fastrand::alphanumeric).take(50_000).collect::<String>().into();
    body
}

async fn the_oldest_events_go_and_only_owed_ones_fill_it(store: &str) {
    let service = Downstream::answering(200).await;
    let gate = Gate::start(&format!("{store}max_size = '4MiB'\n{}", service.sink("service", "http", ""))).await;
    let is_stored = async |id: &str| gate.run(&format!("events show --raw {id}")).await.code == 0;
    let mut ids = Vec::new();
    for number in 0..110 {
        ids.push(gate.send("rollbar", large(number)).await);
        // What the sink is still owed cannot be removed.
        service.wait_for_taken(number.saturating_sub(10)).await;
    }
    wait_until("the oldest to be removed", async || !is_stored(&ids[15]).await).await;
    assert!(is_stored(&ids[65]).await);

    service.switch(503);
    let mut owed = Vec::new();
    wait_until("a refusal", async || {
        let (status, answer) = gate.offer("rollbar", large(owed.len())).await;
        owed.extend(answer["id"].as_str().map(str::to_owned));
        status == 500
    })
    .await;
    assert!(owed.len() > 55, "refused with only {} owed", owed.len());
    assert_has(gate.log(), "store.max_size");

    service.switch(200);
    wait_until("all that was owed", async || {
        let taken = each(&service.taken(), "id");
        owed.iter().all(|id| taken.contains(id))
    })
    .await;
    wait_until("room again", async || gate.offer("rollbar", large(0)).await.0 == 202).await;
}

on_both_stores! { the_oldest_events_go_and_only_owed_ones_fill_it }
