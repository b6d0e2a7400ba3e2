//! The table of deploys, and finding the few that an error could be linked to.

use std::collections::HashMap;

use crate::{
    event::Event,
    store::db::{
        flight::{Answers, Flight, Ticket},
        sql::{Connection, Result, record},
    },
    subject::context::{DeployRecord, SHORT_HASH, commit_hash, known, split_release},
};

/// How many of the newest deploys are looked at for each key.
const PER_KEY: usize = 32;

/// The most lookups and deploys that are kept in memory, together.
const CACHED: usize = 8192;

/// The hash of a key, and of an environment or else 0.
type Lookup = (i64, i64);

/// The results of recent lookups. In a storm, all errors make the same few.
#[derive(Default)]
pub(super) struct Deploys {
    found: HashMap<Lookup, Vec<DeployRecord>>,
    cached: usize,
    /// Whether the table has any row.
    pub has_any: bool,
}

/// Lookups that are on their way.
pub(super) struct Asked(Vec<Lookup>, Ticket);

impl Deploys {
    /// Stores the event if it reports a deploy. Doing so twice changes nothing.
    pub fn add(&mut self, sql: &mut dyn Connection, seq: i64, event: &Event) -> Result<()> {
        let Some(deploy) = DeployRecord::of(event) else { return Ok(()) };
        let (json, environment) = (record(&deploy), environment_hash(event));
        let keys = project_keys(event).into_iter().chain(deploy.commits().map(commit_key));
        let rows: Vec<_> = keys.map(|key| params![key, deploy.deploy.at, seq, environment, &json]).collect();
        *self = Self { has_any: true, ..Self::default() };
        sql.write_each("INSERT INTO deploys VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING", &rows)
    }

    /// Removes the deploys whose events within `after < seq <= until` have expired.
    pub fn expire(&mut self, sql: &mut dyn Connection, after: i64, until: i64) -> Result<()> {
        let delete = "DELETE FROM deploys WHERE seq > $1 AND seq <= $2 AND NOT EXISTS (SELECT 1 FROM events WHERE events.seq = deploys.seq)";
        (self.found, self.cached) = Default::default();
        sql.write(delete, params![after, until])
    }

    /// Asks for those candidates of these events that are not in memory.
    pub fn ask<'a>(&mut self, flight: &mut Flight<'_>, events: impl Iterator<Item = &'a Event>) -> Asked {
        if self.cached > CACHED {
            (self.found, self.cached) = Default::default();
        }
        let mut missing: Vec<Lookup> =
            events.flat_map(lookups).filter(|lookup| !self.found.contains_key(lookup)).collect();
        missing.sort_unstable();
        missing.dedup();
        let select = format!(
            "SELECT record FROM deploys WHERE lookup_key = $1 AND (environment IN (0, $2) OR $2 = CAST(0 AS BIGINT))
                ORDER BY at DESC LIMIT {PER_KEY}"
        );
        let ticket =
            flight.ask_each(select, missing.iter().map(|(key, environment)| params![*key, *environment]).collect());
        Asked(missing, ticket)
    }

    pub fn take(&mut self, Asked(lookups, ticket): Asked, answers: &mut Answers) {
        for (lookup, rows) in lookups.into_iter().zip(answers.each(ticket)) {
            self.cached += 1 + rows.len();
            self.found.insert(lookup, rows.iter().filter_map(|row| row.record(0)).collect());
        }
    }

    /// Looks up the candidates of many events in one round trip.
    pub fn prefetch<'a>(&mut self, sql: &mut dyn Connection, events: impl Iterator<Item = &'a Event>) -> Result<()> {
        let mut flight = Flight::default();
        let asked = self.ask(&mut flight, events);
        self.take(asked, &mut flight.send(sql)?);
        Ok(())
    }

    /// The deploys that share a project or a commit with the event, unless their environment is another.
    pub fn candidates(&mut self, sql: &mut dyn Connection, event: &Event) -> Result<Vec<&DeployRecord>> {
        let lookups = if self.has_any { lookups(event) } else { Vec::new() };
        if !lookups.iter().all(|lookup| self.found.contains_key(lookup)) {
            self.prefetch(sql, [event].into_iter())?;
        }
        Ok(lookups.iter().filter_map(|lookup| self.found.get(lookup)).flatten().collect())
    }
}

fn lookups(event: &Event) -> Vec<Lookup> {
    let commit = known(&event.release).and_then(commit_hash).map(commit_key);
    let environment = environment_hash(event);
    project_keys(event).into_iter().chain(commit).map(|key| (key, environment)).collect()
}

/// The keys for the event's project by name and by id: each alone, and with the event's version.
fn project_keys(event: &Event) -> Vec<i64> {
    let by_name = known(&event.project).map(|name| format!("name {}", name.to_lowercase()));
    let by_id = known(&event.project_id).map(|id| format!("id {} {id}", event.source));
    let version = known(&event.release).map(|release| split_release(release).1);
    let mut keys = Vec::new();
    for project in by_name.into_iter().chain(by_id) {
        keys.push(hash(&project));
        keys.extend(version.map(|version| hash(&format!("{project}\n{version}"))));
    }
    keys
}

fn commit_key(commit: &str) -> i64 {
    hash(&format!("commit {}", commit.get(..SHORT_HASH).unwrap_or_default().to_ascii_lowercase()))
}

fn environment_hash(event: &Event) -> i64 {
    event.environment.as_ref().map_or(0, |name| hash(&name.trim().to_lowercase()))
}

/// Stored in the table, so a change here needs a migration. Hashes keep an index's keys short whatever a payload held.
fn hash(text: &str) -> i64 {
    i64::from_le_bytes(blake3::hash(text.as_bytes()).as_bytes().first_chunk().copied().unwrap_or_default())
}
