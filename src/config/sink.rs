//! `[sinks.NAME]`: the keys that every sink has. Each type reads its own.

use std::{collections::BTreeMap, num::NonZeroU16, sync::Arc, time::Duration};

use schemars::JsonSchema;
use serde::Deserialize;

use super::filter::{self, Sources};
use crate::{
    event::{Event, NOTICE_SOURCE, Resolver, Severity},
    filter::{Filter, Fit},
    notice::NoticeKind,
    settings::{Problem, RateLimit, Span, Table},
    sink::{Delivery, Paging, Role, Sink, SinkInstance, TYPES},
    support::text::suggest,
    vendor::Vendor,
};

/// The `type` of a sink that a program which embeds faultgate supplies.
pub(super) const CUSTOM: &str = "custom";

const NO_PAYLOAD: &str = "events have a payload only with include_payload = true";

const MOST_CONCURRENT: u16 = 256;

/// How many tables of a `match` the reason for a skipped event names.
const NAMED_RULES: usize = 8;

/// Which filter leaves an event out. One is made for every skipped event, so it holds indexes and no text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mismatch {
    MinSeverity,
    /// For each table of `match`, its first condition that does not hold.
    Match([u8; NAMED_RULES]),
    /// The table of `exclude` that fits.
    Exclude(usize),
    /// It is the notice that this very sink is down.
    OwnNotice,
    /// The sink sends the vendors' own bodies, and faultgate made this event itself.
    NoBody,
    /// A reparse has added the event to the log, and only a replay sends it.
    Recovered,
}

#[derive(JsonSchema)]
#[serde(untagged)]
#[schemars(inline)]
#[expect(dead_code, reason = "it only gives the schema")]
enum FilterSchema {
    Table(BTreeMap<String, serde_json::Value>),
    List(Vec<BTreeMap<String, serde_json::Value>>),
}

