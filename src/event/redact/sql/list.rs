//! Splits SQL's lists of columns and values, and matches the two up.

use std::ops::Range;

use crate::event::redact::{
    names::Sensitivity,
    scan::{opening_quote, quoted},
};

/// The most items of a list that are told apart. The last takes all the rest.
pub(super) const MOST_ITEMS: usize = 2048;

/// The items of the list whose inside begins at `start`, without their spaces, and where the list ends. One that was
/// cut off ends with the text.
///
/// Some frameworks print values without quotes, so a `closer` within a word, or before the comma of an item that is
/// still `expected`, is part of a value.
pub(super) fn items(text: &str, start: usize, closer: u8, expected: usize) -> (Vec<Range<usize>>, usize) {
    let bytes = text.as_bytes();
    let (mut items, mut at) = (Vec::new(), start);
    loop {
        let item = text.len() - text[at..].trim_ascii_start().len();
        at = opening_quote(&text[item..]).map_or(item, |(quote, inside)| quoted(text, item + inside, quote).end);
        let mut depth = usize::from(
            at > item && text[item..at].split(['\'', '"']).next().is_some_and(|prefix| prefix.contains('(')),
        );
        while let Some(&byte) = bytes.get(at) {
            let goes_on = |next: &u8| next.is_ascii_alphanumeric() || (*next == b',' && items.len() + 1 < expected);
            match byte {
                b'(' => depth += 1,
                b')' if depth > 0 => depth -= 1,
                b',' if depth == 0 && items.len() + 1 < MOST_ITEMS => break,
                _ if byte == closer && !(byte == b')' && bytes.get(at + 1).is_some_and(goes_on)) => break,
                _ => {}
            }
            at += 1;
        }
        items.push(item..item + text[item..at].trim_ascii_end().len());
        if bytes.get(at) != Some(&b',') {
            return (items, text.len().min(at + 1));
        }
        at += 1;
    }
}

/// What each column of a list says about its values.
pub(super) struct Columns {
    each: Vec<Sensitivity>,
    /// From the first that is not harmless to the last.
    sensitive: Range<usize>,
    highest: Sensitivity,
}

impl Columns {
    /// Reads the list that the text ends with, up to but without its closing parenthesis.
    pub fn at_end(text: &str, judge: impl Fn(&str) -> Sensitivity) -> Option<Self> {
        let mut depth = 1_usize;
        let open = text.bytes().rposition(|byte| {
            depth = depth + usize::from(byte == b')') - usize::from(byte == b'(');
            depth == 0
        })?;
        let each: Vec<_> = text[open + 1..].splitn(MOST_ITEMS, ',').map(judge).collect();
        let is_sensitive = |column: &Sensitivity| *column != Sensitivity::Harmless;
        let first = each.iter().position(is_sensitive).unwrap_or_default();
        let end = each.iter().rposition(is_sensitive).map_or(0, |last| last + 1);
        Some(Self { highest: each.iter().copied().max()?, sensitive: first..end, each })
    }

    /// For a statement that names none.
    pub fn unknown() -> Self {
        Self { each: vec![Sensitivity::IfGenerated], sensitive: 0..1, highest: Sensitivity::IfGenerated }
    }

    pub fn count(&self) -> usize {
        self.each.len()
    }

    /// For the value at `index` in a row of `values`. Commas in values without quotes make a row seem longer, and
    /// an unclosed parenthesis shorter. Then every value counts that may belong to a sensitive column.
    pub fn of(&self, index: usize, values: usize) -> Sensitivity {
        match values.checked_sub(self.count()) {
            Some(extra @ 1..) if (self.sensitive.start..self.sensitive.end + extra).contains(&index) => self.highest,
            Some(1..) => Sensitivity::Harmless,
            None if index + 1 == values && index < self.sensitive.end => self.highest,
            _ => self.each.get(index).copied().unwrap_or(self.highest),
        }
    }
}
