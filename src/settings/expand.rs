//! `${VAR}`, `${VAR:-default}` and `${file:PATH}` in the config's strings. The text that a variable or a file inserts
//! is not expanded again.

use std::{
    env::VarError,
    io::{self, Read},
    path::Path,
};

use super::variables::Variables;

const LARGEST_FILE: u64 = 4 << 20;

/// How deeply defaults may be nested, as in `${A:-${B:-b}}`.
const MAX_DEPTH: usize = 8;

const UNCLOSED: &str = "a `${` is never closed; close it, or write `$${` for the characters themselves";

/// Where files and variables are looked up.
#[derive(Clone, Copy)]
pub(super) struct Scope<'a> {
    pub folder: &'a Path,
    pub variables: &'a Variables,
}

/// Replaces every `${…}` in `text`. `$${` stands for a literal `${`.
pub(super) fn expand(text: &str, scope: Scope<'_>) -> Result<String, String> {
    expand_nested(text, scope, 0)
}

/// The same for a template, in which `${{` is a dollar sign before a value.
pub(super) fn expand_template(text: &str, scope: Scope<'_>) -> Result<String, String> {
    expand(&text.replace("$${{", "${{").replace("${{", "$${{"), scope)
}

fn expand_nested(text: &str, scope: Scope<'_>, depth: usize) -> Result<String, String> {
    if depth > MAX_DEPTH {
        return Err(format!("defaults are nested more than {MAX_DEPTH} deep"));
    }
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            expanded.extend([before, "${"]);
            rest = after;
            continue;
        }
        let (inside, after) = split_at_closing_brace(after).ok_or(UNCLOSED)?;
        expanded.extend([before, &look_up(inside, scope, depth)?]);
        rest = after;
    }
    Ok(expanded + rest)
}

/// Splits the text after a `${` at the brace that closes it. A default may hold pairs of braces, as a glob does.
fn split_at_closing_brace(text: &str) -> Option<(&str, &str)> {
    let mut open = 0_usize;
    for (at, character) in text.char_indices() {
        match character {
            '}' if open == 0 => return Some((&text[..at], &text[at + 1..])),
            '}' => open -= 1,
            '{' => open += 1,
            _ => {}
        }
    }
    None
}

fn look_up(inside: &str, scope: Scope<'_>, depth: usize) -> Result<String, String> {
    if let Some(path) = inside.strip_prefix("file:") {
        let path = scope.folder.join(path);
        let text = read_text(&path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        return Ok(text.trim_end_matches(['\r', '\n']).to_owned());
    }
    let (name, default) = inside.split_once(":-").map_or((inside, None), |(name, default)| (name, Some(default)));
    if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
        let forms = "a variable's name, `NAME:-default` or `file:PATH`";
        return Err(format!("`${{…}}` must hold {forms}; write `$${{` for the characters themselves"));
    }
    // As in a shell, the default also replaces a variable that is set but empty.
    match (scope.variables.get(name), default) {
        (Ok(value), Some(default)) if value.is_empty() => expand_nested(default, scope, depth + 1),
        (Ok(value), _) => Ok(value),
        (Err(VarError::NotPresent), Some(default)) => expand_nested(default, scope, depth + 1),
        (Err(VarError::NotPresent), None) => Err(format!(
            "the environment variable {name} is not set; set it, or add it to secrets.env beside the config"
        )),
        (Err(VarError::NotUnicode(_)), _) => Err(format!("the environment variable {name} is not UTF-8")),
    }
}

/// Reads a text file in UTF-8, or in UTF-16 with a byte-order mark, as Windows tools save them.
pub(crate) fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    if std::fs::File::open(path)?.take(LARGEST_FILE + 1).read_to_end(&mut bytes)? as u64 > LARGEST_FILE {
        return Err(io::Error::other("it is larger than 4 MiB"));
    }
    match encoding_rs::UTF_8.decode(&bytes) {
        (text, _, false) => Ok(text.into_owned()),
        _ => Err(io::Error::other("it is not UTF-8; save it in that encoding")),
    }
}

/// The names of the variables that `text` refers to, also within defaults.
pub(super) fn names_in(text: &str) -> impl Iterator<Item = &str> {
    let starts = text.match_indices("${").filter(|(at, _)| !text[..*at].ends_with('$'));
    starts.filter_map(|(at, _)| text[at + 2..].split([':', '}']).next())
}