#[derive(Default, Deserialize, JsonSchema)]
pub(super) struct SinkOptions {
    /// The kind of sink.
    r#type: String,
    /// Only events whose fields match all of these globs. A list of globs, or of such tables, fits if any does.
    #[schemars(with = "Option<FilterSchema>")]
    r#match: Option<toml::Value>,
    /// No events whose fields match all of these globs. A list of globs, or of such tables, fits if any does.
    #[schemars(with = "Option<FilterSchema>")]
    exclude: Option<toml::Value>,
    /// Only events that are at least this severe. It may also stand in `match`.
    min_severity: Option<Severity>,
    /// Whether events carry the vendor's redacted body.
    #[serde(default)]
    include_payload: bool,
    /// How long one try may take. The default is 15s.
    timeout: Option<Span>,
    /// The waits between tries.
    retry: Option<RetryOptions>,
    /// How many requests may be under way at once. The default depends on the type.
    concurrency: Option<NonZeroU16>,
    /// How fast to send. It delays events, and drops none.
    rate_limit: Option<RateLimit>,
    /// Sends a subject's repeats at most once in this time.
    throttle: Option<Span>,
    /// Whether a backlog is sent worst first. The default is true for chat and paging sinks.
    priority: Option<bool>,
    /// For a chat sink: sums up a storm's events in one message.
    digest: Option<DigestOptions>,
    /// The sink's former name. It takes over all that the store has under that: backlog, dead letters, pages and threads.
    renamed_from: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct DigestOptions {
    /// How many messages go out alone before events gather. The default is 10.
    after: Option<u32>,
    /// The time within which those are counted, and after which the digest goes out. The default is 5m.
    every: Option<Span>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DigestRule {
    pub after: u32,
    pub every: Duration,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct RetryOptions {
    /// The first wait, which then doubles. The default is 1s.
    initial: Option<Span>,
    /// The longest wait. The default is 5m.
    max: Option<Span>,
    /// How long to keep trying before an event becomes a dead letter. The default is 3d.
    give_up_after: Option<Span>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Retry {
    pub initial: Duration,
    pub max: Duration,
    pub give_up_after: Duration,
}

/// A sink, and all that decides what it gets and when.
#[derive(Clone)]
pub(crate) struct SinkConfig {
    pub name: String,
    pub type_name: &'static str,
    /// Differs if any of its settings does.
    pub settings_hash: Option<blake3::Hash>,
    /// `None` for a custom sink that has not been supplied.
    pub instance: Option<SinkInstance>,
    pub min_severity: Option<Severity>,
    pub matching: Filter,
    pub excluding: Filter,
    pub include_payload: bool,
    pub timeout: Duration,
    pub retry: Retry,
    concurrency: Option<usize>,
    rate_limit: Option<RateLimit>,
    pub throttle: Option<Duration>,
    priority: Option<bool>,
    pub digest: Option<DigestRule>,
    pub renamed_from: Option<String>,
}

impl SinkConfig {
    pub(super) fn new(
        name: &str,
        mut table: Table<'_>,
        sources: &Sources,
        warnings: &mut Vec<Problem>,
    ) -> Result<Self, Problem> {
        let settings_hash = Some(table.hash());
        let mut options: SinkOptions = table.take()?;
        let fields = table.values()?.remove("fields");
        let mut paths = fields.iter().filter_map(toml::Value::as_array).flatten().filter_map(toml::Value::as_str);
        if !options.include_payload && paths.any(|path| path.starts_with("payload.")) {
            return Err(table.problem("fields", NO_PAYLOAD));
        }
        let (type_name, instance) = match TYPES.iter().find(|known| known.name == options.r#type) {
            Some(known) => (known.name, Some((known.build)(&mut table)?)),
            None if options.r#type == CUSTOM => (CUSTOM, None),
            None => {
                let fix = suggest(&options.r#type, TYPES.iter().map(|known| known.name));
                return Err(table.problem("type", format!("`{}` is not a type of sink; {fix}", options.r#type)));
            }
        };
        table.finish()?;
        if options.concurrency.is_some_and(|count| count.get() > MOST_CONCURRENT) {
            return Err(table.problem("concurrency", format!("can be at most {MOST_CONCURRENT}")));
        }
        let matching = filter::read(&table, "match", options.r#match.take())?;
        let excluding = filter::read(&table, "exclude", options.exclude.take())?;
        for (key, filter) in [("match", &matching), ("exclude", &excluding)] {
            if let Some(path) = filter.mentions("payload").filter(|_| !options.include_payload) {
                return Err(table.problem(&format!("{key}.{path}"), NO_PAYLOAD));
            }
        }
        let is_pager = instance.as_ref().is_some_and(|instance| matches!(instance.role, Role::Pager(_)));
        let surprises = filter::surprises(&matching, &excluding, is_pager, sources);
        warnings.extend(surprises.into_iter().map(|(key, note)| table.problem(&key, note)));
        warnings.extend(instance.iter().flat_map(|instance| instance.warnings.clone()));

        let template_key = ["template", "batch_template"].into_iter().find(|key| table.has(key));
        let sink =
            Self { type_name, settings_hash, instance, matching, excluding, ..Self::with_options(name, options) };
        if sink.retry.initial > sink.retry.max {
            return Err(table.problem("retry", "`initial` is longer than `max`; raise `max`"));
        }
        if sink.digest.is_some() && !matches!(sink.role(), Role::Chat(_)) {
            return Err(table.problem("digest", "only applies to chat sinks; use `throttle` to calm this one"));
        }
        if let Some(key) = template_key {
            sink.try_samples().map_err(|cause| table.problem(key, cause))?;
        }
        Ok(sink)
    }

    fn with_options(name: &str, options: SinkOptions) -> Self {
        let retry = options.retry.unwrap_or_default();
        let max = retry.max.map(|span| span.0);
        let initial = Span::or(retry.initial, Duration::from_secs(1).min(max.unwrap_or(Duration::MAX)));
        Self {
            name: name.to_owned(),
            type_name: CUSTOM,
            settings_hash: None,
            instance: None,
            min_severity: options.min_severity,
            matching: Filter::default(),
            excluding: Filter::default(),
            include_payload: options.include_payload,
            timeout: Span::or(options.timeout, Duration::from_secs(15)),
            retry: Retry {
                initial,
                max: max.unwrap_or(Duration::from_mins(5).max(initial)),
                give_up_after: Span::or(retry.give_up_after, Duration::from_hours(72)),
            },
            concurrency: options.concurrency.map(|count| count.get().into()),
            rate_limit: options.rate_limit,
            throttle: options.throttle.map(|span| span.0),
            priority: options.priority,
            renamed_from: options.renamed_from,
            digest: options.digest.map(|DigestOptions { after, every }| DigestRule {
                after: after.unwrap_or(10),
                every: Span::or(every, Duration::from_mins(5)),
            }),
        }
    }

    /// A program's own sink, with the settings that the config gives it, if any.
    pub fn custom(name: &str, declared: Option<&Self>, sink: Arc<dyn Sink>) -> Result<Self, String> {
        let settings = declared.cloned().unwrap_or_else(|| Self::with_options(name, SinkOptions::default()));
        if settings.type_name != CUSTOM {
            return Err(format!(
                "the config already has a {} sink named `{name}`; choose another name",
                settings.type_name
            ));
        }
        Ok(Self { instance: Some(SinkInstance::new(sink, 1)), ..settings })
    }

    /// Renders the samples that this sink would get. If its filters let none through, any one must render.
    fn try_samples(&self) -> Result<(), String> {
        let Some(endpoint) = self.instance.as_ref().and_then(|instance| instance.endpoint.as_ref()) else {
            return Ok(());
        };
        let samples = Vendor::all().iter().flat_map(|vendor| {
            vendor.profile().samples.iter().filter_map(|sample| sample.event(vendor, self.include_payload))
        });
        let (wanted, others): (Vec<Event>, Vec<Event>) = samples.partition(|event| self.matches(event));
        let render = |event: Event| {
            let sample = format!("{} {}", event.vendor, event.vendor_type.as_deref().unwrap_or_default());
            endpoint
                .preview(&[Delivery::new(event)])
                .map(drop)
                .map_err(|error| format!("with a sample of {sample}, {error}"))
        };
        if wanted.is_empty() {
            others.into_iter().map(render).reduce(Result::or).unwrap_or(Ok(()))
        } else {
            wanted.into_iter().try_for_each(render)
        }
    }

    /// Its name, and then its former one.
    pub fn names(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.name).chain(&self.renamed_from)
    }

    /// Finds what the store has of it. That is under its former name until its worker has taken it over.
    pub fn find_in<'a, T>(&self, known: &'a [T], name_of: impl Fn(&T) -> &String) -> Option<&'a T> {
        self.names().find_map(|name| known.iter().find(|item| name_of(item) == name))
    }

    /// Whether an event is the notice that this sink is down. It can be told without parsing the event.
    pub fn is_own_notice(&self, source: &str, subject: Option<&str>) -> bool {
        source == NOTICE_SOURCE && self.names().any(|name| subject == Some(&NoticeKind::SinkDown.of(name).subject()))
    }

    pub fn matches(&self, event: &Event) -> bool {
        self.mismatch(event).is_none()
    }

    /// Which of the filters leaves the event out, if any does.
    pub fn mismatch(&self, event: &Event) -> Option<Mismatch> {
        if self.is_own_notice(&event.source, event.subject.as_deref()) {
            return Some(Mismatch::OwnNotice);
        }
        if self.sends_original() && (event.vendor == NOTICE_SOURCE || Resolver::of(event).is_some()) {
            return Some(Mismatch::NoBody);
        }
        if self.min_severity.is_some_and(|least| event.severity < least) {
            return Some(Mismatch::MinSeverity);
        }
        if !self.matching.is_empty() && self.matching.fitting_rule(event, Fit::AnyEnvironment).is_none() {
            let mut failing = [0; NAMED_RULES];
            for (index, rule) in failing.iter_mut().zip(&self.matching.rules) {
                let first = rule.failing(event, event.environment.as_deref()).unwrap_or_default();
                *index = first.try_into().unwrap_or(u8::MAX);
            }
            return Some(Mismatch::Match(failing));
        }
        self.excluding.fitting_rule(event, Fit::AllEnvironments).map(Mismatch::Exclude)
    }

    /// Names the config key behind a mismatch, for an operator who asks why an event was not sent.
    pub fn explain(&self, mismatch: Mismatch) -> String {
        match mismatch {
            Mismatch::OwnNotice => "it is the notice that this sink is down".to_owned(),
            Mismatch::Recovered => {
                "`replay --reparse` found it in an earlier request, and sends it only to the sink that it names"
                    .to_owned()
            }
            Mismatch::NoBody => {
                "format: it has no vendor's body to send as the original, since faultgate made it".to_owned()
            }
            Mismatch::MinSeverity => {
                format!("min_severity: it is below {}", self.min_severity.unwrap_or(Severity::Debug))
            }
            Mismatch::Match(failing) => {
                let rules = self.matching.rules.iter().zip(failing);
                let conditions = rules.filter_map(|(rule, index)| rule.conditions.get(usize::from(index)));
                let parts =
                    conditions.map(|condition| format!("match.{}: it does not have {condition}", condition.key()));
                parts.collect::<Vec<_>>().join("; ")
            }
            Mismatch::Exclude(index) => {
                let rule = self.excluding.rules.get(index).cloned().unwrap_or_default();
                let keys = rule.conditions.iter().map(|condition| format!("exclude.{}", condition.key()));
                format!("{}: it has {rule}", keys.collect::<Vec<_>>().join(", "))
            }
        }
    }

    /// Whether the sink has any filter.
    pub fn filters(&self) -> bool {
        self.min_severity.is_some() || !self.matching.is_empty() || !self.excluding.is_empty() || self.sends_original()
    }

    /// Whether it has `format = "original"`.
    pub fn sends_original(&self) -> bool {
        self.instance.as_ref().and_then(|instance| instance.endpoint.as_ref()).is_some_and(|http| http.sends_original())
    }

    /// Whether the filters look into the payload.
    pub fn filters_payload(&self) -> bool {
        self.matching.mentions("payload").or(self.excluding.mentions("payload")).is_some()
    }

    /// Whether `match` would fit the event, given the right payload.
    pub fn could_match_payload(&self, event: &Event) -> bool {
        self.matching.without("payload").fitting_rule(event, Fit::AnyEnvironment).is_some()
    }

    pub fn role(&self) -> &Role {
        self.instance.as_ref().map_or(&Role::Plain, |instance| &instance.role)
    }

    pub fn paging(&self) -> Option<&Paging> {
        if let Role::Pager(paging) = self.role() { Some(paging) } else { None }
    }

    /// Whether people read what it sends, as with chat and pagers.
    pub fn is_for_people(&self) -> bool {
        !matches!(self.role(), Role::Plain)
    }

    pub fn has_priority(&self) -> bool {
        self.priority.unwrap_or(self.is_for_people())
    }

    /// If it keeps a thread for each subject: how long a silent one is kept.
    pub fn thread_for(&self) -> Option<Duration> {
        if let Role::Chat(chat) = self.role() { chat.thread_for } else { None }
    }

    /// If it has a `mention`: the least severity at which it calls people.
    pub fn mention_from(&self) -> Option<Severity> {
        if let Role::Chat(chat) = self.role() { chat.mention_from } else { None }
    }

    /// Whether the event would call people, if it were the first of its episode to do so.
    pub fn may_mention(&self, event: &Event) -> bool {
        self.mention_from().is_some_and(|least| event.severity >= least) && Paging::opens(event)
    }

    pub fn concurrency(&self) -> usize {
        self.concurrency.or(self.instance.as_ref().map(|instance| instance.concurrency)).unwrap_or(1)
    }

    pub fn pace(&self) -> Option<RateLimit> {
        self.rate_limit.or(self.instance.as_ref().and_then(|instance| instance.pace))
    }

    /// A `rate_limit` counts requests. Where there are none, as with a file, it counts events.
    pub fn max_batch(&self) -> usize {
        let batched =
            self.instance.as_ref().filter(|instance| instance.endpoint.is_some() || self.rate_limit.is_none());
        batched.map_or(1, |instance| instance.sink.max_batch().clamp(1, 1024))
    }
}
