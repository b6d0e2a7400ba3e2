//! Decides which names mark a value as sensitive. Names match by whole words in any case style.

use super::{
    colours,
    words::{is_mixed_case_key, is_opaque, looks_generated, looks_random},
};

/// A longer text is prose, not a name.
const LONGEST: usize = 200;

/// Every built-in name contains one of these. The prefilter looks for them.
const STEMS: &[&str] = &[
    "token",
    "pass",
    "pw",
    "secret",
    "key",
    "sess",
    "sid",
    "dsn",
    "jwt",
    "cookie",
    "auth",
    "credential",
    "sig",
    "salt",
    "otp",
    "csrf",
    "xsrf",
    "cv",
    "meeting",
];

/// A word that ends in one of these names a credential, also without a boundary: `csrftoken`, `PGPASSWORD`.
const ENDINGS: &[&str] = &["token", "password", "passwd", "secret", "apikey", "sessionid", "sessid"];

/// A `key` after one of these words is a credential.
const SECRET_KEYS: &[&str] = &[
    "access",
    "account",
    "admin",
    "api",
    "app",
    "application",
    "auth",
    "client",
    "consumer",
    "crypto",
    "decryption",
    "deploy",
    "encrypt",
    "encryption",
    "hmac",
    "integration",
    "licence",
    "license",
    "master",
    "private",
    "sentry",
    "session",
    "shared",
    "sign",
    "signing",
    "ssh",
    "subscription",
    "webhook",
    "write",
];

/// A `key` after one of these words identifies something, however random it looks.
const PLAIN_KEYS: &[&str] = &[
    "cache",
    "dedup",
    "dedupe",
    "foreign",
    "group",
    "grouping",
    "hash",
    "idempotency",
    "issue",
    "item",
    "job",
    "lock",
    "message",
    "object",
    "partition",
    "primary",
    "public",
    "range",
    "record",
    "redis",
    "row",
    "shard",
    "sort",
    "unique",
];

/// A `pass` after one of these words is no password.
const PLAIN_PASSES: &[&str] =
    &["boarding", "by", "compiler", "first", "last", "proxy", "render", "second", "test", "tests"];

/// A name that ends in one of these words holds a fact about a credential, not the credential: `token_type`.
const FACTS: &[&str] = &[
    "alg",
    "algorithm",
    "at",
    "consent",
    "count",
    "domain",
    "enabled",
    "endpoint",
    "error",
    "expiration",
    "expired",
    "expires",
    "expiry",
    "file",
    "format",
    "in",
    "issuer",
    "kind",
    "len",
    "length",
    "lifetime",
    "limit",
    "method",
    "mode",
    "name",
    "path",
    "policy",
    "present",
    "provider",
    "required",
    "scheme",
    "scope",
    "scopes",
    "size",
    "source",
    "status",
    "strength",
    "timeout",
    "ttl",
    "type",
    "usage",
    "valid",
    "version",
];

/// What a name says about its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Sensitivity {
    Harmless,
    /// The name is a unique column's, and says nothing of a credential. But such a column may hold invitation codes.
    IfMixedCase,
    /// The value has no name, or one that a database made up.
    IfGenerated,
    /// The name has harmless uses too, as `key` has. The value is removed only if it looks like a generated key.
    IfOpaque,
    Always,
}

impl Sensitivity {
    /// Whether this value must be removed.
    pub fn covers(self, value: &str) -> bool {
        match self {
            Self::Harmless => false,
            Self::IfMixedCase => is_mixed_case_key(value),
            Self::IfGenerated => looks_generated(value),
            Self::IfOpaque => is_opaque(value),
            Self::Always => true,
        }
    }
}

/// The built-in sensitive names, with the user's additions and exceptions.
#[derive(Default)]
pub(super) struct Names {
    /// The user's `keys`, in the form that [`words`] gives.
    custom: Vec<String>,
    /// The user's `keep`, in the same form.
    kept: Vec<String>,
}

impl Names {
    pub fn new(keys: &[String], keep: &[String]) -> Self {
        let split = |names: &[String]| names.iter().map(|name| words(name)).filter(|name| name != " ").collect();
        Self { custom: split(keys), kept: split(keep) }
    }

    /// Every sensitive name contains one of these texts, in some letter case.
    pub fn stems(&self) -> impl Iterator<Item = &str> {
        // The prefilter knows only the cases of ASCII letters, so other keys get the stem that is in every text.
        let custom = self
            .custom
            .iter()
            .map(|key| key.split(' ').filter(|word| word.is_ascii()).max_by_key(|word| word.len()).unwrap_or_default());
        STEMS.iter().copied().chain(custom)
    }

    pub fn has_custom(&self) -> bool {
        !self.custom.is_empty()
    }

    /// Whether one of the user's `keys` covers the name.
    pub fn is_custom(&self, name: &str) -> bool {
        let words = words(name);
        self.is_listed(&words) && !self.kept.contains(&words)
    }

