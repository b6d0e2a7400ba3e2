//! How a sink that fails is probed, and when it is given up on.

use std::time::Duration;

use super::Rig;
use crate::sink::SinkError;

#[tokio::test]
async fn a_sink_that_is_down_is_probed_and_drains_at_once_when_it_is_back() {
    let mut rig = Rig::new(1, "3d").await;
    for number in 0..40 {
        rig.append(number, &number.to_string()).await;
    }
    let down = |_: &str| Err(SinkError::retry("503"));
    rig.run(120, down).await;
    let probes = rig.run(240, down).await.len();
    assert!((4..=17).contains(&probes), "{probes} probes in four minutes");
    assert_eq!(rig.run(60, |_| Ok(())).await.len(), 40);
}

#[tokio::test]
async fn events_that_always_fail_do_not_hold_up_a_healthy_sink() {
    let mut rig = Rig::new(4, "3d").await;
    let picky = |title: &str| if title.starts_with("bad") { Err(SinkError::retry("500")) } else { Ok(()) };
    for subject in 0..4 {
        rig.append(subject, &format!("bad {subject}")).await;
    }
    rig.run(300, picky).await;
    for round in 0..5 {
        let title = format!("good {round}");
        rig.append(9, &title).await;
        assert!(rig.run(1, picky).await.contains(&vec![title]), "round {round}");
        rig.run(70, picky).await;
    }
}

#[tokio::test]
async fn a_long_outage_makes_dead_letters_of_the_whole_backlog() {
    let mut rig = Rig::new(1, "2m").await;
    for number in 0..30 {
        rig.append(number % 10, &number.to_string()).await;
    }
    let refused = |_: &str| Err(SinkError::unavailable("connection refused"));
    rig.run(110, refused).await;
    assert_eq!(rig.owed().await, (30, 0));
    assert!(rig.run(150, refused).await.len() < 6);
    assert_eq!(rig.owed().await, (0, 30));
}

#[tokio::test]
async fn the_whole_sink_obeys_retry_after_also_through_a_restart() {
    let mut rig = Rig::new(1, "3d").await;
    rig.append(1, "first").await;
    rig.run(2, |_| Err(SinkError::unavailable("429").after(Duration::from_secs(100)))).await;
    rig.append(2, "second").await;
    rig.crash().await;
    assert_eq!(rig.run(98, |_| Ok(())).await.len(), 0);
    assert_eq!(rig.run(4, |_| Ok(())).await.len(), 2);
}

#[tokio::test]
async fn one_event_that_a_firewall_dislikes_costs_the_sink_one_wait() {
    let mut rig = Rig::new(1, "3d").await;
    let firewall = |title: &str| if title == "bad" { Err(SinkError::misconfigured("403")) } else { Ok(()) };
    rig.append(1, "bad").await;
    rig.run(2, firewall).await;
    rig.append(2, "good").await;
    assert_eq!(rig.run(60, firewall).await[0], ["good"]);
    rig.run(200, firewall).await;
    rig.append(2, "later").await;
    assert!(rig.run(1, firewall).await.contains(&vec!["later".to_owned()]));
}
