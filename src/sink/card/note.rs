//! A sink's `note`. Only an address that the operator wrote becomes a link, and values can only add to its path.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{FactValue, Link, fit, length, limits::Escape};
use crate::{
    event::Event,
    sink::template::{Part, Template},
    support::text::{cut, is_disruptive, one_line},
};

/// The most characters of one value, so that a long one leaves room for what follows it.
const LONGEST_VALUE: usize = 200;
const MOST_LINKS: usize = 4;

/// What is encoded of a value in an address. A `%` stays, so that `urlencode` does no harm.
const ENCODED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'%').remove(b'/');

pub(in crate::sink) struct Note(pub Vec<Piece>);

pub(in crate::sink) enum Piece {
    Text(String),
    Link(Link),
}

impl Note {
    /// Gives `None` for a note that is blank, or that fails.
    pub(super) fn render(template: &Template, event: &Event) -> Option<Self> {
        let parts = match template.render_parts(event) {
            Ok(parts) => parts,
            Err(error) => {
                tracing::warn!(event = %event.id, error, "a message goes without its sink's note");
                return None;
            }
        };
        // A word runs on through values, and ends only at a space or a delimiter that the operator wrote.
        let (mut note, mut word) = (Self(Vec::new()), Vec::new());
        for part in parts {
            let Part::Own(text) = part else {
                word.push(part);
                continue;
            };
            for piece in text.split_inclusive(ends_word) {
                let own = piece.trim_end_matches(ends_word);
                word.push(Part::Own(own.to_owned()));
                if own.len() < piece.len() {
                    note.add_word(&std::mem::take(&mut word));
                    note.add_text(&piece[own.len()..]);
                }
            }
        }
        note.add_word(&word);
        note.0.retain(|piece| !matches!(piece, Piece::Text(text) if text.is_empty()));
        (!note.plain().is_empty()).then_some(note)
    }

    fn add_text(&mut self, text: &str) {
        let text = text.replace(|c| c != '\n' && is_disruptive(c), " ");
        match self.0.last_mut() {
            Some(Piece::Text(last)) => *last += &text,
            _ => self.0.push(Piece::Text(text)),
        }
    }

    fn add_as_text(&mut self, parts: &[Part]) {
        for part in parts {
            match part {
                Part::Own(text) => self.add_text(text),
                Part::Value(value) => self.add_text(&cut(&one_line(&FactValue::new(value).to_string()), LONGEST_VALUE)),
            }
        }
    }

    fn add_word(&mut self, word: &[Part]) {
        let start = word.iter().enumerate().find_map(|(index, part)| match part {
            Part::Own(text) => Some((index, text.split_at(text.find("https://").or(text.find("http://"))?))),
            Part::Value(_) => None,
        });
        let Some((index, (before, start))) = start else { return self.add_as_text(word) };
        self.add_as_text(&word[..index]);
        self.add_text(before);
        let rest = &word[index + 1..];
        let link = address(start, rest).filter(|_| self.links().count() < MOST_LINKS);
        match link.and_then(|(url, after)| Some((Link::new("Open the note's link", &url)?, after))) {
            Some((link, after)) => {
                self.0.push(Piece::Link(link));
                self.add_text(&after);
            }
            // Without its scheme, no service takes the text for a link.
            None => {
                self.add_text(start.split_once("://").map_or(start, |(_, host)| host));
                self.add_as_text(rest);
            }
        }
    }

    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.0.iter().filter_map(|piece| if let Piece::Link(link) = piece { Some(link) } else { None })
    }

    /// The note for a service that has no markup.
    pub fn plain(&self) -> String {
        self.markup(2000, |_, _, _| None, |link| link.url.clone())
    }

    /// The note in a service's markup, within `limit`. The links get their room first, and the text is cut.
    pub fn markup(&self, limit: usize, escape: Escape, link: impl Fn(&Link) -> String) -> String {
        let mut room = limit;
        let mut links = Vec::new();
        for written in self.links().map(link) {
            let fitting = if length(&written) <= room { written } else { String::new() };
            room -= length(&fitting);
            links.push(fitting);
        }
        let (mut links, mut whole) = (links.into_iter(), String::new());
        for piece in &self.0 {
            match piece {
                Piece::Link(_) => whole.extend(links.next()),
                Piece::Text(text) if room > 0 => {
                    let fitted = fit(text, room, escape);
                    room = room.saturating_sub(length(&fitted));
                    whole += &fitted;
                }
                Piece::Text(_) => {}
            }
        }
        whole.trim().to_owned()
    }
}

