//! Finds the values of sensitive columns in the SQL that an error quotes: in comparisons and assignments, in the rows
//! of an `INSERT`, in PostgreSQL's `Key (column)=(value)`, and among the parameters that follow a statement.
//!
//! The scan stays linear in the text. It looks back no further than to its last find, and skips what it has read.

mod list;

use std::ops::Range;

use self::list::{Columns, MOST_ITEMS, items};
use super::{
    Redactor,
    assignment::{LONGEST_NAME, LOOKAHEAD},
    names::Sensitivity,
    pattern::Pattern,
    scan::{opening_quote, quoted, word},
    words::{is_parameter, is_placeholder, looks_generated, looks_random},
};

/// What stands between columns and their values, or before the parameters.
static MARK: Pattern = Pattern::new(
    r"(?i)(?<row>\)\s*(?:output ¶+\s+)?values?\s*\()|(?<key>\) ?= ?\()|(?<bare>\binto ¶+ values? ?\()|(?<parameters>(?:\[parameters:|with params|-- parameters:) ?\[?[(\[]|\nparams: )|<=>|=|<>|!=| (?:not )?(?:i?like |in ?\()",
    &[('¶', r#"[\w.`"\[\]]"#)],
);

/// Finds the clause after a value. Only that clause shows the end of a value that has spaces but no quotes.
static NEXT_CLAUSE: Pattern =
    Pattern::new(r#"(?i)(?:,| where| and| or| order by| returning) \(*[`"\[]\w| limit \d"#, &[]);

pub(super) fn find(text: &str, rules: &Redactor, secrets: &mut impl FnMut(Range<usize>)) {
    let Some(marks) = MARK.regex() else { return };
    let mut scan = Scan { text, rules, secrets, bound: Vec::new() };
    let mut read = 0;
    let mut groups = marks.capture_locations();
    while let Some(mark) = marks.captures_read_at(&mut groups, text.as_bytes(), read) {
        let (before, start) = (&text[read..mark.start()], mark.end());
        let kind = marks.capture_names().enumerate().find_map(|(index, name)| groups.get(index).and(name));
        let end = match (kind, mark.as_bytes()) {
            (Some("row"), _) => scan.rows(Columns::at_end(before, |name| rules.sensitivity(name)), start),
            (Some("key"), _) => scan.rows(Columns::at_end(before, |name| rules.names.constraint(name)), start),
            (Some("bare"), _) => scan.rows(Some(Columns::unknown()), start),
            (Some(_), [.., b'(']) => scan.parameters(start, b')'),
            (Some(_), [.., b'[']) => scan.parameters(start, b']'),
            (Some(_), _) => scan.parameters(start, b'\n'),
            (None, operator) => scan.comparison(before, operator, start),
        };
        read = end.unwrap_or(start);
    }
}

/// Each method is given where the values start, and returns how far it has read.
struct Scan<'a, F> {
    text: &'a str,
    rules: &'a Redactor,
    secrets: &'a mut F,
    /// For each parameter of the statement so far: what its column says about it.
    bound: Vec<Sensitivity>,
}

impl<F: FnMut(Range<usize>)> Scan<'_, F> {
    fn rows(&mut self, columns: Option<Columns>, mut start: usize) -> Option<usize> {
        let columns = columns?;
        loop {
            let (values, end) = items(self.text, start, b')', columns.count());
            let count = values.len();
            for (index, value) in values.into_iter().enumerate() {
                self.value(value, columns.of(index, count));
            }
            let Some(next) = self.next_row(end) else { return Some(end) };
            start = next;
        }
    }

    fn next_row(&self, end: usize) -> Option<usize> {
        let inside = self.text[end..].strip_prefix(',')?.trim_ascii_start().strip_prefix('(')?;
        Some(self.text.len() - inside.len())
    }

    /// If the statement has another number of parameters than were seen, their columns are not certain.
    fn parameters(&mut self, mut start: usize, closer: u8) -> Option<usize> {
        let bound = std::mem::take(&mut self.bound);
        loop {
            let (values, end) = items(self.text, start, closer, 0);
            let least = if values.len() == bound.len() { Sensitivity::Harmless } else { Sensitivity::IfGenerated };
            for (index, value) in values.into_iter().enumerate() {
                self.value(value, bound.get(index).map_or(least, |column| least.max(*column)));
            }
            let Some(next) = self.next_row(end) else { return Some(end) };
            start = next;
        }
    }

    fn comparison(&mut self, before: &str, operator: &[u8], start: usize) -> Option<usize> {
        let text = self.text;
        let before = before.trim_ascii_end();
        // As in `lower(token)` and `token::text`.
        let column = before.trim_end_matches("::text").trim_end_matches(')');
        let (name, is_quoted) = column_at_end(column)?;
        let start = text.len() - text[start..].trim_start_matches(' ').len();
        let ahead = &text[start..text.floor_char_boundary(start + LOOKAHEAD)];
        let first = &ahead[word(ahead, 0)];
        if is_parameter(first) {
            self.value(start..start + first.len(), self.rules.sensitivity(name));
            return None;
        }
        // `inline` has the `=` after a bare name. With any other operator, a bare name may be in prose or source code.
        let preview = opening_quote(ahead).and_then(|(quote, inside)| ahead[inside..].split(quote).next());
        let is_value = || preview.map_or_else(|| looks_generated(first), looks_random);
        if !is_quoted && ((operator == b"=" && column == before) || !is_value()) {
            return None;
        }
        let column = Some(self.rules.sensitivity(name)).filter(|column| *column != Sensitivity::Harmless)?;
        if operator.ends_with(b"(") {
            let (values, end) = items(text, start, b')', 0);
            let is_query = first.eq_ignore_ascii_case("select");
            if !is_query {
                for value in values {
                    self.value(value, column);
                }
            }
            return Some(end);
        }
        let end = match opening_quote(ahead) {
            // After a name in double quotes, those are a column's.
            Some(("\"" | "\\\"", _)) if before.ends_with('"') => return None,
            Some((quote, inside)) => quoted(text, start + inside, quote).end,
            None if ahead.starts_with(['=', '>', '{']) || is_expression(first) => return None,
            None => match NEXT_CLAUSE.regex()?.find(ahead.as_bytes()) {
                Some(clause) if !is_placeholder(first) => start + clause.start(),
                _ => word(text, start).end,
            },
        };
        self.value(start..end, column);
        Some(end)
    }

    /// Removes one value, or the inside of its quotes, if its column calls for that.
    fn value(&mut self, range: Range<usize>, column: Sensitivity) {
        let (text, value) = (&self.text[..range.end], &self.text[range.clone()]);
        let secret = match opening_quote(value) {
            Some((quote, inside)) => quoted(text, range.start + inside, quote),
            None if is_parameter(value) => {
                if self.bound.len() < MOST_ITEMS {
                    self.bound.push(column);
                }
                return;
            }
            None if is_placeholder(value) || is_expression(value) => return,
            None => range,
        };
        if column.covers(&text[secret.clone()]) {
            (self.secrets)(secret);
        }
    }
}

/// The name that the text ends with, and whether it is in the quotes of some dialect.
fn column_at_end(text: &str) -> Option<(&str, bool)> {
    let opener = [("`", "`"), ("\\\"", "\\\""), ("\"", "\""), ("]", "[")]
        .into_iter()
        .find_map(|(closer, opener)| Some((text.strip_suffix(closer)?, opener)));
    let text = opener.map_or(text, |(text, _)| text);
    let is_name =
        |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_' || (opener.is_some() && b" -".contains(byte));
    let (before, name) = text.split_at(text.len() - text.bytes().rev().take(LONGEST_NAME).take_while(is_name).count());
    // `user[password]` is the name of a form's field.
    let is_quoted = opener.is_some_and(|(_, opener)| {
        before.strip_suffix(opener).is_some_and(|before| !before.ends_with(|c: char| c.is_alphanumeric() || c == ']'))
    });
    (!name.is_empty()).then_some((name, is_quoted))
}

/// Whether a value without quotes is SQL's own: another column, a named parameter, a default or a call.
fn is_expression(value: &str) -> bool {
    let is_name = |name: &str| !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'_');
    value.starts_with(['`', '['])
        || value.strip_prefix([':', '@']).is_some_and(is_name)
        || value
            .split_once('(')
            .is_some_and(|(function, rest)| is_name(function) && (rest.is_empty() || rest.starts_with([')', '`', '?'])))
        || value.split_once('.').is_some_and(|(table, _)| table.eq_ignore_ascii_case("excluded"))
        || value.eq_ignore_ascii_case("default")
}
