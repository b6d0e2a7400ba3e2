//! Resolving subjects by hand, for those whose vendor sends no resolve.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Ops, OpsError, Result, read_reason};
use crate::{
    event::{Event, Person, Resolver},
    store::Incoming,
};

const MOST_SUBJECTS: usize = 500;

/// Which subjects to resolve.
#[derive(Debug, clap::Args, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Resolve {
    /// The subjects, each as SOURCE/SUBJECT, such as sentry/error:4711.
    #[arg(required = true, value_name = "SOURCE/SUBJECT")]
    subjects: Vec<String>,
    /// Why. It becomes the message of each resolve.
    #[arg(long)]
    reason: String,
}

/// What became of one subject.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct Resolved {
    /// The source's name.
    pub source: String,
    /// Its name within the source.
    pub subject: String,
    /// The id of its resolve. Absent if it was not open, so that there was nothing to do.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>")]
    pub event: Option<Uuid>,
}

impl Ops {
    /// Stores an ordinary resolve for each subject that is open. Nothing changes at the vendor.
    pub async fn resolve(&self, request: Resolve) -> Result<Vec<Resolved>> {
        let reason = read_reason(&request.reason)?;
        if !(1..=MOST_SUBJECTS).contains(&request.subjects.len()) {
            return Err(OpsError::Invalid(format!("subjects: name between 1 and {MOST_SUBJECTS}")));
        }
        // Every name is checked first, so that a mistake in one changes nothing.
        let mut found = Vec::new();
        for name in &request.subjects {
            let (key, record) = self.find_subject(name).await?;
            if found.iter().all(|(known, _)| *known != key) {
                found.push((key, record));
            }
        }
        let mut outcomes = Vec::new();
        for (key, record) in found {
            let event = record.resolve(&key, Resolver::Hand, reason.clone());
            let id = event.as_ref().map(|event| event.id);
            if let Some(event) = event {
                let actor = Person::known(None, Some(self.user.name.clone()), None);
                self.store.append(Incoming::own(Event { actor, ..event }, self.config.clone())).await?;
                self.log_change(format!("resolved {}/{}", key.0, key.1)).await;
            }
            outcomes.push(Resolved { source: key.0, subject: key.1, event: id });
        }
        Ok(outcomes)
    }
}
