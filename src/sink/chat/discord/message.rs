//! A card as a Discord embed.

use std::borrow::Cow;

use serde_json::{Value, json};

use crate::sink::card::{Card, Fact, FactValue, Link, fit, join_with_links, length};

const TITLE: usize = 256;
const TEXT: usize = 1600;
const STACK: usize = 900;
const FIELD: usize = 240;
const ALL_FIELDS: usize = 2600;
const NOTE: usize = 700;
const CONTEXT_LINE: usize = 220;

/// Discord's limits on the description, and on all text of a message's embeds together.
const DESCRIPTION: usize = 4096;
const WHOLE: usize = 6000;

pub(super) fn message(card: &Card) -> Value {
    let title = fit(&card.title, TITLE, escape);
    let facts = Vec::from_iter(card.facts.iter().map(|fact| field(fact, ALL_FIELDS / card.facts.len())));
    let facts_length: usize = facts.iter().map(|(label, value)| length(label) + length(value)).sum();
    let room = WHOLE.saturating_sub(length(&card.headline) + length(&title) + facts_length).min(DESCRIPTION);
    let fields = facts.iter().map(|(label, value)| json!({ "name": label, "value": value, "inline": true }));
    let embed = json!({
        "author": { "name": card.headline },
        "title": title,
        // Discord refuses the whole message for a host that it does not take.
        "url": card.link.as_ref().filter(|link| link.has_qualified_host()).map(|link| &link.url),
        "description": Some(description(card, room)).filter(|text| !text.is_empty()),
        "color": card.tone.rgb(),
        "fields": fields.collect::<Vec<_>>(),
        "timestamp": card.at,
    });
    let content = Some(card.mentions.join(" ")).filter(|content| !content.is_empty());
    json!({ "content": content, "embeds": [embed], "allowed_mentions": allowed_mentions(&card.mentions) })
}

/// A fact's name and value, which together take at most `room`.
fn field(Fact { label, value }: &Fact, room: usize) -> (String, String) {
    let name = fit(label, room / 2, escape);
    let value = match value {
        FactValue::Text(text) => fit(text, FIELD.min(room - length(&name)), escape),
        FactValue::Time(time) => format!("<t:{}:f>", time.seconds()),
    };
    (name, value)
}

/// Discord calls only those whom this lists, whatever the message says.
fn allowed_mentions(mentions: &[String]) -> Value {
    let ids = |start: &str| {
        let ids = mentions.iter().filter_map(|mention| mention.strip_prefix(start)?.strip_suffix('>'));
        Some(Vec::from_iter(ids.filter(|id| !id.starts_with('&')))).filter(|ids| !ids.is_empty())
    };
    let everyone = mentions.iter().any(|mention| mention.starts_with('@')).then_some("everyone");
    json!({ "parse": Vec::from_iter(everyone), "users": ids("<@"), "roles": ids("<@&") })
}

fn description(card: &Card, room: usize) -> String {
    let mut lines = Vec::from_iter(card.text.as_ref().map(|text| (fit(text, TEXT, escape), None)));
    lines.push((String::new(), card.link.as_ref().filter(|link| !link.has_qualified_host()).map(inline)));
    lines.push((String::new(), card.subject_link.as_ref().map(inline)));
    lines.extend(card.note.as_ref().map(|note| (note.markup(NOTE, escape, Link::autolink), None)));
    for line in &card.context {
        lines.push((
            fit(&line.text, CONTEXT_LINE, escape),
            line.link.as_ref().map(|link| format!(" · {}", inline(link))),
        ));
    }
    if !card.frames.is_empty() {
        let stack = fit(&card.frames.join("\n"), STACK, |_, c, _| (c == '`').then_some("'".into()));
        lines.push((format!("```\n{stack}\n```"), None));
    }
    join_with_links(lines, room)
}

fn inline(link: &Link) -> String {
    if link.has_qualified_host() { link.markdown() } else { format!("{}: `{}`", link.label, link.url) }
}

fn escape(before: &str, c: char, after: &str) -> Option<Cow<'static, str>> {
    let is_markup = match c {
        '\\' | '*' | '_' | '~' | '`' | '|' | '[' | ']' | '<' => true,
        '(' => before.ends_with(']'),
        // A bare URL would become a link.
        ':' => after.starts_with("//"),
        '#' | '-' | '>' => before.trim_end_matches(' ').chars().next_back().is_none_or(|last| last == '\n'),
        '@' if after.starts_with("everyone") || after.starts_with("here") || before.ends_with('<') => {
            return Some("@\u{200b}".into());
        }
        _ => false,
    };
    is_markup.then(|| format!("\\{c}").into())
}
