//! What is open now: the subjects of all sources.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Ops, OpsError, Result, given, page_size, parsed};
use crate::{
    event::{Deploy, Event, Incident, Kind, NOTICE_SOURCE, REDACTED, Redactor, Severity, Status},
    store::subjects::list::{self, Position, SubjectFilter},
    subject::{SubjectKey, SubjectRecord},
    support::time::Time,
};

/// Which subjects are meant. All conditions must hold.
#[derive(Clone, Debug, Default, clap::Args, Deserialize, JsonSchema)]
#[command(next_help_heading = "Filters")]
pub(crate) struct SubjectSelection {
    /// The state: open, resolved or ignored.
    #[arg(long)]
    status: Option<String>,
    /// The least severity: debug, info, warning, error or critical.
    #[arg(long, visible_alias = "severity", value_name = "SEVERITY")]
    min_severity: Option<String>,
    /// The source's name.
    #[arg(long)]
    source: Option<String>,
    /// The project, in any case. An incident belongs to each of its services.
    #[arg(long)]
    project: Option<String>,
    /// One of its environments, in any case.
    #[arg(long)]
    environment: Option<String>,
    /// Text in the title, the subject or the project, in any case.
    #[arg(short, long = "search", value_name = "TEXT")]
    #[serde(alias = "search")]
    q: Option<String>,
}

/// An error, alert, incident or anything else that events are about.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct Subject {
    /// The source's name.
    pub source: String,
    /// Its name within the source, such as `error:4711`.
    pub subject: String,
    /// The source's vendor.
    pub vendor: String,
    /// Its latest title.
    pub title: String,
    /// Its state. Deploys and the like have none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<Status>,
    /// Its latest severity.
    pub severity: Severity,
    /// How many events it has had.
    pub events: u64,
    /// When the first of them arrived.
    pub first_seen: Time,
    /// When the last of them arrived.
    pub last_seen: Time,
    /// Its events in each of the last 24 hours, the current one last.
    pub events_by_hour: Vec<u64>,
    /// Its page at the vendor.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    /// Its project.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub project: Option<String>,
    /// Every environment that it has been seen in.
    pub environments: Vec<String>,
    /// Whether it is a test.
    pub test: bool,
    /// Whether it is a private incident.
    pub private: bool,
    /// The latest deploy that its events were linked to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deploy: Option<Deploy>,
    /// The latest incident that its events were linked to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub incident: Option<Incident>,
}

/// Subjects: the open ones first, among those the worst, and among those the latest.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct SubjectPage {
    /// A subject is listed for as long as its last event is stored.
    pub subjects: Vec<Subject>,
    /// The `cursor` for the next page. Absent on the last one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_cursor: Option<String>,
    /// How many subjects are open, by severity, whatever the filters say.
    pub open: std::collections::BTreeMap<Severity, u64>,
}

impl Subject {
    /// The record's texts pass through the redaction as an event's would, since the rules may be newer than they are.
    pub(super) fn new((source, subject): SubjectKey, record: SubjectRecord, redactor: &Redactor) -> Self {
        let events_by_hour = record.events_by_hour(Time::now());
        let mut texts = Event::new(Kind::Other, record.title.as_ref().unwrap_or(&subject));
        texts.environment = record.environment().map(str::to_owned);
        texts.detail("environments", record.environments().collect::<Vec<_>>());
        (texts.url, texts.project, texts.deploy, texts.incident) =
            (record.url, record.project, record.deploy, record.incident);
        texts.finish(redactor);
        // A rule for the key `environment` covers all of them.
        let is_hidden = texts.environment.as_deref() == Some(REDACTED);
        let environments = texts.environments().filter(|_| !is_hidden).map(str::to_owned).collect();
        Self {
            source,
            subject,
            vendor: record.vendor,
            title: texts.title,
            status: record.status,
            severity: record.severity.unwrap_or(Severity::Info),
            events: record.events,
            first_seen: record.first_seen,
            last_seen: record.last_seen,
            events_by_hour,
            url: texts.url,
            project: texts.project,
            environments,
            test: record.test,
            private: record.private,
            deploy: texts.deploy,
            incident: texts.incident,
        }
    }

