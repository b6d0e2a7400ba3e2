//! The content of a chat message or a page, without any service's markup.
//! Each text has a length limit, but is not escaped: every sink escapes it for its own service.

mod context;
mod digest;
mod facts;
mod layout;
mod limits;
mod link;
mod note;

use serde_json::Value;

pub(super) use self::{
    facts::{Fact, FactValue},
    layout::{Layout, LayoutOptions},
    limits::{fit, html_entity, join_with_links, length},
    link::Link,
    note::{Note, Piece},
};
use super::{Delivery, Purpose};
use crate::{
    event::{Event, Frame, Kind, Severity, Status, Time},
    support::text::{cut, is_disruptive, one_line, without_colours},
    vendor::Vendor,
};

// Limits on a card's parts, in characters or in lines. A sink whose service has less room cuts them further.
const TEXT: usize = 1000;
const FRAMES: usize = 5;
const FRAME: usize = 160;
const CONTEXT_LINE: usize = 160;
const CONTEXT_URL: usize = 600;

/// Decides a message's colour.
#[derive(Clone, Copy)]
pub(super) enum Tone {
    Bad,
    Warning,
    Good,
    Neutral,
}

impl Tone {
    pub fn rgb(self) -> u32 {
        match self {
            Self::Bad => 0xd9_2d_20,
            Self::Warning => 0xf7_90_09,
            Self::Good => 0x12_b7_6a,
            Self::Neutral => 0x52_8b_ff,
        }
    }
}

pub(super) struct Card {
    pub tone: Tone,
    /// What happened and how badly, as in `🔴 New error · critical`. It holds no payload text, so it needs no escaping.
    pub headline: String,
    pub title: String,
    /// The event's note and message, unless the title already contains them.
    pub text: Option<String>,
    /// An event's deploy and incident, or a digest's rows.
    pub context: Vec<ContextLine>,
    pub facts: Vec<Fact>,
    /// The sink's own line.
    pub note: Option<Note>,
    /// Whom the message calls, in the service's own ids.
    pub mentions: Vec<String>,
    /// The top in-app frames, or the top frames if none is marked as in-app.
    pub frames: Vec<String>,
    pub link: Option<Link>,
    /// The subject's page in the console, where it can be muted or resolved.
    pub subject_link: Option<Link>,
    /// When it happened.
    pub at: Time,
}

/// One line of text, and where to read more.
pub(super) struct ContextLine {
    pub text: String,
    pub link: Option<Link>,
}

impl ContextLine {
    fn new(text: &str, label: &str, url: Option<&str>) -> Self {
        let link = url.and_then(|url| Link::new(label, url)).filter(|link| link.url.len() <= CONTEXT_URL);
        Self { text: cut(&one_line(text), CONTEXT_LINE).into_owned(), link }
    }
}

impl Card {
    /// The card for a delivery, which is either an event or a digest.
    pub fn of(delivery: &Delivery, layout: &Layout) -> Self {
        let console_url = delivery.console_url.as_deref();
        let card = match &delivery.purpose {
            Purpose::Digest(digest) => Self::for_digest(digest, console_url),
            _ => Self::new(delivery.event(), console_url, layout),
        };
        // A digest whose subjects have all been resolved meanwhile needs nobody.
        let is_over = matches!(&delivery.purpose, Purpose::Digest(digest) if !digest.top.iter().any(digest::is_open));
        Self { mentions: if delivery.mentions && !is_over { layout.who.clone() } else { Vec::new() }, ..card }
    }

    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.link.iter().chain(&self.subject_link)
    }

    fn new(event: &Event, console_url: Option<&str>, layout: &Layout) -> Self {
        let (tone, headline) = headline(event.kind, event.status, event.severity, event.test);
        let vendor = Vendor::named(&event.vendor).filter(|vendor| !vendor.is_custom());
        let vendor = vendor.map_or("the browser", |vendor| vendor.label);
        Self {
            tone,
            headline,
            title: event.title.clone(),
            text: text(event),
            context: [ContextLine::deploy(event), ContextLine::incident(event)].into_iter().flatten().collect(),
            facts: facts::of(event, &layout.fields),
            note: layout.note.as_ref().and_then(|template| Note::render(template, event)),
            mentions: Vec::new(),
            frames: frames(event),
            link: event.url.as_deref().and_then(|url| Link::new(&format!("Open in {vendor}"), url)),
            subject_link: console_url.and_then(|url| Link::to_subject(url, event)),
            at: event.occurred_at,
        }
    }

    /// The card of a subject's first event, under a headline that shows the state that the subject is in now.
    pub fn with_state(
        delivery: &Delivery,
        layout: &Layout,
        kind: Kind,
        status: Option<Status>,
        severity: Severity,
    ) -> Self {
        let first = delivery.first_event.as_ref().map_or(delivery.event(), |first| first.event());
        let (tone, mut headline) = headline(kind, status, severity, first.test);
        // The kind may not tell the status: an incident can be closed by an `incident.updated`.
        if let Some(status) = status.filter(|status| *status != Status::Open && kind.implied_status().is_none())
            && kind != Kind::IncidentResolved
        {
            headline += &format!(" · {status}");
        }
        Self { tone, headline, ..Self::new(first, delivery.console_url.as_deref(), layout) }
    }
}

