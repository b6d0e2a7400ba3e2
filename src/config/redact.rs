//! Reads the `[redact]` table.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::{
    event::Redactor,
    settings::{Problem, Table},
};

#[derive(Deserialize, JsonSchema)]
pub(super) struct RedactOptions {
    /// Names whose values are removed, at any depth.
    #[serde(default)]
    keys: Vec<String>,
    /// Regular expressions whose matches are removed from any text.
    #[serde(default)]
    patterns: Vec<String>,
    /// Names whose values stay, although a built-in rule or `keys` covers them.
    #[serde(default)]
    keep: Vec<String>,
}

pub(super) fn read_redact(mut table: Table<'_>) -> Result<Redactor, Problem> {
    let RedactOptions { keys, patterns, keep } = table.take()?;
    table.finish()?;
    let compile = |(number, pattern): (usize, &String)| {
        // A pattern may spell out the very secret that it removes, so only the error's last line is shown.
        let cause = match regex::Regex::new(pattern) {
            Ok(regex) if regex.is_match("") => "it matches empty text; use + in place of *".to_owned(),
            Ok(regex) => return Ok(regex),
            Err(error) => error.to_string().lines().last().unwrap_or_default().trim_start_matches("error: ").to_owned(),
        };
        Err(table.problem("patterns", format!("pattern {} is not a usable regular expression: {cause}", number + 1)))
    };
    let patterns = patterns.iter().enumerate().map(compile).collect::<Result<_, _>>()?;
    Ok(Redactor::new(&keys, patterns, &keep))
}
