//! When a server ran. A source's silence counts only while something could have heard it.

use std::time::Duration;

use crate::{
    store::db::sql::{Connection, Result},
    support::time::Time,
};

/// How many stretches of uptime are kept.
const KEPT: usize = 100;

/// How long a restart may take without counting as downtime, beyond the time between two notes.
const RESTART: Duration = Duration::from_millis(500);

/// The stretches in which a server ran, the oldest first.
pub(crate) struct Uptime {
    stretches: Vec<Stretch>,
    now: Time,
}

#[derive(Clone, Copy)]
struct Stretch {
    began_at: Time,
    seen_at: Time,
}

impl Uptime {
    /// Reads the stretches, for a server that runs now and notes so at least `every` so often.
    pub fn read(sql: &mut dyn Connection, now: Time, every: Duration) -> Result<Self> {
        let rows = sql.query("SELECT began_at, seen_at FROM uptime ORDER BY began_at", params![])?;
        let mut stretches =
            Vec::from_iter(rows.iter().map(|row| Stretch { began_at: row.time(0), seen_at: row.time(1) }));
        if stretches.last().is_none_or(|last| now.since(last.seen_at) > every * 2 + RESTART) {
            stretches.push(Stretch { began_at: now, seen_at: Time::default() });
        }
        Ok(Self { stretches, now })
    }

    /// For how long no server has run since a time.
    pub fn downtime_since(&self, since: Time) -> Duration {
        self.stretches.windows(2).map(|pair| pair[1].began_at.since(pair[0].seen_at.max(since))).sum()
    }

    /// Whether no node has noted for this long that it runs.
    pub fn is_older_than(&self, span: Duration) -> bool {
        self.stretches.last().is_none_or(|last| self.now.since(last.seen_at) >= span)
    }

    /// Notes that a server runs now.
    pub fn save(&self, sql: &mut dyn Connection) -> Result<()> {
        if let Some(last) = self.stretches.last() {
            let upsert =
                "INSERT INTO uptime VALUES ($1, $2) ON CONFLICT (began_at) DO UPDATE SET seen_at = excluded.seen_at";
            sql.write(upsert, params![last.began_at, self.now])?;
        }
        match self.stretches.iter().rev().nth(KEPT) {
            Some(oldest) => sql.write("DELETE FROM uptime WHERE began_at <= $1", params![oldest.began_at]),
            None => Ok(()),
        }
    }
}
