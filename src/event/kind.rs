//! The fixed values of an event's kind, severity and status.

named_enum! {
    /// What happened, in words that are the same for every vendor.
    pub enum Kind {
        /// An error was seen for the first time.
        ErrorCreated = "error.created",
        /// An error happened, perhaps again.
        ErrorOccurred = "error.occurred",
        /// An error's count passed a round number.
        ErrorMilestone = "error.milestone",
        /// An error is happening unusually often.
        ErrorSpiking = "error.spiking",
        /// An alert rule fired for an error.
        ErrorAlerted = "error.alerted",
        /// A resolved or ignored error is open again.
        ErrorReopened = "error.reopened",
        /// An error was marked as fixed.
        ErrorResolved = "error.resolved",
        /// An error was snoozed, ignored or archived.
        ErrorIgnored = "error.ignored",
        /// An error was given to a person or team.
        ErrorAssigned = "error.assigned",
        /// A comment on an error was written, edited or deleted.
        ErrorCommented = "error.commented",
        /// A project's errors are spiking as a whole.
        ProjectSpiking = "project.spiking",
        /// The vendor is dropping a project's events.
        ProjectRateLimited = "project.rate_limited",
        /// The vendor is about to drop a project's events.
        ProjectNearRateLimit = "project.near_rate_limit",
        /// A release went out.
        DeployCreated = "deploy.created",
        /// An alert is firing.
        AlertTriggered = "alert.triggered",
        /// An alert changed without ending.
        AlertUpdated = "alert.updated",
        /// An alert ended.
        AlertResolved = "alert.resolved",
        /// An incident was created.
        IncidentCreated = "incident.created",
        /// An incident was updated.
        IncidentUpdated = "incident.updated",
        /// An incident entered triage.
        IncidentInTriage = "incident.in_triage",
        /// An incident was mitigated.
        IncidentMitigated = "incident.mitigated",
        /// An incident was resolved.
        IncidentResolved = "incident.resolved",
        /// An incident was cancelled.
        IncidentCancelled = "incident.cancelled",
        /// An incident was deleted.
        IncidentDeleted = "incident.deleted",
        /// Scheduled maintenance was created.
        MaintenanceCreated = "maintenance.created",
        /// Scheduled maintenance was updated.
        MaintenanceUpdated = "maintenance.updated",
        /// Scheduled maintenance began.
        MaintenanceInProgress = "maintenance.in_progress",
        /// Scheduled maintenance completed.
        MaintenanceCompleted = "maintenance.completed",
        /// Scheduled maintenance was deleted.
        MaintenanceDeleted = "maintenance.deleted",
        /// A retrospective was created.
        RetrospectiveCreated = "retrospective.created",
        /// A retrospective was updated.
        RetrospectiveUpdated = "retrospective.updated",
        /// A retrospective was published.
        RetrospectivePublished = "retrospective.published",
        /// A retrospective was deleted.
        RetrospectiveDeleted = "retrospective.deleted",
        /// A status page post was created.
        StatusPageCreated = "status_page.created",
        /// A status page post was updated.
        StatusPageUpdated = "status_page.updated",
        /// A status page post was deleted.
        StatusPageDeleted = "status_page.deleted",
        /// An incident's timeline entry was created.
        TimelineCreated = "timeline.created",
        /// An incident's timeline entry was updated.
        TimelineUpdated = "timeline.updated",
        /// An incident's timeline entry was deleted.
        TimelineDeleted = "timeline.deleted",
        /// A record of a change was created.
        PulseCreated = "pulse.created",
        /// A workflow run was queued.
        WorkflowQueued = "workflow.queued",
        /// A workflow run started.
        WorkflowStarted = "workflow.started",
        /// A workflow run completed.
        WorkflowCompleted = "workflow.completed",
        /// A workflow run failed.
        WorkflowFailed = "workflow.failed",
        /// A workflow run was cancelled.
        WorkflowCancelled = "workflow.cancelled",
        /// The integration was installed.
        IntegrationInstalled = "integration.installed",
        /// The integration was uninstalled.
        IntegrationUninstalled = "integration.uninstalled",
        /// The integration was tested.
        IntegrationTested = "integration.tested",
        /// A type in the vendor's envelope that has no kind of its own.
        Other = "other",
        /// An authentic body that could not be read; `message` names the cause.
        Unparsed = "unparsed",
    }
}

named_enum! {
    /// How bad it is. Ordered from least to most severe.
    #[derive(PartialOrd, Ord)]
    pub enum Severity {
        /// Of interest only while debugging.
        Debug = "debug",
        /// Nothing is wrong.
        Info = "info",
        /// Something may be wrong.
        Warning = "warning",
        /// Something is wrong.
        Error = "error",
        /// Something is wrong and cannot wait.
        Critical = "critical",
    }
}

named_enum! {
    /// The state of an event's subject.
    pub enum Status {
        /// It needs attention.
        Open = "open",
        /// It is over.
        Resolved = "resolved",
        /// Someone chose not to hear of it.
        Ignored = "ignored",
    }
}

impl Status {
    /// Whether it needs no attention.
    pub(crate) fn is_over(self) -> bool {
        matches!(self, Self::Resolved | Self::Ignored)
    }
}

impl Kind {
    /// The part before the dot: `error`, `incident`.
    pub fn family(self) -> &'static str {
        self.as_str().split('.').next().unwrap_or_default()
    }

    /// What the subject of an event of this kind begins with, before its colon, if the kind tells.
    pub(crate) fn subject_family(self) -> Option<&'static str> {
        match self.family() {
            "other" | "unparsed" => None,
            "maintenance" | "retrospective" | "status_page" | "timeline" => Some("incident"),
            family => Some(family),
        }
    }

    /// Whether a vendor may send this kind many times in a row for one subject, as in a storm of errors. A monitor
    /// triggers its alert again for as long as the alert fires.
    pub(crate) fn repeats(self) -> bool {
        matches!(self, Self::ErrorOccurred | Self::ErrorAlerted | Self::ErrorMilestone | Self::ErrorSpiking)
            || self == Self::AlertTriggered
            || self.family() == "project"
    }

    /// Whether this kind says that its subject entered another state.
    pub(crate) fn changes_state(self) -> bool {
        matches!(
            self,
            Self::ErrorCreated | Self::ErrorReopened | Self::ErrorResolved | Self::ErrorIgnored | Self::ErrorAssigned
        ) || matches!(self, Self::AlertTriggered | Self::AlertResolved)
    }

    /// The severity of an event whose payload gives none.
    pub(crate) fn default_severity(self) -> Severity {
        match (self, self.family()) {
            (Self::ErrorCommented, _) => Severity::Info,
            (Self::AlertTriggered | Self::WorkflowFailed, _) | (_, "error" | "incident") => Severity::Error,
            (_, "project" | "unparsed") => Severity::Warning,
            _ => Severity::Info,
        }
    }

    /// The subject's status after an event of this kind, if the kind alone tells it.
    pub(crate) fn implied_status(self) -> Option<Status> {
        match self {
            Self::ErrorCreated | Self::ErrorReopened | Self::AlertTriggered => Some(Status::Open),
            Self::ErrorResolved | Self::AlertResolved => Some(Status::Resolved),
            Self::ErrorIgnored => Some(Status::Ignored),
            _ => None,
        }
    }
}

impl Severity {
    /// Reads a log level in any of its usual spellings.
    pub(crate) fn from_level(level: &str) -> Option<Self> {
        match level.trim().to_ascii_lowercase().as_str() {
            "fatal" => Some(Self::Critical),
            "warn" => Some(Self::Warning),
            level => level.parse().ok(),
        }
    }
}
