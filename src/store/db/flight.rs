//! Reads that go to the database together, in one round trip.

use std::borrow::Cow;

use super::sql::{Connection, Param, Query, Result, Row};

#[derive(Default)]
pub(crate) struct Flight<'a>(Vec<Query<'a>>);

/// Fetches one query's rows from the [`Answers`].
#[must_use]
pub(crate) struct Ticket(Option<usize>);

pub(crate) struct Answers(Vec<Vec<Vec<Row>>>);

impl<'a> Flight<'a> {
    pub fn ask_each(&mut self, sql: impl Into<Cow<'a, str>>, runs: Vec<Vec<Param<'a>>>) -> Ticket {
        if runs.is_empty() {
            return Ticket(None);
        }
        self.0.push(Query { sql: sql.into(), runs });
        Ticket(Some(self.0.len() - 1))
    }

    pub fn ask(&mut self, sql: impl Into<Cow<'a, str>>, params: Vec<Param<'a>>) -> Ticket {
        self.ask_each(sql, vec![params])
    }

    pub fn send(self, sql: &mut dyn Connection) -> Result<Answers> {
        sql.query_all(&self.0).map(Answers)
    }
}

impl Answers {
    /// The rows of each run.
    pub fn each(&mut self, ticket: Ticket) -> Vec<Vec<Row>> {
        ticket.0.and_then(|index| self.0.get_mut(index)).map(std::mem::take).unwrap_or_default()
    }

    /// The rows of all runs.
    pub fn rows(&mut self, ticket: Ticket) -> Vec<Row> {
        self.each(ticket).into_iter().flatten().collect()
    }
}
