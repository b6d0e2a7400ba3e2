//! Printing. Text that came from a webhook is printed through here, which removes its control characters.

use std::{
    fmt::Display,
    io::{IsTerminal, Write},
    time::{Duration, Instant},
};

use anyhow::Result;
use serde::Serialize;

use crate::support::{
    text::{one_line, printable_json},
    time::{Time, describe_span},
};

/// Prints a line of text that is known to be safe. Unlike `println!`, it survives a closed pipe.
pub(super) fn print(line: impl Display) -> Result<()> {
    Ok(writeln!(std::io::stdout(), "{line}")?)
}

/// Prints a message to stderr, which keeps stdout for data.
pub(super) fn note(text: impl AsRef<str>) {
    let _ = writeln!(
        std::io::stderr(),
        "{}",
        text.as_ref().replace(|c| c != '\n' && crate::support::text::is_disruptive(c), " ")
    );
}

pub(super) fn note_warnings(warnings: &[String]) {
    for warning in warnings {
        note(format!("warning: {warning}"));
    }
}

pub(super) fn print_json(value: &impl Serialize) -> Result<()> {
    print(printable_json(&serde_json::to_string(value)?))
}

/// Indented for a person at a terminal, and one line for a program.
pub(super) fn print_document(value: &impl Serialize) -> Result<()> {
    if std::io::stdout().is_terminal() {
        print(printable_json(&serde_json::to_string_pretty(value)?))
    } else {
        print_json(value)
    }
}

/// A table with aligned columns. Rows can be printed in several batches, and the header is printed with the first row.
pub(super) struct Table<const N: usize> {
    header: Option<[&'static str; N]>,
    widths: [usize; N],
}

impl<const N: usize> Table<N> {
    pub fn new(header: [&'static str; N]) -> Self {
        Self { header: Some(header), widths: header.map(str::len) }
    }

    pub fn print(&mut self, rows: impl IntoIterator<Item = [String; N]>) -> Result<()> {
        let rows: Vec<[String; N]> = rows.into_iter().map(|row| row.map(|cell| one_line(&cell).into_owned())).collect();
        for row in &rows {
            for (width, cell) in self.widths.iter_mut().zip(row) {
                *width = cell.chars().count().max(*width);
            }
        }
        let header = self.header.take_if(|_| !rows.is_empty()).map(|header| header.map(str::to_owned));
        for row in header.iter().chain(&rows) {
            let cells = row
                .iter()
                .zip(self.widths)
                .map(|(cell, width)| format!("{:width$}  ", if cell.is_empty() { "-" } else { cell }));
            print(cells.collect::<String>().trim_end())?;
        }
        Ok(())
    }
}

/// `5m 3s ago`
pub(super) fn ago(time: Time) -> String {
    match Time::now().since(time) {
        age if age.as_secs() == 0 => "just now".to_owned(),
        age => format!("{} ago", describe_span(age)),
    }
}

/// Shows the progress of long work. On a terminal it updates one line, and elsewhere it prints a line each second.
pub(super) struct Meter {
    shown_at: Instant,
    is_on_screen: bool,
}

impl Meter {
    pub fn new() -> Self {
        Self { shown_at: Instant::now(), is_on_screen: false }
    }

    pub fn show(&mut self, text: impl Display) {
        let is_terminal = std::io::stderr().is_terminal();
        if self.shown_at.elapsed() >= Duration::from_millis(if is_terminal { 200 } else { 1000 }) {
            (self.shown_at, self.is_on_screen) = (Instant::now(), is_terminal);
            let _ = write!(
                std::io::stderr(),
                "{}",
                if is_terminal { format!("\r{text}\x1b[K") } else { format!("{text}\n") }
            );
        }
    }

    /// Returns a progress callback that takes the amount done and the total, and shows a percentage.
    pub fn percent(mut self, verb: &'static str) -> impl FnMut(u64, u64) + Send {
        move |done, total| self.show(format_args!("{verb}: {}%", done * 100 / total.max(1)))
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        if self.is_on_screen {
            let _ = write!(std::io::stderr(), "\r\x1b[K");
        }
    }
}
