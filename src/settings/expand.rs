//! `${VAR}` and `${file:PATH}` in the config's strings. The text that they insert is not expanded again.

use std::{
    env::VarError,
    io::{self, Read},
    path::Path,
};

const LARGEST_FILE: u64 = 4 << 20;

/// Replaces every `${…}` in `text`. `$${` stands for a literal `${`.
pub(super) fn expand(text: &str, folder: &Path) -> Result<String, String> {
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            expanded.extend([before, "${"]);
            rest = after;
            continue;
        }
        let (name, after) = after
            .split_once('}')
            .ok_or("a `${` is never closed; close it, or write `$${` for the characters themselves")?;
        expanded.extend([before, &look_up(name, folder)?]);
        rest = after;
    }
    Ok(expanded + rest)
}

fn look_up(name: &str, folder: &Path) -> Result<String, String> {
    if let Some(path) = name.strip_prefix("file:") {
        let path = folder.join(path);
        let text = read_text(&path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        return Ok(text.trim_end_matches(['\r', '\n']).to_owned());
    }
    if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
        return Err(
            "`${…}` must hold a variable's name or `file:PATH`; write `$${` for the characters themselves".to_owned()
        );
    }
    std::env::var(name).map_err(|error| match error {
        VarError::NotPresent => format!("the environment variable {name} is not set; set it, or put the value here"),
        VarError::NotUnicode(_) => format!("the environment variable {name} is not UTF-8"),
    })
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
