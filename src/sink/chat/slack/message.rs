//! A card as Slack's blocks. Slack has no way to escape `*` or `_`, so text from events goes in `plain_text`.

use std::borrow::Cow;

use serde_json::{Value, json};

use crate::sink::card::{Card, Fact, FactValue, Link, Note, Piece, fit, html_entity};

const HEADER: usize = 150;
const FIELD: usize = 2000;
const FIELDS_IN_SECTION: usize = 10;
const NOTE: usize = 1000;
const SECTION: usize = 3000;
const CONTEXT_LINE: usize = 300;

/// The fields that a webhook, a post and an edit have in common.
pub(super) fn message(card: &Card) -> Value {
    let header = plain(&card.title, HEADER);
    let whole_title = plain(&card.title, SECTION);
    let mut blocks = vec![section(markup(format!("*{}*", card.headline))), json!({ "type": "header", "text": header })];
    if whole_title != header {
        blocks.push(section(whole_title));
    }
    if !card.mentions.is_empty() {
        blocks.push(section(markup(card.mentions.join(" "))));
    }
    blocks.extend(card.text.as_ref().map(|text| section(plain(text, SECTION))));
    for line in &card.context {
        blocks.push(context(
            [plain(&line.text, CONTEXT_LINE)].into_iter().chain(line.link.as_ref().and_then(link)).collect(),
        ));
    }
    for facts in card.facts.chunks(FIELDS_IN_SECTION) {
        blocks.push(json!({ "type": "section", "fields": Vec::from_iter(facts.iter().map(field)) }));
    }
    blocks.extend(card.note.as_ref().and_then(note));
    if !card.frames.is_empty() {
        let stack = fit(&card.frames.join("\n"), SECTION - 8, escape);
        blocks.push(section(markup(format!("```\n{stack}\n```"))));
    }
    let links = Vec::from_iter(card.links().filter_map(link));
    if !links.is_empty() {
        blocks.push(context(links));
    }
    // Notifications show this instead of the blocks.
    let text = fit(&format!("{}: {}", card.headline, card.title), SECTION, escape);
    json!({ "text": text, "mrkdwn": false, "unfurl_links": false, "unfurl_media": false, "blocks": blocks })
}

fn section(text: Value) -> Value {
    json!({ "type": "section", "text": text })
}

fn context(elements: Vec<Value>) -> Value {
    json!({ "type": "context", "elements": elements })
}

fn field(Fact { label, value }: &Fact) -> Value {
    match value {
        FactValue::Text(text) => plain(&format!("{label}: {text}"), FIELD),
        FactValue::Time(time) => {
            let label = fit(label, FIELD / 2, escape);
            markup(format!("{label}: <!date^{}^{{date_short_pretty}} {{time}}|{value}>", time.seconds()))
        }
    }
}

/// A context block is the only one in which plain text and links can stand side by side.
fn note(note: &Note) -> Option<Value> {
    let elements = note.0.iter().filter_map(|piece| match piece {
        Piece::Text(text) => Some(text.trim()).filter(|text| !text.is_empty()).map(|text| plain(text, NOTE)),
        Piece::Link(own) => link(&Link { label: fit(&own.encoded_url(), 80, escape), url: own.url.clone() }),
    });
    Some(Vec::from_iter(elements)).filter(|elements| !elements.is_empty()).map(context)
}

fn link(link: &Link) -> Option<Value> {
    let text = format!("<{}|{}>", link.encoded_url().replace('&', "&amp;"), link.label);
    (text.len() <= SECTION).then(|| markup(text))
}

fn plain(text: &str, limit: usize) -> Value {
    json!({ "type": "plain_text", "text": fit(text, limit, |_, c, _| html_entity(c).map(Cow::from)), "emoji": false })
}

/// Without `verbatim`, Slack would turn a bare `@everyone` into a mention.
fn markup(text: String) -> Value {
    json!({ "type": "mrkdwn", "text": text, "verbatim": true })
}

/// For text that Slack reads as markup. A backtick would end the code block.
fn escape(_: &str, c: char, _: &str) -> Option<Cow<'static, str>> {
    html_entity(c).or((c == '`').then_some("'")).or((c == '@').then_some("@\u{200b}")).map(Cow::from)
}
