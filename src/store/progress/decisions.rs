//! What each sink decided for each event, and by which rule. It answers "why was I not paged?".
//!
//! One row covers a range of events as runs of equal decisions, so a sink that skips a whole storm keeps one small row.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::entry::{Record, Run};
use crate::store::db::sql::{Connection, Result, Row, record};

/// The most seqs that a row of version 1's `verdicts` covers.
const LONGEST_VERDICTS: i64 = 16_384;

named_enum! {
    /// What a sink decided when it came to an event in the log. Version 1 stored its position in this list.
    pub(crate) enum Decision {
        /// It is to be sent.
        Send = "taken",
        /// It is not for this sink.
        Skip = "skipped",
        /// The throttle held it back.
        Throttle = "held",
        /// A mute held it back.
        Mute = "muted",
        /// It is counted in a digest.
        Digest = "digested",
    }
}

/// A decision, with the rule behind it in words.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Explained {
    pub decision: Decision,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

/// The decisions for consecutive events. It is stored as JSON.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct DecisionRange {
    pub first_seq: i64,
    pub last_seq: i64,
    /// Each different decision once.
    pub legend: Vec<Explained>,
    /// An index in `legend`, and the number of events in a row that it holds for.
    pub runs: Vec<(usize, u64)>,
}

impl DecisionRange {
    fn at(mut self, seq: i64) -> Option<Explained> {
        let mut offset = u64::try_from(seq.checked_sub(self.first_seq)?).ok()?;
        for (index, count) in self.runs {
            if offset < count {
                return (index < self.legend.len()).then(|| self.legend.swap_remove(index));
            }
            offset -= count;
        }
        None
    }
}

/// A range that has grown replaces its earlier row. An event that no row covers was sent.
pub(super) fn save(sql: &mut dyn Connection, sink: &str, ranges: &[DecisionRange]) -> Result<()> {
    let telling = ranges.iter().filter(|range| range.legend.iter().any(|entry| entry.decision != Decision::Send));
    sql.write_each(
        "INSERT INTO decisions VALUES ($1, $2, $3, $4) ON CONFLICT (sink, first_seq) DO UPDATE SET
            last_seq = excluded.last_seq, record = excluded.record",
        &telling.map(|range| params![sink, range.first_seq, range.last_seq, record(range)]).collect::<Vec<_>>(),
    )
}

/// What the sink decided on an event that its cursor has passed.
pub(crate) fn find(sql: &mut dyn Connection, sink: &str, seq: i64) -> Result<Explained> {
    let select = "SELECT record FROM decisions WHERE sink = $1 AND first_seq <= $2 ORDER BY first_seq DESC LIMIT 1";
    let range = sql.query_one(select, params![sink, seq])?.and_then(|row| row.record::<DecisionRange>(0));
    if let Some(explained) = range.and_then(|range| range.at(seq)) {
        return Ok(explained);
    }
    let select = "SELECT first_seq, codes FROM verdicts WHERE last_seq >= $1 AND last_seq <= $2 AND sink = $3 ORDER BY last_seq LIMIT 1";
    let row = sql.query_one(select, params![seq, seq.saturating_add(LONGEST_VERDICTS), sink])?;
    Ok(Explained { decision: row.and_then(|row| verdict(&row, seq)).unwrap_or(Decision::Send), reason: None })
}

/// Reads a row's `first_seq` and `codes`.
fn verdict(row: &Row, seq: i64) -> Option<Decision> {
    let code = row.blob(1).get(usize::try_from(seq.checked_sub(row.int(0))?).ok()?)?;
    Decision::ALL.get(usize::from(*code)).copied()
}

/// The same for many events, whose seqs ascend.
pub(crate) fn of_each(sql: &mut dyn Connection, sink: &str, seqs: &[i64]) -> Result<Vec<Decision>> {
    let mut decisions = vec![Decision::Send; seqs.len()];
    let (Some(&first), Some(&last)) = (seqs.first(), seqs.last()) else { return Ok(decisions) };
    let within = |from: i64, count: u64| {
        let index = |seq: i64| seqs.partition_point(|other| *other < seq);
        index(from)..index(from.saturating_add_unsigned(count))
    };
    let select = "SELECT first_seq, codes FROM verdicts WHERE last_seq >= $1 AND last_seq <= $2 AND sink = $3";
    for row in sql.query(select, params![first, last.saturating_add(LONGEST_VERDICTS), sink])? {
        for index in within(row.int(0), row.blob(1).len() as u64) {
            decisions[index] = verdict(&row, seqs[index]).unwrap_or(Decision::Send);
        }
    }
    let select = "SELECT record FROM decisions WHERE sink = $1 AND first_seq <= $3 AND first_seq >=
        COALESCE((SELECT MAX(first_seq) FROM decisions WHERE sink = $1 AND first_seq <= $2), 0) ORDER BY first_seq";
    let rows = sql.query(select, params![sink, first, last])?;
    for range in rows.iter().filter_map(|row| row.record::<DecisionRange>(0)) {
        let mut from = range.first_seq;
        for (index, count) in range.runs {
            if let Some(entry) = range.legend.get(index) {
                decisions[within(from, count)].fill(entry.decision);
            }
            from = from.saturating_add_unsigned(count);
        }
    }
    Ok(decisions)
}

/// The events from the first of these seqs to the last that were muted, and then sent or digested after all.
pub(crate) fn released(sql: &mut dyn Connection, sink: &str, seqs: &[i64]) -> Result<HashMap<i64, Decision>> {
    // `|| ''` keeps the database from reading the sink's whole queue by its other index.
    let select = "SELECT seq, record FROM queue WHERE seq >= $1 AND seq <= $2 AND sink || '' = $3 AND run = $4
        AND state <> 'muted'";
    let rows = sql.query(select, params![seqs.first().copied(), seqs.last().copied(), sink, Run::First])?;
    let decision = |row: &Row| {
        let record = row.record::<Record>(1).filter(|record| record.was_muted)?;
        Some((row.int(0), if record.was_digested { Decision::Digest } else { Decision::Send }))
    };
    Ok(rows.iter().filter_map(decision).collect())
}