    /// The subject, if it has this project, environment and text, each in lower case. The text is looked for only in
    /// what the redaction leaves.
    fn if_wanted(
        key: SubjectKey,
        record: SubjectRecord,
        [project, environment, text]: &[Option<String>; 3],
        redactor: &Redactor,
    ) -> Option<Self> {
        let this =
            project.as_ref().is_none_or(|name| record.is_of_project(name)).then(|| Self::new(key, record, redactor))?;
        let is_in = |wanted: &String| this.environments.iter().any(|name| name.to_lowercase() == *wanted);
        let texts = || [&this.title, &this.subject].into_iter().chain(&this.project);
        let mentions = |wanted: &String| texts().any(|text| text.to_lowercase().contains(wanted));
        (environment.as_ref().is_none_or(is_in) && text.as_ref().is_none_or(mentions)).then_some(this)
    }
}

impl Ops {
    pub async fn subjects(
        &self,
        selection: &SubjectSelection,
        limit: Option<usize>,
        cursor: Option<&str>,
    ) -> Result<SubjectPage> {
        let wanted = [&selection.project, &selection.environment, &selection.q];
        let wanted = wanted.map(|text| given(text).map(|text| text.trim().to_lowercase()));
        let filter = SubjectFilter {
            status: parsed("status", &selection.status, str::parse)?,
            min_severity: parsed("severity", &selection.min_severity, str::parse)?,
            source: given(&selection.source),
            mentions: wanted.iter().flatten().cloned().collect(),
        };
        let (start, limit, config) = (read_position(cursor)?, page_size(limit), self.config.clone());
        let role = self.user.role;
        let read = self.store.read(move |sql| {
            let (mut found, mut after) = (Vec::new(), Some(start));
            // One more than is wanted shows whether there is a next page.
            while let Some(position) = after.filter(|_| found.len() <= limit) {
                let records = list::page(sql, &filter, position, limit + 1)?;
                after = records.get(limit).map(|(_, record)| Position::of(record));
                found.extend(role.visible_subjects(sql, records)?.into_iter().filter_map(|(key, record)| {
                    let position = Position::of(&record);
                    Some((position, Subject::if_wanted(key, record, &wanted, &config.redactor)?))
                }));
            }
            Ok((found, list::count_open(sql, role)?))
        });
        let (found, open) = read.await?;
        let last = found.get(limit - 1).filter(|_| found.len() > limit).map(|(position, _)| *position);
        Ok(SubjectPage {
            subjects: found.into_iter().take(limit).map(|(_, subject)| subject).collect(),
            next_cursor: last.map(|Position { rank, last_seq }| format!("{rank}.{last_seq}")),
            open: open.into_iter().collect(),
        })
    }

    /// Finds `SOURCE/SUBJECT`, or a subject that only one of the configured sources has.
    pub(super) async fn find_subject(&self, name: &str) -> Result<(SubjectKey, SubjectRecord)> {
        // A source's name has no colon, and a subject has one before any slash.
        let named = name.split_once('/').filter(|(source, _)| !source.contains(':'));
        let (source, subject) = named.map_or((None, name), |(source, subject)| (Some(source), subject));
        let all =
            self.config.sources.keys().map(String::as_str).chain(self.config.watch.as_ref().map(|_| NOTICE_SOURCE));
        let sources = source.map_or_else(|| all.collect(), |source| vec![source]);
        let keys: Vec<SubjectKey> = sources.into_iter().map(|source| (source.to_owned(), subject.to_owned())).collect();
        let role = self.user.role;
        let read = self.store.read(move |sql| {
            let records = keys.iter().cloned().zip(list::find_each(sql, &keys)?);
            role.visible_subjects(sql, records.filter_map(|(key, record)| Some((key, record?))).collect())
        });
        let mut found = read.await?;
        if found.len() > 1 {
            let sources: Vec<&str> = found.iter().map(|((source, _), _)| source.as_str()).collect();
            return Err(OpsError::Invalid(format!(
                "several sources have `{subject}`; name one of: {}",
                sources.join(", ")
            )));
        }
        let unknown = || OpsError::NotFound(format!("there is no subject `{name}`; see `faultgate subjects list`"));
        found.pop().ok_or_else(unknown)
    }

    pub(super) fn redacted(&self, records: Vec<(SubjectKey, SubjectRecord)>) -> Vec<Subject> {
        records.into_iter().map(|(key, record)| Subject::new(key, record, &self.config.redactor)).collect()
    }
}

fn read_position(cursor: Option<&str>) -> Result<Position> {
    let Some(cursor) = cursor.filter(|cursor| !cursor.is_empty()) else { return Ok(Position::START) };
    let read = || {
        let (rank, last_seq) = cursor.split_once('.')?;
        Some(Position { rank: rank.parse().ok()?, last_seq: last_seq.parse().ok()? })
    };
    read().ok_or_else(super::invalid_cursor)
}
