//! Adding, listing and ending mutes.

use std::{collections::BTreeMap, time::Duration};

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Ops, OpsError, Result, parsed, read_reason};
use crate::{
    config::condition,
    settings::Many,
    store::progress::{
        memory::LONG_MEMORY,
        mutes::{self, MAX_MUTES, Mute},
    },
    support::{
        text::counted,
        time::{Time, describe_span, parse_span},
    },
};

/// The most characters of all of a mute's fields and globs together.
const LONGEST_MATCH: usize = 4000;

/// A mute to add.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewMute {
    /// A glob or a list of globs for each field, as in a sink's `match`.
    pub r#match: BTreeMap<String, Many<String>>,
    /// How long it lasts, such as `2h`. At most 90 days.
    pub r#for: String,
    /// When it starts: a time, or a wait such as `30m`. The default is at once.
    pub at: Option<String>,
    /// The sinks that it holds for. The default is all chat and paging sinks.
    #[serde(default)]
    pub sinks: Vec<String>,
    /// Why. It is shown with every event that the mute holds back.
    pub reason: String,
}

impl Ops {
    /// The mutes that have not ended, the oldest first.
    pub async fn mutes(&self) -> Result<Vec<Mute>> {
        let (all, now) = (self.store.read(mutes::all).await?, Time::now());
        self.visible_mutes(all.into_iter().map(|stored| stored.mute).filter(|mute| mute.ends_at > now).collect()).await
    }

    pub async fn add_mute(&self, new: NewMute) -> Result<Mute> {
        let now = Time::now();
        let (starts_at, ends_at) = period(&new, now)?;
        let reason = read_reason(&new.reason)?;
        let mut sinks = new.sinks;
        sinks.sort();
        sinks.dedup();
        for name in &sinks {
            self.known_sinks(Some(if name.is_empty() { " " } else { name })).await?;
        }
        let by = Some(self.user.name.clone());
        let mute = Mute { id: 0, r#match: conditions(new.r#match)?, sinks, reason, starts_at, ends_at, by };
        let nonce = fastrand::u64(..);
        let added = self.store.write(move |sql| mutes::add(sql, &mute, starts_at > now, nonce)).await?;
        let added = added.ok_or_else(|| {
            OpsError::Invalid(format!("there are {} already; remove some first", counted(MAX_MUTES, "mute")))
        })?;
        self.log_change(format!("added mute {}, until {ends_at}", added.id)).await;
        Ok(added)
    }

    /// Ends a mute now.
    pub async fn remove_mute(&self, id: i64) -> Result<Mute> {
        let now = Time::now();
        let ended = self.store.write(move |sql| mutes::end(sql, id, now)).await?;
        let ended = ended.ok_or_else(|| {
            OpsError::NotFound(format!("there is no mute {id}, or it has ended; see `faultgate mute list`"))
        })?;
        self.log_change(format!("ended mute {id}")).await;
        Ok(ended)
    }
}

fn period(new: &NewMute, now: Time) -> Result<(Time, Time)> {
    let invalid = |cause: String| OpsError::Invalid(format!("for: {cause}"));
    let length = parse_span(&new.r#for).map_err(invalid)?;
    if length == Duration::ZERO || length > LONG_MEMORY {
        return Err(invalid(format!(
            "must be above zero and at most {}; for good, use the sink's `exclude`",
            describe_span(LONG_MEMORY)
        )));
    }
    let read_start = |text: &str| {
        let time = parse_span(text).map(|wait| Time::now() + wait).or_else(|_| text.parse());
        time.map_err(|_| "expected a time such as 2026-03-14T22:00:00Z, or a wait such as 30m")
    };
    let starts_at = parsed("at", &new.at, read_start)?.unwrap_or(now);
    if starts_at + length <= now || starts_at > now + LONG_MEMORY * 4 {
        return Err(OpsError::Invalid(
            "at: the mute would be over already, or start in a year or more; a time without an offset is UTC"
                .to_owned(),
        ));
    }
    Ok((starts_at.max(now), starts_at + length))
}

/// Checks the fields and globs as a sink's `match` would be checked.
fn conditions(given: BTreeMap<String, Many<String>>) -> Result<BTreeMap<String, Vec<String>>> {
    let invalid = |path: &str, cause: &str| OpsError::Invalid(format!("match{path}: {cause}"));
    let length: usize =
        given.iter().map(|(path, globs)| path.len() + globs.iter().map(|glob| glob.len() + 1).sum::<usize>()).sum();
    if given.is_empty() || length > LONGEST_MATCH {
        return Err(invalid(
            "",
            &format!("give a field and a glob, in at most {LONGEST_MATCH} bytes; `source=*` mutes everything"),
        ));
    }
    let check = |(path, globs): (String, Many<String>)| match condition(&path, globs.to_vec()) {
        Ok(_) if path.starts_with("payload.") => {
            Err(invalid(&format!(".{path}"), "a mute cannot look into the payload; use a tag"))
        }
        Ok(_) => Ok((path, globs.to_vec())),
        Err(cause) => Err(invalid(&format!(".{path}"), &cause)),
    };
    given.into_iter().map(check).collect()
}
