//! `secrets.env`: variables in a file beside the config, which can change while a server runs.
//!
//! systemd and shells read the same file, so quotes and backslashes mean what they mean there. Nothing is expanded: a
//! `$` in a secret stays as it is.

use std::{
    collections::BTreeMap,
    io::ErrorKind,
    path::{Path, PathBuf},
    process::Command,
    str::Chars,
    sync::OnceLock,
};

use super::{expand::read_text, problem::line_at};
use crate::toolkit::secret::Secret;

/// The variables that the process was started with, and that the file had too when it was first read. systemd has taken
/// them from the file, so they end when they leave the file.
static INHERITED: OnceLock<Vec<String>> = OnceLock::new();

#[derive(Default)]
pub(crate) struct SecretsFile {
    /// The process's variables that have left the file.
    pub(super) removed: Vec<String>,
    pub(super) values: BTreeMap<String, Secret>,
    /// Why the file, or one of its lines, was passed over.
    pub warnings: Vec<String>,
}

impl SecretsFile {
    pub fn path_in(folder: &Path) -> PathBuf {
        folder.join("secrets.env")
    }

    /// A file that does not exist is read as empty.
    pub fn read(folder: &Path) -> Self {
        let path = Self::path_in(folder);
        match read_text(&path) {
            Ok(text) => {
                let file = Self::parse(&text, &path);
                let removed =
                    file.inherited().iter().filter(|name| !file.values.contains_key(*name)).cloned().collect();
                Self { removed, ..file }
            }
            Err(error) if error.kind() == ErrorKind::NotFound => Self::default(),
            Err(error) => {
                let warning = format!(
                    "cannot read {}, so only the process's own variables are used: {error}; check its owner and mode",
                    path.display()
                );
                Self { warnings: vec![warning], ..Self::default() }
            }
        }
    }

    fn inherited(&self) -> &'static [String] {
        let is_inherited =
            |(name, value): &(&String, &Secret)| std::env::var(name).is_ok_and(|own| own == value.expose());
        INHERITED.get_or_init(|| self.values.iter().filter(is_inherited).map(|(name, _)| name.clone()).collect())
    }

    /// Gives an upgrade's new program the variables that systemd would give it now.
    pub fn refresh(&self, command: &mut Command) {
        for name in INHERITED.get().into_iter().flatten() {
            if let Some(value) = self.values.get(name) {
                command.env(name, value.expose());
            }
        }
        for name in &self.removed {
            command.env_remove(name);
        }
    }

    fn parse(text: &str, path: &Path) -> Self {
        let (mut file, text) = (Self::default(), text.replace("\r\n", "\n"));
        let mut rest = text.trim_start();
        while !rest.is_empty() {
            let next_line = rest.split_once('\n').map_or("", |(_, next)| next);
            match assignment(rest) {
                _ if rest.starts_with(['#', ';']) => rest = next_line,
                Ok((name, value, after)) => {
                    file.values.insert(name.to_owned(), Secret::new(value));
                    rest = after;
                }
                Err(cause) => {
                    let line = line_at(&text, text.len() - rest.len());
                    file.warnings.push(format!("{}:{line}: this line is passed over; {cause}", path.display()));
                    rest = next_line;
                }
            }
            rest = rest.trim_start();
        }
        file
    }
}

/// Reads the `NAME=value` at the start of `text`, and gives the name, the value and the text after them.
fn assignment(text: &str) -> Result<(&str, String, &str), &'static str> {
    const UNCLOSED: &str = "close its quote";
    const NO_NAME: &str = "write it as NAME=value";
    let text = text.strip_prefix("export").filter(|rest| rest.starts_with([' ', '\t'])).unwrap_or(text);
    let (name, written) = text.split_once('=').ok_or(NO_NAME)?;
    let name = name.trim_matches([' ', '\t']);
    if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c)) {
        return Err(NO_NAME);
    }
    let (mut value, mut chars) = (String::new(), written.chars());
    // Spaces count only between two parts of the value.
    let mut spaces = String::new();
    // A quote within a bare word is part of the word, as in `KEY=it's`.
    let mut is_bare = false;
    while let Some(character) = chars.next() {
        match character {
            '\n' => break,
            ' ' | '\t' => {
                spaces.push(character);
                continue;
            }
            '#' if !spaces.is_empty() => {
                return Ok((name, value, chars.as_str().split_once('\n').unwrap_or_default().1));
            }
            _ if !value.is_empty() => value += &spaces,
            _ => {}
        }
        spaces.clear();
        match character {
            '"' | '\'' if !is_bare => {
                value += &quoted(&mut chars, character).ok_or(UNCLOSED)?;
                // With `A="one` and `B="two"` on the next line, B's opening quote would close A's.
                if value.contains('\n') && chars.as_str().starts_with(|next: char| !next.is_whitespace()) {
                    return Err(UNCLOSED);
                }
            }
            '\\' => value.extend(chars.next().filter(|escaped| *escaped != '\n')),
            _ => {
                value.push(character);
                is_bare = true;
            }
        }
    }
    Ok((name, value, chars.as_str()))
}

/// Reads up to the closing quote, which may be on a later line.
fn quoted(chars: &mut Chars<'_>, quote: char) -> Option<String> {
    let mut text = String::new();
    loop {
        match chars.next()? {
            character if character == quote => return Some(text),
            '\\' if quote == '"' => match chars.next()? {
                '\n' => {}
                escaped @ ('"' | '\\' | '$' | '`') => text.push(escaped),
                other => text.extend(['\\', other]),
            },
            character => text.push(character),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_read_as_people_write_them() {
        for (line, wanted) in [
            ("KEY=plain", "plain"),
            ("  export KEY = two words \r\n", "two words"),
            ("KEY=\"a # b\" # rotated in March", "a # b"),
            ("KEY=a#b=c # comment", "a#b=c"),
            ("KEY=#first", "#first"),
            ("KEY=pa$$word${HOME}", "pa$$word${HOME}"),
            (r"KEY='a\nb'", r"a\nb"),
            (r#"KEY="say \"hi\" \d \$""#, r#"say "hi" \d $"#),
            ("KEY=it's", "it's"),
            ("KEY=\"first\r\nsecond\"", "first\nsecond"),
            ("KEY=joined\\\nlines", "joinedlines"),
            ("KEY=", ""),
            ("KEY=old\n# KEY=commented\n; KEY=too\nKEY=new", "new"),
        ] {
            let file = SecretsFile::parse(&format!("{line}\nNEXT=1"), Path::new("secrets.env"));
            assert_eq!([file.values["KEY"].expose(), file.values["NEXT"].expose()], [wanted, "1"], "{line}");
            assert!(file.warnings.is_empty(), "{line}");
        }
    }

    #[test]
    fn a_bad_line_is_named_by_its_number_and_costs_no_other() {
        let file = SecretsFile::parse("A=1\nhunter2\nB='hunter2\nC='3'", Path::new("secrets.env"));
        assert_eq!(Vec::from_iter(file.values.keys()), ["A", "C"]);
        let wanted =
            ["2: this line is passed over; write it as NAME=value", "3: this line is passed over; close its quote"];
        assert_eq!(file.warnings, wanted.map(|end| format!("secrets.env:{end}")));
    }
}
