//! Deciding a new event's context from the records of its subject, the deploys and the incidents. No I/O.
//!
//! A false link is worse than none, so whatever is in doubt is left unlinked.

use std::{borrow::Cow, time::Duration};

use serde::{Deserialize, Serialize};

use super::{SubjectKey, SubjectRecord};
use crate::{
    event::{Deploy, Event, Incident, Kind, LinkedBy, REDACTED},
    vendor::Facts,
};

/// The shortest text that is taken for a commit hash, and the longest.
pub(crate) const SHORT_HASH: usize = 7;
const LONG_HASH: usize = 64;

/// The lengths of a whole SHA-1 and SHA-256 hash.
const WHOLE_HASHES: [usize; 2] = [40, LONG_HASH];

/// Whether the payload itself said if its subject is private, and if it is a test.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Stated {
    pub private: bool,
    pub test: bool,
}

impl Stated {
    /// The event as a record must count it. The flags that an incident's payload left out are listed as inherited, so
    /// that counting the event does not clear them.
    pub(crate) fn marked(self, event: &Event) -> Cow<'_, Event> {
        let mut marked = Cow::Borrowed(event);
        for (name, is_stated) in [("private", self.private || event.private), ("test", self.test || event.test)] {
            if !is_stated && event.is_about_incident() {
                marked.to_mut().inherited.push(name.to_owned());
            }
        }
        marked
    }
}

/// A deploy, with all by which an error can be linked to it. It is stored as JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct DeployRecord {
    pub deploy: Deploy,
    pub project: Option<String>,
    pub project_id: Option<String>,
    pub revision: Option<String>,
}

/// Whether an event gets links to a deploy and an incident.
pub(crate) fn takes_links(event: &Event) -> bool {
    (event.kind.family() == "error" || event.kind == Kind::AlertTriggered) && !event.test
}

/// Whether two readings of one event would be given the same links.
pub(crate) fn is_linked_alike(a: &Event, b: &Event) -> bool {
    takes_links(a)
        && takes_links(b)
        && (&a.project, &a.project_id, &a.environment, &a.release)
            == (&b.project, &b.project_id, &b.environment, &b.release)
}

/// Fills in what the event lacks from its subject, and says whether the event has changed.
pub(crate) fn inherit(event: &mut Event, stated: Stated, subject: &SubjectRecord) -> bool {
    // An error that has moved to another project must not take the old project's name.
    let has_moved =
        event.project_id.is_some() && subject.project_id.is_some() && event.project_id != subject.project_id;
    for (name, field, value) in [
        ("environment", &mut event.environment, subject.environment()),
        ("project", &mut event.project, subject.project.as_deref().filter(|_| !has_moved)),
        ("project_id", &mut event.project_id, subject.project_id.as_deref()),
        ("url", &mut event.url, subject.url.as_deref()),
    ] {
        if let (None, Some(value)) = (&field, value) {
            *field = Some(value.to_owned());
            event.inherited.push(name.to_owned());
        }
    }
    if event.inherits("environment") && subject.environments.len() > 1 {
        event.detail("environments", subject.environments().collect::<Vec<_>>());
    }
    // An error's test event can share its subject with real ones, so only an incident hands `test` down.
    inherit_flags(event, Stated { test: stated.test || !event.is_about_incident(), ..stated }, subject);
    name_error_in_title(event, subject) || !event.inherited.is_empty()
}

/// Marks the event as private or as a test if the record is, and says whether the event has inherited anything.
pub(crate) fn inherit_flags(event: &mut Event, stated: Stated, record: &SubjectRecord) -> bool {
    for (name, flag, is_stated, value) in [
        ("private", &mut event.private, stated.private, record.private),
        ("test", &mut event.test, stated.test, record.test),
    ] {
        if value && !is_stated && !*flag {
            *flag = true;
            event.inherited.push(name.to_owned());
        }
    }
    !event.inherited.is_empty()
}

/// Turns `Comment added on issue 1` into `Comment added on KeyError: cart`.
fn name_error_in_title(event: &mut Event, subject: &SubjectRecord) -> bool {
    let Some(title) = title_naming_error(event, subject) else { return false };
    event.title = title;
    true
}

fn title_naming_error(comment: &Event, subject: &SubjectRecord) -> Option<String> {
    let id = comment.subject.as_ref().filter(|_| comment.kind == Kind::ErrorCommented)?.strip_prefix("error:")?;
    let start = comment.title.strip_suffix(id)?.strip_suffix("issue ")?;
    Some(format!("{start}{}", subject.title.as_ref().filter(|_| !subject.has_borrowed_title)?))
}

/// The deploy that an error is linked to. The candidates are those whose environment does not differ from its own.
pub(crate) fn link_deploy(event: &Event, candidates: &[&DeployRecord], window: Duration) -> Option<Deploy> {
    let (at, release) = (event.happened_at(), known(&event.release));
    let of_project = || candidates.iter().copied().filter(|record| record.is_of_project(event));
    // The end of a deploy can be reported after its first errors, so a later one serves if there is no earlier one.
    let nearest = |record: &&DeployRecord| (record.deploy.at > at, record.deploy.at.millis().abs_diff(at.millis()));
    let by_release = release.and_then(|release| {
        let same_version = of_project()
            .filter(|record| known(&record.deploy.release).is_some_and(|own| is_same_release(own, release)));
        let same_commit = candidates.iter().copied().filter(|record| record.has_commit(release));
        same_version
            .min_by_key(nearest)
            .or_else(|| same_commit.min_by_key(|record| (!record.is_of_project(event), nearest(record))))
    });
    if let Some(record) = by_release {
        return Some(Deploy { by: LinkedBy::Release, ..record.deploy.clone() });
    }
    // Staging and production look the same once they are redacted.
    if event.environment.as_ref().is_some_and(|name| name.contains(REDACTED)) {
        return None;
    }
    let latest = of_project()
        .filter(|record| record.deploy.at <= at)
        .max_by_key(|record| (record.deploy.at, record.deploy.id))?;
    let is_other_release = event.release.is_some() && latest.deploy.release.is_some();
    // The time of a resolve or a comment is when someone acted, which says nothing of a deploy.
    (Facts::of(event).reports_trouble() && at.since(latest.deploy.at) <= window && !is_other_release)
        .then(|| Deploy { by: LinkedBy::Time, ..latest.deploy.clone() })
}

