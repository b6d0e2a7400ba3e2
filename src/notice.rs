//! Notices: the events in which faultgate reports its own faults.
//!
//! They hold only configured names and our own words. A service's answer or a sender's text could hold anything.

use std::time::Duration;

use bytesize::ByteSize;

use crate::{
    event::{Event, Kind, NOTICE_SOURCE, Severity},
    support::time::describe_span,
};

named_enum! {
    /// What a notice is about. An event has it as `details.notice`.
    #[derive(PartialOrd, Ord)]
    pub(crate) enum NoticeKind {
        /// A sink is down, misconfigured or rejecting.
        SinkDown = "sink_down",
        /// A sink has dead letters.
        DeadLetters = "dead_letters",
        /// A source keeps refusing requests, and has accepted none meanwhile.
        SourceRefused = "source_refused",
        /// A source has had nothing for its `silent_after`.
        SourceSilent = "source_silent",
        /// What sinks are owed nears `max_size`, or the disk is nearly full.
        StoreFull = "store_full",
        /// A reload was refused, and none has succeeded since.
        ConfigNotLoaded = "config_not_loaded",
    }
}

/// Names one fault, which is one subject.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FaultKey {
    pub kind: NoticeKind,
    /// The sink's or the source's. It is empty for the store and the config.
    pub name: String,
}

impl NoticeKind {
    pub fn of(self, name: &str) -> FaultKey {
        FaultKey { kind: self, name: name.to_owned() }
    }

    /// The part of the set-up that has the fault.
    pub fn part(self) -> &'static str {
        match self {
            Self::SinkDown | Self::DeadLetters => "sink",
            Self::SourceRefused | Self::SourceSilent => "source",
            Self::StoreFull => "store",
            Self::ConfigNotLoaded => "config",
        }
    }
}

impl FaultKey {
    pub fn subject(&self) -> String {
        format!("alert:{}{}{}", self.kind, if self.name.is_empty() { "" } else { ":" }, self.name)
    }

    pub fn event(&self, kind: Kind, severity: Severity, title: String, message: String) -> Event {
        let mut event = Event {
            source: NOTICE_SOURCE.to_owned(),
            vendor: NOTICE_SOURCE.to_owned(),
            subject: Some(self.subject()),
            severity,
            message: Some(message),
            ..Event::new(kind, title)
        };
        event.detail("notice", self.kind.as_str());
        event.detail(self.kind.part(), Some(&*self.name).filter(|name| !name.is_empty()));
        event
    }
}

/// What is wrong, and what to do about it.
#[derive(Clone, Debug)]
pub(crate) struct Notice {
    pub key: FaultKey,
    severity: Severity,
    title: String,
    message: String,
}

impl Notice {
    pub fn sink_down(name: &str, health: &str, is_pager: bool) -> Self {
        let effect = if is_pager { "It pages nobody" } else { "Nothing gets through to it" };
        Self {
            key: NoticeKind::SinkDown.of(name),
            severity: if is_pager { Severity::Critical } else { Severity::Error },
            title: format!("The sink {name} is {health}"),
            message: format!(
                "{effect}, but its events are kept. `faultgate status` shows its last error, and `faultgate sinks test \
                 {name}` tries it now. Repair the service, or correct the config and run `faultgate reload`. If it has \
                 dead letters, then run `faultgate dead retry --all --sink {name}`."
            ),
        }
    }

    pub fn dead_letters(name: &str) -> Self {
        Self {
            key: NoticeKind::DeadLetters.of(name),
            severity: Severity::Warning,
            title: format!("The sink {name} has dead letters"),
            message: format!(
                "It has given up on some events, and `faultgate dead list` says why. Send them again with `faultgate \
                 dead retry --all --sink {name}`, or let them go with `faultgate dead discard --all --sink {name}`."
            ),
        }
    }

    pub fn source_refused(name: &str, fix: &str) -> Self {
        Self {
            key: NoticeKind::SourceRefused.of(name),
            severity: Severity::Warning,
            title: format!("The source {name} keeps refusing requests"),
            message: format!(
                "It has accepted none meanwhile. Anyone can send such requests, so see in the log or on the console's \
                 Rejections page where they come from. If they are the vendor's, {fix}."
            ),
        }
    }

    pub fn source_silent(name: &str, vendor: &str, silent_after: Duration) -> Self {
        Self {
            key: NoticeKind::SourceSilent.of(name),
            severity: Severity::Error,
            title: format!("The source {name} has had no delivery for {}", describe_span(silent_after)),
            message: format!(
                "Check in {vendor} that the webhook is still switched on, and has the URL that `faultgate check \
                 --reveal` prints. If such a silence is normal, raise the source's silent_after."
            ),
        }
    }

    pub fn store_owed(max_size: u64) -> Self {
        Self::store_full(
            format!("What sinks are owed nears the store's limit of {}", ByteSize(max_size)),
            "At the limit, deliveries are refused or events are dropped, as store.when_full says. `faultgate status` \
             shows which sink is behind. Repair it, discard its dead letters, or raise store.max_size.",
        )
    }

    /// `of` is `store` or `spool`.
    pub fn disk_full(of: &str, free: u64) -> Self {
        Self::store_full(
            format!("The {of}'s disk is nearly full, with {} left", ByteSize(free)),
            "Once it is full, deliveries are refused. Make room on it, shorten store.retention, or set store.max_size.",
        )
    }

    fn store_full(title: String, message: &str) -> Self {
        Self { key: NoticeKind::StoreFull.of(""), severity: Severity::Error, title, message: message.to_owned() }
    }

    pub const CONFIG_NOT_LOADED: &str = "A reload was refused, so the config's changes are not in force";

    /// `reason` is a config's or the store's error, and neither quotes a secret.
    pub fn config_not_loaded(reason: &str) -> Self {
        Self {
            key: NoticeKind::ConfigNotLoaded.of(""),
            severity: Severity::Error,
            title: Self::CONFIG_NOT_LOADED.to_owned(),
            message: format!(
                "The server goes on with its old config, and could not start again with the new one: {reason}. Mend \
                 that, and run `faultgate reload`."
            ),
        }
    }

    pub fn triggered(&self) -> Event {
        self.key.event(Kind::AlertTriggered, self.severity, self.title.clone(), self.message.clone())
    }
}
