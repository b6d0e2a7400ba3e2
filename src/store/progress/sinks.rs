//! Which sinks the store knows, and how far each has come.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::entry::{Attempt, State};
use crate::{
    sink::Digest,
    store::{
        db::sql::{Connection, Result, record},
        log::{events, search},
    },
    support::time::Time,
};

/// A sink that has delivered before counts as rejecting after this many refused events.
const REJECTIONS_IN_A_ROW: u64 = 3;

/// A pager counts as down after this many failed tries, even if they were all for one page.
const PAGER_FAILURES_IN_A_ROW: u64 = 3;

named_enum! {
    /// How a sink's latest tries went.
    #[derive(Default)]
    pub(crate) enum Health {
        /// It takes events.
        #[default]
        Healthy = "healthy",
        /// Its latest try failed, which may be that event's fault.
        Failing = "failing",
        /// Nothing gets through, so it is probed with one request at a time.
        Down = "down",
        /// The service refuses the sink's URL or credentials.
        Misconfigured = "misconfigured",
        /// The service has refused all of its recent events, so the sink is probably set up wrongly.
        Rejecting = "rejecting",
    }
}

/// What a sink's worker saves beside its cursor. It is stored as JSON.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Progress {
    /// How many saves have been tried. See [`super::snapshot::verify`].
    pub saves: u64,
    /// The `place` of the newest entry in any lane.
    pub place: i64,
    /// Nothing is sent before this time, because of the sink's rate limit or because the service asked for a pause.
    pub not_before: Time,
    /// The breaker's state, which is never [`Health::Rejecting`]. People are shown [`Progress::shown_health`].
    pub health: Health,
    /// How many events the service has refused since it last took one.
    pub rejected_in_a_row: u64,
    /// The breaker's count of the tries that have failed since the service last answered.
    pub failed_in_a_row: u64,
    pub delivered: u64,
    /// Failed tries. The other counts are of events.
    pub failed: u64,
    pub given_up: u64,
    #[serde(rename = "held_back")]
    pub throttled: u64,
    pub muted: u64,
    pub digested: u64,
    pub dropped: u64,
    pub last_delivered_at: Option<Time>,
    pub last_error: Option<Attempt>,
    pub digest: DigestWindow,
    /// For `format = "original"`: the latest request of several events that was passed on, by its first event's id.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forwarded: Option<Uuid>,
    /// For those who do not have its config, as when it has been removed.
    pub is_pager: bool,
    /// The head of the log when the sink was last put back into the config.
    pub returned_seq: i64,
    /// Its former name, under which a node with an older config must not start it afresh.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub renamed_from: Option<String>,
}

/// A chat sink's current window for digests.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct DigestWindow {
    pub began_at: Time,
    /// How many messages have gone out alone in it.
    pub messages: u32,
    pub gathered: Option<Gathered>,
}

/// The digest that is being gathered.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Gathered {
    pub digest: Digest,
    /// Its first event, and its latest.
    pub first_seq: i64,
    pub last_seq: i64,
    /// Whether the digest has an error or an alert yet. The first gives it a deploy, and any other can take the deploy away.
    pub has_trouble: bool,
    /// Whether one of its events would have called people, which the digest then does.
    pub mentions: bool,
}

impl Progress {
    /// Counts refused events as a sign of ill health too. Many services answer a wrong set-up as they do a bad event.
    pub fn shown_health(&self) -> Health {
        match (self.health, self.rejected_in_a_row) {
            (Health::Down | Health::Misconfigured, _) => self.health,
            _ if self.is_pager && self.failed_in_a_row >= PAGER_FAILURES_IN_A_ROW => Health::Down,
            (_, 0) => self.health,
            (_, refused) if refused >= REJECTIONS_IN_A_ROW || self.last_delivered_at.is_none() => Health::Rejecting,
            _ => Health::Failing,
        }
    }
}

/// A sink as the store has it.
#[derive(Clone, Debug)]
pub(crate) struct SinkState {
    pub name: String,
    pub start_seq: i64,
    pub cursor: i64,
    /// Where its backlog ends, if it has left the config.
    pub until_seq: Option<i64>,
    pub progress: Progress,
    pub node: Option<String>,
}

/// What a sink still has to deal with.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Backlog {
    /// Queued entries, and events that it has not looked at yet.
    pub events: u64,
    pub oldest: Option<Time>,
    pub dead: u64,
    /// Events that wait for a mute to end.
    pub muted: u64,
}

pub(super) fn head_and_now(sql: &mut dyn Connection) -> Result<(i64, Time)> {
    let select = format!("SELECT head, {} FROM meta", sql.clock());
    Ok(sql.query_one(&select, params![])?.map(|row| (row.int(0), row.time(1))).unwrap_or_default())
}

