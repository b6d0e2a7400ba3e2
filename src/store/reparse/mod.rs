//! `replay --reparse`: reading stored bodies anew, and counting their subjects again as if they had been read so at once.
//!
//! 1. `survey` finds the events whose reading has changed. Each subject that one leaves or joins is to be recounted.
//! 2. `recount` takes all events of those subjects, in the order of their arrival, through the writer's own
//!    [`Counter`](super::subjects::Counter). It counts them into drafts of the records, and `rewrite` stores each event.
//! 3. The drafts replace the records, together with whatever has arrived meanwhile.
//!
//! All of that goes in small transactions, beside the deliveries. The table `recounts` lists the subjects until their
//! records are replaced, so the next run finishes one that was interrupted.

mod recount;
mod rewrite;
mod survey;

use std::sync::Arc;

use parking_lot::Mutex;

use self::{
    recount::{Drafts, Recount},
    survey::Survey,
};
use super::{
    Connection, Result, Store, StoreError,
    log::{events, search::Filter},
    maintenance,
    subjects::Subjects,
};
use crate::config::Config;

/// How many events, or how many records, one transaction takes.
const STEP: usize = if cfg!(test) { 3 } else { 200 };

impl Store {
    /// Reads the bodies of the selected events anew. Gives the seqs of those events, and then of the events that the
    /// new reading has added to the log.
    pub async fn reparse(&self, filter: &Filter, config: &Arc<Config>) -> Result<Vec<i64>> {
        maintenance::subjects::backfill(self, config.clone()).await?;
        let survey = Arc::new(Survey::take(self, filter, config).await?);
        let mut run = Run {
            store: self,
            turn: self.read(recoveries).await?,
            recount: Arc::new(Recount { config: config.clone(), survey: survey.clone() }),
            drafts: Arc::default(),
            added: Vec::new(),
        };
        if !survey.is_empty() {
            run.all().await?;
        }
        Ok([&survey.selected[..], &run.added].concat())
    }
}

/// Counts the transactions of all reparses. When it changes, a server forgets the records that it has in memory, and a
/// reparse knows that another one is running.
pub(super) fn recoveries(sql: &mut dyn Connection) -> Result<i64> {
    Ok(sql.query_int("SELECT recoveries FROM meta", params![])?.unwrap_or_default())
}

struct Run<'a> {
    store: &'a Store,
    /// The value of [`recoveries`] that the next transaction must find.
    turn: i64,
    recount: Arc<Recount>,
    drafts: Arc<Mutex<Drafts>>,
    added: Vec<i64>,
}

impl Run<'_> {
    async fn all(&mut self) -> Result<()> {
        let survey = self.recount.survey.clone();
        let (mut arrivals, mut reached) = survey.arrivals(self.store, 0).await?;
        *self.drafts.lock() = recount::first_drafts(self.store, &survey, &arrivals).await?;
        // A busy source may have sent much while its older events were counted.
        loop {
            for step in arrivals.chunks(STEP) {
                let (recount, step) = (self.recount.clone(), step.to_vec());
                let readings = self.store.read(move |sql| recount.read(sql, &step)).await?;
                self.transact(move |recount, sql, drafts| recount.count(sql, &readings, drafts)).await?;
            }
            if arrivals.len() <= STEP {
                break;
            }
            (arrivals, reached) = survey.arrivals(self.store, reached).await?;
            arrivals.retain(|arrival| !self.added.contains(&arrival.location.seq));
        }
        while !self.drafts.lock().is_empty() {
            let added = self.added.clone();
            let replace = self.transact(move |recount, sql, drafts| recount.replace(sql, reached, &added, drafts));
            reached = replace.await?;
        }
        Ok(())
    }

    /// Runs one transaction, and gives the log's head after it. The drafts change only once it has committed.
    async fn transact(
        &mut self,
        work: impl Fn(&Recount, &mut dyn Connection, &Drafts) -> Result<recount::Done> + Send + 'static,
    ) -> Result<i64> {
        let (recount, drafts, turn) = (self.recount.clone(), self.drafts.clone(), self.turn);
        let transaction = self.store.0.writer.run(move |sql, subjects: &mut Subjects| {
            sql.extend_timeout(std::time::Duration::from_secs(10))?;
            subjects.catch_up(sql, &recount.config)?;
            if sql.execute("UPDATE meta SET recoveries = $1 + 1 WHERE recoveries = $1", params![turn])? == 0 {
                return Err(StoreError::new("another `replay --reparse` is running; let it end, and then try again"));
            }
            let done = work(&recount, sql, &drafts.lock())?;
            // The drafts have the events that were added, so the writer must not count those again.
            sql.write("UPDATE meta SET subjects_to = head", params![])?;
            subjects.reset();
            Ok((done, events::head(sql)?))
        });
        let (done, head) = transaction.await?;
        self.turn += 1;
        self.added.extend(done.added);
        let mut drafts = self.drafts.lock();
        drafts.extend(done.drafts);
        for key in &done.replaced {
            drafts.remove(key);
        }
        Ok(head)
    }
}
