//! Tells a word that may be a credential from a word of an error message.

/// Whether a word stands where a value is missing or hidden. It is no secret, and it helps whoever debugs.
pub(super) fn is_placeholder(word: &str) -> bool {
    const PLACEHOLDERS: &[&str] = &[
        "null",
        "nil",
        "none",
        "undefined",
        "true",
        "false",
        "empty",
        "blank",
        "missing",
        "required",
        "invalid",
        "expired",
        "unknown",
        "failed",
        "denied",
        "include",
        "omit",
        "same-origin",
        "string",
        "[filtered]",
    ];
    let is_variable = word.starts_with("${");
    is_variable || is_parameter(word) || PLACEHOLDERS.iter().any(|placeholder| word.eq_ignore_ascii_case(placeholder))
}

/// Whether a word stands for a value that is bound to an SQL statement, such as `?`, `$1` or `@p0`.
pub(super) fn is_parameter(word: &str) -> bool {
    let number = ["$", "?", ":", "@p", "@P", "@"].iter().find_map(|sign| word.strip_prefix(sign));
    matches!(word, "?" | "%s")
        || number.is_some_and(|number| number.parse::<u16>().is_ok_and(|number| number < 1000))
        || word.starts_with("@__")
        || (word.starts_with("%(") && word.ends_with(")s"))
}

/// Whether a word that follows a sensitive name looks like its value, and not like the rest of a sentence.
pub(super) fn looks_random(word: &str) -> bool {
    const TERMS: &[&str] =
        &["base64", "oauth2", "sha256", "sha512", "utf-16", "pkcs12", "argon2", "ed25519", "http/1.1"];
    let has_digit = word.contains(|c: char| c.is_ascii_digit());
    let is_setting = ["status=", "code=", "charset="].iter().any(|start| word.starts_with(start));
    let is_error_label = is_setting || word.ends_with("Error") || word.ends_with("Exception");
    let is_location = word.starts_with('/') || word.starts_with("arn:") || word.contains("::") || word.contains("://");
    let is_address_or_time =
        word.contains(['.', ':']) && word.chars().all(|c| c.is_ascii_digit() || ".:-+TZ".contains(c));
    let is_term = TERMS.iter().any(|term| word.eq_ignore_ascii_case(term));
    word.len() >= 6 && has_digit && !(is_error_label || is_location || is_address_or_time || is_term)
}

/// Whether a text is opaque and has letters of both cases. Hashes and UUIDs, which messages are full of, do not.
pub(super) fn is_mixed_case_key(text: &str) -> bool {
    is_opaque(text)
        && text.contains(|c: char| c.is_ascii_uppercase())
        && text.contains(|c: char| c.is_ascii_lowercase())
}

/// Whether a text looks like a generated key: long, in one piece, and not made of words or a file's name.
pub(super) fn is_opaque(text: &str) -> bool {
    let is_generated = |run: &str| {
        let is_mixed = run.contains(|c: char| c.is_ascii_digit()) && run.contains(|c: char| c.is_ascii_alphabetic());
        run.len() >= 32 || (run.len() >= 12 && is_mixed)
    };
    let is_file = || text.rsplit_once('.').is_some_and(|(_, extension)| (2..=4).contains(&extension.len()));
    text.len() >= 16
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.~+/=%".contains(&byte))
        && text.split(|c: char| !c.is_ascii_alphanumeric()).any(is_generated)
        && !is_file()
}

/// Whether a value that has no name may be a credential. UUIDs, addresses and file names are more likely to be data.
pub(super) fn looks_generated(word: &str) -> bool {
    let is_uuid = word.split('-').map(str::len).eq([8, 4, 4, 4, 12]);
    let classes = [u8::is_ascii_uppercase, u8::is_ascii_lowercase, u8::is_ascii_digit];
    let is_mixed = classes.iter().all(|is_of_class| word.as_bytes().iter().any(is_of_class));
    !is_uuid && (is_opaque(word) || (word.len() >= 8 && is_mixed && looks_random(word) && !word.contains(['.', '/'])))
}
