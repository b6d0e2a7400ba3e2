use std::{
    collections::{HashMap, HashSet},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use serde_json::Value;
use tokio::task::JoinSet;

use super::{Gate, TOKEN, client, occurrence, wait_until};

const SENDERS: usize = 6;
const MOST_EACH: usize = 20_000;

/// Steady traffic to some servers, whatever is being done to them. Each sender has a subject of its own.
pub struct Flood {
    senders: JoinSet<Ledger>,
    acknowledged: Arc<AtomicUsize>,
    stop: Arc<AtomicBool>,
}

#[derive(Default)]
pub struct Ledger {
    /// Ids and titles, each subject's in the order of their answers.
    pub acknowledged: Vec<(String, String)>,
    pub sent: HashSet<String>,
    /// The errors of the requests that were not acknowledged.
    pub missed: Vec<String>,
}

impl Flood {
    pub fn start(gates: &[&Gate]) -> Self {
        let mut flood = Self { senders: JoinSet::new(), acknowledged: Arc::default(), stop: Arc::default() };
        for sender in 0..SENDERS {
            let ports: Vec<_> = gates.iter().map(|gate| gate.port.clone()).collect();
            let (count, stop, client) = (flood.acknowledged.clone(), flood.stop.clone(), client(None));
            flood.senders.spawn(async move {
                let mut ledger = Ledger::default();
                for number in (0..MOST_EACH).take_while(|_| !stop.load(Relaxed)) {
                    let title = format!("{sender}-{number}");
                    let url = format!(
                        "http://127.0.0.1:{}/webhooks/rollbar/{TOKEN}",
                        ports[number % ports.len()].load(Relaxed)
                    );
                    let request =
                        client.post(url).body(occurrence(sender, &title).to_string()).timeout(Duration::from_secs(2));
                    let answer = async { request.send().await?.error_for_status()?.bytes().await };
                    ledger.sent.insert(title.clone());
                    match answer.await {
                        Ok(answer) => {
                            let answer: Value = serde_json::from_slice(&answer).unwrap();
                            ledger.acknowledged.push((answer["id"].as_str().unwrap().to_owned(), title));
                            count.fetch_add(1, Relaxed);
                        }
                        // A busy machine can make an answer late, which is not the server's fault.
                        Err(error) if error.is_timeout() => {}
                        Err(error) => ledger.missed.push(format!("{error:?}")),
                    }
                    tokio::time::sleep(Duration::from_millis(5)).await;
                }
                ledger
            });
        }
        flood
    }

    /// Waits until `more` further deliveries have been acknowledged.
    pub async fn advance(&self, more: usize) {
        let goal = self.acknowledged.load(Relaxed) + more;
        wait_until("the flood to advance", async || self.acknowledged.load(Relaxed) >= goal).await;
    }

    pub async fn stop(self) -> Ledger {
        self.stop.store(true, Relaxed);
        let mut all = Ledger::default();
        for one in self.senders.join_all().await {
            all.acknowledged.extend(one.acknowledged);
            all.sent.extend(one.sent);
            all.missed.extend(one.missed);
        }
        all
    }
}

impl Ledger {
    /// Every acknowledged event arrives unchanged, first arrivals keep each subject's order, and none is invented.
    pub async fn check(&self, arrived: impl Fn() -> Vec<Value>) {
        let first_arrivals = || {
            let events = arrived().into_iter().enumerate().rev();
            events.map(|(at, event)| (event["id"].as_str().unwrap().to_owned(), (at, event))).collect::<HashMap<_, _>>()
        };
        wait_until("every acknowledged event", async || {
            let arrived = first_arrivals();
            self.acknowledged.iter().all(|(id, _)| arrived.contains_key(id))
        })
        .await;
        let (arrived, mut latest) = (first_arrivals(), HashMap::new());
        for (id, title) in &self.acknowledged {
            let (at, event) = &arrived[id];
            assert_eq!(event["title"], *title);
            assert!(latest.insert(event["subject"].to_string(), at) < Some(at), "{title} overtook an earlier event");
        }
        assert!(
            arrived.values().all(|(_, event)| self.sent.contains(event["title"].as_str().unwrap())),
            "an event that nobody sent"
        );
    }
}
