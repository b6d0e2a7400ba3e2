//! Saying what is wrong with a config that is not valid TOML.

use std::ops::Range;

use toml::de::{DeTable, DeValue, Error};

use super::problem::{Problem, join, line_at};

/// Takes the place of a key that is written twice.
const SECOND: &str = "faultgate-second-key";

pub(super) fn explain(text: &str, error: &Error) -> Problem {
    let span = error.span().unwrap_or_default();
    match first_use(text, span.clone()).filter(|_| error.message() == "duplicate key") {
        Some((key, first)) => {
            let [first, second] = [first, span.start].map(|offset| line_at(text, offset));
            let message = format!("duplicate key, on line {first} and again on line {second}; keep one of the two");
            Problem::new(span.start, &key, message)
        }
        None => Problem::new(span.start, "", format!("this is not valid TOML: {}", error.message())),
    }
}

/// The dotted path of the key at `second`, and the offset at which its table first has that key. The parser tells
/// neither, so the text is parsed again with the second key renamed.
fn first_use(text: &str, second: Range<usize>) -> Option<(String, usize)> {
    let alone = format!("{} = 0", text.get(second.clone())?);
    let name = DeTable::parse(&alone).ok()?.get_ref().keys().next()?.get_ref().to_string();
    let renamed = [text.get(..second.start)?, SECOND, text.get(second.end..)?].concat();
    find_beside_second(DeTable::parse_recoverable(&renamed).0.get_ref(), "", &name)
}

fn find_beside_second(table: &DeTable<'_>, path: &str, name: &str) -> Option<(String, usize)> {
    if table.contains_key(SECOND) {
        return table.keys().find(|key| key.get_ref() == name).map(|key| (join(path, name), key.span().start));
    }
    table.iter().find_map(|(key, value)| {
        let search = |value: &DeValue<'_>| find_beside_second(value.as_table()?, &join(path, key.get_ref()), name);
        match value.get_ref() {
            DeValue::Array(items) => items.iter().find_map(|item| search(item.get_ref())),
            other => search(other),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duplicate_key_is_named_with_both_of_its_lines() {
        for (text, key, first, second) in [
            ("[sources.a]\nx = 1\n[sources.b]\n[sources.a]\nx = 2\n[sources.b]", "sources.a", 1, 4),
            ("[a]\nurl = 1\n[b]\nurl = 2\n\n\"url\" = 3", "b.url", 4, 6),
            ("[watch]\n[watch]", "watch", 1, 2),
            ("[[a.events]]\nkind = 1\n[[a.events]]\nkind = 1\nkind = 2", "a.events.kind", 4, 5),
        ] {
            let message = explain(text, &DeTable::parse(text).unwrap_err()).locate(Some("f"), text, &[]);
            let wanted = format!("f:{second}: {key}: duplicate key, on line {first} and again on line {second};");
            assert!(message.starts_with(&wanted), "{message}");
        }
    }
}