fn headline(kind: Kind, status: Option<Status>, severity: Severity, is_test: bool) -> (Tone, String) {
    // The severity is shown only for a problem that is still going on.
    let is_trouble = severity >= Severity::Warning
        && !status.is_some_and(Status::is_over)
        && !matches!(kind, Kind::ErrorCommented | Kind::ErrorAssigned);
    let (tone, icon) = if status == Some(Status::Resolved) && kind != Kind::ErrorCommented {
        RESOLVED
    } else if kind.family() == "deploy" {
        (Tone::Neutral, "🚀")
    } else {
        look(if is_trouble { severity } else { Severity::Info })
    };
    let test = if is_test { "[TEST] " } else { "" };
    let mut headline = format!("{icon} {test}{}", what_happened(kind));
    if is_trouble {
        headline += &format!(" · {severity}");
    }
    (tone, headline)
}

const RESOLVED: (Tone, &str) = (Tone::Good, "✅");

/// The tone and the icon of an open problem.
fn look(severity: Severity) -> (Tone, &'static str) {
    match severity {
        Severity::Critical => (Tone::Bad, "🚨"),
        Severity::Error => (Tone::Bad, "🔴"),
        Severity::Warning => (Tone::Warning, "🟠"),
        Severity::Info | Severity::Debug => (Tone::Neutral, "🔵"),
    }
}

fn what_happened(kind: Kind) -> String {
    let words = match kind {
        Kind::ErrorCreated => "new error",
        Kind::ErrorAlerted => "error alert",
        Kind::ErrorCommented => "comment on an error",
        Kind::DeployCreated => "deploy",
        Kind::PulseCreated => "change",
        Kind::IncidentCreated => "new incident",
        Kind::MaintenanceCreated => "maintenance scheduled",
        Kind::TimelineCreated => "timeline entry",
        Kind::StatusPageCreated => "status page post",
        Kind::StatusPageUpdated => "status page post updated",
        Kind::StatusPageDeleted => "status page post deleted",
        Kind::TimelineUpdated => "timeline entry updated",
        Kind::TimelineDeleted => "timeline entry deleted",
        Kind::Other => "notification",
        Kind::Unparsed => "unreadable delivery",
        kind => &kind.as_str().replace(['.', '_'], " "),
    };
    words.chars().take(1).map(|first| first.to_ascii_uppercase()).chain(words.chars().skip(1)).collect()
}

fn text(event: &Event) -> Option<String> {
    let parts = [event.details.get("note").and_then(Value::as_str), event.message.as_deref()];
    let news: Vec<&str> = parts.into_iter().flatten().filter(|part| !event.title.contains(&*one_line(part))).collect();
    let text = cut(without_colours(&news.join("\n")).trim(), TEXT)
        .replace("\r\n", "\n")
        .replace(|c| c != '\n' && is_disruptive(c), " ");
    Some(text).filter(|text| !text.trim().is_empty())
}

fn frames(event: &Event) -> Vec<String> {
    let stack = event.exceptions.iter().map(|exception| &exception.frames).find(|frames| !frames.is_empty());
    let stack: &[Frame] = stack.filter(|_| super::Paging::opens(event) || event.test).map_or(&[], |frames| frames);
    let has_own = stack.iter().any(|frame| frame.in_app == Some(true));
    let shown = stack.iter().filter(|frame| !has_own || frame.in_app == Some(true)).take(FRAMES);
    shown.map(|frame| cut(&one_line(&frame.to_string()), FRAME).into_owned()).collect()
}
