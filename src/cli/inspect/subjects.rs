//! `faultgate subjects`

use anyhow::Result;

use crate::{
    cli::{
        ConfigFile, note,
        output::{Table, ago, print_document, print_json},
        print,
    },
    ops::{
        Ops,
        resolve::{Resolve, Resolved},
        subjects::SubjectSelection,
    },
    support::text::cut,
};

#[derive(clap::Subcommand)]
pub(in crate::cli) enum Command {
    /// List errors, alerts, incidents and the like: the open ones first, and among those the worst
    List {
        /// The most to print; 0 for all [default: 50 in a table, all with --json]
        #[arg(short = 'n', long)]
        limit: Option<usize>,
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        selection: SubjectSelection,
    },
    /// Print one subject with its latest events and who has been told; for an incident or a deploy, also its errors
    Show {
        /// The subject, such as error:4711. Its source may come before it, as in `sentry error:4711` or sentry/error:4711
        #[arg(required = true, num_args = 1..=2, value_name = "SUBJECT")]
        words: Vec<String>,
        /// The source, if several have this subject
        #[arg(long)]
        source: Option<String>,
        /// Print it on one line, also at a terminal
        #[arg(long)]
        json: bool,
    },
    /// Resolve subjects here, which closes their pages. It changes nothing at the vendor
    Resolve(Resolve),
}

pub(in crate::cli) async fn run(file: &ConfigFile, command: Command) -> Result<()> {
    let ops = file.open().await?;
    match command {
        Command::List { limit, json, selection } => {
            let limit = limit.unwrap_or(if json { 0 } else { 50 });
            list(&ops, &selection, if limit == 0 { usize::MAX } else { limit }, json).await
        }
        Command::Show { words, source, json } => {
            let name = words.join("/");
            let name = source.filter(|_| words.len() == 1).map_or(name.clone(), |source| {
                format!("{source}/{}", name.strip_prefix(&format!("{source}/")).unwrap_or(&name))
            });
            let detail = ops.subject(&name).await?;
            if json { print_json(&detail) } else { print_document(&detail) }
        }
        Command::Resolve(request) => {
            for Resolved { source, subject, event } in ops.resolve(request).await? {
                print(match event {
                    Some(_) => format!("Resolved {source}/{subject}."),
                    None => format!("{source}/{subject} was not open."),
                })?;
            }
            note("Nothing has changed at the vendor. Newer trouble opens a subject again.");
            Ok(())
        }
    }
}

async fn list(ops: &Ops, selection: &SubjectSelection, limit: usize, json: bool) -> Result<()> {
    let mut table =
        Table::new(["SOURCE", "SUBJECT", "STATUS", "SEVERITY", "EVENTS", "FIRST SEEN", "LAST SEEN", "TITLE"]);
    let (mut cursor, mut printed) = (None, 0);
    loop {
        let page = ops.subjects(selection, Some(limit - printed), cursor.as_deref()).await?;
        (cursor, printed) = (page.next_cursor, printed + page.subjects.len());
        if json {
            for subject in &page.subjects {
                print_json(subject)?;
            }
        } else {
            table.print(page.subjects.into_iter().map(|subject| {
                [
                    subject.source,
                    subject.subject,
                    subject.status.map(|status| status.to_string()).unwrap_or_default(),
                    subject.severity.to_string(),
                    subject.events.to_string(),
                    ago(subject.first_seen),
                    ago(subject.last_seen),
                    format!("{}{}", if subject.test { "[test] " } else { "" }, cut(&subject.title, 100)),
                ]
            }))?;
        }
        match (&cursor, printed) {
            (None, 0) => note("No subject matches."),
            (None, _) => {}
            (Some(_), printed) if printed >= limit => {
                note(format!("These are the first {printed}; --limit 0 lists all."))
            }
            (Some(_), _) => continue,
        }
        return Ok(());
    }
}
