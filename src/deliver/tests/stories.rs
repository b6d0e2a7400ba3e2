//! The promise of `docs/sinks/paging.md`, through seeded random stories: the vendors' bodies go through the real
//! parsers, state machine and routing, among mutes, retries, failures, crashes, reloads and renames.
//!
//! `FAULTGATE_TEST_STORIES=5000` tells more of them.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use fastrand::Rng;

use super::{
    Batch, CONCURRENCY, Rig, Save,
    vendors::{LEVELS, PLACES, Subject, Trouble, Truth, Webhook},
};
use crate::{
    config::Config,
    event::{Severity, Status},
    sink::{Purpose, SinkError},
    store::{
        Appended, Incoming, RawBody,
        progress::{
            mutes,
            rename::{self, Renaming},
        },
        subjects::list,
    },
    vendor::{HeaderMap, Mapping, Vendor},
};

const SUBJECTS: usize = 8;
const STEPS: usize = 260;
const PAGER: &str = "type = 'pagerduty'\nrouting_key = 'k'\nurl = 'http://127.0.0.1:1'\nthrottle = '10m'";
const CHAT: &str =
    "type = 'discord'\nurl = 'http://127.0.0.1:1'\nthrottle = '2m'\ndigest = { after = 2, every = '3m' }";

/// A sink's filter as it is written, and as the model has it.
type Filter = (&'static str, fn(&Trouble) -> bool);
const FILTERS: [Filter; 4] = [
    ("", |_| true),
    ("match.environment = 'production'", |trouble| trouble.places.contains(&"production")),
    ("exclude.environment = 'production'", |trouble| trouble.places.contains(&"staging")),
    ("min_severity = 'error'", |trouble| trouble.level >= 1),
];

/// Trouble that has arrived, and whether the sink's filter has let it through all the time since, or at any time.
struct Arrived {
    episode: usize,
    trouble: Trouble,
    always_fits: bool,
    ever_fit: bool,
}

#[derive(Default)]
struct Known {
    unsent: Vec<Webhook>,
    arrived: Vec<Arrived>,
    is_private: bool,
    /// Whether an incident's resolve was overtaken by its next opening, which does not say that it is one.
    was_overtaken: bool,
    /// The worst that the service has been told since it was last told of a close.
    told: Option<Severity>,
}

struct Story {
    rig: Rig,
    dice: Rng,
    settings: &'static str,
    filter: Filter,
    subjects: Vec<Subject>,
    known: BTreeMap<String, Known>,
    mutes: i64,
    log: Vec<String>,
}

impl Story {
    async fn step(&mut self) {
        let index = self.dice.usize(..SUBJECTS);
        match self.dice.usize(..100) {
            0..26 => self.happen(index).await,
            26..34 => self.retry(index).await,
            34..52 => self.rig.exchange(Save::Works).await,
            52..55 => self.rig.exchange([Save::Fails, Save::Unsure][index % 2]).await,
            55..70 => self.start().await,
            70..84 => self.answer(index == 0),
            84..88 => self.mute(index).await,
            88..92 => self.unmute().await,
            92..95 => self.wait(25 * index as u64),
            95..97 => {
                self.log.push("crash".to_owned());
                self.rig.crash().await;
            }
            _ => self.reload(index < 3).await,
        }
    }

    fn wait(&mut self, seconds: u64) {
        self.rig.now = self.rig.now + Duration::from_secs(seconds);
    }

    fn known(&mut self, index: usize) -> &mut Known {
        self.known.entry(self.subjects[index].name()).or_default()
    }

    async fn happen(&mut self, index: usize) {
        self.wait(2);
        let webhook = self.subjects[index].advance(self.rig.now, &mut self.dice);
        if self.subjects[index].retries() && self.dice.usize(..3) == 0 {
            self.known(index).unsent.push(webhook);
        } else {
            self.receive(index, webhook).await;
        }
    }

    async fn retry(&mut self, index: usize) {
        let (pick, unsent) = (self.dice.usize(..), &mut self.known(index).unsent);
        if !unsent.is_empty() {
            let webhook = unsent.remove(pick % unsent.len());
            self.receive(index, webhook).await;
        }
    }

    async fn receive(&mut self, index: usize, webhook: Webhook) {
        self.rig.now = self.rig.now + Duration::from_millis(7);
        let (vendor, body) = (Vendor::named(webhook.vendor).unwrap(), webhook.body.to_string());
        let resource = webhook.resource.map(|name| (vendor.type_header.unwrap().clone(), name.parse().unwrap()));
        let (headers, config) = (HeaderMap::from_iter(resource), self.rig.config.clone());
        let mut read =
            vendor.ingest("s", &Mapping::default(), &config.redactor, &headers, body.as_bytes(), usize::MAX).unwrap();
        let event = &mut read[0].event;
        let occurred_at = if event.has_own_time() { event.occurred_at } else { self.rig.now };
        (event.occurred_at, event.received_at) = (occurred_at, self.rig.now);
        self.log
            .push(format!("{:?} {} in episode {}: {:?}", event.subject, event.kind, webhook.episode, webhook.trouble));
        let new =
            Incoming::new(read, RawBody::new(vendor, &headers, body.into()), Duration::from_mins(30), config).unwrap();
        assert!(matches!(self.rig.store.append(new).await.unwrap(), Appended::Stored(_)), "{:#?}", self.log);

        let (fits, known) = (self.filter.1, self.known(index));
        known.is_private |= webhook.makes_private;
        known.was_overtaken |=
            webhook.vendor == "rootly" && known.unsent.iter().any(|earlier| earlier.trouble.is_none());
        known.arrived.extend(webhook.trouble.map(|trouble| Arrived {
            episode: webhook.episode,
            always_fits: fits(&trouble),
            ever_fit: fits(&trouble),
            trouble,
        }));
    }

    async fn mute(&mut self, index: usize) {
        let (field, glob) = match self.dice.usize(..4) {
            0 => ("environment", PLACES[index % 2].to_owned()),
            1 => ("severity", LEVELS[index % 3].to_owned()),
            2 => ("subject", self.subjects[index].name()),
            _ => ("source", "*".to_owned()),
        };
        self.rig.mute(field, &glob, self.dice.u64(10..400)).await;
        self.mutes += 1;
        self.log.push(format!("mute {}: {glob}", self.mutes));
    }

    async fn unmute(&mut self) {
        self.wait(1);
        let (id, now) = (self.dice.i64(0..=self.mutes), self.rig.now);
        self.rig.store.write(move |sql| mutes::end(sql, id, now)).await.unwrap();
        self.log.push(format!("unmute {id}"));
    }

    /// Gives the sink another filter, and perhaps another name.
    async fn reload(&mut self, renames: bool) {
        // A page that was sent, but forgotten in a crash, must be routed again by the same filter.
        while self.rig.schedule.checkpoint().cursor < self.rig.head().await {
            self.rig.exchange(Save::Works).await;
        }
        self.rig.exchange(Save::Works).await;
        self.filter = FILTERS[self.dice.usize(..FILTERS.len())];
        for arrived in self.known.values_mut().flat_map(|known| &mut known.arrived) {
            let fits = self.filter.1(&arrived.trouble);
            (arrived.always_fits, arrived.ever_fit) = (arrived.always_fits && fits, arrived.ever_fit || fits);
        }
        let old = self.rig.schedule.sink().name.clone();
        let name = if renames { format!("{old}s") } else { old.clone() };
        self.log.push(format!("reload as {name}: {}", self.filter.0));
        let text = format!("[sinks.{name}]\nconcurrency = {CONCURRENCY}\n{}\n{}", self.settings, self.filter.0);
        self.rig.config = Arc::new(Config::from_toml(&text, &self.rig.folder).unwrap());
        self.rig.schedule.reconfigure(self.rig.config.sinks[&name].clone(), self.rig.now);
        if renames {
            let names = Arc::new((old, name));
            let step = |names: Arc<(String, String)>| {
                self.rig.store.write(move |sql| rename::step(sql, &names.0, &names.1, "node", true))
            };
            while step(names.clone()).await.unwrap() != Renaming::Done {}
            self.rig.crash().await;
        }
    }

    /// Starts a request, which must show nothing of an incident that is private by now.
    async fn start(&mut self) {
        let Some(batch) = self.rig.next_batch().await else { return };
        for delivery in &batch.deliveries {
            let event = delivery.event();
            let mut shown = Vec::from_iter(event.incident.iter().map(|incident| &incident.title));
            match &delivery.purpose {
                Purpose::Digest(digest) => shown.extend(digest.top.iter().map(|row| &row.title)),
                _ if self.settings == CHAT => shown.push(&event.title),
                _ => {}
            }
            for (name, _) in self.known.iter().filter(|(_, known)| known.is_private) {
                assert!(!shown.contains(&&format!("About {name}.")), "{name} is private: {:#?}", self.log);
            }
        }
        self.rig.in_flight.push(batch);
    }

    fn answer(&mut self, fails: bool) {
        let Some(batch) = self.rig.in_flight.pop() else { return };
        if !fails {
            self.take(&batch);
        }
        self.rig.schedule.finish(batch, if fails { Err(SinkError::retry("500")) } else { Ok(()) }.into(), self.rig.now);
    }

    fn take(&mut self, batch: &Batch) {
        for delivery in &batch.deliveries {
            let (event, closes) = (delivery.event(), delivery.page.as_ref().is_some_and(|page| page.closes));
            let told = match &delivery.purpose {
                Purpose::Digest(digest) => {
                    digest.top.iter().map(|row| (&row.key["s/".len()..], row.severity)).collect()
                }
                _ => vec![(event.subject.as_deref().unwrap(), event.severity)],
            };
            for (name, severity) in told {
                self.log.push(format!("  told {name}: {}", if closes { "closed" } else { severity.as_str() }));
                let known = self.known.get_mut(name).unwrap();
                known.told = known.told.max(Some(severity)).filter(|_| !closes);
            }
        }
    }

    /// Lets every retry arrive, every mute end, and a healthy service take all that is left.
    async fn settle(&mut self) {
        for index in 0..SUBJECTS {
            while !self.known(index).unsent.is_empty() {
                self.retry(index).await;
            }
        }
        let (mut quiet_rounds, mut rounds) = (0, 0..1000);
        while quiet_rounds < 8 {
            assert!(rounds.next().is_some(), "a healthy sink was not drained: {:#?}", self.log);
            self.wait(100);
            self.rig.exchange(Save::Works).await;
            for _ in 0..CONCURRENCY {
                self.start().await;
                self.answer(false);
            }
            quiet_rounds = if self.rig.owed().await.0 == 0 { quiet_rounds + 1 } else { 0 };
        }
    }

    async fn faults(&self) -> Vec<String> {
        let keys: Vec<_> = self.subjects.iter().map(|subject| ("s".to_owned(), subject.name())).collect();
        let records = self.rig.store.read(move |sql| list::find_each(sql, &keys)).await.unwrap();
        let mut faults = Vec::new();
        for (subject, record) in self.subjects.iter().zip(records) {
            let (known, is_open) = (&self.known[&subject.name()], subject.truth == Truth::Open);
            let current = || known.arrived.iter().filter(|arrived| is_open && arrived.episode == subject.episode);
            let due = current().filter(|arrived| arrived.always_fits).map(|arrived| arrived.trouble.level).max();
            let due =
                due.map(|level| LEVELS[level].parse().unwrap()).filter(|_| !known.is_private || self.settings == PAGER);
            let may_be_open = current().any(|arrived| arrived.ever_fit) || (is_open && known.was_overtaken);
            let fault = if is_open != record.is_some_and(|record| record.status == Some(Status::Open)) {
                "its record disagrees"
            } else if known.told < due {
                "the worst was not sent"
            } else if self.settings == PAGER && known.told.is_some() && !may_be_open {
                "its page is open"
            } else {
                continue;
            };
            faults.push(format!("{}: {fault}", subject.name()));
        }
        faults
    }
}

async fn tell(settings: &'static str) {
    let count = std::env::var("FAULTGATE_TEST_STORIES").map_or(40, |count| count.parse().unwrap());
    for seed in 0..count {
        let mut dice = Rng::with_seed(seed);
        let filter = FILTERS[dice.usize(..FILTERS.len())];
        let rig = Rig::with(&format!("{settings}\n{}", filter.0), Clone::clone).await;
        let subjects = (0..SUBJECTS).map(|number| Subject::new(number, &mut dice)).collect();
        let mut story =
            Story { rig, dice, settings, filter, subjects, known: BTreeMap::new(), mutes: 0, log: Vec::new() };
        for _ in 0..STEPS {
            story.step().await;
        }
        story.settle().await;
        let faults = story.faults().await;
        assert!(faults.is_empty(), "seed {seed}, {}: {faults:?} after {:#?}", filter.0, story.log);
        story.rig.store.close().await;
    }
}

#[tokio::test]
async fn a_page_is_open_exactly_if_it_should_be_and_has_the_worst() {
    tell(PAGER).await;
}

#[tokio::test]
async fn a_channel_hears_of_the_worst_of_what_is_open_and_of_nothing_private() {
    tell(CHAT).await;
}