/// The incident that an error is part of. Of several, it is the most severe, and then the newest.
pub(crate) fn link_incident(event: &Event, open: &[(SubjectKey, SubjectRecord)], window: Duration) -> Option<Incident> {
    if open.is_empty() {
        return None;
    }
    let project = known(&event.project)?.to_lowercase();
    // An incident in staging must not silence an error that inherits production and was also seen in staging.
    let is_meant = |name: &&str| !event.inherits("environment") || event.environment.as_deref() == Some(name);
    let environments: Vec<String> = event.environments().filter(is_meant).map(str::to_lowercase).collect();
    let covers = |incident: &SubjectRecord| {
        incident.scope.as_ref().is_some_and(|scope| {
            let is_ruled_out = !scope.environments.is_empty()
                && !environments.is_empty()
                && !environments.iter().any(|name| scope.environments.contains(name) && !name.contains(REDACTED));
            scope.services.contains(&project) && !is_ruled_out
        })
    };
    // An event that is counted again may be older than the incident.
    let was_active = |incident: &SubjectRecord| {
        incident.first_seen <= event.received_at && event.received_at.since(incident.last_seen) < window
    };
    let active = open.iter().filter(|(_, incident)| was_active(incident) && covers(incident));
    let (key, incident) = active.max_by_key(|(_, incident)| (incident.severity, incident.first_seen))?;
    link_to(key, incident)
}

pub(crate) fn link_to((source, subject): &SubjectKey, incident: &SubjectRecord) -> Option<Incident> {
    Some(Incident {
        subject: subject.clone(),
        source: source.clone(),
        title: incident.title.clone()?,
        severity: incident.severity,
        url: incident.url.clone(),
    })
}

impl DeployRecord {
    /// The record for an event that reports a real deploy.
    pub fn of(event: &Event) -> Option<Self> {
        (event.kind == Kind::DeployCreated && !event.test).then(|| Self {
            deploy: Deploy {
                id: event.id,
                source: event.source.clone(),
                release: event.release.clone(),
                at: event.happened_at(),
                url: event.url.clone(),
                actor: event.actor.clone(),
                by: LinkedBy::Time,
            },
            project: event.project.clone(),
            project_id: event.project_id.clone(),
            revision: event.details.get("revision").and_then(|revision| revision.as_str()).map(str::to_owned),
        })
    }

    /// Ids are comparable only within a source.
    fn is_of_project(&self, event: &Event) -> bool {
        let same_name = known(&self.project)
            .zip(known(&event.project))
            .is_some_and(|(a, b)| a == b || a.to_lowercase() == b.to_lowercase());
        let same_id = known(&self.project_id).is_some() && self.project_id == event.project_id;
        same_name || (same_id && self.deploy.source == event.source)
    }

    pub fn commits(&self) -> impl Iterator<Item = &str> {
        [&self.deploy.release, &self.revision].into_iter().filter_map(|text| commit_hash(text.as_deref()?))
    }

    /// Digits alone are more likely a build number or a date. They count only as the start of a whole hash.
    fn has_commit(&self, release: &str) -> bool {
        let has_letter = |text: &str| text.bytes().any(|byte| byte.is_ascii_alphabetic());
        commit_hash(release).is_some_and(|hash| {
            self.commits().any(|own| {
                let (short, long) = if own.len() < hash.len() { (own, hash) } else { (hash, own) };
                let is_hash = has_letter(short) || (has_letter(long) && WHOLE_HASHES.contains(&long.len()));
                is_hash && long[..short.len()].eq_ignore_ascii_case(short)
            })
        })
    }
}

/// A value that can be compared. Two that were redacted are not known to be the same.
pub(crate) fn known(text: &Option<String>) -> Option<&str> {
    text.as_deref().map(str::trim).filter(|text| !text.is_empty() && !text.contains(REDACTED))
}

/// A release's package and version: `shop@4.1.0` gives both, and `4.1.0` no package.
pub(crate) fn split_release(release: &str) -> (Option<&str>, &str) {
    match release.rsplit_once('@') {
        Some((package, version)) if !package.is_empty() && !version.is_empty() => (Some(package), version),
        _ => (None, release),
    }
}

fn is_same_release(a: &str, b: &str) -> bool {
    let ((a_package, a_version), (b_package, b_version)) = (split_release(a), split_release(b));
    a_version == b_version && a_package.zip(b_package).is_none_or(|(a, b)| a.eq_ignore_ascii_case(b))
}

/// A release's version, if that could be a commit hash.
pub(crate) fn commit_hash(release: &str) -> Option<&str> {
    let (_, version) = split_release(release.trim());
    ((SHORT_HASH..=LONG_HASH).contains(&version.len()) && version.bytes().all(|byte| byte.is_ascii_hexdigit()))
        .then_some(version)
}