fn ends_word(c: char) -> bool {
    c.is_whitespace() || matches!(c, '<' | '>' | '|' | '"')
}

/// The address that begins with the operator's `start`, and the punctuation that follows it.
fn address(start: &str, rest: &[Part]) -> Option<(String, String)> {
    let (mut url, mut last_own) = (with_whole_host(start, rest)?, start);
    for part in rest {
        match part {
            Part::Own(text) => {
                url += text;
                last_own = text;
            }
            Part::Value(value) => {
                url += &encoded(if url.ends_with('/') { value.trim_start_matches('/') } else { value });
                last_own = "";
            }
        }
    }
    // The full stop of `See https://example.com/a.` is the sentence's, and so is a bracket that the address did not open.
    let has_bracket = url.contains('(');
    let kept = last_own.trim_end_matches(|c| ".,;:!?'".contains(c) || (c == ')' && !has_bracket));
    let punctuation = &last_own[kept.len()..];
    Some((url.strip_suffix(punctuation)?.to_owned(), punctuation.to_owned()))
}

/// `start`, such that no value can add to its host: `https://example.com{{ path }}` gets a slash. It is `None` if a value
/// stands within the host, as in `https://wiki-{{ project }}.example.com`.
fn with_whole_host(start: &str, rest: &[Part]) -> Option<String> {
    let (_, host) = start.split_once("://")?;
    if host.contains(['/', '?', '#']) || !rest.iter().any(|part| matches!(part, Part::Value(_))) {
        return Some(start.to_owned());
    }
    let next_own = rest.iter().find_map(|part| match part {
        Part::Own(text) if !text.is_empty() => Some(text),
        _ => None,
    });
    let host_goes_on =
        next_own.is_some_and(|text| !text.starts_with(['/', '?', '#']) && text.contains(char::is_alphanumeric));
    (host.ends_with(char::is_alphanumeric) && !host_goes_on).then(|| format!("{start}/"))
}

/// As much of a value as fits once it is encoded. One Chinese character then takes nine.
fn encoded(value: &str) -> String {
    let mut encoded = String::new();
    for character in value.split_inclusive(|_| true) {
        let piece = utf8_percent_encode(character, ENCODED).to_string();
        if encoded.len() + piece.len() > LONGEST_VALUE {
            break;
        }
        encoded += &piece;
    }
    encoded
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::event::{Kind, Time};

    /// The note for an event with this title, with each link in braces.
    fn shown(source: &str, title: &str) -> Option<String> {
        let event = Event { occurred_at: Time::from_millis(1_798_178_400_000), ..Event::new(Kind::Other, title) };
        let note = Note::render(&Template::in_parts(source).unwrap(), &event)?;
        Some(note.markup(80, |_, _, _| None, |link| format!("{{{}}}", link.url)))
    }

    #[test]
    fn only_the_operator_makes_a_link_and_chooses_its_host() {
        for (source, title, wanted) in [
            ("See https://a.example/{{ title }}.", "x y?#@", "See {https://a.example/x%20y%3F%23%40}."),
            ("https://a.example/?q={{ title|urlencode }}&b", "x&y", "{https://a.example/?q=x%26y&b}"),
            (
                "[Help](https://a.example/b), <http://c.example|c>",
                "",
                "[Help]({https://a.example/b}), <{http://c.example}|c>",
            ),
            ("https://a.example{{ title }}", ".evil.example", "{https://a.example/.evil.example}"),
            ("https://a.example{{ title }}", "/b/c", "{https://a.example/b/c}"),
            ("https://a.example:{{ title }}", "x@evil.example", "a.example:x@evil.example"),
            ("https://{{ title }}.example/b", "evil.example/", "evil.example/.example/b"),
            ("https://wiki{{ title }}.example/b", ".evil", "wiki.evil.example/b"),
            ("{{ title|safe }} {{ url }}", "https://evil.example\u{1}", "https://evil.example"),
            ("At {{ occurred_at }}", "", "At 25 Dec 2026, 06:00 UTC"),
        ] {
            assert_eq!(shown(source, title).unwrap(), wanted);
        }
    }

    #[test]
    fn a_long_value_costs_no_link_and_a_failure_only_the_note() {
        let cut = shown("{{ title }} https://a.example/b", &"x".repeat(300)).unwrap();
        assert!(length(&cut) <= 80 && cut.ends_with("…{https://a.example/b}"), "{cut}");
        assert_eq!([shown("{{ title + 1 }}", "t"), shown(" {{ url }} ", "t")], [None, None]);
    }
}
