//! Which names mark a value as sensitive. Names match by whole words in any case style.

/// A longer text is prose, not a name.
const LONGEST: usize = 200;

/// The built-in sensitive names and the user's own.
#[derive(Debug, Default)]
pub(super) struct Names {
    /// In the form that [`words`] gives.
    custom: Vec<String>,
}

impl Names {
    pub fn with(keys: &[String]) -> Self {
        Self { custom: keys.iter().map(|key| words(key)).filter(|key| key != " ").collect() }
    }

    pub fn has_custom(&self) -> bool {
        !self.custom.is_empty()
    }

    pub fn is_custom(&self, name: &str) -> bool {
        self.has_custom() && self.lists(&words(name))
    }

    pub fn is_sensitive(&self, name: &str) -> bool {
        if name.len() > LONGEST {
            return false;
        }
        let words = words(name);
        names_credential(&words) || self.lists(&words)
    }

    fn lists(&self, words: &str) -> bool {
        self.custom.iter().any(|key| words.contains(key))
    }
}

fn names_credential(words: &str) -> bool {
    let mut previous = "";
    words == " auth "
        || words.split_ascii_whitespace().any(|word| {
            let pair = (std::mem::replace(&mut previous, word), word);
            // Endings catch names that are written without a boundary: `csrftoken`, `PGPASSWORD`.
            ["token", "password", "secret", "apikey", "sessionid", "sessid"].iter().any(|end| word.ends_with(end))
                || matches!(word, "passwords" | "passwd" | "pwd" | "passphrase" | "secrets" | "dsn" | "jwt")
                || matches!(word, "cookie" | "cookies" | "authorization" | "credential" | "credentials")
                || matches!(word, "privatekey" | "secretkey" | "accesskey")
                || matches!(pair, ("api" | "private" | "access" | "sentry", "key" | "keys") | ("session", "id" | "key"))
                // The link that starts a video meeting signs its holder in as the host, wherever it stands.
                || (word == "url" && words.ends_with(" meeting start url "))
        })
}

/// The name's words in lower case, each between spaces: `XApiKey2` gives ` x api key 2 `.
fn words(name: &str) -> String {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whole_words_match_in_any_style() {
        let names = Names::with(&["ip_address".to_owned()]);
        let sensitive =
            "authToken X-Api-Key APIKey HTTP_COOKIE SENTRY_DSN user[password1] csrftoken sessionID ipAddress";
        for name in sensitive.split(' ') {
            assert!(names.is_sensitive(name), "{name}");
        }
        for name in "max_tokens tokenizer secretary author key session zip_address".split(' ') {
            assert!(!names.is_sensitive(name), "{name}");
        }
    }
}
