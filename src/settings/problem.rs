//! A mistake in the config, and where it is.
//!
//! A place is a byte offset into the file. Each variable that sets a key is given a range of offsets far beyond the end
//! of any file, and a problem in that range names the variable instead of a line.

use std::ops::Range;

use crate::support::text::one_line;

const FIRST_VARIABLE: usize = usize::MAX / 2;
const OFFSETS_PER_VARIABLE: usize = 1 << 20;

/// The offsets of the variable with this index.
pub(super) fn variable_span(index: usize) -> Range<usize> {
    let start = FIRST_VARIABLE.saturating_add(index.saturating_mul(OFFSETS_PER_VARIABLE));
    start..start.saturating_add(OFFSETS_PER_VARIABLE)
}

/// Whether a key or a value at these offsets came from a variable.
pub(super) fn is_from_variable(span: &Range<usize>) -> bool {
    span.start >= FIRST_VARIABLE
}

/// The number of the line that an offset is in.
pub(crate) fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count()
}

/// Joins a dotted path and a key, either of which may be empty.
pub(super) fn join(path: &str, key: &str) -> String {
    if path.is_empty() || key.is_empty() { format!("{path}{key}") } else { format!("{path}.{key}") }
}

/// Something wrong at one place in the config.
#[derive(Clone, Debug)]
pub(crate) struct Problem {
    offset: usize,
    key: String,
    message: String,
}

impl Problem {
    pub(super) fn new(offset: usize, key: &str, message: String) -> Self {
        Self { offset, key: key.to_owned(), message }
    }

    /// `FILE:LINE: KEY: MESSAGE`, or `VARIABLE: KEY: MESSAGE`. The line itself is not shown, as it may hold a secret.
    pub fn locate(&self, file: Option<&str>, text: &str, variables: &[&str]) -> String {
        let variable = self.offset.checked_sub(FIRST_VARIABLE).and_then(|at| variables.get(at / OFFSETS_PER_VARIABLE));
        let line = line_at(text, self.offset);
        let place = match (variable, file) {
            (Some(variable), _) => (*variable).to_owned(),
            (None, Some(file)) => format!("{file}:{line}"),
            (None, None) => "the FAULTGATE_ variables".to_owned(),
        };
        let key = if self.key.is_empty() { String::new() } else { format!("{}: ", self.key) };
        one_line(&format!("{place}: {key}{}", self.message)).into_owned()
    }
}