    pub fn sensitivity(&self, name: &str) -> Sensitivity {
        if name.len() > LONGEST {
            return Sensitivity::Harmless;
        }
        match words(name) {
            words if self.kept.contains(&words) => Sensitivity::Harmless,
            words if self.is_listed(&words) => Sensitivity::Always,
            words => built_in(&words),
        }
    }

    /// What the name of a column, an index or a constraint says about the value that violated it.
    pub fn constraint(&self, name: &str) -> Sensitivity {
        if self.sensitivity(name) == Sensitivity::Always {
            return Sensitivity::Always;
        }
        let name = words(name);
        let words: Vec<&str> = name.split_ascii_whitespace().collect();
        let columns = match &words[..] {
            _ if self.kept.contains(&name) => return Sensitivity::Harmless,
            [columns @ .., "unique" | "uniq" | "idx" | "index"] => columns,
            all => all,
        };
        match columns {
            [.., _, "id"] | [.., "id", "key"] => Sensitivity::Harmless,
            [.., before, "key"] | [.., before, "key", "key"] if PLAIN_KEYS.contains(before) => Sensitivity::Harmless,
            ["key"] | ["pk", ..] | [.., "primary" | "pkey"] => Sensitivity::IfGenerated,
            _ if looks_random(&columns.concat()) => Sensitivity::IfGenerated,
            // PostgreSQL ends the name of every unique constraint so.
            [columns @ .., "key"] | columns => self.sensitivity(&columns.join(" ")).max(Sensitivity::IfMixedCase),
        }
    }

    fn is_listed(&self, words: &str) -> bool {
        self.custom.iter().any(|key| words.contains(key))
    }
}

fn built_in(name: &str) -> Sensitivity {
    // A number only counts or versions things: `password2`, `api_key_1`.
    let is_number = |word: &str| word.bytes().all(|byte| byte.is_ascii_digit());
    let words: Vec<&str> = name.split_ascii_whitespace().filter(|word| !is_number(word)).collect();
    match words[..] {
        ["has" | "is" | "num", ..] => Sensitivity::Harmless,
        [.., last] if FACTS.contains(&last) => Sensitivity::Harmless,
        // .NET has the first in the name of every assembly, and the second in most signatures.
        [.., "public", "key", "token"] | [.., "cancellation", "token"] => Sensitivity::Harmless,
        ["token" | "authorization", "url" | "uri"] => Sensitivity::Harmless,
        // The link that starts a video meeting signs its holder in as the host.
        [.., "meeting", "start", "url"] => Sensitivity::Always,
        _ if words.iter().any(|word| is_credential(word)) => Sensitivity::Always,
        _ if words.windows(2).any(|pair| is_credential_pair(pair[0], pair[1])) => Sensitivity::Always,
        ["auth"] | [.., "basic" | "http" | "proxy" | "redis" | "smtp" | "x", "auth"] => Sensitivity::Always,
        [.., before, "pass"] if PLAIN_PASSES.contains(&before) => Sensitivity::Harmless,
        [.., "pass" | "pw" | "otp" | "totp" | "csrf" | "xsrf" | "cvv" | "cvc"] => Sensitivity::Always,
        [.., before, "key"] if PLAIN_KEYS.contains(&before) => Sensitivity::Harmless,
        [.., "key" | "sig" | "signature" | "salt" | "auth" | "authentication" | "session"] => Sensitivity::IfOpaque,
        ["sid"] | ["connect", "sid"] => Sensitivity::IfOpaque,
        _ => Sensitivity::Harmless,
    }
}

fn is_credential(word: &str) -> bool {
    ENDINGS.iter().any(|ending| word.ends_with(ending))
        || matches!(word, "passwords" | "pwd" | "passphrase" | "passcode" | "dbpass" | "secrets" | "dsn" | "jwt")
        || matches!(word, "cookie" | "cookies" | "authorization" | "credential" | "credentials")
        || word.strip_suffix("key").is_some_and(|start| SECRET_KEYS.contains(&start) || start == "secret")
}

fn is_credential_pair(first: &str, second: &str) -> bool {
    (matches!(second, "key" | "keys") && SECRET_KEYS.contains(&first)) || (first, second) == ("session", "id")
}

/// The name's words in lower case, each between spaces: `XApiKey2` gives ` x api key 2 `.
fn words(name: &str) -> String {
    let plain = colours::strip(name);
    let name = plain.as_deref().unwrap_or(name);
    let bytes = name.as_bytes();
    let mut words = String::with_capacity(name.len() + 8);
    let mut previous = ' ';
    for (at, c) in name.char_indices() {
        if c.is_alphanumeric() {
            let ends_acronym = || bytes.get(at + 1).is_some_and(u8::is_ascii_lowercase);
            let starts_word = !previous.is_alphanumeric()
                || previous.is_ascii_digit() != c.is_ascii_digit()
                || (c.is_ascii_uppercase() && (previous.is_ascii_lowercase() || ends_acronym()));
            if starts_word {
                words.push(' ');
            }
            words.push(c.to_ascii_lowercase());
        }
        previous = c;
    }
    words.push(' ');
    if name.is_ascii() { words } else { words.to_lowercase() }
}
