//! The card for a digest.

use super::{Card, ContextLine, Link, RESOLVED, Tone, context::in_words, look};
use crate::{
    event::{Severity, Status},
    sink::{Digest, DigestDeploy, DigestRow},
    support::text::{counted, cut},
};

const ROWS: usize = 10;
const PROJECT: usize = 30;

impl Card {
    pub(super) fn for_digest(digest: &Digest, console_url: Option<&str>) -> Self {
        let rows = &digest.top[..digest.top.len().min(ROWS)];
        let unlisted = digest.subjects.saturating_sub(rows.len() as u64);
        let mut context: Vec<ContextLine> = rows.iter().map(row_line).collect();
        if unlisted > 0 {
            context.push(ContextLine::new(&format!("And {}", counted(unlisted, "more subject")), "", None));
        }
        context.extend(digest.deploy.as_ref().map(deploy_line));

        let mut title = counted(digest.subjects, "subject");
        let span = digest.until.since(digest.since);
        if span.as_secs() > 0 {
            title += &format!(" in {}", in_words(span));
        }
        let worst_open = rows.iter().filter(|row| is_open(row)).map(|row| row.severity).max();
        Self {
            tone: worst_open.map_or(Tone::Neutral, |severity| look(severity).0),
            headline: format!("📋 Digest of {}", counted(digest.events, "event")),
            title,
            text: None,
            context,
            facts: Vec::new(),
            note: None,
            mentions: Vec::new(),
            frames: Vec::new(),
            link: console_url.and_then(|url| Link::new("Open the console", url)),
            subject_link: None,
            at: digest.until,
        }
    }
}

pub(super) fn is_open(row: &DigestRow) -> bool {
    !row.status.is_some_and(Status::is_over)
}

/// As in `🟠 12 events · open · shop · Slow query`. The title comes last, since a long line is cut at its end.
fn row_line(row: &DigestRow) -> ContextLine {
    let (_, icon) = match row.status {
        Some(Status::Resolved) => RESOLVED,
        Some(Status::Ignored) => look(Severity::Info),
        _ => look(row.severity),
    };
    let mut parts = vec![format!("{icon} {}", counted(row.events, "event"))];
    parts.extend(row.status.map(|status| status.to_string()));
    parts.extend(row.project.as_ref().map(|project| cut(project, PROJECT).into_owned()));
    parts.push(row.title.clone());
    ContextLine::new(&parts.join(" · "), "Open", row.url.as_deref())
}

fn deploy_line(deploy: &DigestDeploy) -> ContextLine {
    let text = match &deploy.release {
        Some(release) => format!("🚀 The errors and alerts all came after release {release}"),
        None => "🚀 The errors and alerts all came after the same deploy".to_owned(),
    };
    ContextLine::new(&text, "Open the deploy", deploy.url.as_deref())
}