/// The names that [`register`] has work for: those of sinks that are new, or are back in the config.
///
/// A sink's former name must not start afresh, unless a config has both names. The worker moves the state back instead.
pub(crate) fn unregistered<'a>(known: &[SinkState], names: &'a [String]) -> Vec<&'a String> {
    let is_running = |name: &str| known.iter().any(|sink| sink.name == name && sink.until_seq.is_none());
    let is_former = |name: &str| heir(known, name).is_some_and(|heir| !names.contains(heir));
    names.iter().filter(|name| !is_running(name) && !is_former(name)).collect()
}

/// Makes sure that the store knows these sinks. A new sink starts with the next event, and one that is back resumes.
pub(crate) fn register(sql: &mut dyn Connection, names: &[String]) -> Result<()> {
    let ((head, now), known) = (head_and_now(sql)?, all(sql)?);
    let names = unregistered(&known, names);
    for sink in known.into_iter().filter(|sink| names.contains(&&sink.name)) {
        let progress = record(&Progress { returned_seq: head, ..sink.progress });
        sql.write("UPDATE sinks SET progress = $1 WHERE name = $2", params![progress, &sink.name])?;
    }
    sql.write_each(
        "INSERT INTO sinks VALUES ($1, $2, $2, NULL, '{}', 0, NULL, NULL, $3) ON CONFLICT (name) DO UPDATE SET until_seq = NULL",
        &names.iter().map(|name| params![*name, head, now]).collect::<Vec<_>>(),
    )
}

/// Registers one sink, and says whether the store now has it. A new sink starts with the events that arrived at or
/// after `since`.
pub(super) fn register_since(sql: &mut dyn Connection, name: &str, since: Time) -> Result<bool> {
    let is_known = sql.query_one("SELECT 1 FROM sinks WHERE name = $1", params![name])?.is_some();
    register(sql, &[name.to_owned()])?;
    if is_known {
        return Ok(true);
    }
    let start = events::head(sql).and_then(|head| search::last_before(sql, since, 0, head))?;
    Ok(sql.execute("UPDATE sinks SET start_seq = $1, cursor_seq = $1 WHERE name = $2", params![start, name])? > 0)
}

/// The sink that has taken over from this name, if no new one has been given the name since.
pub(crate) fn heir<'a>(known: &'a [SinkState], name: &str) -> Option<&'a String> {
    let heir = known.iter().find(|sink| sink.progress.renamed_from.as_deref() == Some(name))?;
    known.iter().all(|sink| sink.name != name).then_some(&heir.name)
}

pub(crate) fn all(sql: &mut dyn Connection) -> Result<Vec<SinkState>> {
    let rows = sql
        .query("SELECT name, start_seq, cursor_seq, until_seq, progress, owner FROM sinks ORDER BY name", params![])?;
    let states = rows.iter().map(|row| SinkState {
        name: row.text(0).to_owned(),
        start_seq: row.int(1),
        cursor: row.int(2),
        until_seq: row.maybe_int(3),
        progress: row.record(4).unwrap_or_default(),
        node: Some(row.text(5).to_owned()).filter(|node| !node.is_empty()),
    });
    Ok(states.collect())
}

/// The head of the log, and the sink's saved cursor.
pub(crate) fn head_and_cursor(sql: &mut dyn Connection, name: &str) -> Result<(i64, i64)> {
    let row = sql.query_one("SELECT head, (SELECT cursor_seq FROM sinks WHERE name = $1) FROM meta", params![name])?;
    Ok(row.map(|row| (row.int(0), row.int(1))).unwrap_or_default())
}

pub(crate) fn backlog(sql: &mut dyn Connection, sink: &SinkState) -> Result<Backlog> {
    let end = sink.until_seq.map_or_else(|| events::head(sql), Ok)?;
    let next = "SELECT received_at FROM events WHERE seq > $1 AND seq <= $2 ORDER BY seq LIMIT 1";
    let mut backlog = Backlog {
        events: end.saturating_sub(sink.cursor).try_into().unwrap_or_default(),
        oldest: sql.query_int(next, params![sink.cursor, end])?.map(Time::from_millis),
        ..Backlog::default()
    };
    let select = "SELECT state, COUNT(*), MIN(queued_at) FROM queue WHERE sink = $1 AND state IN ('requested', 'waiting', 'muted', 'dead') GROUP BY state";
    for row in sql.query(select, params![&sink.name])? {
        match row.text(0).parse() {
            Ok(State::Dead) => backlog.dead = row.count(1),
            Ok(State::Muted) => backlog.muted = row.count(1),
            _ => {
                backlog.events += row.count(1);
                backlog.oldest = backlog.oldest.into_iter().chain([row.time(2)]).min();
            }
        }
    }
    Ok(backlog)
}
