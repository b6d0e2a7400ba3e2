//! Colour codes can split a name, or stand between it and its value, so the rules see a text without them.

use super::pattern::Pattern;
use crate::support::text::without_colours;

/// How a colour code starts, as it is and as JSON, Python, shells, Ruby, syslog and `cat -v` spell it out.
pub(super) const HINTS: [&str; 7] = ["\x1b[", r"\u001b", r"\x1b", r"\033", r"\e[", "#033", "^[["];

/// Those spellings, and the change of character set with which `tput` begins its reset.
static SPELLED_OUT: Pattern =
    Pattern::new(r"(?:\\+(?:u001[bB]|x1[bB]|033|e)|#033|\^\[)(?:\[[0-9;:]*[mK]|\(B)|\x1b\(B", &[]);

/// The text without its colour codes, if it has any.
pub(super) fn strip(text: &str) -> Option<String> {
    text.find(['\x1b', '\\', '#', '^'])?;
    let plain = SPELLED_OUT.regex()?.replace_all(text.as_bytes(), b"");
    Some(without_colours(std::str::from_utf8(&plain).ok()?)).filter(|plain| plain.len() < text.len())
}
