//! Gives a variable's text the type of the key that it sets.
//!
//! The type comes from the JSON Schema of the struct that reads the key, so a new key needs nothing here. Text that
//! does not fit the type is left as it is, and reading the key then reports what was expected.

use std::{borrow::Cow, ops::Range};

use serde_json::Value as Schema;
use toml::{
    Spanned,
    de::{DeArray, DeTable, DeValue},
};

use super::problem::{Problem, is_from_variable, join};

/// Converts the values of `table` that came from variables. `root` is the schema of the struct that will read it.
pub(super) fn convert(table: &mut DeTable<'_>, root: &Schema, path: &str) -> Result<(), Problem> {
    convert_table(table, &alternatives(root, root), root, path)
}

fn convert_table(table: &mut DeTable<'_>, schemas: &[&Schema], root: &Schema, path: &str) -> Result<(), Problem> {
    for (key, value) in table.iter_mut() {
        let key = key.get_ref().as_ref();
        let declared = schemas.iter().filter_map(|schema| schema_of_key(schema, key));
        let schemas: Vec<&Schema> = declared.flat_map(|schema| alternatives(schema, root)).collect();
        let (span, path) = (value.span(), join(path, key));
        match value.get_mut() {
            DeValue::Table(inner) => convert_table(inner, &schemas, root, &path)?,
            &mut DeValue::String(Cow::Borrowed(text)) if is_from_variable(&span) => {
                let typed = typed_value(text.trim(), &schemas, span.start);
                if let Some(typed) = typed.map_err(|message| Problem::new(span.start, &path, message))? {
                    *value.get_mut() = typed;
                }
            }
            _ => {}
        }
    }
    Ok(())
}

/// Parses a variable's text as a table, where only a table can stand.
pub(super) fn parse_table(value: &mut Spanned<DeValue<'_>>) {
    parse_if(value, |parsed| parsed.is_table());
}

/// The same for a list.
pub(super) fn parse_list(value: &mut Spanned<DeValue<'_>>) {
    parse_if(value, |parsed| parsed.is_array());
}

fn parse_if(value: &mut Spanned<DeValue<'_>>, fits: fn(&DeValue<'_>) -> bool) {
    let span = value.span();
    if let &DeValue::String(Cow::Borrowed(text)) = value.get_ref()
        && is_from_variable(&span)
        && let Ok(parsed) = parse(text.trim(), span.start)
        && fits(&parsed)
    {
        *value.get_mut() = parsed;
    }
}

/// `None` leaves the value as text.
fn typed_value<'a>(text: &'a str, schemas: &[&Schema], offset: usize) -> Result<Option<DeValue<'a>>, String> {
    let allows = |name: &str| schemas.iter().any(|schema| has_type(schema, name));
    let allows_anything = schemas.iter().any(|schema| is_anything(schema));
    // An enum's few words do not count: a number or a table is never one of them.
    let allows_text = allows_anything
        || schemas
            .iter()
            .any(|schema| has_type(schema, "string") && schema.get("enum").or(schema.get("const")).is_none());

    // A regular expression, a glob or a token may begin with a bracket too, but hardly with a quote after it.
    let first_item = text.strip_prefix('[').and_then(|rest| rest.trim_start().chars().next());
    let is_clearly_list = matches!(first_item, Some('"' | '\'' | '{' | ']'));
    if (is_clearly_list && (allows("array") || allows_anything))
        || (text.starts_with('{') && allows("object") && !allows_text)
    {
        return parse(text, offset).map(Some);
    }
    if allows("boolean") {
        match text.to_ascii_lowercase().as_str() {
            "true" => return Ok(Some(DeValue::Boolean(true))),
            "false" => return Ok(Some(DeValue::Boolean(false))),
            "1" | "0" if !allows_text && !allows("integer") => return Ok(Some(DeValue::Boolean(text == "1"))),
            _ => {}
        }
    }
    Ok(match parse(text, offset) {
        _ if allows_text => None,
        Ok(number @ (DeValue::Integer(_) | DeValue::Float(_))) if allows("integer") || allows("number") => Some(number),
        Ok(list @ DeValue::Array(_)) if allows("array") => Some(list),
        _ if allows("array") => Some(plain_list(text, offset)),
        _ => None,
    })
}

/// A list that is written without brackets. Commas separate names and addresses, but not in text with other
/// punctuation, such as the regular expression `\d{3,5}`.
fn plain_list(text: &str, offset: usize) -> DeValue<'static> {
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || ", _-./:*".contains(c));
    let items = text.split(|c| c == ',' && is_plain).map(str::trim).filter(|item| !item.is_empty());
    let item = |item: &str| Spanned::new(offset..offset + 1, DeValue::String(item.to_owned().into()));
    DeValue::Array(items.map(item).collect::<DeArray<'_>>())
}

/// Parses a TOML value, and moves its offsets into the variable's range.
fn parse(text: &str, offset: usize) -> Result<DeValue<'_>, String> {
    let invalid = |error: toml::de::Error| {
        format!("expected TOML, as in [\"a\", \"b\"] or {{ key = \"value\" }}: {}", error.message())
    };
    Ok(shifted(DeValue::parse(text).map_err(invalid)?, offset).into_inner())
}

fn shifted(value: Spanned<DeValue<'_>>, offset: usize) -> Spanned<DeValue<'_>> {
    let shift = |span: Range<usize>| span.start.saturating_add(offset)..span.end.saturating_add(offset);
    let span = shift(value.span());
    let value = match value.into_inner() {
        DeValue::Array(items) => DeValue::Array(items.into_iter().map(|item| shifted(item, offset)).collect()),
        DeValue::Table(table) => {
            let entries = table.into_iter();
            let entries =
                entries.map(|(key, value)| (Spanned::new(shift(key.span()), key.into_inner()), shifted(value, offset)));
            DeValue::Table(entries.collect())
        }
        scalar => scalar,
    };
    Spanned::new(span, value)
}

/// The schemas that a value may match, with references followed and `anyOf` and its like flattened.
fn alternatives<'a>(schema: &'a Schema, root: &'a Schema) -> Vec<&'a Schema> {
    let referenced = schema.get("$ref").and_then(Schema::as_str).and_then(|to| root.pointer(to.strip_prefix('#')?));
    let listed = ["anyOf", "oneOf", "allOf"].into_iter().filter_map(|key| schema.get(key)?.as_array()).flatten();
    let nested = referenced.into_iter().chain(listed).flat_map(|nested| alternatives(nested, root));
    std::iter::once(schema).chain(nested).collect()
}

fn schema_of_key<'a>(table: &'a Schema, key: &str) -> Option<&'a Schema> {
    if is_anything(table) {
        return Some(table);
    }
    table.get("properties").and_then(|keys| keys.get(key)).or(table.get("additionalProperties"))
}

fn has_type(schema: &Schema, name: &str) -> bool {
    let declared = &schema["type"];
    declared == name || declared.as_array().is_some_and(|names| names.iter().any(|other| other == name))
}

/// Whether the schema allows every value, as that of a condition in `match` does.
fn is_anything(schema: &Schema) -> bool {
    let constraints = ["type", "$ref", "anyOf", "oneOf", "allOf", "enum", "const"];
    *schema != false && constraints.iter().all(|key| schema.get(key).is_none())
}
