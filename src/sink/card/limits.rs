//! Escaping text, and fitting it into a service's limits.

use std::borrow::Cow;

use crate::support::text::take_room;

/// Gets a character with the text before and after it, and returns its replacement if it needs one.
pub(super) type Escape = fn(&str, char, &str) -> Option<Cow<'static, str>>;

/// The length in UTF-16 units, the strictest measure that any service uses.
pub(in crate::sink) fn length(text: &str) -> usize {
    text.encode_utf16().count()
}

/// Escapes the text and cuts it to `limit`, never in the middle of an escape sequence.
pub(in crate::sink) fn fit(text: &str, limit: usize, escape: Escape) -> String {
    let (mut fitted, mut units, mut cut_at) = (String::new(), 0, 0);
    for (at, c) in text.char_indices() {
        let (before, after) = (&text[..at], &text[at + c.len_utf8()..]);
        let piece = escape(before, c, after).unwrap_or_else(|| c.to_string().into());
        units += length(&piece);
        if units > limit {
            fitted.truncate(cut_at);
            return fitted + "…";
        }
        fitted.push_str(&piece);
        if units < limit {
            cut_at = fitted.len();
        }
    }
    fitted
}

pub(in crate::sink) fn html_entity(c: char) -> Option<&'static str> {
    match c {
        '&' => Some("&amp;"),
        '<' => Some("&lt;"),
        '>' => Some("&gt;"),
        _ => None,
    }
}

/// Joins lines that are already in a service's markup, each with an optional link that follows it. Links can be long,
/// so a link is left out if it would take the whole over `limit`. The earlier lines get their links first. If the text
/// alone is too long, the lines that no longer fit go.
pub(in crate::sink) fn join_with_links(mut lines: Vec<(String, Option<String>)>, limit: usize) -> String {
    let mut room = limit;
    lines.retain(|(text, _)| take_room(&mut room, length(text) + 1));
    let mut joined = Vec::new();
    for (text, link) in lines {
        let link = link.filter(|link| length(link) <= room).unwrap_or_default();
        room -= length(&link);
        joined.push(text + &link);
    }
    joined.retain(|line| !line.is_empty());
    joined.join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cuts_between_escapes_and_counts_as_utf16() {
        let entity = |_: &str, c, _: &str| (c == '&').then_some("&amp;".into());
        assert_eq!(fit("a&&", 11, entity), "a&amp;&amp;");
        assert_eq!(fit("a&&", 10, entity), "a&amp;…");
        assert_eq!(fit("😀😀😀", 4, entity), "😀…");
    }

    #[test]
    fn a_link_that_does_not_fit_is_left_out_and_its_text_stays() {
        let line = |text: &str, link: &str| (text.to_owned(), Some(link.to_owned()));
        assert_eq!(join_with_links(vec![line("a", " 1"), line("b", " 22222"), line("c", " 3")], 10), "a 1\nb\nc 3");
    }
}
